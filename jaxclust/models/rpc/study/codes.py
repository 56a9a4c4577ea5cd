"""Code columns as positions among levels, or as encoded covariates.

Rows outside `counted` have a weight of 0 and may hold anything. A value there that cannot be coded
is taken as missing.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.data.columns import categorical_column, distinct_values, holds_numbers, numeric_column
from jaxclust.data.encoding import Encoder, level_codes
from jaxclust.data.frames import require_columns
from jaxclust.data.labels import spelling_key
from jaxclust.data.mixed import as_text
from jaxclust.data.unseen import without_unseen

Unseen = Mapping[Hashable, tuple[Any, ...]]
"""By column, the levels that a categorical covariate declared and no fitted subject had."""

DECLARE = 'If its values are categories, convert it with astype("category").'


def categories(
    table: pd.DataFrame, column: Hashable, *, numbers: bool, unused: bool = False
) -> pd.Categorical:
    # Integers need no parsing, and long ones would not survive it as floats.
    if numbers and table[column].dtype.kind not in "iu":
        table = pd.DataFrame({0: numeric_column(table, column, remedy=DECLARE)})
        column = 0
    values = categorical_column(table, column, unused=unused)
    # One missing value turns a column of integers into floats, which is not how it was coded.
    labels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values.categories]
    return values.rename_categories(pd.Index(labels, dtype=object, tupleize_cols=False))


def counted_rows(table: pd.DataFrame, counted: np.ndarray | None) -> pd.DataFrame:
    """Return the `counted` rows, without the declared levels that occur only in the others."""
    if counted is None:
        return table
    inside = table[counted].copy()
    for position, (_, column) in enumerate(table.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = column.cat.codes.to_numpy()
            foreign = np.setdiff1d(codes[~counted & (codes >= 0)], codes[counted])
            kept = column.cat.categories.delete(foreign)
            inside.isetitem(position, column[counted].cat.set_categories(kept).array)
    return inside


def known_codes(column: pd.Series, levels: tuple[Any, ...]) -> np.ndarray:
    """Return positions among `levels`, and -1 for any other value."""
    known = {spelling_key(as_text(level)): code for code, level in enumerate(levels)}
    known |= {level: code for code, level in enumerate(levels)}
    codes, values = distinct_values(column)
    found = [known.get(value, known.get(spelling_key(as_text(value)), -1)) for value in values]
    return np.array([*found, -1])[codes]


def recode(
    table: pd.DataFrame, column: Hashable, levels: tuple[Any, ...], counted: np.ndarray | None
) -> np.ndarray:
    """Return positions among the fitted `levels`, and -1 where missing. A new level is an error."""
    if counted is not None:
        codes = known_codes(table[column], levels)
        codes[counted] = recode(table[column][counted].to_frame(), column, levels, None)
        return codes
    numbers = all(isinstance(level, Real) and not isinstance(level, bool) for level in levels)
    values = categories(table, column, numbers=numbers and holds_numbers(table[column]))
    return level_codes(pd.Series(values, table.index, name=column), levels)


def read_numbers(table: pd.DataFrame, column: Hashable, counted: np.ndarray | None) -> np.ndarray:
    """Return a column as floats, with NaN where missing."""
    if counted is None:
        return numeric_column(table, column)
    values = _any_numbers(table[column])
    values[counted] = numeric_column(table[column][counted].to_frame(), column)
    return values


def _any_numbers(column: pd.Series) -> np.ndarray:
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def encode(
    encoder: Encoder, table: pd.DataFrame, counted: np.ndarray | None, unseen: Unseen | None = None
) -> np.ndarray:
    """Return the encoder's matrix, with NaN where a covariate is missing or `unseen`."""
    unseen = {name: levels for name, levels in (unseen or {}).items() if name in encoder.columns}
    if counted is None:
        return encoder.transform(without_unseen(table, unseen), allow_missing=True)
    require_columns(table, encoder.columns)
    others = {
        column: _as_levels(known_codes(table[column], levels), levels)
        if levels
        else _any_numbers(table[column])
        for column, levels in zip(encoder.columns, encoder.levels, strict=True)
    }
    x = np.empty((len(table), len(encoder.names)))
    x[~counted] = encoder.transform(pd.DataFrame(others, table.index)[~counted], allow_missing=True)
    if counted.any():
        x[counted] = encoder.transform(without_unseen(table[counted], unseen), allow_missing=True)
    return x


def decode(encoder: Encoder, x: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Invert `encode`."""
    columns, start = {}, 0
    for column, levels in zip(encoder.columns, encoder.levels, strict=True):
        own = x[:, start : start + max(len(levels) - 1, 1)]
        start += own.shape[1]
        if levels:
            codes = np.nan_to_num(own @ np.arange(1, len(levels)), nan=-1).astype(int)
        columns[column] = _as_levels(codes, levels) if levels else own[:, 0]
    return pd.DataFrame(columns, index)


def _as_levels(codes: np.ndarray, levels: tuple[Any, ...]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(levels, object, tupleize_cols=False))
