"""Whether patients differ in spread more than the fitted model lets them."""

from __future__ import annotations

import numpy as np

from jaxclust.models.bareb.results.thinned import Thinned
from jaxclust.numerics.chunks import evenly_spaced

_MOST_PATIENTS = 400
_FEWEST_VALUES = _FEWEST_PATIENTS = 5
# A misfit counts if it is beyond chance, and large enough to draw clusters to itself.
_LEAST_Z, _LEAST_RATIO = 5.0, 1.25


def unequal_spreads(draws: Thinned, x: np.ndarray, y: np.ndarray) -> tuple[float, float] | None:
    """The typical factor between patients' variances in the data and in replicates, if at odds.

    It is the exponential of the standard deviation of their log residual variances.
    """
    rows = np.flatnonzero(np.isfinite(y).sum(axis=1) >= _FEWEST_VALUES)
    if len(rows) < _FEWEST_PATIENTS:
        return None
    rows = rows[evenly_spaced(len(rows), _MOST_PATIENTS)]
    values = draws.scale.forward(y[rows].T[draws.graph.order])[:, :, None, None]
    means, seen = draws.means(x[rows], draws.labels[rows]), np.isfinite(values)
    # Replicates are recorded as the data were, and lack the same values.
    replicates = means + sum(draws.scatter(np.random.default_rng(0), len(rows)))
    replicates = draws.scale.forward(draws.scale.recorded(replicates))

    def inequality(values: np.ndarray) -> np.ndarray:
        variances = np.where(seen, values - means, 0).var(axis=0, where=seen)
        return np.log(variances + 1e-3 * variances.mean()).std(axis=0).ravel()

    observed, replicated = inequality(values).mean(), inequality(replicates)
    usual = replicated.mean()
    if observed > max(usual + _LEAST_Z * replicated.std(), _LEAST_RATIO * usual):
        return float(np.exp(observed)), float(np.exp(usual))
    return None
