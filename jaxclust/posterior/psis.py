"""Pareto-smoothed importance sampling (Vehtari et al., 2024), for many items at once."""

from __future__ import annotations

import numpy as np

from jaxclust.numerics.chunks import chunks

_MIN_TAIL = 5


def log_mean_exp(values: np.ndarray) -> np.ndarray:
    """The log of the mean of the exponentials along the last axis, without overflow."""
    peak = values.max(axis=-1, keepdims=True)
    peak = np.where(np.isfinite(peak), peak, 0)
    shifted = values - peak
    return np.log(np.exp(shifted, out=shifted).mean(axis=-1)) + peak[..., 0]


def leave_one_out(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each item's log predictive density given the others, and its Pareto k.

    `log_likelihood` is shaped (item, draw). k is infinite where the draws are too few to fit a
    tail, and NaN where the largest weights are all equal, so that there is no tail.
    """
    n_draws = log_likelihood.shape[1]
    longest = min(int(np.ceil(min(n_draws / 5, 3 * np.sqrt(n_draws)))), n_draws - 1)
    # The largest weights belong to the lowest likelihoods, and only they need to be sorted.
    parted = np.partition(log_likelihood, longest)
    lowest, others = np.sort(parted[:, : longest + 1])[:, ::-1], parted[:, longest + 1 :]
    least = lowest[:, -1:]
    log_weights = least - lowest
    cutoff = np.maximum(log_weights[:, :1], np.log(np.finfo(float).tiny))
    lengths = (log_weights > cutoff).sum(axis=1)
    shapes = np.where((lengths == 0) & (longest >= _MIN_TAIL), np.nan, np.inf)
    # Ties at the cutoff shorten a tail, so items are fitted in groups of one length.
    for length in np.unique(lengths[lengths >= _MIN_TAIL]):
        group = np.flatnonzero(lengths == length)
        for part in chunks(len(group), 50 * length, budget=100_000):
            items = group[part]
            tail, floor = log_weights[items, -length:], np.exp(cutoff[items])
            shape, scale = _fit_pareto(np.exp(tail) - floor)
            survival = np.log1p(-(np.arange(length) + 0.5) / length)
            smooth = np.log(scale * np.expm1(-shape * survival) / shape + floor)
            fitted = np.isfinite(smooth).all(axis=1, keepdims=True)
            log_weights[items, -length:] = np.where(fitted, np.minimum(smooth, 0), tail)
            shapes[items] = np.where(fitted, shape, np.inf)[:, 0]
    # An unsmoothed weight times its likelihood is exp(least) in every draw. Both arrays below have
    # the same width, so the ratio of their means is that of their sums.
    products = np.hstack([log_weights + lowest, least + np.log(others.shape[1])])
    weight_of_others = np.exp(np.subtract(least, others, out=others), out=others).sum(axis=1)
    weights = np.column_stack([log_weights, np.log(weight_of_others)])
    return log_mean_exp(products) - log_mean_exp(weights), shapes


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shape and scale of each sorted row, by the method of Zhang and Stephens (2009)."""
    length = excess.shape[1]
    n_grid = 30 + int(np.sqrt(length))
    quartile = excess[:, int(length / 4 + 0.5) - 1, None]
    grid = (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile) + 1 / excess[:, -1:]
    terms = -grid[:, :, None] * excess[:, None, :]
    shapes = np.log1p(terms, out=terms).mean(axis=2)
    profile = length * (np.log(-grid / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max(axis=1, keepdims=True))
    rate = (grid * weights).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    shape = np.log1p(-rate * excess).mean(axis=1, keepdims=True)
    # A weak prior, worth ten draws, shrinks the shape toward one half.
    return (length * shape + 5) / (length + 10), -shape / rate
