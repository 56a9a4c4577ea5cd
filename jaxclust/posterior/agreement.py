"""The check that the chains sample the same partitions."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd

from jaxclust.numerics.chunks import evenly_spaced
from jaxclust.partitions.overlap import adjusted_rand_indices

_MAX_ITEMS = 5_000
_TOLERATED_SHORTFALL = 0.1


def check_agreement(labels: np.ndarray) -> tuple[pd.DataFrame, list[str]]:
    """The mean adjusted Rand index between the draws of each pair of chains, and any warning.

    Draws are compared half a run apart, so the diagonal shows the agreement that posterior
    uncertainty allows. Two chains disagree only if their index falls short of that.
    """
    from scipy.special import ndtri

    n_chains, n_draws, n_items = labels.shape
    lag = n_draws // 2
    early = evenly_spaced(n_draws - lag, min(max(2_000 // n_chains**2, 8), 40))
    # Random, not evenly spaced: the order of the items may repeat with their clusters.
    items = np.random.default_rng(0).permutation(n_items)[:_MAX_ITEMS]
    first, second = (labels[:, draws].take(items, axis=2) for draws in (early, early + lag))
    indices = np.empty((n_chains, n_chains, len(early)))
    for a, b in product(range(n_chains), repeat=2):
        indices[a, b] = adjusted_rand_indices(first[a], second[b])
    indices = (indices + indices.transpose(1, 0, 2)) / 2
    between = indices.mean(axis=2)
    table = pd.DataFrame(between).rename_axis(index="chain", columns="chain")
    if n_chains == 1 or len(early) < 4:
        return table, []

    own = indices[range(n_chains), range(n_chains)]
    shortfalls = (own[:, None] + own[None]) / 2 - indices
    shortfall, error = shortfalls.mean(axis=2), shortfalls.std(axis=2, ddof=1) / np.sqrt(len(early))
    n_pairs = n_chains * (n_chains - 1) // 2
    apart = shortfall > np.maximum(_TOLERATED_SHORTFALL, -ndtri(0.001 / n_pairs) * error)
    if not apart.any():
        return table, []
    a, b = divmod(int(np.where(apart, shortfall, 0).argmax()), n_chains)
    within = between[a, b] + shortfall[a, b]
    others = f" ({apart.sum() // 2} of the {n_pairs} pairs of chains differ)" if n_pairs > 1 else ""
    return table, [
        f"Chains {a} and {b} found different partitions: their adjusted Rand index is"
        f" {between[a, b]:.2f}, against {within:.2f} within a chain{others}."
        " Start again with a longer warm-up, as in jc.sample(model, warmup=5000), or with fewer"
        " clusters. Until they agree, rely only on groups whose probabilities in fit.coclustering()"
        " are near 1."
    ]
