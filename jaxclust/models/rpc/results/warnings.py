"""Warnings that an RPC fit's clusters may not be the patterns that the user is after."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np

from jaxclust.data.messages import listing
from jaxclust.numerics.chunks import evenly_spaced
from jaxclust.partitions.matching import matched_jaccard

_LEAST_SHARE = 0.02
_NESTED_SHARE, _DOMINANT_SHARE = 0.95, 0.75
_LEAST_JACCARD = 0.75
_FEWEST_DRAWS, _FEW_ITEMS = 200, 0.25


def nested_clusters(partition: np.ndarray, subpopulation: np.ndarray) -> list[str]:
    """Warn of global clusters whose members all come from one subpopulation."""
    table = np.zeros((partition.max() + 1, subpopulation.max() + 1))
    np.add.at(table, (partition, subpopulation), 1)
    sizes, overall = table.sum(axis=1), table.sum(axis=0) / table.sum()
    nested = (table.max(axis=1) >= _NESTED_SHARE * sizes) & (
        overall[table.argmax(1)] < _DOMINANT_SHARE
    )
    found = np.flatnonzero(nested & (sizes >= max(_LEAST_SHARE * len(partition), 20)))
    if len(found) < 2:
        return []
    return [
        f"The global clusters {listing(found)} each lie within one subpopulation. They may be one "
        "global pattern crossed with local profiles that belong to the subject, which this model "
        'cannot express. Fit again with local_clusters="subject".'
    ]


def unshared_patterns(labels: np.ndarray, partition: np.ndarray, n_components: int) -> list[str]:
    """Say which patterns every chain finds, if some differ. `labels` must be relabelled."""
    modal = []
    for chain in labels[:, evenly_spaced(labels.shape[1], 200)]:
        counts = [np.sum(chain == component, axis=0) for component in range(int(chain.max()) + 1)]
        modal.append(np.argmax(counts, axis=0))
    pairs = [matched_jaccard(a, b, n_components) for k, a in enumerate(modal) for b in modal[:k]]
    large = np.flatnonzero(np.bincount(partition) >= _LEAST_SHARE * len(partition))
    shared = [k for k in large if all(pair[k] >= _LEAST_JACCARD for pair in pairs)]
    if len(shared) == len(large):
        return []
    which = f"only the clusters {listing(shared, 20)}" if shared else "none of the clusters"
    return [
        f"All chains share {which}; the others differ between chains. For patterns that another "
        'seed finds again, use jc.sweep(model, max_clusters=range(2, 9), criterion="stability").'
    ]


def divided_items(nu: np.ndarray, items: Iterable[Hashable]) -> list[str]:
    """Warn of the few items, if any, for which two chains' 80% intervals of a ν are disjoint."""
    low, high = np.quantile(nu, [0.1, 0.9], axis=1)
    apart = (low.max(axis=0) > high.min(axis=0)).any(axis=0)
    # If many items differ, the chains have different clusters, which another warning reports.
    if nu.shape[1] < _FEWEST_DRAWS or not 0 < apart.mean() <= _FEW_ITEMS:
        return []
    names = listing([item for item, divided in zip(items, apart, strict=True) if divided])
    return [
        f"The chains sit in different modes for {names}: they differ on which subpopulations "
        "follow the global profiles there, and a longer run is unlikely to settle that. Do not "
        "interpret nu or the profiles of such an item, or fit again without it."
    ]
