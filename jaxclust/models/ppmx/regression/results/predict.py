"""The posterior predictive distribution of the regression model, a block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import elementwise
from scipy.special import betaln, logsumexp, ndtr, ndtri, stdtr

from jaxclust.models.ppmx.regression.sampler.gaps import OBSERVED_WEIGHT, RESIDUALS
from jaxclust.models.ppmx.regression.study.checked import NewItems
from jaxclust.models.ppmx.sampler.hierarchy import Hierarchy
from jaxclust.models.results import thinning
from jaxclust.numerics.chunks import chunks
from jaxclust.numerics.intervals import log_normal_mass
from jaxclust.numerics.rules import own_program
from jaxclust.partitions.matching import cluster_of_each_slot, overlaps

# The numbers in the largest array of one block of rows.
_BUDGET = 2_000_000


class Mixture(NamedTuple):
    """For each row, normals for the clusters of all draws, and a Student t for a new cluster.

    Attributes
    ----------
    weights, means, sds
        (rows, components), ordered by draw.
    starts
        The first component of each draw.
    new_weights
        (rows, draws). With `weights`, they add up to 1 within each draw.
    new_mean, new_scale, degrees
        The t distribution, which is the kernel with the base measure integrated out.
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

    def interval(self, probability: float) -> tuple[np.ndarray, np.ndarray]:
        """The equal-tailed interval of each row."""
        tail = (1 - probability) / 2
        # The upper end is the mirror image's lower one, which keeps a small tail accurate.
        mirrored = self._replace(means=-self.means, new_mean=-self.new_mean)
        return self._quantile(tail), -mirrored._quantile(tail)

    def _quantile(self, level: float) -> np.ndarray:
        """Solved in standard units and on the probit scale, where one normal is a line."""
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
        """Log weight times density at each row's `y`: the components, then a new cluster."""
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


