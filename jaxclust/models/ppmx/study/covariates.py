"""A table of covariates that are not expanded to indicators, such as those of the similarity."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxclust.data.columns import require_present
from jaxclust.data.encoding import Encoder, read_covariates
from jaxclust.data.messages import first_row, listing, show
from jaxclust.data.types import Names
from jaxclust.errors import InputError
from jaxclust.models import saving


@dataclass(frozen=True, eq=False)
class CovariateTable:
    """One row for each item and one column for each covariate; categories are held as codes.

    A missing value is NaN. A numeric column with just two values counts as categorical. In a
    subset, `whole` holds the values of all the items, which fix the encoding.
    """

    encoder: Encoder
    values: np.ndarray
    whole: np.ndarray | None = None

    @classmethod
    def from_frame(
        cls, frame: pd.DataFrame, columns: Names, *, allow_missing: bool = False
    ) -> Self:
        encoder = Encoder.fit(frame, columns)
        table = cls(encoder, _read(encoder, frame, allow_missing))
        for column, values in zip(encoder.columns, table.values.T, strict=True):
            if (distinct := len(_distinct(values))) < 2:
                state = "constant" if distinct else "always missing"
                raise InputError(f"Covariate {show(column)} is {state}. Leave it out.")
        return table

    @classmethod
    def from_design(cls, encoder: Encoder, x: np.ndarray) -> Self:
        """Invert `encoder.transform`. The columns of interactions are ignored."""
        values, start = np.empty((len(x), len(encoder.columns))), 0
        for place, levels in enumerate(encoder.levels):
            # Indicators times their levels' positions give the codes back; a number stays itself.
            positions = np.arange(1, max(len(levels), 2))
            values[:, place] = x[:, start : start + len(positions)] @ positions
            start += len(positions)
        return cls(encoder, values)

    def take(self, positions: np.ndarray) -> CovariateTable:
        """The items at `positions`, with the encoding of the whole table."""
        return CovariateTable(self.encoder, self.values[positions], self.reference)

    @property
    def reference(self) -> np.ndarray:
        """The values that fix the encoding."""
        return self.values if self.whole is None else self.whole

    def read(self, frame: pd.DataFrame, *, allow_missing: bool = False) -> np.ndarray:
        """The `values` of new items."""
        values = _read(self.encoder, frame, allow_missing)
        for column, old, new in zip(self.encoder.columns, self.reference.T, values.T, strict=True):
            known = _distinct(old)
            if len(known) == 2 and (other := ~np.isin(new, known) & ~np.isnan(new)).any():
                raise InputError(
                    f"Covariate {show(column)} was fitted as binary, with the values "
                    f"{listing(known)}, but is {show(new[other][0])} in "
                    f"{first_row(frame.index, other)}. Use one of the two, or fit again without "
                    "it among the similarity's covariates."
                )
        return values

    @property
    def categorical(self) -> np.ndarray:
        """True for each column that counts as categorical."""
        pairs = zip(self.encoder.levels, self.reference.T, strict=True)
        return np.array([bool(levels) or len(_distinct(v)) == 2 for levels, v in pairs], bool)

    def coordinates(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Continuous values whitened by the fitted sample's covariance, and codes from 0."""
        categorical, reference = self.categorical, self.reference
        codes = np.zeros((len(values), categorical.sum()), np.int32)
        for place, column in enumerate(np.flatnonzero(categorical)):
            codes[:, place] = np.searchsorted(np.unique(reference[:, column]), values[:, column])
        fitted = reference[:, ~categorical]
        centre, scale = fitted.mean(axis=0), fitted.std(axis=0, ddof=1)
        standard = (fitted - centre) / scale
        spreads, axes = np.linalg.eigh(standard.T @ standard / (len(fitted) - 1))
        # A direction in which collinear covariates do not vary adds no distance.
        whitening = axes * np.where(spreads > 1e-10, np.maximum(spreads, 1e-10) ** -0.5, 0) @ axes.T
        return (values[:, ~categorical] - centre) / scale @ whitening, codes

    def table(self) -> pd.DataFrame:
        """The fitted items' covariates in the user's terms."""
        columns: dict[Hashable, Any] = {}
        for column, levels, values in zip(
            self.encoder.columns, self.encoder.levels, self.values.T, strict=True
        ):
            categories = pd.Index(levels, dtype=object, tupleize_cols=False)
            columns[column] = values
            if levels:
                codes = np.nan_to_num(values, nan=-1).astype(int)
                columns[column] = pd.Categorical.from_codes(codes, categories)
        return pd.DataFrame(columns, index=range(len(self.values)))


def side_by_side(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """The columns of the first table, and those of the second that it lacks."""
    table = pd.concat([first, second], axis=1)
    return table.loc[:, ~table.columns.duplicated()]


COVARIATES_FORMAT = saving.Format(
    lambda key, covariates: ({key: covariates.values}, {key: covariates.encoder.to_json()}),
    lambda key, arrays, saved: CovariateTable(
        Encoder.from_json(saved[key]), np.asarray(arrays[key], float)
    ),
)


def _distinct(values: np.ndarray) -> np.ndarray:
    return np.unique(values[~np.isnan(values)])


def _read(encoder: Encoder, frame: pd.DataFrame, allow_missing: bool) -> np.ndarray:
    table = read_covariates(frame, encoder.columns, encoder.kinds)
    values = np.empty((len(frame), len(encoder.columns)))
    for place, (column, levels) in enumerate(zip(encoder.columns, encoder.levels, strict=True)):
        missing = table[column].isna().to_numpy()
        require_present(table[column], missing & (not allow_missing))
        values[:, place] = encoder.codes(frame, column) if levels else table[column]
        values[missing, place] = np.nan
    return values
