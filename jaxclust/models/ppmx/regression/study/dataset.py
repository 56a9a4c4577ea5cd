"""The response and covariates of a regression, checked and encoded."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxclust.data.encoding import Encoder, read_covariates, read_numbers
from jaxclust.data.frames import column_names, is_frame, match_columns, require_columns, to_pandas
from jaxclust.data.matrices import as_table
from jaxclust.data.messages import count, first_row, listing, show
from jaxclust.data.pairing import align_columns, is_labelled, pair_rows
from jaxclust.data.scales import check_scale
from jaxclust.data.sentinels import warn_if_missing_codes
from jaxclust.data.settings import flag
from jaxclust.data.subjects import reasons_by_id, row_ids, subject_ids, warn_dropped
from jaxclust.data.terms import plain_columns, split_terms
from jaxclust.data.types import Frame, Names, NewData, Values
from jaxclust.data.unseen import declared_but_unseen, without_unseen
from jaxclust.errors import InputError
from jaxclust.models import saving
from jaxclust.models.ppmx.regression.study.response import (
    find_levels,
    levels_of_numbers,
    read_response,
)
from jaxclust.models.ppmx.study.covariates import COVARIATES_FORMAT, CovariateTable, side_by_side
from jaxclust.models.ppmx.study.imputation import Filled, Imputer, require_informative

INTERCEPT = "intercept"
_FEWEST_ROWS = 3
_RESPONSE_REMEDY = (
    'drop_incomplete="response". With drop_incomplete=True, rows that lack a covariate go too'
)


class NewItems(NamedTuple):
    """Rows to predict. `y` is None without a response, and NaN where one is missing."""

    ids: pd.Index
    x: np.ndarray
    similarity_values: np.ndarray
    y: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Study(saving.Dataset):
    """The checked input of PPMx. Items keep the order in which they were given.

    Attributes
    ----------
    y, response
        The response and its name. An ordinal one counts its `levels` from 0.
    x, encoder
        Items × encoded covariates of the regression, without an intercept, and their encoding. A
        missing value is NaN.
    similarity_x
        The covariates of the similarity.
    dropped
        The reason for leaving out each dropped row, indexed by id.
    id_column
        The column that names the items, or None.
    positional
        Whether the study was made from arrays, so that new items may be arrays too.
    whole_x
        In a subset, the `x` of all the items.
    unseen
        By column, the levels that a categorical covariate declared and no fitted item had.
    """

    ids: pd.Index
    y: np.ndarray
    x: np.ndarray
    response: Hashable
    encoder: Encoder
    similarity_x: CovariateTable
    dropped: pd.Series
    id_column: Hashable = None
    positional: bool = False
    levels: tuple[Any, ...] = ()
    whole_x: np.ndarray | None = None
    unseen: Mapping[Hashable, tuple[Any, ...]] = field(default_factory=dict)

    item_fields = ("ids", "y", "x", "similarity_x")
    saved_fields = {
        **dict.fromkeys(("y", "x"), saving.FLOATS),
        **dict.fromkeys(("response", "id_column"), saving.LABEL),
        "ids": saving.INDEX,
        "encoder": saving.ENCODER,
        "similarity_x": COVARIATES_FORMAT.under("guide"),
        "dropped": saving.DROPPED,
        "positional": saving.FLAG,
        "levels": saving.LABELS.optional(),
        "unseen": saving.UNSEEN_LEVELS,
    }

    @cached_property
    def imputer(self) -> Imputer:
        return Imputer.fit(self.x if self.whole_x is None else self.whole_x)

    @cached_property
    def filled(self) -> Filled:
        return self.imputer.fill(self.x)

    def as_family(self, ordinal: bool) -> Self:
        """The same study, with its response as ordered levels or as numbers."""
        if ordinal == bool(self.levels):
            return self
        if ordinal:
            levels = levels_of_numbers(self.y, self.response)
            return replace(self, y=np.searchsorted(levels, self.y).astype(float), levels=levels)
        values = pd.DataFrame({self.response: np.take(self.levels, self.y.astype(int))}, self.ids)
        return replace(self, y=read_response(values, self.response, ()), levels=())

    @property
    def x_names(self) -> tuple[str, ...]:
        """The name of each column of `x`."""
        return self.encoder.names

    @property
    def option_labels(self) -> dict[str, tuple[Hashable, ...]]:
        """The names of the entries of each option that has one per coefficient or covariate."""
        coefficients = dict.fromkeys(("beta_mean", "beta_variance"), (INTERCEPT, *self.x_names))
        return {**coefficients, "similarity_weights": self.similarity_x.encoder.columns}

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        *,
        response: Hashable,
        covariates: Names = (),
        similarity_covariates: Names = None,
        id: Hashable = None,
        drop_incomplete: bool | Literal["response"] = False,
        ordinal: bool = False,
        levels: Sequence[Hashable] | None = None,
        allow_missing: bool = False,
    ) -> Self:
        """Read a table with one row for each item. `PPMx.from_frame` documents the arguments.

        `allow_missing` keeps a row that lacks a covariate, unless `drop_incomplete` is True.
        """
        table = to_pandas(frame)
        terms = column_names(covariates, "covariates")
        regressors = similarity_columns = split_terms(table, terms).columns
        if similarity_covariates is not None:
            similarity_columns = plain_columns(
                table, similarity_covariates, "similarity_covariates"
            )
        used = list(dict.fromkeys(regressors + similarity_columns))
        require_columns(table, [response, *used])
        if response in used:
            raise InputError(
                f"Column {show(response)} is the response, and cannot also be a covariate. Take it "
                f"out of {'covariates' if response in regressors else 'similarity_covariates'}."
            )
        ids = row_ids(table, id)

        reasons = np.full(len(table), "", object)
        only_response = isinstance(drop_incomplete, str) and drop_incomplete == "response"
        dropping = not only_response and flag(
            drop_incomplete, 'drop_incomplete, if not "response",'
        )
        drops_response = dropping or only_response
        if levels is not None and not ordinal:
            raise InputError('levels= orders the response of family="ordinal". Add that option.')
        levels = find_levels(table, response, levels) if ordinal else ()
        y = read_response(table, response, levels)
        needed = read_covariates(table, () if allow_missing and not dropping else used)
        masks = {column: values.isna().to_numpy() for column, values in needed.items()}
        for column, missing in ({response: np.isnan(y)} | masks).items():
            missing = missing & (reasons == "")
            if missing.any() and not (drops_response if column == response else dropping):
                remedy = _RESPONSE_REMEDY if column == response else "drop_incomplete=True"
                raise InputError(
                    f"Column {show(column)} is missing in {first_row(table.index, missing)}. Fill "
                    f"it in, or leave out such rows, as from_frame does with {remedy}."
                )
            reasons[missing] = f"{show(column)} is missing"
        kept = reasons == ""
        dropped = reasons_by_id(reasons[~kept], ids[~kept])
        warn_dropped(dropped, len(table), "row", "model.study.dropped lists them all.")
        if kept.sum() < _FEWEST_ROWS:
            raise InputError(
                f"Clustering needs at least {_FEWEST_ROWS} rows, but the data has "
                f"{count(int(kept.sum()), 'row' if kept.all() else 'complete row')}."
            )
        table, y = table.loc[kept], y[kept]
        values = read_covariates(table, used)
        values[response] = _as_recorded(y, levels)
        warn_if_missing_codes(values)
        check_scale(y, f"The response {show(response)}")
        if np.ptp(y) <= 1e-13 * np.abs(y).max():
            value = show(levels[int(y[0])]) if levels else f"{y[0]:g}"
            raise InputError(
                f"The response {show(response)} is constant: it is {value} in every row, so "
                "there is nothing to explain. Check that this is the right column."
            )
        encoder = Encoder.fit(table, terms)
        x = encoder.transform(table, allow_missing=allow_missing)
        require_informative(x, encoder.names)
        if INTERCEPT in encoder.names:
            raise InputError(
                f"The model's own intercept is named {INTERCEPT!r}. Rename the column."
            )
        similarity_x = CovariateTable.from_frame(
            table, similarity_columns, allow_missing=allow_missing
        )
        ids = ids if kept.all() else ids[kept]
        unseen = declared_but_unseen(table, used)
        return cls(
            ids, y, x, response, encoder, similarity_x, dropped, id, levels=levels, unseen=unseen
        )

    @classmethod
    def from_arrays(
        cls, y: Values, x: Values | None = None, similarity_x: Values | None = None, **options: Any
    ) -> Self:
        """Read a vector and matrices. Columns without names become x0, x1... and s0, s1..."""
        if y is None:
            raise InputError("y must be a vector with a value for each item, not None.")
        tables = _tables(y, x, similarity_x)
        for name, table in tables.items():
            if not is_labelled(table.columns):
                table.columns = ["y"] if name == "y" else [f"{name[0]}{k}" for k in table.columns]
        names = {name: list(table.columns) for name, table in tables.items()}
        study = cls.from_frame(
            _join(tables),
            response=names["y"][0],
            covariates=names.get("x"),
            similarity_covariates=names.get("similarity_x"),
            **options,
        )
        return replace(study, positional=True)

    def read_new(
        self, new: NewData, *, response: bool = True, allow_missing: bool = False
    ) -> NewItems:
        """New items, encoded as the fitted ones are.

        Parameters
        ----------
        new
            A table like the fitted one, with or without the response. A study that was made from
            arrays also takes `x`, `(y, x)` or `(y, x, similarity_x)`, where y may be None.
        response
            If False, the response is not read even if it is there.
        allow_missing
            Whether a covariate may be missing.
        """
        table = self._new_table(new)
        if not len(table):
            raise InputError("new has no rows. Give at least one item.")
        match_columns(table, [self.id_column, self.response])
        table = without_unseen(table, self.unseen, allow_missing=allow_missing)
        has_ids = self.id_column is not None and self.id_column in table.columns
        has_response = response and self.response in table.columns
        items = NewItems(
            _ids(table, self.id_column if has_ids else None),
            self.encoder.transform(table, allow_missing=allow_missing),
            self.similarity_x.read(table, allow_missing=allow_missing),
            read_response(table, self.response, self.levels) if has_response else None,
        )
        values = read_numbers(table, self.encoder, self.similarity_x.encoder)
        if items.y is not None and not self.levels:
            values[self.response] = items.y
        warn_if_missing_codes(values, {**self.covariate_table(), self.response: self.y})
        return items

    def _new_table(self, new: NewData) -> pd.DataFrame:
        if not self.positional:
            return to_pandas(new, "new")
        if is_frame(new) and is_labelled((new := to_pandas(new)).columns):
            return new
        parts = new if isinstance(new, tuple) else (None, new)
        if len(parts) not in (2, 3) or all(part is None for part in parts):
            raise InputError("new must be a table, x, (y, x) or (y, x, similarity_x).")
        tables = _tables(*parts)
        regressors, similarity_columns = self.encoder.columns, self.similarity_x.encoder.columns
        if regressors and "x" not in tables:
            raise InputError(f"The new items need x, with the columns {listing(regressors)}.")
        if "similarity_x" not in tables and not set(similarity_columns) <= set(regressors):
            raise InputError(
                "The fit has similarity covariates of its own, so new items need them too. "
                "Pass (y, x, similarity_x), with None for y if it is unknown."
            )
        fitted = {"y": (self.response,), "x": regressors, "similarity_x": similarity_columns}
        given = dict(zip(fitted, parts, strict=False))
        for name, table in tables.items():
            names = fitted[name]
            if all(n == f"{name[0]}{k}" and n not in table for k, n in enumerate(names)):
                names = tuple(range(len(names)))
            if name != "y":
                tables[name] = table = align_columns(table, given[name], names, f"The new {name}")
            if table.shape[1] != len(fitted[name]):
                raise InputError(
                    f"The new {name} must have {count(len(fitted[name]), 'column')}, like the "
                    f"fitted one, but its shape is {table.shape}."
                )
            table.columns = pd.Index(fitted[name], tupleize_cols=False)
        return _join(tables)

    def take(self, positions: np.ndarray) -> Self:
        whole_x = self.x if self.whole_x is None else self.whole_x
        return replace(super().take(positions), whole_x=whole_x)

    def covariate_table(self) -> pd.DataFrame:
        """The covariates of the regression, then those of the similarity, in the user's terms."""
        regressors = CovariateTable.from_design(self.encoder, self.x).table()
        return side_by_side(regressors, self.similarity_x.table())


