"""The probabilities with which an item joins each component, given its covariates alone.

Each draw's components are measured once. A further item then costs the same however many were
fitted, except under the paper's unsquared distances, which are sums over the members.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array
from scipy.spatial.distance import cdist
from scipy.special import expit, gammaln

from jaxclust.models.ppmx.similarities import marginal, spread
from jaxclust.models.protocol import counted_items
from jaxclust.numerics.chunks import chunks

# The numbers in the weights of one block of rows, and of one block of draws.
_BUDGET, _CACHED = 2_000_000, 100_000


class Allocation(ABC):
    """The components of some posterior draws, as a new item's covariates see them.

    Attributes
    ----------
    occupied
        (draws, slots): whether a component has members.
    draw, slot, sizes
        The place and the size of each occupied component, ordered by draw.
    width
        The number of leading slots that hold all the occupied components.
    """

    @staticmethod
    def of(model: Any, labels: np.ndarray, cohesion: np.ndarray) -> Allocation:
        """From labels (draws, items), and the draws of the variable that `model.cohesion` names."""
        return (_Marginal if model.options.learned else _Spread)(model, labels, cohesion)

    def __init__(self, model: Any, labels: np.ndarray, cohesion: np.ndarray) -> None:
        self._model, self._counted = model, counted_items(model)
        self._labels, self._cohesion = labels[:, self._counted], cohesion.astype(float)
        sizes = np.stack([np.bincount(row, minlength=model.n_slots) for row in self._labels])
        self.occupied = sizes > 0
        self.draw, self.component = np.nonzero(self.occupied)
        self.width, self.sizes = int(self.component.max()) + 1, sizes[self.occupied]

    def blocks(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield blocks of rows, and their probabilities shaped (rows, draws, components).

        The empty slots of a draw share the probability of a new cluster.
        """
        encoded, n_empty = self._encode(values), np.sum(~self.occupied, axis=1)
        starts = np.searchsorted(self.draw, np.arange(len(n_empty)))
        for rows in chunks(len(values), self.occupied.size, budget=_BUDGET):
            old, new = self._log_odds(encoded[rows])
            new = np.where(n_empty > 0, new, -np.inf)
            top = np.maximum(np.maximum.reduceat(old, starts, axis=1), new)
            old, new = np.exp(old - top[:, self.draw]), np.exp(new - top)
            total = np.add.reduceat(old, starts, axis=1) + new
            weights = np.empty((len(old), *self.occupied.shape))
            weights[:] = (new / total / np.maximum(n_empty, 1))[..., None]
            weights[:, self.draw, self.component] = old / total[:, self.draw]
            yield rows, weights

    def drawn(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of rows and their probabilities (draws, width, rows) of the occupied components.

        Unlike `blocks`, which integrates the similarity's parameters out, each posterior draw has
        its own draw of them. So an interval that is made from these includes their uncertainty.
        Both cut the rows into the same blocks.
        """
        encoded = self._encode(values)
        for rows in chunks(len(values), self.occupied.size, budget=_BUDGET):
            yield rows, self._drawn(encoded[rows])

    def of_fitted(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """As `drawn`, for the fitted items at `rows`, had they these values."""
        return self._drawn(self._interpolated(values, rows))

    def odds_of_fitted(
        self, values: np.ndarray, rows: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """As `of_fitted`, but not normalised, and in blocks of draws that fit in the CPU's cache.

        A block has only as many components as its own draws need.
        """
        logits = self._logits(self._interpolated(values, rows))
        widths = self.occupied.shape[1] - self.occupied[:, ::-1].argmax(axis=1)
        for draws in chunks(len(widths), self.width * len(rows), budget=_CACHED):
            yield draws, _odds(logits(draws, widths[draws].max()))

    def _drawn(self, features: np.ndarray) -> np.ndarray:
        odds = _odds(self._logits(features)(slice(None), self.width))
        # The sum is 1 in double precision, since the means that it weighs may be far from 0.
        return odds * (1 / odds.sum(axis=1, keepdims=True, dtype=float))

    def _interpolated(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The features of the fitted items at `rows`, had they these values.

        Normal scores are a step function of a number, which would distort its effect where many
        items are tied. So the features are interpolated between neighbouring fitted values.
        """
        changed = np.nan_to_num(values - self._model.study.similarity_x.values[rows]).any(axis=0)
        lower, uppers, shares = values.copy(), [], []
        for column in np.flatnonzero(changed & self._numeric):
            own, known = values[:, column], self._distinct_values[column]
            place = np.clip(np.searchsorted(known, own), 1, len(known) - 1)
            low, high = np.where(np.isnan(own), np.nan, known[[place - 1, place]])
            lower[:, column] = low
            uppers.append((column, high))
            shares.append(np.clip(np.nan_to_num((own - low) / (high - low)), -0.5, 1.5))
        ends = np.tile(lower, (len(uppers) + 1, 1, 1))
        for end, (column, high) in zip(ends[1:], uppers, strict=True):
            end[:, column] = high
        start, *others = np.split(self._encode(np.vstack(list(ends))), len(ends))
        steps = (share[:, None] * (end - start) for share, end in zip(shares, others, strict=True))
        return start + sum(steps)

    @cached_property
    def _numeric(self) -> np.ndarray:
        """The covariates that are ranked. The paper's similarities take numbers as they are."""
        return ~self._model.study.similarity_x.categorical & self._model.options.learned

    @cached_property
    def _distinct_values(self) -> list[np.ndarray]:
        return [np.unique(v[~np.isnan(v)]) for v in self._model.study.similarity_x.reference.T]

    def _totals(self, features: np.ndarray) -> np.ndarray:
        """The sums over each occupied component's members, of features of the items that count."""
        n_items, features, sums = len(features), np.ascontiguousarray(features, float), []
        # Building a sparse matrix costs more than using it, so one serves many draws.
        for part in chunks(len(self._labels), n_items, budget=50_000):
            n_draws = part.stop - part.start
            rows = (self._labels[part].T + self.width * np.arange(n_draws)).ravel()
            entries = np.ones(len(rows)), rows, n_draws * np.arange(n_items + 1)
            sums.append(csc_array(entries, (n_draws * self.width, n_items)) @ features)
        return np.concatenate(sums)[self.draw * self.width + self.component]

    def _laid_out(self, values: np.ndarray, empty: float) -> np.ndarray:
        """Values (components, ...) as (draws, width, ...)."""
        table = np.full((len(self.occupied), self.width, *values.shape[1:]), empty, np.float32)
        table[self.draw, self.component] = values
        return table

    @abstractmethod
    def _encode(self, values: np.ndarray) -> np.ndarray:
        """A row of features for each item."""

    @abstractmethod
    def _log_odds(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the occupied components (rows, components), and of a new one (rows, draws)."""

    @abstractmethod
    def _logits(self, features: np.ndarray) -> Callable[[slice, int], np.ndarray]:
        """From some draws and a width to the log odds (draws, width, rows) behind `drawn`."""


def _odds(logits: np.ndarray) -> np.ndarray:
    """Relative to the largest on axis 1, in place."""
    logits -= logits.max(axis=1, keepdims=True)
    # Subnormal numbers would slow down all that follows.
    return np.exp(np.maximum(logits, -50, out=logits), out=logits)


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0) + np.log(1 + np.exp(-np.minimum(np.abs(x), 40)))


class _Marginal(Allocation):
    """For `similarity="model"`. The last row of the statistics is that of an empty component."""

    def _encode(self, values: np.ndarray) -> np.ndarray:
        return marginal.encode(self._model, values)

    def _parts(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums (3, continuous, rows) and the counts (rows, levels)."""
        count = self._model.options.similarity.n_continuous
        sums = features[:, : 3 * count].T.reshape(3, count, len(features))
        return np.ascontiguousarray(sums), features[:, 3 * count :]

    @cached_property
    def _statistics(self) -> tuple[np.ndarray, np.ndarray]:
        totals = self._totals(np.asarray(self._model.data.covariates)[self._counted])
        return self._parts(np.pad(totals, ((0, 1), (0, 0))))

    @cached_property
    def _prior(self) -> tuple[np.ndarray, ...]:
        """The levels' concentration, members and log shares, and the log odds of an own model."""
        prior = self._model.priors.partition
        concentration, members = map(np.asarray, prior.categories)
        shares = concentration / (members @ concentration @ members)
        return concentration, members, np.log(shares), np.asarray(prior.log_odds)

    def _number_ratios(self, weight: np.ndarray, total: np.ndarray, squares: np.ndarray) -> Any:
        """The posterior log odds that a continuous covariate has a model of its own."""
        count, shape, scale = _normal_posterior(weight, total, squares)
        _, strength, shape_0, scale_0 = map(float, marginal.NORMAL)
        constant = gammaln(shape) - np.log(count / strength) / 2 + self._prior[3]
        constant += shape_0 * np.log(scale_0) - gammaln(shape_0)
        return constant - shape * np.log(scale) + squares / 2

    def _category_ratios(self, counts: np.ndarray) -> np.ndarray:
        concentration, members, log_shares, log_odds = self._prior
        both = concentration + counts
        terms = (gammaln(both) - gammaln(concentration) - counts * log_shares) @ members.T
        return terms - gammaln(both @ members.T) + gammaln(members @ concentration) + log_odds

    @cached_property
    def _level_gains(self) -> np.ndarray:
        """(levels, components): what an item with that level adds to log g."""
        (sums, counts), members = self._statistics, self._prior[1]
        steps = np.asarray(self._model.priors.partition.weights)[sums.shape[1] :] @ members
        before = _softplus(self._category_ratios(counts)).sum(axis=1)
        after = [_softplus(self._category_ratios(counts + s)).sum(axis=1) for s in np.diag(steps)]
        return np.reshape(after, (len(steps), len(before))) - before

    def _log_odds(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (new_sums, levels), sums = self._parts(features), self._statistics[0]
        gains = (levels > 0) @ self._level_gains
        for old, new in zip(sums.swapaxes(0, 1), new_sums.swapaxes(0, 1), strict=True):
            before = _softplus(self._number_ratios(*old))
            # All observed values have one weight, so the gamma functions serve every row.
            for weight in np.unique(new[0][new[0] > 0]):
                seen = np.flatnonzero(new[0] == weight)
                for part in chunks(len(seen), len(before), budget=100_000):
                    totals = old[1:, None] + new[1:, seen[part], None]
                    after = _softplus(self._number_ratios(old[0] + weight, *totals))
                    gains[seen[part]] += after - before
        share = self._cohesion / self.occupied.shape[1]
        free = np.maximum(np.sum(~self.occupied, axis=1), 1)
        old = gains[:, :-1] + np.log(self.sizes + share[self.draw])
        return old, gains[:, -1:] + np.log(share * free)

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """(draws, width, features + 1): times an item's features and 1, they give its logits."""
        # A fixed stream, so that the same fit always gives the same numbers.
        rng, (concentration, members, log_shares, _) = np.random.default_rng(0), self._prior
        sums, counts = self._statistics[0][..., :-1], self._statistics[1][:-1]
        count, shape, scale = _normal_posterior(*sums)
        variance = scale / rng.gamma(shape)
        mean = rng.normal(sums[1] / count, np.sqrt(variance / count))
        terms = -(np.log(variance) + mean**2 / variance) / 2, mean / variance, 0.5 - 0.5 / variance
        own = rng.random(mean.shape) < expit(self._number_ratios(*sums))
        of_numbers = (np.stack(terms) * own).reshape(-1, len(counts)).T
        gammas = np.maximum(rng.gamma(concentration + counts), 1e-100)
        of_levels = np.log(gammas / (gammas @ members.T @ members)) - log_shares
        ratios = self._category_ratios(counts)
        of_levels *= (rng.random(ratios.shape) < expit(ratios)) @ members
        weights = rng.gamma(self.sizes + self._cohesion[self.draw] / self.occupied.shape[1])
        table = self._laid_out(np.column_stack([of_numbers, of_levels, np.log(weights)]), 0)
        table[~self.occupied[:, : self.width], -1] = -1e30
        return table

    def _logits(self, features: np.ndarray) -> Callable[[slice, int], np.ndarray]:
        terms = np.vstack([features.T, np.ones(len(features))]).astype(np.float32, order="C")

        def logits(draws: slice, width: int) -> np.ndarray:
            table = self._coefficients[draws, :width]
            return (table.reshape(-1, len(terms)) @ terms).reshape(len(table), width, -1)

        return logits


def _normal_posterior(weight: np.ndarray, total: np.ndarray, squares: np.ndarray) -> Any:
    """The strength, shape and scale of `NormalModel.update`, without a program to compile."""
    _, strength, shape, scale = map(float, marginal.NORMAL)
    count = strength + weight
    return count, shape + weight / 2, scale + np.maximum(squares - total**2 / count, 0) / 2


class _Spread(Allocation):
    """For the paper's similarities, which have no parameters to draw."""

    def _features(self, covariates: Any) -> np.ndarray:
        """The whitened points, and then an indicator for each level of each category."""
        points, codes = map(np.asarray, covariates)
        levels = codes[..., None] == np.arange(self._model.options.similarity.n_levels)
        return np.hstack([points, levels.reshape(len(points), -1)], dtype=float)

    def _encode(self, values: np.ndarray) -> np.ndarray:
        return self._features(spread.encode(self._model, values))

    @cached_property
    def _points(self) -> np.ndarray:
        return np.asarray(self._model.data.covariates.points, float)[self._counted]

    @cached_property
    def _statistics(self) -> tuple[np.ndarray, ...]:
        """Each component's centre, summed distances, mismatches, and which levels are modal."""
        form, sizes = self._model.options.similarity, self.sizes[:, None]
        features = self._features(self._model.data.covariates)[self._counted]
        totals = self._totals(np.column_stack([features, np.sum(self._points**2, axis=1)]))
        centres = totals[:, : form.n_continuous] / sizes
        distances = totals[:, -1] - np.sum(sizes * centres**2, axis=1)
        if form.distance != "squared":
            distances = self._member_distances(centres[None])[0]
        counts = totals[:, form.n_continuous : -1].reshape(
            len(sizes), form.n_categorical, form.n_levels
        )
        most = counts.max(axis=2)
        modal = (counts == most[..., None]).reshape(len(sizes), -1)
        return centres, distances, np.sum(sizes - most, axis=1), modal

    def _member_distances(self, centres: np.ndarray) -> np.ndarray:
        """The members' summed distances to centres shaped (rows, components, continuous)."""
        form, sums = self._model.options.similarity, np.empty(centres.shape[:2])
        for place, (draw, component) in enumerate(zip(self.draw, self.component, strict=True)):
            members = self._points[self._labels[draw] == component]
            for rows in chunks(len(centres), len(members)):
                squares = cdist(centres[rows, place], members, "sqeuclidean")
                sums[rows, place] = form.transform(squares, np).sum(axis=1)
        return sums

    def _log_g(self, distances: np.ndarray, mismatches: np.ndarray) -> np.ndarray:
        form, prior = self._model.options.similarity, self._model.priors.partition
        t = np.maximum(float(prior.lam) * form.spread(distances, mismatches), 0)
        if form.kind == "A":
            return -(t ** float(prior.alpha))
        return -(float(prior.alpha) if form.kind == "B" else t) * np.log1p(t)

    def _log_odds(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        form, sizes = self._model.options.similarity, self.sizes
        centres, distances, mismatches, modal = self._statistics
        points, levels = np.split(features, [form.n_continuous], axis=1)
        squares = np.sum(points**2, axis=1)[:, None] - 2 * points @ centres.T
        squares, kept = np.maximum(squares + np.sum(centres**2, axis=1), 0), sizes / (sizes + 1)
        if form.distance == "squared":
            joined = distances + squares * kept
        else:
            moved = points[:, None] + (centres - points[:, None]) * kept[:, None]
            joined = self._member_distances(moved) + form.transform(squares * kept**2, np)
        after = self._log_g(joined, mismatches + form.n_categorical - levels @ modal.T)
        kappa, sigma = map(float, self._model.priors.partition.cohesion)
        new = np.log(kappa) + sigma * np.logaddexp(0, self._cohesion)
        old = np.log(sizes - sigma) + after - self._log_g(distances, mismatches)
        return old, np.broadcast_to(new, (len(old), len(new)))

    def _logits(self, features: np.ndarray) -> Callable[[slice, int], np.ndarray]:
        table = self._laid_out(self._log_odds(features)[0].T, -1e30)
        return lambda draws, width: table[draws, :width].copy()
