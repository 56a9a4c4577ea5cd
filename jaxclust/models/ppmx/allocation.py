"""The probabilities with which an item joins each component, given its covariates alone.

Each draw's sufficient statistics are computed once. A new item then costs the same however many
were fitted, except under the paper's unsquared distances, which are sums over the members.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from jaxclust.models.protocol import counted_items
from jaxclust.numerics.chunks import chunks

# The number of weights in one block of rows, and in one block of draws.
_BUDGET, _CACHED = 2_000_000, 100_000


class Allocation(ABC):
    """The prior probabilities of the components of some posterior draws, for new items.

    Each similarity has a subclass. The methods take covariates from `CovariateTable.read`.

    Parameters
    ----------
    model
        The fitted model.
    labels, cohesion
        The draws of the labels (draws, items), and of the variable that `model.cohesion` names.

    Attributes
    ----------
    occupied
        (draws, components): whether a component has members.
    draw, component, sizes
        The position and the size of each occupied component, ordered by draw.
    width
        The number of leading components that include all the occupied ones.
    """

    ranks_numbers = False
    """True if the similarity sees a number only through its rank."""

    def __init__(self, model: Any, labels: np.ndarray, cohesion: np.ndarray) -> None:
        self._model, self._counted = model, counted_items(model)
        self._labels, self._cohesion = labels[:, self._counted], cohesion.astype(float)
        sizes = np.stack([np.bincount(row, minlength=model.n_slots) for row in self._labels])
        self.occupied = sizes > 0
        self.draw, self.component = np.nonzero(self.occupied)
        self.width, self.sizes = int(self.component.max()) + 1, sizes[self.occupied]

    def blocks(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield blocks of rows, and their probabilities shaped (rows, draws, components).

        The empty components of a draw share the probability of a new cluster.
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
        """Yield blocks of rows, and the occupied components' probabilities (draws, width, rows).

        Unlike `blocks`, which integrates the similarity's parameters out, each posterior draw has
        its own draw of them. So an interval that is made from these includes their uncertainty.
        Both cut the rows into the same blocks.
        """
        encoded = self._encode(values)
        for rows in chunks(len(values), self.occupied.size, budget=_BUDGET):
            yield rows, self._drawn(encoded[rows])

    def of_fitted(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The probabilities of `drawn` for the fitted items at `rows`, if they had these values."""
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
        # Normalised in double precision, since the means that these weight may be far from 0.
        return odds * (1 / odds.sum(axis=1, keepdims=True, dtype=float))

    def _interpolated(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The features of the fitted items at `rows`, if they had these values.

        Normal scores are a step function of a number, which would distort its effect where many
        items are tied. So the features are interpolated between neighbouring fitted values.
        """
        table = self._model.study.similarity_x
        changed = np.nan_to_num(values - table.values[rows]).any(axis=0)
        ranked = self._numeric & self.ranks_numbers
        lower, uppers, shares = values.copy(), [], []
        for column in np.flatnonzero(changed & ranked):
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
        return ~self._model.study.similarity_x.categorical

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
        """Spread the occupied components' values over a table shaped (draws, width, ...)."""
        table = np.full((len(self.occupied), self.width, *values.shape[1:]), empty, np.float32)
        table[self.draw, self.component] = values
        return table

    @abstractmethod
    def _encode(self, values: np.ndarray) -> np.ndarray:
        """A row of features for each item."""

    @abstractmethod
    def _log_odds(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log odds of each occupied component (rows, occupied) and a new one (rows, draws)."""

    @abstractmethod
    def _logits(self, features: np.ndarray) -> Callable[[slice, int], np.ndarray]:
        """A function of some draws and a width that gives the log odds behind `drawn`."""


def _odds(logits: np.ndarray) -> np.ndarray:
    """Turn logits into odds relative to the largest on axis 1, in place."""
    logits -= logits.max(axis=1, keepdims=True)
    # Subnormal numbers would slow down all that follows.
    return np.exp(np.maximum(logits, -50, out=logits), out=logits)
