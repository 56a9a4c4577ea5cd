"""Covariate columns as a numeric matrix, in a way that can be repeated on new rows."""

import datetime
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from jaxclust.data.columns import (
    categorical_column,
    distinct_values,
    holds_numbers,
    numeric_column,
    require_present,
)
from jaxclust.data.frames import require_columns, to_pandas
from jaxclust.data.labels import label_from_json, label_to_json, spelling_key
from jaxclust.data.messages import first_row, listing, show, warn_about_data
from jaxclust.data.mixed import as_text
from jaxclust.data.scales import check_scale
from jaxclust.data.terms import Product, split_terms
from jaxclust.data.types import Frame, Names
from jaxclust.errors import InputError

Kind = Literal["numeric", "boolean", "categorical"]

_MANY_LEVELS = 100
_TIMES = {"datetime", "datetime64", "date", "time", "timedelta", "timedelta64", "period"}


def _kind(column: pd.Series) -> Kind:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categorical"
    content = pd.api.types.infer_dtype(column.dropna())
    if content.startswith("mixed"):
        values = distinct_values(column)[1]
        # A stray word must not turn dates into categories.
        if 2 * sum(isinstance(value, datetime.date) for value in values) > len(values):
            content = "date"
        elif all(isinstance(value, bool) for value in values):
            content = "boolean"
    if content in _TIMES:
        raise InputError(
            f"Column {show(column.name)} holds dates or times. "
            "Turn it into a number, such as the years since a fixed date."
        )
    if content == "boolean":
        return "boolean"
    return "numeric" if holds_numbers(column) else "categorical"


def read_covariates(
    frame: pd.DataFrame, columns: Iterable[Hashable], kinds: Iterable[Kind] | None = None
) -> pd.DataFrame:
    """Covariates as float, boolean or categorical columns, with missing values left in.

    This is for callers that must see what is missing, or compare rows, before they encode.

    Parameters
    ----------
    frame, columns
        The table and the names of its covariates.
    kinds
        The kind of each column, from a fitted `Encoder`. By default it is inferred from the values.
    """
    columns = tuple(columns)
    require_columns(frame, columns)
    inferred = kinds is None
    if kinds is None:
        kinds = [_kind(frame[column]) for column in columns]
    remedy = "If the column holds categories, convert it with astype('category')."
    read: dict[Hashable, Any] = {}
    for column, kind in zip(columns, kinds, strict=True):
        if kind == "numeric":
            read[column] = numeric_column(frame, column, remedy=remedy if inferred else "")
        elif kind == "boolean" and inferred:
            codes, values = distinct_values(frame[column])
            read[column] = pd.array(values, dtype="boolean").take(codes, allow_fill=True)
        else:
            read[column] = categorical_column(frame, column)
    return pd.DataFrame(read, index=frame.index)


def read_numbers(frame: pd.DataFrame, *encoders: "Encoder") -> pd.DataFrame:
    """The columns that these encoders take as numbers."""
    pairs = (pair for e in encoders for pair in zip(e.columns, e.kinds, strict=True))
    kinds = {column: kind for column, kind in pairs if kind == "numeric"}
    return read_covariates(frame, kinds, kinds.values())


