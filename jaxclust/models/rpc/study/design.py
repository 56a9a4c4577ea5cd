"""A survey's sampling design: weights, strata and primary sampling units."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxclust.data.columns import distinct_values, numeric_column
from jaxclust.data.messages import count, first_row, listing, show, warn_about_data
from jaxclust.data.subjects import subject_ids
from jaxclust.errors import InputError
from jaxclust.models import saving

# Weights dominate if they leave an effective sample of less than this share of the subjects.
_LEAST_EFFECTIVE_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Design(saving.Dataset):
    """A design in which units are sampled with replacement within strata.

    Attributes
    ----------
    weights
        The user's weights, divided by the `mean` of the positive ones.
    unit
        Each subject's primary sampling unit. Without `psu`, each subject is one.
    stratum
        Each unit's stratum. A subset keeps all of the units, as a part of a survey must.
    """

    column: Hashable
    mean: float
    weights: np.ndarray
    unit: np.ndarray
    stratum: np.ndarray

    item_fields = ("weights", "unit")
    saved_fields = {
        **dict.fromkeys(("weights", "unit", "stratum"), saving.array()),
        "column": saving.LABEL,
        "mean": saving.entry(float, float),
    }

    @classmethod
    def from_frame(
        cls,
        table: pd.DataFrame,
        weights: Hashable = None,
        strata: Hashable = None,
        psu: Hashable = None,
    ) -> Self | None:
        """Read the design from the named columns, or return None if none is named."""
        if weights is None:
            if strata is None and psu is None:
                return None
            raise InputError(
                "strata= and psu= need weights=. If all are equal, give a column of 1."
            )
        values = _read_weights(table, weights)
        if not values.any():
            raise InputError(
                f"Column {show(weights)} is 0 in all rows ({listing(table.index, 5)}). Check that "
                "it holds the sampling weights."
            )
        if not values.all():
            warn_about_data(
                f"Column {show(weights)} is 0 for {count(int(np.sum(values == 0)), 'subject')} "
                f"({listing(table.index[values == 0], 5)}). They get a cluster and count for the "
                "design, but do not affect the estimates."
            )
        _warn_if_dominated(values, table.index, weights)
        # A row of weight 0 adds nothing to its unit's total, so it need not name one.
        placed = (values > 0) | (_is_filled(table, strata) & _is_filled(table, psu))
        table = table if placed.all() else table[placed]
        names, stratum = [None], np.zeros(len(table), np.intp)
        if strata is not None:
            names, stratum = subject_ids(table, strata)  # type: ignore[assignment]
        within = np.arange(len(table)) if psu is None else subject_ids(table, psu)[1]
        # A unit's number counts within its stratum.
        units, unit = np.unique(np.column_stack([stratum, within]), axis=0, return_inverse=True)
        if (lonely := np.bincount(units[:, 0]) < 2).any():
            where = (
                "The survey" if strata is None else f"Stratum {listing(np.array(names)[lonely])}"
            )
            raise InputError(
                f"{where} has a single sampling unit, which shows no variance. If this is part of "
                "a survey, keep the other rows with a weight of 0. Otherwise merge that stratum "
                "with a similar one, and give their units different numbers."
            )
        mean = float(values[values > 0].mean())
        everyone = np.zeros(len(values), np.intp)
        everyone[placed] = unit.ravel()
        return cls(weights, mean, values / mean, everyone, units[:, 0])

    @property
    def counted(self) -> np.ndarray | None:
        """True for each subject of positive weight; None if all are."""
        return None if self.weights.all() else self.weights > 0

    @property
    def degrees_of_freedom(self) -> int:
        """The number of units minus the number of strata."""
        return len(self.stratum) - int(self.stratum.max()) - 1

    def blocks(self, size: int) -> Iterator[tuple[range, np.ndarray]]:
        """Yield runs of at most `size` units and about `size` subjects, with their rows."""
        counted = np.flatnonzero(self.weights)
        counted = counted[np.argsort(self.unit[counted], kind="stable")]
        starts = np.searchsorted(self.unit[counted], np.arange(len(self.stratum) + 1))
        first = 0
        while first < len(self.stratum):
            last = int(np.searchsorted(starts, starts[first] + size, "right")) - 1
            last = min(max(last, first + 1), first + size)
            yield range(first, last), counted[starts[first] : starts[last]]
            first = last

    def variance_root(self, blocks: Iterable[np.ndarray]) -> np.ndarray:
        """Return R such that RᵀR is the variance of the sum of the units' totals.

        The blocks have a row for each unit, in order. R has no more rows than columns, so the
        memory that this takes does not grow with the number of units.
        """
        rows: list[np.ndarray] = []
        gram = None
        for contrasts in self._contrasts(blocks):
            rows.append(contrasts)
            if sum(map(len, rows)) > contrasts.shape[1]:
                stacked, rows = np.vstack(rows), []
                gram = stacked.T @ stacked + (0 if gram is None else gram)
        if gram is None:
            return np.vstack(rows)
        for part in rows:
            gram += part.T @ part
        variances, axes = np.linalg.eigh(gram)
        return (axes * np.sqrt(np.maximum(variances, 0))).T

    def _contrasts(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield Helmert contrasts of each unit with the earlier ones of its stratum."""
        sizes, first, carried = np.bincount(self.stratum), 0, np.zeros(())
        ranks = np.arange(len(self.stratum)) - (np.cumsum(sizes) - sizes)[self.stratum]
        for totals in blocks:
            own = slice(first, first + len(totals))
            rank, size = ranks[own, None], sizes[self.stratum[own], None]
            opening = np.arange(len(totals)) - ranks[own]
            earlier = np.cumsum(totals, axis=0) - totals
            earlier -= earlier[np.maximum(opening, 0)]
            earlier[opening < 0] += carried
            first, carried = own.stop, earlier[-1] + totals[-1]
            scale = np.sqrt(size / (size - 1) * rank / (rank + 1))
            yield scale * (totals - earlier / np.maximum(rank, 1))

    def read_new(self, table: pd.DataFrame) -> Self | None:
        """Read new subjects' weights on the scale of the fitted ones; None if they have none."""
        if self.column not in table.columns:
            return None
        return replace(self, weights=_read_weights(table, self.column) / self.mean)


