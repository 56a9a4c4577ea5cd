"""Components that share one regression, and differ only in their covariates.

Among thousands of items, the similarity needs several components for the shape of one group's
covariates. They may be steady, but reporting them apart would say nothing about the response.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxclust.models.protocol import counted_items
from jaxclust.models.results import thinning

_DRAWS = 50
# Components are alike if their means differ from their pool's by less than this share of the
# residual standard deviation, and so do their standard deviations.
_NEGLIGIBLE = 0.2


def joined_duplicates(
    model: Any, draws: Mapping[str, np.ndarray], pools: np.ndarray, components: np.ndarray
) -> np.ndarray:
    """`components`, with those of a pool joined if all of them have the same regression.

    Both partitions are of the items that count. The labels of the result may have holes.
    """
    counted = counted_items(model)
    design, (means, log_sds) = np.asarray(model.data.design)[counted], np.zeros((2, len(pools)))
    kept = list(zip(*thinning(draws, _DRAWS), strict=True))
    for draw in kept:
        labels = draws["labels"][draw][counted]
        means += np.einsum("ip,ip->i", design, draws["beta"][draw][labels]) / len(kept)
        log_sds += np.log(draws["sigma2"][draw][labels]) / (2 * len(kept))
    homes = np.array([np.bincount(pools[components == k]).argmax() for k in np.unique(components)])
    found = components.copy()
    for pool in np.unique(homes):
        parts = np.unique(components)[homes == pool]
        rows = np.flatnonzero(np.isin(components, parts))
        x, own, level = design[rows], components[rows], log_sds[rows].mean()
        errors = (means[rows] - x @ np.linalg.lstsq(x, means[rows])[0]) / np.exp(level)
        spreads = (np.sqrt(np.mean(errors[own == k] ** 2)) for k in parts)
        ratios = (abs(log_sds[rows][own == k].mean() - level) for k in parts)
        if max(*spreads, *ratios) < _NEGLIGIBLE:
            found[rows] = parts[0]
    return found
