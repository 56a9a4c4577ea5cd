"""Estimates from gaps of which some are known only to exceed a time."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr

# The variance of the logarithm of an exponential time.
_TYPICAL_VARIANCE = np.pi**2 / 6


def censored_moments(log_gaps: np.ndarray, censored: np.ndarray) -> tuple[float, float]:
    """The mean and the standard deviation of the normal that fits best, given the censoring.

    A few events cannot determine a variance. So there is a pseudo-observation of typical variance.
    Its weight is the square of the censored share, and so matters only under heavy censoring.
    """
    if not censored.any():
        return float(log_gaps.mean()), float(log_gaps.std()) or 1.0
    origin, weight = log_gaps.mean(), censored.mean() ** 2
    complete, waited = log_gaps[~censored] - origin, log_gaps[censored] - origin
    count, squares = len(complete) + weight, weight * _TYPICAL_VARIANCE
    unit = np.sqrt((np.sum((log_gaps - origin) ** 2) + squares) / len(log_gaps))
    complete, waited, squares = complete / unit, waited / unit, squares / unit**2

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log likelihood and its gradient. It is convex in mean / sd and 1 / sd."""
        shift, slope = position
        errors, margins = slope * complete - shift, shift - slope * waited
        survivals = log_ndtr(margins)
        hazards = np.exp(-(margins**2) / 2 - survivals) / np.sqrt(2 * np.pi)
        value = (errors @ errors + squares * slope**2) / 2 - count * np.log(slope) - survivals.sum()
        by_slope = errors @ complete + squares * slope - count / slope + hazards @ waited
        return value, np.array([-errors.sum() - hazards.sum(), by_slope])

    limits, precision = [(None, None), (1e-9, None)], {"ftol": 1e-15, "gtol": 1e-9}
    shift, slope = minimize(loss, [0.0, 1.0], jac=True, bounds=limits, options=precision).x
    # A checkpoint compares these, so they must not depend on where a machine ends the search.
    return float(origin + unit * round(shift / slope, 3)), float(unit * float(f"{1 / slope:.4g}"))


def kaplan_meier(gaps: np.ndarray, events: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The estimated probability that a gap is longer than each of `times`."""
    # At a tie, the censored gap was still at risk.
    order = np.lexsort((events == 0, gaps))
    steps = np.cumprod(1 - events[order] / np.arange(len(gaps), 0, -1))
    return np.r_[1.0, steps][np.searchsorted(gaps[order], times, side="right")]


def draw_follow_up(
    rng: np.random.Generator, times: np.ndarray, censored: np.ndarray, count: int
) -> np.ndarray:
    """When each subject would have been censored, shaped (count, subjects), for one time each.

    An event hides that time, so it is drawn from the later part of the reverse Kaplan-Meier curve.
    """
    ends = np.unique(times[censored])
    lasting = np.append(1, kaplan_meier(times, censored, ends))
    levels = rng.random((count, len(times))) * lasting[np.searchsorted(ends, times)]
    drawn = np.append(ends, np.inf)[np.searchsorted(-lasting[1:], -levels)]
    return np.where(censored, times, drawn)