@dataclass(frozen=True)
class Encoder:
    """The encoding of covariates as a design matrix, which can be applied to new rows.

    Numbers stay as they are. Text, booleans and pandas categoricals become one 0/1 column for
    each level but the first. The columns of interactions, such as "arm:age", come last.

    Attributes
    ----------
    columns
        The user's column names.
    kinds
        The kind of each column: "numeric", "boolean" or "categorical".
    levels
        The levels of each column, the reference first; none for a numeric column.
    products
        The columns that each interaction multiplies.

    Examples
    --------
    >>> frame = pd.DataFrame({"age": [30, 41], "sex": ["Male", "Female"]})
    >>> Encoder.fit(frame, ["age", "sex"]).names
    ('age', 'sex[Male]')
    """

    columns: tuple[Hashable, ...] = ()
    kinds: tuple[Kind, ...] = ()
    levels: tuple[tuple[Any, ...], ...] = ()
    products: tuple[Product, ...] = ()

    @classmethod
    def fit(cls, frame: Frame, columns: Names) -> Self:
        """Learn the encoding of the columns and interactions. Missing values are ignored."""
        table = to_pandas(frame)
        columns, products = split_terms(table, columns)
        table = read_covariates(table, columns)
        kinds = tuple(_kind(table[column]) for column in columns)
        levels = tuple(
            () if kind == "numeric" else tuple(categorical_column(table, column).categories)
            for column, kind in zip(columns, kinds, strict=True)
        )
        for column, kind, found in zip(columns, kinds, levels, strict=True):
            if kind == "numeric":
                check_scale(table[column].to_numpy(), f"Covariate {show(column)}")
            # A single level has no dummy variable, so the covariate would vanish unnoticed.
            if kind != "numeric" and len(found) < 2:
                state = f"constant: it is always {show(found[0])}" if found else "always missing"
                raise InputError(f"Covariate {show(column)} is {state}. Leave it out.")
            if len(found) >= _MANY_LEVELS:
                warn_about_data(
                    f"Covariate {show(column)} has {len(found):,} levels, each with parameters of "
                    "its own, so the fit will be slow and may need much memory. Pool the rare "
                    "levels, or leave it out. A column of ids is not a covariate."
                )
        encoder = cls(columns, kinds, levels, products)
        names = pd.Index(encoder.names)
        if names.has_duplicates:
            raise InputError(
                f"Two covariates would be named {show(names[names.duplicated()][0])}. "
                "Rename a column or a level."
            )
        return encoder

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column of the matrix."""
        own = {
            column: [f"{column}[{level}]" for level in levels[1:]] if levels else [str(column)]
            for column, levels in zip(self.columns, self.levels, strict=True)
        }
        terms = [*((column,) for column in self.columns), *self.products]
        return tuple(
            ":".join(parts) for term in terms for parts in product(*map(own.__getitem__, term))
        )

    def transform(self, frame: Frame, *, allow_missing: bool = False) -> np.ndarray:
        """The float64 matrix of rows by `names`.

        A new level is an error. So is a missing value, unless `allow_missing`, which gives NaN.
        """
        table = read_covariates(to_pandas(frame), self.columns, self.kinds)
        parts: dict[Hashable, np.ndarray] = {}
        for column, levels in zip(self.columns, self.levels, strict=True):
            values = table[column]
            require_present(values, values.isna().to_numpy() & (not allow_missing))
            if levels:
                codes = level_codes(values, levels)[:, None]
                parts[column] = np.where(codes < 0, np.nan, codes == np.arange(1, len(levels)))
            else:
                parts[column] = values.to_numpy()[:, None]
        matrix = [np.empty((len(table), 0)), *parts.values()]
        for factors in self.products:
            _require_complete(table, factors)
            combinations = product(*(parts[column].T for column in factors))
            matrix += [np.prod(columns, axis=0)[:, None] for columns in combinations]
        return np.hstack(matrix, dtype=np.float64)

    def codes(self, frame: Frame, column: Hashable) -> np.ndarray:
        """Each row's position among the levels of one column, -1 where it is missing."""
        table = read_covariates(to_pandas(frame), [column], ["categorical"])
        return level_codes(table[column], self.levels[self.columns.index(column)])

    def to_json(self) -> dict[str, Any]:
        """The encoding as a dictionary that JSON can hold."""
        return {
            "columns": [label_to_json(column) for column in self.columns],
            "kinds": list(self.kinds),
            "levels": [[label_to_json(level) for level in levels] for levels in self.levels],
            **({"products": [list(factors) for factors in self.products]} if self.products else {}),
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        """The inverse of `to_json`."""
        return cls(
            tuple(map(label_from_json, saved["columns"])),
            tuple(saved["kinds"]),
            tuple(tuple(map(label_from_json, levels)) for levels in saved["levels"]),
            tuple(map(tuple, saved.get("products", ()))),
        )


def _require_complete(table: pd.DataFrame, factors: Product) -> None:
    """The models of missing covariates are linear, and cannot impute a product."""
    for column in factors:
        if (missing := table[column].isna().to_numpy()).any():
            raise InputError(
                f"Column {show(column)} is missing in {first_row(table.index, missing)}, but the "
                f"interaction {show(':'.join(factors))} needs it. Fill it in, or leave out such "
                "rows, as from_frame does with drop_incomplete=True."
            )


def level_codes(values: pd.Series, levels: tuple[Any, ...]) -> np.ndarray:
    """Each value's position among `levels`, -1 where it is missing. A new level is an error."""
    by_value = {level: code for code, level in enumerate(levels)}
    # Another file of the same study may hold 2 as "2", or the reverse.
    by_text = {as_text(level): code for code, level in enumerate(levels)}
    by_text |= {str(level): code for code, level in enumerate(levels)}
    keys = [spelling_key(level) for level in levels]
    shared = Counter(keys)
    by_key = {key: code for code, key in enumerate(keys) if shared[key] == 1}
    known = [
        by_value.get(found, by_text.get(as_text(found), by_key.get(spelling_key(found), -2)))
        for found in values.cat.categories
    ]
    codes = np.array([*known, -1])[values.cat.codes.to_numpy()]
    unseen = codes == -2
    if unseen.any():
        raise InputError(
            f"Column {show(values.name)} has {show(values.iloc[unseen.argmax()])} in "
            f"{first_row(values.index, unseen)}, a level that the fitted data did not have. "
            f"Use one of {listing(levels, 12)}."
        )
    return codes
