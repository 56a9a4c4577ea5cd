"""Warnings that the model or a prior conflicts with the data, each with the call that fixes it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxclust.models.bareb.results.thinned import Thinned
from jaxclust.numerics.chunks import evenly_spaced

_MOST_PATIENTS = 400
_FEWEST_VALUES = _FEWEST_PATIENTS = 5
# A misfit is reported if it is beyond chance, and large enough to create spurious clusters.
_LEAST_Z, _LEAST_RATIO = 5.0, 1.25
# In standard deviations, a half-normal's mean lies 1.32 from its bound and a uniform's 1.73.
_PRESSED_DISTANCE = 1.5


def refit(change: str) -> str:
    """The sentence that gives the call for a fit with this option changed."""
    return f"Fit again with jc.sample(fit.model.replace({change}))."


def rho_warning(rho: np.ndarray, bounds: np.ndarray) -> list[str]:
    """A warning if the draws of ρ pile up at a bound that the user chose."""
    near = (abs(rho.mean() - bounds) < _PRESSED_DISTANCE * rho.std()) & (bounds > 0) & (bounds < 1)
    if not near.any():
        return []
    side = int(np.argmin(np.where(near, abs(rho.mean() - bounds), np.inf)))
    low, high = np.where(near, (0, 1), bounds)
    return [
        f"rho is pressed against the {('lower', 'upper')[side]} bound of its prior,"
        f" {bounds[side]:g}, which also distorts the variances. "
        + refit(f"rho_prior=({low:g}, {high:g})")
    ]


def variance_warning(
    draws: Thinned, x: np.ndarray, y: np.ndarray, given: Mapping[str, object]
) -> list[str]:
    """A warning if the patients' variances differ more than the fitted model allows."""
    if not (factors := unequal_spreads(draws, x, y)):
        return []
    # robust=True would not turn on a part that was turned off by name.
    remedy = "robust=True" if given.get("patient_scale") is None else "patient_scale=True"
    return [
        "The model does not fit: patients' variances differ by a typical factor of"
        f" {factors[0]:.2f}, and in its replicates by {factors[1]:.2f}. The clusters may sort"
        f" patients by their spread alone. {refit(remedy)}"
    ]


def unequal_spreads(draws: Thinned, x: np.ndarray, y: np.ndarray) -> tuple[float, float] | None:
    """The typical ratio of patients' variances in the data and in replicates, or None if alike.

    The ratio is the exponential of the standard deviation of the log residual variances.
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
