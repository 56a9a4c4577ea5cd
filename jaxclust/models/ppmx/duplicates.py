"""Components that share one regression, and differ only in their covariates.

Among thousands of items, the similarity needs several components for the shape of one group's
covariates. Those may be stable over the draws, but they do not differ in the response.
"""

from __future__ import annotations

import numpy as np

from jaxclust.models.results import thinning

_DRAWS = 50
# Components are alike if their means differ from their pool's by less than this share of the
# residual standard deviation, and so do their standard deviations.
_NEGLIGIBLE = 0.2


def joined_duplicates(
    labels: np.ndarray,
    design: np.ndarray,
    beta: np.ndarray,
    variances: np.ndarray,
    pools: np.ndarray,
    components: np.ndarray,
) -> np.ndarray:
    """The partition `components`, with those of a pool merged if they have the same regression.

    The draws of `labels`, the `design` and both partitions are of the items that count. `beta` and
    `variances` are the draws of each component's regression. The result may skip some labels.
    """
    means, log_sds = np.zeros((2, len(pools)))
    kept = list(zip(*thinning({"labels": labels}, _DRAWS), strict=True))
    for draw in kept:
        means += np.einsum("ip,ip->i", design, beta[draw][labels[draw]]) / len(kept)
        log_sds += np.log(variances[draw][labels[draw]]) / (2 * len(kept))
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
