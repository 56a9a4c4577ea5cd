"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al., 2021).

These equal ArviZ's, which takes seconds to import and then loops over scalars: too slow for a
check that follows every run. Arrays here are shaped (quantity, chain, draw).
"""

from __future__ import annotations

import numpy as np

MIN_DRAWS = 4


def mixing(values: np.ndarray) -> dict[str, np.ndarray]:
    """The bulk ESS, tail ESS and R-hat of each quantity.

    All are NaN with fewer than four draws or a NaN among them, and R-hat is NaN for a constant.
    Unlike in ArviZ, a single chain has an R-hat, which compares its halves.
    """
    if values.shape[-1] < MIN_DRAWS:
        return {name: np.full(len(values), np.nan) for name in ("ess_bulk", "ess_tail", "r_hat")}
    halves = split_chains(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        ordered = np.sort(values.reshape(len(values), -1))
        low, high = np.quantile(ordered, [0.05, 0.95], axis=1)[..., None, None]
        scores = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        columns = {
            "ess_bulk": _effective_size(scores),
            "ess_tail": np.minimum(_effective_size(halves <= low), _effective_size(halves <= high)),
            "r_hat": np.fmax(plain_r_hat(scores), plain_r_hat(folded)),
        }
    broken = np.isnan(ordered[:, -1])
    return {name: np.where(broken, np.nan, column) for name, column in columns.items()}


def split_chains(values: np.ndarray) -> np.ndarray:
    """Each half of a chain as a chain of its own."""
    half = values.shape[-1] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], axis=1)


def plain_r_hat(values: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's ratio, without ranks or splitting."""
    n_draws = values.shape[-1]
    # Shifting makes the variance of a constant exactly zero.
    values = values - values[:, :1, :1]
    between = values.mean(axis=2).var(axis=1, ddof=1)
    within = (values - values[..., :1]).var(axis=2, ddof=1).mean(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(between / within + (n_draws - 1) / n_draws)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    flat = values.reshape(len(values), -1)
    size = flat.shape[1]
    order = (np.argsort(flat) + size * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order]
    opens_run = np.append(True, ordered[1:] != ordered[:-1])
    opens_run[::size] = True
    starts = np.flatnonzero(opens_run)
    lengths = np.diff(starts, append=flat.size)
    # Ties share their mean rank, a multiple of one half, so one short table serves all.
    table = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty(flat.size)
    scores[order] = np.repeat(table[2 * (starts % size) + lengths - 1], lengths)
    return scores.reshape(values.shape)


def _effective_size(values: np.ndarray) -> np.ndarray:
    from scipy import fft

    _, n_chains, n_draws = values.shape
    total = n_chains * n_draws
    means = values.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * n_draws, real=True)
    spectrum = fft.rfft(values - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded)[:, :n_draws] / n_draws
    within = covariance[:, :1] * n_draws / (n_draws - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1

    # Geyer's rule: sum pairs of lags while they are positive, and force them to decrease.
    n_pairs = max((n_draws - 1) // 2, 1)
    even = correlation[:, 0 : 2 * n_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * n_pairs : 2]
    ends = pairs <= 0
    ends[:, -1] = True
    end = ends.argmax(axis=1)
    summed = np.minimum.accumulate(pairs, axis=1).sum(
        axis=1, where=np.arange(n_pairs) < end[:, None]
    )
    last = np.arange(len(values)), end
    remainder = np.where(pairs[last] >= 0, even[last], np.maximum(even[last], 0))
    time = np.maximum(2 * summed - 1 + remainder, 1 / np.log10(total))
    return np.where((values == values[:, :1, :1]).all(axis=(1, 2)), total, total / time)
