"""The posterior predictive distribution of the regression model, a block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from jaxclust.models.ppmx.regression.results.mixture import Mixture
from jaxclust.models.ppmx.regression.sampler.gaps import OBSERVED_WEIGHT, RESIDUALS
from jaxclust.models.ppmx.regression.study.checked import NewItems
from jaxclust.models.ppmx.results import PartitionResults
from jaxclust.models.ppmx.sampler.hierarchy import Hierarchy
from jaxclust.models.response import Kept
from jaxclust.numerics.chunks import chunks
from jaxclust.numerics.rules import own_program
from jaxclust.partitions.matching import cluster_of_each_slot, overlaps

# The numbers in the largest array of one block of rows.
_BUDGET = 2_000_000


class Predictor:
    """Predictions from the `kept` relabelled draws.

    Where a method takes `items`, None means the fitted items in their sampled clusters.
    """

    def __init__(self, results: PartitionResults, kept: Kept) -> None:
        model, draws = results.model, results.draws
        self._model, self._counted = model, results.counted
        self._labels, self._allocation = draws["labels"][kept], results.allocation(kept)
        self._beta = draws["beta"][kept].astype(float)
        self._sd = np.sqrt(draws["sigma2"][kept].astype(float))
        self._occupied = self._allocation.occupied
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

    def by_draw(self, items: NewItems) -> np.ndarray:
        """Each draw's mean, or its probability of each level: (outcomes, items, draws)."""
        return np.concatenate([mixture.by_draw() for _, mixture in self._mixtures(items)], axis=1)

    def resolving_points(self, items: NewItems, step: float) -> np.ndarray:
        """Points that resolve every peak which is narrower than `step`."""
        found = [mixture.resolving_points(step) for _, mixture in self._mixtures(items)]
        return np.unique(np.concatenate(found))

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
        labels, partition = self._labels[:, self._counted], partition[self._counted]
        tables = np.stack(list(overlaps(labels, partition, self._model.n_slots)))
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
        for rows, weights in self._allocation.blocks(items.guide_values):
            old = (
                weights[:, draw, slot],
                *self._components(design[rows], spread[rows], (draw, slot)),
            )
            share = np.sum(weights, axis=2, where=~self._occupied)
            new = self._new_cluster(design[rows], spread[rows])
            yield rows, Mixture(*old, starts, share, *new, self._cutpoints)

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
