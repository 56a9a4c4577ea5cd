"""A survey's answers, checked and coded."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxclust.data.columns import distinct_values, holds_numbers, require_present
from jaxclust.data.frames import column_names, is_frame, match_columns, require_columns, to_pandas
from jaxclust.data.matrices import as_table
from jaxclust.data.messages import count, first_row, show
from jaxclust.data.pairing import align_columns, is_labelled, pair_rows
from jaxclust.data.sentinels import warn_if_missing_codes
from jaxclust.data.subjects import row_ids
from jaxclust.data.types import Frame, Names, NewData, Values
from jaxclust.errors import InputError
from jaxclust.models import saving
from jaxclust.models.rpc.study.codes import DECLARE, categories, counted_rows, known_codes, recode

# More distinct values than this are taken for a measurement or free text, unless the column is
# declared categorical.
_MOST_NUMBERS = 20
_MOST_WORDS = 100
_MOST_LEVELS = np.iinfo(np.int16).max
# In fewer rows than this, real answers may well all differ.
_FEWEST_IDS = 10


@dataclass(frozen=True, eq=False)
class Study(saving.Dataset):
    """The checked input of RPC. Subjects and items keep the order in which they were given.

    Attributes
    ----------
    answers
        Subjects × items: positions in each item's `levels`, and -1 for a missing answer.
    levels
        For each item, the user's labels of the answers that occur, or that it declares.
    subpopulation
        Each subject's position in `subpopulations`, which is ["all"] if none were given. It is -1
        if unknown, which is allowed only for a subject of weight 0.
    subpopulation_column, id_column
        Their names in the table, or None.
    """

    ids: pd.Index
    answers: np.ndarray
    items: pd.Index
    levels: tuple[tuple[Any, ...], ...]
    subpopulation: np.ndarray
    subpopulations: pd.Index
    subpopulation_column: Hashable = None
    id_column: Hashable = None

    item_fields: ClassVar[tuple[str, ...]] = ("ids", "answers", "subpopulation")
    saved_fields = {
        **dict.fromkeys(("ids", "items", "subpopulations"), saving.INDEX),
        **dict.fromkeys(("subpopulation_column", "id_column"), saving.LABEL),
        "answers": saving.array(np.int16),
        "subpopulation": saving.array(np.int32),
        "levels": saving.entry(
            lambda levels: list(map(saving.labels_to_json, levels)),
            lambda saved: tuple(map(saving.labels_from_json, saved)),
        ),
    }

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        *,
        items: Names,
        subpopulation: Hashable = None,
        id: Hashable = None,
        counted: np.ndarray | None = None,
    ) -> Self:
        """Read a table with one row for each subject. Only `counted` rows define the levels."""
        table, names = to_pandas(frame), column_names(items, "items")
        roles = {"subpopulation": subpopulation, "id": id}
        require_columns(table, [*names, *(name for name in roles.values() if name is not None)])
        for role, column in roles.items():
            if column is not None and column in names:
                raise InputError(
                    f"Column {show(column)} is the {role}, and cannot also be an item. "
                    "Take it out of items."
                )
        groups = None if subpopulation is None else table[subpopulation]
        study = cls._read(table, names, groups, counted)
        ids = row_ids(table, id)
        return replace(study, ids=ids, subpopulation_column=subpopulation, id_column=id)

    @classmethod
    def from_arrays(
        cls, answers: Values, subpopulation: Values | None = None, counted: np.ndarray | None = None
    ) -> Self:
        """Read a matrix of subjects × items, and a subpopulation for each of its rows."""
        table = as_table(answers, "answers", "subjects × items")
        require_columns(table, table.columns)
        groups = _as_groups(subpopulation, table, answers)
        study = cls._read(table, tuple(table.columns), groups, counted)
        # A column taken from a table brings its name, by which new tables can give it.
        name = subpopulation.name if isinstance(subpopulation, pd.Series) else None
        if name is None or not is_labelled(table.columns):
            return study
        if name in table.columns:
            raise InputError(
                f"Column {show(name)} is the subpopulation, and cannot also be an item. "
                "Drop it from answers."
            )
        return replace(study, subpopulation_column=name)

    @classmethod
    def _read(
        cls,
        table: pd.DataFrame,
        items: tuple[Hashable, ...],
        groups: pd.Series | None,
        counted: np.ndarray | None = None,
    ) -> Self:
        if counted is not None and items:
            own = None if groups is None else counted_rows(groups.to_frame(), counted).iloc[:, 0]
            inside = cls._read(counted_rows(table[list(items)], counted), items, own)
            return inside._with_others(table, groups, counted)
        if not items:
            raise InputError("There are no items. Give at least one column of answers.")
        if len(table) < 2:
            raise InputError(
                f"RPC needs at least 2 subjects, but the data has {count(len(table), 'row')}."
            )
        answers = np.empty((len(items), len(table)), np.int16)
        levels, recorded = [], {}
        for position, item in enumerate(items):
            values = read_item(table, item, unused=True)
            answers[position] = values.codes
            levels.append(tuple(values.categories.tolist()))
            recorded[item] = _as_recorded(table[item], values.codes, levels[-1])
        codes, labels = _read_subpopulation(groups, len(table))
        if groups is not None:
            recorded.setdefault(groups.name, _as_recorded(groups, codes, labels.tolist()))
        warn_if_missing_codes(pd.DataFrame(recorded, table.index))
        names = _index(items, "item")
        return cls(
            table.index, np.ascontiguousarray(answers.T), names, tuple(levels), codes, labels
        )

    def _with_others(
        self, table: pd.DataFrame, groups: pd.Series | None, counted: np.ndarray
    ) -> Self:
        """Insert the table's other rows into this study of the `counted` rows."""
        pairs = zip(self.items, self.levels, strict=True)
        answers = np.stack(
            [known_codes(table[item], own) for item, own in pairs], 1, dtype=np.int16
        )
        codes = np.zeros(len(table), np.int32)
        if groups is not None:
            codes[:] = known_codes(groups, tuple(self.subpopulations))
        answers[counted], codes[counted] = self.answers, self.subpopulation
        return replace(self, ids=table.index, answers=answers, subpopulation=codes)

    def read_new(
        self, new: NewData, *, subpopulation: bool = True, counted: np.ndarray | None = None
    ) -> Self:
        """Read new subjects, and code them as the fitted ones are coded.

        Parameters
        ----------
        new
            A table like the fitted one, a matrix of answers, or a tuple (answers, subpopulation).
        subpopulation
            If False, the subpopulation is not read, and every subject is put in the first.
        counted
            A mask of the rows with positive weight. The other rows may hold anything.
        """
        # Two rows of answers may come as a tuple too, but then the first is no matrix.
        parts = new if isinstance(new, tuple) else ()
        answers, given = parts if len(parts) == 2 and _is_matrix(parts[0]) else (new, None)
        table = as_table(answers, "new", "subjects × items")
        if not len(table):
            raise InputError("new has no rows. Give at least one subject.")
        match_columns(table, [*self.items, self.id_column, self.subpopulation_column])
        named = is_labelled(self.items.rename(None)) or self.items.isin(table.columns).all()
        if not (is_frame(answers) and named):
            table = align_columns(table, answers, list(self.items), "new")
            if table.shape[1] != len(self.items):
                raise InputError(
                    f"new must have a column for each of the {count(len(self.items), 'item')}, "
                    f"but its shape is {table.shape}."
                )
            table.columns = self.items
        require_columns(table, self.items)
        codes = [
            recode(table, *pair, counted) for pair in zip(self.items, self.levels, strict=True)
        ]
        has_ids = self.id_column is not None and self.id_column in table.columns
        if subpopulation:
            given = _as_groups(given, table, answers)
        groups = self._new_groups(table, given, counted) if subpopulation else np.zeros(len(table))
        return replace(
            self,
            ids=row_ids(table, self.id_column if has_ids else None),
            answers=np.stack(codes, axis=1, dtype=np.int16),
            subpopulation=groups.astype(np.int32),
        )

    def _new_groups(
        self, table: pd.DataFrame, given: pd.Series | None, counted: np.ndarray | None
    ) -> np.ndarray:
        groups, column = given, self.subpopulation_column
        if groups is None and column is not None and column in table.columns:
            require_columns(table, [column])
            groups = table[column]
        if groups is None:
            if len(self.subpopulations) == 1:
                return np.zeros(len(table))
            remedy = "Pass" if column is None else f"Add the column {show(column)}, or pass"
            raise InputError(
                f"The new subjects need a subpopulation. {remedy} a tuple (answers, subpopulation)."
            )
        codes = recode(groups.to_frame(), groups.name, tuple(self.subpopulations), counted)
        require_present(groups, (codes < 0) & (True if counted is None else counted))
        return codes


