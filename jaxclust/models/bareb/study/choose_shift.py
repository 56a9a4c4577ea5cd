"""Choose the transform of the response from the data, before any sampling.

Each candidate is scored by how well a rough model predicts every value from the patient's others,
as a probability or density of the value that was recorded.
"""

from __future__ import annotations

import numpy as np

from jaxclust.models.bareb.study.response import ResponseScale
from jaxclust.numerics.chunks import evenly_spaced
from jaxclust.numerics.intervals import log_normal_mass

_MOST_VALUES = 70_000
_SHIFTS = np.outer(10.0 ** np.arange(-12, 13), [1, 1.5, 2, 3, 5, 7]).ravel()
# A logarithm must gain this many nats per value over the identity, and three standard errors.
_LEAST_GAIN = 0.005
# Principal components that are removed, so that patient clusters are not mistaken for skewness.
_PATTERNS = 3


def choose_shift(
    y: np.ndarray, adjacency: np.ndarray | None, scale: ResponseScale, *, optional: bool
) -> float | None:
    """The best shift for the logarithm; None if it is `optional` and no better than none."""
    spread, lowest = np.nanstd(y), min(np.nanmin(y), 0)
    y = y[evenly_spaced(len(y), max(_MOST_VALUES // y.shape[1], 50))]
    margins = _SHIFTS[(spread / 20 <= _SHIFTS) & (20 * spread >= _SHIFTS)]
    shifts = [float(f"{margin - lowest:.6g}") for margin in margins]
    if scale.rounded:
        shifts = [shift for shift in shifts if shift >= 1 - lowest] or [1 - lowest]
    design = _patterns(y)

    def scores(shift: float | None) -> np.ndarray:
        return _scores(y, adjacency, design, ResponseScale(shift, scale.rounded, scale.floor))

    gains = np.stack([scores(shift) for shift in shifts]) - scores(None)
    best = int(np.argmax(gains.sum(axis=1)))
    noise = 3 * np.sqrt(len(y)) * gains[best].std()
    if optional and gains[best].sum() <= max(noise, _LEAST_GAIN * np.isfinite(y).sum()):
        return None
    return shifts[best]


def _centred(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Subtract each row's mean, and put 0 where a value was not `seen`."""
    values = np.where(seen, values, 0)
    return seen * (values - values.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True))


def _patterns(y: np.ndarray) -> np.ndarray:
    """A column of ones, and each patient's scores on the leading principal components."""
    seen = np.isfinite(y)
    rank = min(_PATTERNS, min(y.shape) // 15)
    errors, fitted = _centred(y, seen), np.zeros(y.shape)
    for _ in range(8):
        filled = np.where(seen, errors, fitted)
        left, sizes, right = np.linalg.svd(filled - filled.mean(axis=0), full_matrices=False)
        fitted = filled.mean(axis=0) + left[:, :rank] * sizes[:rank] @ right[:rank]
    return np.column_stack([np.ones(len(y)), left[:, :rank] * np.sqrt(len(y))])


def _scores(
    y: np.ndarray, adjacency: np.ndarray | None, design: np.ndarray, scale: ResponseScale
) -> np.ndarray:
    """Each patient's log pseudo-likelihood."""
    seen = np.isfinite(y)
    y = np.where(seen, y, np.nanmax(y))
    values = scale.forward(y)
    errors = values
    grams = np.einsum("ij,ia,ib->jab", seen, design, design, optimize=True) + np.eye(
        design.shape[1]
    )
    for _ in range(3):
        errors = _centred(errors, seen)
        errors -= seen * (design @ np.linalg.solve(grams, (errors.T @ design)[..., None])[..., 0].T)
    if adjacency is not None:
        nearby = seen * (errors @ adjacency) / np.maximum(seen @ adjacency.astype(float), 1)
        errors -= nearby * np.sum(errors * nearby) / max(np.sum(nearby**2), 1e-300)
    pooled = max(np.sum(errors**2) / seen.sum(), 1e-12 * values.var())
    sd = np.sqrt((np.sum(errors**2, axis=1) + 10 * pooled) / (seen.sum(axis=1) + 10))[:, None]
    if not scale.rounded:
        return np.sum(scale.log_jacobian(y) - (errors / sd) ** 2 / 2 - np.log(sd), 1, where=seen)
    # Rounding adds to the spread of the errors, and a floor takes from it.
    edges = [(scale.threshold(end) - values + errors) / sd for end in (y - 1, y)]
    trials = [log_normal_mass(*(edge / factor for edge in edges)) for factor in (0.85, 1.0, 1.15)]
    return max((np.sum(trial, axis=1, where=seen) for trial in trials), key=np.sum)
