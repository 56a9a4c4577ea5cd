"""A survey's outcome and its confounders, checked and encoded."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxclust.data.columns import distinct_values, holds_numbers, numeric_column
from jaxclust.data.encoding import Encoder, read_covariates
from jaxclust.data.messages import listing, one_line, show
from jaxclust.data.scales import check_scale
from jaxclust.data.sentinels import warn_if_missing_codes
from jaxclust.data.settings import one_of
from jaxclust.errors import InputError
from jaxclust.models import saving
from jaxclust.models.rpc.study import codes
from jaxclust.models.rpc.study.dataset import read_item
from jaxclust.models.rpc.study.imputation import Imputer

# Fewer distinct numbers are more likely a yes or no, with codes for "refused" and "unknown".
_FEWEST_CONTINUOUS = 5


class Units(NamedTuple):
    """The regression's standardisation and imputer, which subsets and new subjects share."""

    centre: np.ndarray
    scale: np.ndarray
    outcome_centre: float
    outcome_scale: float
    imputer: Imputer


@dataclass(frozen=True, eq=False)
class Outcome(saving.Dataset):
    """An outcome and its confounders. It has two `levels` if binary, and none if continuous.

    Attributes
    ----------
    values
        The numbers, or the positions among the levels; NaN where unknown.
    x
        The encoded confounders, with NaN where missing.
    """

    column: Hashable
    levels: tuple[Any, ...]
    encoder: Encoder
    values: np.ndarray
    x: np.ndarray

    item_fields = ("values", "x")
    saved_fields = {
        "column": saving.LABEL,
        "levels": saving.LABELS,
        "encoder": saving.ENCODER,
        "values": saving.FLOATS.under("outcome"),
        "x": saving.FLOATS.under("outcome_x"),
    }

    @classmethod
    def from_frame(
        cls,
        table: pd.DataFrame,
        column: Hashable,
        covariates: tuple[Hashable, ...],
        family: object,
        counted: np.ndarray | None,
    ) -> Self:
        inside = codes.counted_rows(table[[column, *covariates]], counted)
        levels, encoder = _levels(inside, column, family), Encoder.fit(inside, covariates)
        warn_if_missing_codes(read_covariates(inside, covariates))
        return cls(column, levels, encoder, np.empty(0), np.empty(0)).read_new(table, counted, {})

    @property
    def quantity(self) -> str:
        """The name of the quantity that the outcome's tables hold."""
        if not self.levels:
            return f"mean of {one_line(self.column)}"
        return f"probability of {one_line(self.column)} = {one_line(self.levels[1])}"

    def read_new(
        self, table: pd.DataFrame, counted: np.ndarray | None, unseen: codes.Unseen
    ) -> Self:
        values = np.full(len(table), np.nan)
        if self.column in table.columns and self.levels:
            found = codes.recode(table, self.column, self.levels, counted)
            values = np.where(found < 0, np.nan, found)
        elif self.column in table.columns:
            values = codes.read_numbers(table, self.column, counted)
        return replace(self, values=values, x=codes.encode(self.encoder, table, counted, unseen))

    def to_saved(self) -> saving.Saved:
        """A binary outcome is saved as integers, with -1 for a missing value."""
        arrays, saved = super().to_saved()
        if self.levels:
            arrays["outcome"] = np.nan_to_num(self.values, nan=-1).astype(np.int8)
        return arrays, saved

    @classmethod
    def from_saved(cls, arrays: Mapping[str, np.ndarray], saved: Mapping[str, Any]) -> Self:
        own = super().from_saved(arrays, saved)
        if own.levels:
            own.values[own.values < 0] = np.nan
        return own


def _levels(table: pd.DataFrame, column: Hashable, family: object) -> tuple[Any, ...]:
    """Return the two levels of a binary outcome, or none for a continuous one."""
    values = table[column]
    if not distinct_values(values)[1]:
        raise InputError(f"The outcome {show(column)} is always missing. Leave it out.")
    numbers = not isinstance(values.dtype, pd.CategoricalDtype) and holds_numbers(values)
    if family is None:
        many = numbers and len(distinct_values(values)[1]) >= _FEWEST_CONTINUOUS
        many = many and pd.Series(numeric_column(table, column)).nunique() >= _FEWEST_CONTINUOUS
        family = "gaussian" if many else "binary"
    if one_of(family, "family", ("binary", "binomial", "gaussian")) == "gaussian":
        read = pd.DataFrame({column: numeric_column(table, column)}, table.index)
        if read[column].nunique() < 3:
            raise InputError(
                f"The outcome {show(column)} has fewer than three values, so under the Gaussian "
                "family the clusters would only copy them. Leave family out."
            )
        check_scale(read[column].to_numpy(), f"The outcome {show(column)}")
        warn_if_missing_codes(read)
        return ()
    levels = tuple(read_item(table, column).categories.tolist())
    if len(levels) != 2:
        raise InputError(
            f"The outcome {show(column)} must take two values or be continuous, but has "
            f"{listing(levels)}. Recode it as 0 and 1, with NaN where it is unknown."
            + ' If it is a measurement, give family="gaussian".'
            * (numbers and len(levels) > 2)
        )
    return levels