def _index(labels: Iterable[Hashable], name: str) -> pd.Index:
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def _is_matrix(values: object) -> bool:
    return is_frame(values) or np.asarray(values, dtype=object).ndim == 2


def _as_groups(values: Values | None, table: pd.DataFrame, answers: Values) -> pd.Series | None:
    """Return the argument `subpopulation` as a column in the order of `table`."""
    if values is None:
        return None
    groups = as_table(values, "subpopulation", "one label for each subject", allow_vector=True)
    if groups.shape[1] != 1:
        raise InputError(
            f"subpopulation must have one label for each subject, but its shape is {groups.shape}."
        )
    given = {"answers": answers, "subpopulation": values}
    paired = pair_rows({"answers": table, "subpopulation": groups}, given, "subject")
    return paired["subpopulation"].iloc[:, 0].set_axis(table.index).rename("subpopulation")


def _as_recorded(column: pd.Series, codes: np.ndarray, levels: Sequence[Any]) -> Any:
    """Return a column for `warn_if_missing_codes`, which trusts declared categories."""
    if not isinstance(column.dtype, pd.CategoricalDtype) and all(type(v) is int for v in levels):
        return np.array([*levels, np.nan], float)[codes]
    return pd.Categorical.from_codes(codes, pd.Index(levels, object, tupleize_cols=False))