class Predictor:
    """Predictions from at most `count` evenly spaced, relabelled draws.

    Where a method takes `items`, None means the fitted items in their sampled clusters.
    """

    def __init__(self, model: Any, draws: Mapping[str, np.ndarray], count: int) -> None:
        kept = thinning(draws, count)
        self._model = model
        self._labels, self._log_u = draws["labels"][kept], draws[model.cohesion][kept]
        self._beta = draws["beta"][kept].astype(float)
        self._sd = np.sqrt(draws["sigma2"][kept].astype(float))
        self._occupied = np.zeros((len(self._labels), model.n_slots), bool)
        np.put_along_axis(self._occupied, self._labels, True, axis=1)
        self._base, self._cutpoints = _base_measure(model, draws, kept), None
        if "cutpoints" in draws:
            self._cutpoints = np.pad(
                draws["cutpoints"][kept].astype(float),
                [(0, 0), (1, 1)],
                constant_values=(-np.inf, np.inf),
            )

    def level_probabilities(self, items: NewItems | None) -> np.ndarray:
        """Of an ordinal response, shaped (items, levels)."""
        levels, table = range(len(self._model.study.levels)), []
        for _, mixture in self._fitted() if items is None else self._mixtures(items):
            terms = (mixture.log_terms(np.full(len(mixture.means), level)) for level in levels)
            table.append(np.column_stack([np.exp(term).sum(axis=1) for term in terms]))
        return np.vstack(table)

    def summarise(self, items: NewItems | None, probability: float) -> np.ndarray:
        """The mean and the ends of the interval, shaped (items, 3)."""
        blocks = self._fitted() if items is None else self._mixtures(items)
        return np.vstack([np.column_stack([m.mean(), *m.interval(probability)]) for _, m in blocks])

    def score(self, items: NewItems, y: np.ndarray) -> np.ndarray:
        """The log density of each item's response."""
        blocks = self._mixtures(items)
        return np.concatenate([logsumexp(m.log_terms(y[rows]), axis=1) for rows, m in blocks])

    def density(self, items: NewItems, grid: np.ndarray, probability: float) -> np.ndarray:
        """The mean over draws and the ends of its band, shaped (items, grid, 3)."""
        table = np.empty((len(items.x), len(grid), 3))
        levels = (1 - probability) / 2, (1 + probability) / 2
        for rows, mixture in self._mixtures(items):
            for row, target in enumerate(table[rows]):
                for part in chunks(len(grid), mixture.means.shape[1]):
                    values = mixture.densities(row, grid[part])
                    target[part, 0] = values.mean(axis=1)
                    target[part, 1:] = np.quantile(values, levels, axis=1).T
        return table

    def classify(self, items: NewItems, partition: np.ndarray) -> np.ndarray:
        """The probability of each cluster of `partition` and, last, of a new one."""
        tables = np.stack(list(overlaps(self._labels, partition, self._model.n_slots)))
        owners, n_clusters = np.array([*map(cluster_of_each_slot, tables)]), tables.shape[1]
        columns = np.eye(n_clusters + 1)[np.append(owners[self._occupied], n_clusters)]
        table = np.empty((len(items.x), n_clusters + 1))
        for rows, mixture in self._mixtures(items):
            odds = np.column_stack([mixture.weights, mixture.new_weights.sum(axis=1)])
            if items.y is not None:
                known = ~np.isnan(items.y[rows])
                terms = mixture.log_terms(items.y[rows])[known]
                odds[known] = np.exp(terms - terms.max(axis=1, keepdims=True))
            table[rows] = odds @ columns
        return table / table.sum(axis=1, keepdims=True)

    def replicate(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """New responses of the fitted items, shaped (count, items). Draws repeat if need be."""
        design, spread = self._fill(self._model.study.x)
        values = rng.standard_normal((count, len(design)))
        for sample, noise in enumerate(values):
            draw = sample * len(self._labels) // count
            own = draw, self._labels[draw][:, None]
            means, sds = self._components(design, spread, own)
            noise[:] = means[:, 0] + sds[:, 0] * noise
            if self._cutpoints is not None:
                noise[:] = np.searchsorted(self._cutpoints[draw, 1:], noise)
        return values

    def _fill(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The design with the expected value in each gap, and the gaps' standard deviations."""
        spread = np.zeros_like(x)
        if np.isnan(x).any():
            x, spread, _ = self._model.study.imputer.fill(x)
        return np.column_stack([np.ones(len(x)), x]), spread

    @cached_property
    def _residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """The predictive mean and variance of a gap's residual: (draws, slots, covariates)."""
        _, spread, residual = self._model.study.filled
        terms = OBSERVED_WEIGHT * np.hstack([spread == 0, residual, residual**2])
        slots = np.arange(self._model.n_slots)[:, None]
        sums = np.stack([(labels == slots) @ terms for labels in self._labels])
        with own_program():
            found = RESIDUALS.update(jax.numpy.asarray(sums.reshape(*sums.shape[:2], 3, -1)))
            mean, count, shape, scale = map(np.asarray, found)
        return mean, scale / (shape - 1) * (1 + 1 / count)

    def _components(
        self, design: np.ndarray, spread: np.ndarray, index: tuple[Any, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds in the (draw, slot) of `index`: for all rows alike, or row by row."""

        def times(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
            return rows @ values.T if values.ndim == 2 else np.einsum("rk,rck->rc", rows, values)

        beta, sd = self._beta[index], self._sd[index]
        means = times(design, beta)
        if spread.any():
            slopes, (mean, variance) = beta[..., 1:], self._residuals
            means += times(spread, slopes * mean[index])
            sd = np.sqrt(sd**2 + times(spread**2, slopes**2 * variance[index]))
        return means, np.broadcast_to(sd, means.shape)

    def _fitted(self) -> Iterator[tuple[slice, Mixture]]:
        (design, spread), draws = self._fill(self._model.study.x), np.arange(len(self._labels))
        for rows in chunks(len(design), len(draws) * design.shape[1], budget=_BUDGET):
            own = self._components(design[rows], spread[rows], (draws, self._labels[:, rows].T))
            ones, new = np.ones_like(own[0]), self._new_cluster(design[rows], spread[rows])
            yield rows, Mixture(ones, own[0], own[1], draws, 0 * ones, *new, self._cutpoints)

    def _mixtures(self, items: NewItems) -> Iterator[tuple[slice, Mixture]]:
        (design, spread), (draw, slot) = self._fill(items.x), np.nonzero(self._occupied)
        starts = np.searchsorted(draw, np.arange(len(self._labels)))
        for rows, weights in self._slot_weights(items.guide_values):
            old = (
                weights[:, draw, slot],
                *self._components(design[rows], spread[rows], (draw, slot)),
            )
            share = np.sum(weights, axis=2, where=~self._occupied)
            new = self._new_cluster(design[rows], spread[rows])
            yield rows, Mixture(*old, starts, share, *new, self._cutpoints)

    def _slot_weights(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of prior probabilities, shaped (rows, draws, slots)."""
        # Each call measures every draw's clusters anew, so it serves several blocks. Each number
        # of rows compiles anew, so they are padded to one of three sizes.
        size = 16 if len(values) <= 16 else 256 if len(values) <= 1024 else 4096
        size = min(size, max(8 * _BUDGET // self._occupied.size, 1))
        for batch in chunks(len(values), 1, budget=size):
            start, length = batch.start, batch.stop - batch.start
            padded = values[batch][np.arange(size) % length]
            weights = self._model.allocation_weights(self._labels, self._log_u, padded)
            for part in chunks(length, self._occupied.size, budget=_BUDGET):
                yield slice(start + part.start, start + part.stop), weights[:, part].swapaxes(0, 1)

    def _new_cluster(
        self, design: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        mean, root, shape, scale = self._base
        leverage = np.sum((design @ root) ** 2, axis=1)
        variance = scale / shape * (1 + leverage) + spread**2 @ mean[1:] ** 2
        return design @ mean, np.sqrt(variance), 2 * shape


def _base_measure(
    model: Any, draws: Mapping[str, np.ndarray], kept: tuple[np.ndarray, ...]
) -> tuple[Any, ...]:
    """The mean and the root of β's prior, and the shape and scale of σ²'s.

    A learned prior is taken at its posterior median: a new cluster has a weight of about 1/n.
    """
    priors = model.priors
    if not model.options.learned:
        return priors.beta_mean, priors.beta_root, *map(float, priors.sigma2)
    mean, spread, scale = (np.median(draws[f"shared_{n}"][kept], 0) for n in Hierarchy._fields)
    shape = float(priors.sigma2.shape)
    root = priors.beta_root * np.sqrt(spread)
    centre = priors.beta_mean + priors.beta_root @ mean
    return centre, root, shape, shape if model.study.levels else scale