def _ids(table: pd.DataFrame, column: Hashable) -> pd.Index:
    if column is None:
        return table.index
    distinct, positions = subject_ids(table, column)
    return distinct[positions]


def _as_recorded(y: np.ndarray, levels: tuple[Any, ...]) -> Any:
    """The response in the user's terms."""
    if not levels:
        return y
    if all(type(level) in (int, float) for level in levels):
        return np.array(levels, float)[y.astype(int)]
    return pd.Categorical.from_codes(y.astype(int), pd.Index(levels, object, tupleize_cols=False))


def _tables(
    y: Values | None, x: Values | None, similarity_x: Values | None = None
) -> dict[str, pd.DataFrame]:
    """The arguments that were given, as frames with the same rows."""
    tables, given = {}, {"y": y, "x": x, "similarity_x": similarity_x}
    for name, values in given.items():
        if values is not None:
            shape = "one value for each item" if name == "y" else "items × covariates"
            tables[name] = as_table(values, name, shape, allow_vector=True)
    if "y" in tables and tables["y"].shape[1] != 1:
        raise InputError(f"y must have one value for each item, but has shape {tables['y'].shape}.")
    tables = pair_rows(tables, given, "item")
    indexes = [table.index for table in tables.values()]
    rows = next(filter(is_labelled, indexes), indexes[0])
    return {name: table.set_axis(rows) for name, table in tables.items()}


def _join(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Join the tables. A column that several of them share appears once."""
    columns: dict[Hashable, pd.Series] = {}
    for name, table in tables.items():
        require_columns(table, table.columns)
        for column, values in table.items():
            if not columns.setdefault(column, values).equals(values):
                raise InputError(
                    f"Column {show(column)} of {name} has the name of an earlier argument's "
                    "column, but other values. Rename one of them."
                )
    joined = pd.DataFrame({column: values.array for column, values in columns.items()})
    return joined.reindex(range(len(table))).set_axis(table.index)