def read_item(table: pd.DataFrame, item: Hashable, *, unused: bool = False) -> pd.Categorical:
    """Read a column of answers. With `unused`, declared levels are kept even if nobody has them."""
    column = table[item]
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    numbers = not declared and not all(
        isinstance(v, bool | np.bool_) for v in distinct_values(column)[1]
    )
    numbers = numbers and holds_numbers(column)
    values = categories(table, item, numbers=numbers, unused=unused)
    n_levels, n_answers = len(values.categories), int((values.codes >= 0).sum())
    if not n_answers:
        raise InputError(f"Nobody answered the item in column {show(item)}. Leave it out.")
    cut = f"Cut it into a few levels, for example with pandas.qcut, or leave it out. {DECLARE}"
    fractional = np.array([isinstance(level, float) for level in values.categories] + [False])
    if numbers and fractional.any():
        rows = fractional[values.codes]
        raise InputError(
            f"Column {show(item)} looks continuous: it has {show(values[rows.argmax()])} in "
            f"{first_row(table.index, rows)}, but an item holds categories. {cut}"
        )
    n_used = len(np.unique(values.codes[values.codes >= 0]))
    if n_used == n_answers >= (_MOST_NUMBERS if declared else _FEWEST_IDS):
        raise InputError(
            f"Column {show(item)} looks like an id: all of its {n_answers:,} values differ. "
            "Leave it out of the items."
        )
    if n_levels > (_MOST_LEVELS if declared else _MOST_NUMBERS if numbers else _MOST_WORDS):
        kind = "continuous" if numbers else "like an id or free text"
        remedy = (
            cut if numbers else "Pool its values, or leave it out." + f" {DECLARE}" * (not declared)
        )
        raise InputError(
            f"Column {show(item)} looks {kind}: it has {n_levels:,} distinct values. {remedy}"
        )
    return values


def _read_subpopulation(groups: pd.Series | None, n_subjects: int) -> tuple[np.ndarray, pd.Index]:
    if groups is None:
        return np.zeros(n_subjects, np.int32), _index(["all"], "subpopulation")
    values = categories(groups.to_frame(), groups.name, numbers=False)
    require_present(groups, values.codes < 0)
    n_groups = len(values.categories)
    if n_groups >= _FEWEST_IDS and 2 * n_groups > n_subjects:
        raise InputError(
            f"Column {show(groups.name)} looks like an id or a measurement: it has {n_groups:,} "
            f"distinct values for {n_subjects:,} subjects. A subpopulation is a group that many "
            "subjects share, such as a site: pool the values, or give another column."
        )
    return values.codes.astype(np.int32), _index(values.categories, "subpopulation")
