"""The `Allocation` of new items under `similarity="model"`, in NumPy so that nothing compiles."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, gammaln

from jaxclust.models.ppmx.allocation import Allocation
from jaxclust.models.ppmx.similarities.scores import NORMAL, Scores
from jaxclust.numerics.chunks import chunks


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0) + np.log(1 + np.exp(-np.minimum(np.abs(x), 40)))


class MarginalAllocation(Allocation):
    """The last row of each statistic belongs to an empty component."""

    ranks_numbers = True

    def _encode(self, values: np.ndarray) -> np.ndarray:
        scores = Scores.of(self._model.study.similarity_x, values)
        return scores.features(self._model.priors.partition.weights)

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
        _, strength, shape_0, scale_0 = map(float, NORMAL)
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
        """What an item with each level adds to each component's log g: (levels, components)."""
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
        """The coefficients of an item's features and of 1 in its logits: (draws, width, terms)."""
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
    _, strength, shape, scale = map(float, NORMAL)
    count = strength + weight
    return count, shape + weight / 2, scale + np.maximum(squares - total**2 / count, 0) / 2
