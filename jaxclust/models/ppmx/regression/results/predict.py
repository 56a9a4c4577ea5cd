"""The posterior predictive distribution of the regression model, a block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr

from jaxclust.models.ppmx.regression.results.mixture import Mixture
from jaxclust.models.ppmx.regression.study.dataset import NewItems
from jaxclust.models.ppmx.results import PartitionResults
from jaxclust.models.ppmx.sampler.hierarchy import Hierarchy
from jaxclust.models.response import Components, Kept
from jaxclust.numerics.chunks import chunks
from jaxclust.partitions.matching import cluster_of_each_component, overlaps

# The size of the largest array of one block of rows.
_BUDGET = 2_000_000
# A component is small unless it has this many more members than coefficients.
_FEW_MEMBERS = 10
_LARGEST_LOG = 300.0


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
        self._logarithmic = model.settings.get("transform") == "log"
        self._occupied = self._allocation.occupied
        self._draws, self._kept, self._cutpoints = draws, kept, None
        if "cutpoints" in draws:
            self._cutpoints = np.pad(
                draws["cutpoints"][kept].astype(float),
                [(0, 0), (1, 1)],
                constant_values=(-np.inf, np.inf),
            )

    @cached_property
    def _base(self) -> tuple[Any, ...]:
        return _base_measure(self._model, self._draws, self._kept)

    def level_probabilities(self, items: NewItems | None) -> np.ndarray:
        """The probability of each level of an ordinal response, shaped (items, levels)."""
        levels, table = range(len(self._model.study.levels)), []
        for _, mixture in self._fitted() if items is None else self._mixtures(items):
            terms = (mixture.log_terms(np.full(len(mixture.means), level)) for level in levels)
            table.append(np.column_stack([np.exp(term).sum(axis=1) for term in terms]))
        return np.vstack(table)

    def summarise(self, items: NewItems | None, probability: float) -> np.ndarray:
        """The mean and the ends of the interval, shaped (items, 3)."""
        blocks = self._fitted() if items is None else self._mixtures(items)
        table = []
        for block in blocks:
            means = self._own_means(block) if items is None else self._by_draw(block[1])
            ends = np.column_stack(block[1].interval(probability))
            table.append(np.column_stack([means[0].mean(axis=1), self._in_units(ends)]))
        return np.vstack(table)

    def interval_ends(self, items: NewItems, probability: float) -> np.ndarray:
        """The ends of all the items' intervals, on the scale of the regression."""
        return np.hstack([m.interval(probability) for _, m in self._mixtures(items)]).ravel()

    def by_draw(self, items: NewItems) -> np.ndarray:
        """Each draw's mean, or its probability of each level: (outcomes, items, draws)."""
        return np.concatenate([self._by_draw(m) for _, m in self._mixtures(items)], axis=1)

    def summarise_mean(self, items: NewItems | None, probability: float) -> np.ndarray:
        """The mean response with its credible interval, shaped (items, outcomes, 3)."""
        levels, table = ((1 - probability) / 2, (1 + probability) / 2), []
        pairs: Iterator[tuple[np.ndarray, np.ndarray]]
        if items is None:
            pairs = ((values, values) for values in map(self._own_means, self._fitted()))
        else:
            pairs = self._uncertain_means(items)
        for expected, drawn in pairs:
            table.append(np.stack([expected.mean(axis=2), *np.quantile(drawn, levels, axis=2)]).T)
        return np.concatenate(table)

    def counterfactual(self, items: NewItems, rows: np.ndarray) -> Components:
        """The components of the fitted items at `rows`, with the covariates of `items`."""
        design, spread = self._changed_design(items, rows)
        means = self._laid_out_means(design, spread, slice(None), self._allocation.width)
        return Components(self._allocation.of_fitted(items.similarity_values, rows), means)

    def counterfactual_mean(self, items: NewItems, rows: np.ndarray) -> np.ndarray:
        """The mean of `counterfactual`, (outcomes, draws, rows), without its large arrays."""
        (design, spread), found = self._changed_design(items, rows), []
        blocks = self._allocation.odds_of_fitted(items.similarity_values, rows)
        if self._logarithmic or self._cutpoints is not None:
            for draws, odds in blocks:
                means = self._laid_out_means(design, spread, draws, odds.shape[1])
                found.append(np.einsum("dki,odki->odi", odds, means) / odds.sum(axis=1))
            return np.concatenate(found, axis=1)
        # A linear mean needs only the weighted coefficients. Centring suits single precision.
        centre, beta = design.mean(axis=0), self._occupied_beta
        levels = beta @ centre
        offset = levels[self._occupied[:, : beta.shape[1]]].mean()
        parts = (
            np.ones_like(levels)[:, None],
            levels[:, None] - offset,
            beta[..., 1:].swapaxes(1, 2),
        )
        table = np.concatenate(parts, axis=1, dtype=np.float32)
        centred = np.vstack([design.T[:1], (design - centre).T[1:]]).astype(np.float32, order="C")
        for draws, odds in blocks:
            sums = table[draws, :, : odds.shape[1]] @ odds
            found.append(np.einsum("dpi,pi->di", sums[:, 1:], centred) / sums[:, 0])
        return np.concatenate(found, dtype=float)[None] + offset

    def _changed_design(self, items: NewItems, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `_fill`, but a missing value keeps its prediction from the item's real covariates."""
        (design, spread), known = self._fill(self._model.study.x[rows]), ~np.isnan(items.x)
        design[:, 1:] = np.where(known, items.x, design[:, 1:])
        return design, spread * ~known

    @cached_property
    def _occupied_beta(self) -> np.ndarray:
        """The coefficients, with 0 for an empty component, whose prior draw need not be finite."""
        return np.where(self._occupied[..., None], self._beta, 0)[:, : self._allocation.width]

    def _laid_out_means(
        self, design: np.ndarray, spread: np.ndarray, draws: slice, width: int
    ) -> np.ndarray:
        """The mean response in some draws' first components: (outcomes, draws, width, rows)."""
        index = np.arange(len(self._labels))[draws, None, None], np.arange(width)[None, :, None]
        beta, sds = (
            self._occupied_beta[draws, :width],
            np.where(self._occupied[index], self._sd[index], 1),
        )
        if spread.any():
            sds = np.sqrt(sds**2 + beta[..., 1:] ** 2 @ spread.T**2)
        return self._expected(beta @ design.T, sds, index)

    def resolving_points(self, items: NewItems, step: float) -> np.ndarray:
        """Points that resolve every peak which is narrower than `step`."""
        found = [mixture.resolving_points(step) for _, mixture in self._mixtures(items)]
        return np.unique(np.concatenate(found))

    def score(self, items: NewItems, y: np.ndarray) -> np.ndarray:
        """The log density of each item's response."""
        blocks, y = self._mixtures(items), self._modelled(y)
        found = np.concatenate([logsumexp(m.log_terms(y[rows]), axis=1) for rows, m in blocks])
        return found - y if self._logarithmic else found

    def density(self, items: NewItems, grid: np.ndarray, probability: float) -> np.ndarray:
        """The mean over draws and the ends of its band, shaped (items, grid, 3)."""
        table, slope = np.empty((len(items.x), len(grid), 3)), np.ones(len(grid))
        if self._logarithmic:
            inside = np.where(grid > 0, grid, 1)
            grid, slope = np.log(inside), (grid > 0) / inside
        levels = (1 - probability) / 2, (1 + probability) / 2
        for rows, mixture in self._mixtures(items):
            for row, target in enumerate(table[rows]):
                for part in chunks(len(grid), mixture.means.shape[1]):
                    values = mixture.densities(row, grid[part])
                    target[part, 0] = values.mean(axis=1)
                    target[part, 1:] = np.quantile(values, levels, axis=1).T
        return table * slope[:, None]

    def classify(self, items: NewItems, partition: np.ndarray) -> np.ndarray:
        """The probability of each cluster of `partition` and, last, of a new one."""
        labels, partition = self._labels[:, self._counted], partition[self._counted]
        tables = np.stack(list(overlaps(labels, partition, self._model.n_slots)))
        owners, n_clusters = np.array([*map(cluster_of_each_component, tables)]), tables.shape[1]
        columns = np.eye(n_clusters + 1)[np.append(owners[self._occupied], n_clusters)]
        table = np.empty((len(items.x), n_clusters + 1))
        for rows, mixture in self._mixtures(items):
            table[rows] = self._odds(items, rows, mixture) @ columns
        return table / table.sum(axis=1, keepdims=True)

    def _odds(self, items: NewItems, rows: slice, mixture: Mixture) -> np.ndarray:
        """The odds of each component and, last, of a new cluster, given any known response."""
        odds = np.column_stack([mixture.weights, mixture.new_weights.sum(axis=1)])
        if items.y is not None:
            known = ~np.isnan(items.y[rows])
            terms = mixture.log_terms(self._modelled(items.y[rows]))[known]
            odds[known] = np.exp(terms - terms.max(axis=1, keepdims=True))
        return odds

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
        return self._in_units(values)

    def _modelled(self, y: np.ndarray) -> np.ndarray:
        return np.log(y) if self._logarithmic else y

    def _in_units(self, values: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(values, _LARGEST_LOG)) if self._logarithmic else values

    def _expected(self, means: np.ndarray, sds: np.ndarray, index: tuple[Any, Any]) -> np.ndarray:
        """The mean response, or each level's probability, along a new first axis.

        `index` is (draws, components), each with as many axes as `means`. None in place of the
        components stands for a new cluster.
        """
        if self._cutpoints is not None:
            below = ndtr((self._cutpoints.T[1:-1, index[0]] - means) / sds)
            return np.concatenate([below[:1], np.diff(below, axis=0), 1 - below[-1:]])
        # The exponential of a new cluster's t distribution has no mean, so its median stands in.
        if self._logarithmic and index[1] is not None:
            means = np.minimum(means + sds**2 / 2, self._ceilings[index])
        return self._in_units(means)[None]

    @cached_property
    def _ceilings(self) -> np.ndarray:
        """A bound on the logarithm of each component's mean, shaped (draws, components).

        A small component's parameters come mostly from the prior, and the exponential of one
        extreme draw would outweigh all others. So its mean is at most the largest fitted response.
        """
        allocation, y = self._allocation, self._model.study.y[self._counted]
        small = allocation.sizes < min(self._draws["beta"].shape[-1] + _FEW_MEMBERS, len(y) / 2)
        ceilings = np.full(self._occupied.shape, np.inf)
        ceilings[allocation.draw[small], allocation.component[small]] = np.log(y.max())
        return ceilings

    def _own_means(self, block: tuple[slice, Mixture]) -> np.ndarray:
        """The means of a block of `_fitted`, shaped (outcomes, rows, draws)."""
        rows, mixture = block
        index = np.arange(len(self._labels))[None], self._labels[:, rows].T
        return self._expected(mixture.means, mixture.sds, index)

    def _by_draw(self, mixture: Mixture) -> np.ndarray:
        """Each draw's mean for a block of `_mixtures`, shaped (outcomes, rows, draws)."""
        index = self._allocation.draw[None], self._allocation.component[None]
        old = self._expected(mixture.means, mixture.sds, index) * mixture.weights
        each = np.arange(len(self._labels))[None], None
        new = self._expected(mixture.new_mean[:, None], mixture.new_scale[:, None], each)
        return np.add.reduceat(old, mixture.starts, axis=2) + new * mixture.new_weights

    def _uncertain_means(self, items: NewItems) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield blocks of `_by_draw`, and of means whose spread is that of the posterior.

        The latter draw what `_by_draw` integrates out: the similarity's parameters, and the
        regression of a new cluster.
        """
        allocation, (_, root, shape, scale) = self._allocation, self._base
        # A fixed stream, so that the same fit always gives the same numbers.
        rng, count = np.random.default_rng(0), len(self._labels)
        sd = np.sqrt(scale / rng.gamma(shape, size=count)) if self._cutpoints is None else 1.0
        shifts, design = root @ rng.normal(size=(len(root), count)) * sd, self._fill(items.x)[0]
        index = allocation.draw[None], allocation.component[None]
        drawn = allocation.drawn(items.similarity_values)
        for (rows, mixture), (_, shares) in zip(self._mixtures(items), drawn, strict=True):
            weights = shares[allocation.draw, allocation.component].T
            old = self._expected(mixture.means, mixture.sds, index) * weights
            old = np.add.reduceat(old, mixture.starts, axis=2)
            centres = mixture.new_mean[:, None] + design[rows] @ shifts
            new = self._expected(centres, np.ones(1), (np.arange(count)[None], None))
            if self._logarithmic:
                new = np.minimum(new, self._model.study.y.max())
            yield self._by_draw(mixture), old + mixture.new_weights * (new - old)

    def _fill(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The design with the expectation of each missing value, and its standard deviation."""
        spread = np.zeros_like(x)
        if np.isnan(x).any():
            x, spread, _ = self._model.study.imputer.fill(x)
        return np.column_stack([np.ones(len(x)), x]), spread

    def _components(
        self, design: np.ndarray, spread: np.ndarray, index: tuple[Any, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds at `index`, (draws, components), which may differ by row."""

        def times(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
            return rows @ values.T if values.ndim == 2 else np.einsum("rk,rck->rc", rows, values)

        beta, sd = self._beta[index], self._sd[index]
        means = times(design, beta)
        if spread.any():
            sd = np.sqrt(sd**2 + times(spread**2, beta[..., 1:] ** 2))
        return means, np.broadcast_to(sd, means.shape)

    def _fitted(self) -> Iterator[tuple[slice, Mixture]]:
        (design, spread), draws = self._fill(self._model.study.x), np.arange(len(self._labels))
        for rows in chunks(len(design), len(draws) * design.shape[1], budget=_BUDGET):
            own = self._components(design[rows], spread[rows], (draws, self._labels[:, rows].T))
            ones, new = np.ones_like(own[0]), self._new_cluster(design[rows], spread[rows])
            yield rows, Mixture(ones, own[0], own[1], draws, 0 * ones, *new, self._cutpoints)

    def _mixtures(self, items: NewItems) -> Iterator[tuple[slice, Mixture]]:
        (design, spread), (draw, component) = self._fill(items.x), np.nonzero(self._occupied)
        starts = np.searchsorted(draw, np.arange(len(self._labels)))
        for rows, weights in self._allocation.blocks(items.similarity_values):
            old = (
                weights[:, draw, component],
                *self._components(design[rows], spread[rows], (draw, component)),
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