def _is_filled(table: pd.DataFrame, column: Hashable) -> np.ndarray:
    if column is None:
        return np.ones(len(table), bool)
    codes, values = distinct_values(table[column])
    return np.array([*(bool(str(value).strip()) for value in values), False])[codes]


def _warn_if_dominated(weights: np.ndarray, index: pd.Index, column: Hashable) -> None:
    """Warn if Kish's effective sample size is low, or one subject outweighs all the others."""
    shares, n_subjects = weights / weights.sum(), np.count_nonzero(weights)
    effective, order = 1 / np.sum(shares**2), np.argsort(-shares)
    if effective >= _LEAST_EFFECTIVE_SHARE * n_subjects and (shares.max() <= 0.5 or n_subjects < 4):
        return
    # The fewest rows that make up most of the weights' variance.
    heavy = order[: np.searchsorted(np.cumsum(shares[order] ** 2) * effective, 0.8) + 1]
    warn_about_data(
        f"A few weights in column {show(column)} dominate the sample: {count(len(heavy), 'row')} "
        f"({listing(index[heavy], 5)}) with {shares[heavy].sum():.0%} of the total. The largest is "
        f"{weights.max():,.6g} and the median {np.median(weights[weights > 0]):,.6g}, so the "
        f"{n_subjects:,} subjects have an effective sample size of {effective:,.0f}. Check for a "
        'code that means "missing", or trim the weights.'
    )


def _read_weights(table: pd.DataFrame, column: Hashable) -> np.ndarray:
    values = numeric_column(table, column)
    for fault, rows in (("missing", np.isnan(values)), ("negative", values < 0)):
        if rows.any():
            raise InputError(
                f"The weight in column {show(column)} is {fault} in {first_row(table.index, rows)}"
                f": {listing(table.index[rows], 8)}. Correct it, or use 0 for a subject who is "
                "outside the analysis."
            )
    return values
