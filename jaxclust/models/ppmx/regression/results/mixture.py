"""The predictive distribution of some rows: a mixture over posterior draws and components."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import elementwise
from scipy.special import betaln, logsumexp, ndtr, ndtri, stdtr

from jaxclust.numerics.intervals import log_normal_mass

_NEGLIGIBLE_WEIGHT = 1e-3


class Mixture(NamedTuple):
    """Each row's mixture: a normal for each cluster of each draw, and a Student t for a new one.

    Attributes
    ----------
    weights, means, sds
        (rows, components), ordered by draw.
    starts
        The first component of each draw.
    new_weights
        (rows, draws). With `weights`, they add up to 1 within each draw.
    new_mean, new_scale, degrees
        The t distribution of a new cluster, whose parameters are integrated over their prior.
    cutpoints
        (draws, levels + 1), from -inf to inf, if the mixture is of an ordinal response's latent.
    """

    weights: np.ndarray
    means: np.ndarray
    sds: np.ndarray
    starts: np.ndarray
    new_weights: np.ndarray
    new_mean: np.ndarray
    new_scale: np.ndarray
    degrees: float
    cutpoints: np.ndarray | None = None

    def mean(self) -> np.ndarray:
        """The mean of each row."""
        old = np.einsum("rc,rc->r", self.weights, self.means) / len(self.starts)
        return old + self.new_weights.mean(axis=1) * self.new_mean

    def resolving_points(self, step: float) -> np.ndarray:
        """Points around the components that an even grid with this step could pass over.

        They lie on halvings of the step, so that the components of many draws share them.
        """
        narrow = (self.sds < step) & (self.weights > _NEGLIGIBLE_WEIGHT)
        spacing = step / 2 ** np.ceil(np.log2(2 * step / self.sds[narrow]))
        cells = np.unique([np.round(self.means[narrow] / spacing), spacing], axis=1)
        # The spacing is a quarter to a half of the sd, so this reaches at least 6 sd.
        return np.unique((cells[0] + np.arange(-24, 25)[:, None]) * cells[1])

    def interval(self, probability: float) -> tuple[np.ndarray, np.ndarray]:
        """The equal-tailed interval of each row."""
        tail = (1 - probability) / 2
        # The upper end is the mirror image's lower one, which keeps a small tail accurate.
        mirrored = self._replace(means=-self.means, new_mean=-self.new_mean)
        return self._quantile(tail), -mirrored._quantile(tail)

    def _quantile(self, level: float) -> np.ndarray:
        """Each row's quantile, solved on the probit scale, where a single normal is linear."""
        centre, share, target = self.mean(), self.new_weights.mean(axis=1), ndtri(level)
        weights, offsets = self.weights / len(self.starts), self.means - centre[:, None]
        old = np.einsum("rc,rc->r", weights, offsets**2 + self.sds**2)
        spread = np.sqrt(old + share * self.new_scale**2)

        def excess(standard: np.ndarray, rows: np.ndarray) -> np.ndarray:
            point = standard * spread[rows]
            scores = (point[:, None] - offsets[rows]) / self.sds[rows]
            new_score = (point + (centre - self.new_mean)[rows]) / self.new_scale[rows]
            below = np.einsum("rc,rc->r", weights[rows], ndtr(scores))
            below += share[rows] * stdtr(self.degrees, new_score)
            return ndtri(np.clip(below, 1e-300, 1 - 1e-16)) - target

        rows = (np.arange(len(centre)),)
        bracket = elementwise.bracket_root(excess, target - 0.5, target + 1.0, args=rows).bracket
        root = elementwise.find_root(excess, bracket, args=rows, tolerances={"fatol": 1e-6})
        return centre + spread * root.x

    def log_terms(self, y: np.ndarray) -> np.ndarray:
        """The log of weight times density at each row's `y`: the components, then a new cluster."""
        if self.cutpoints is not None:
            return self._log_level_terms(np.nan_to_num(y).astype(int))
        with np.errstate(divide="ignore"):
            old = (
                np.log(self.weights / self.sds) - 0.5 * ((y[:, None] - self.means) / self.sds) ** 2
            )
            new = np.log(self.new_weights.sum(axis=1)) + self._log_new(y, np.s_[:])
        return np.column_stack([old - 0.5 * np.log(2 * np.pi), new]) - np.log(len(self.starts))

    def _log_level_terms(self, levels: np.ndarray) -> np.ndarray:
        assert self.cutpoints is not None
        repeats = np.diff(self.starts, append=self.means.shape[1])
        ends = self.cutpoints.T[[levels, levels + 1]]
        old = log_normal_mass(*(np.repeat(ends, repeats, axis=2) - self.means) / self.sds)
        new = log_normal_mass(*(ends - self.new_mean[:, None]) / self.new_scale[:, None])
        with np.errstate(divide="ignore"):
            new = logsumexp(new + np.log(self.new_weights), axis=1)
            return np.column_stack([old + np.log(self.weights), new]) - np.log(len(self.starts))

    def densities(self, row: int, grid: np.ndarray) -> np.ndarray:
        """One row's density in each draw, shaped (grid, draws)."""
        scores = (grid[:, None] - self.means[row]) / self.sds[row]
        terms = np.exp(-0.5 * scores**2) * (self.weights[row] / self.sds[row] / np.sqrt(2 * np.pi))
        new = np.outer(np.exp(self._log_new(grid, row)), self.new_weights[row])
        return np.add.reduceat(terms, self.starts, axis=1) + new

    def _log_new(self, y: np.ndarray, rows: int | slice) -> np.ndarray:
        width = self.new_scale[rows] * np.sqrt(self.degrees)
        decay = (self.degrees + 1) / 2 * np.log1p(((y - self.new_mean[rows]) / width) ** 2)
        return -decay - np.log(width) - betaln(0.5, self.degrees / 2)
