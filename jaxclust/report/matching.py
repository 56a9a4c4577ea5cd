"""Finding the fitted items among the rows of a user's table."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclust.data.columns import distinct_values
from jaxclust.data.frames import match_columns, require_columns
from jaxclust.data.messages import count, listing, show, warn_about_data
from jaxclust.data.mixed import as_text
from jaxclust.errors import InputError
from jaxclust.models.protocol import Model, counted_items


class Match(NamedTuple):
    """The rows of a table that belong to the unmasked items of a fit.

    Attributes
    ----------
    rows
        Those rows, without the column of ids.
    ids, codes
        Their distinct ids, and each row's position among them.
    items
        The position in `ids` of each unmasked item. A bootstrap sample repeats some.
    """

    rows: pd.DataFrame
    ids: pd.Index
    codes: np.ndarray
    items: np.ndarray


def match_items(model: Model, table: pd.DataFrame, id: Hashable | None) -> Match:
    """Match by the column or index level `id`; by default, by the one that the model read."""
    counted, ids = counted_items(model), model.ids
    dropped = getattr(getattr(model, "study", None), "dropped", None)
    known = ids if dropped is None or not len(dropped) else ids.append(dropped.index)
    name = _id_name(table, known.set_names(ids.names), model.item_dim) if id is None else id
    keys, source = _keys(table, name)
    table = table.drop(columns=[name], errors="ignore") if name is not None else table
    ids, known = ids.to_flat_index(), known.to_flat_index()
    if ids.has_duplicates and keys.equals(ids):
        positions = np.arange(np.count_nonzero(counted))
        return Match(table[counted], ids[counted], positions, positions)

    wanted = ids[counted].unique()
    codes = wanted.get_indexer(keys)
    if len(absent := wanted.delete(codes[codes >= 0])):
        remedy = "Pass a table that has every one, and name its column of ids with id=."
        if set(map(as_text, absent)) <= set(map(as_text, keys)):
            remedy = "The table has them as another type: convert its ids with astype."
        raise InputError(
            f"The table lacks {len(absent):,} of the {count(len(wanted), model.item_dim)} of this"
            f" fit: {listing(absent, 4)}. The ids in its {source} are {listing(keys.unique(), 4)}."
            f" {remedy}"
        )
    if len(others := keys[~keys.isin(known)].unique()):
        warn_about_data(
            f"The table has {count(len(others), 'id')} that this fit lacks: {listing(others, 4)}."
            " Their rows were left out."
        )
    return Match(table[codes >= 0], wanted, codes[codes >= 0], wanted.get_indexer(ids[counted]))


def require_same_order(given: pd.DataFrame, fitted: pd.DataFrame) -> None:
    """Refuse a table that has a fitted covariate's values in other rows, as after a sort."""
    for column in fitted.columns.intersection(given.columns[~given.columns.duplicated(keep=False)]):
        if fitted[column].dtype.kind in "biuf" and given[column].dtype.kind in "biuf":
            one, other = (t[column].to_numpy(float, na_value=np.nan) for t in (given, fitted))
            reordered = not np.allclose(one, other, equal_nan=True)
            reordered &= np.allclose(np.sort(one), np.sort(other), equal_nan=True)
        else:
            one, other = (
                t[column].astype(object).map(as_text).to_numpy(str) for t in (given, fitted)
            )
            reordered = (one != other).any() and (np.sort(one) == np.sort(other)).all()
        if reordered:
            raise InputError(
                f"Column {show(column)} has the fitted values in other rows, so the table's index"
                " no longer names the same rows. Pass the table in the order that was fitted, or"
                " fit with a column of ids."
            )


def _id_name(table: pd.DataFrame, known: pd.Index, unit: str) -> Hashable | None:
    """The table's name for the ids; None for its index. Row numbers must not pass for ids."""
    name, index = known.name, table.index
    match_columns(table, [name])
    if name is not None and (name in table.columns or name in index.names):
        return name
    if index.equals(known) or not pd.api.types.is_integer_dtype(known):
        return None
    if name is not None:
        raise InputError(
            f"This fit knows its {unit}s by {show(name)}, and the table has no such column or"
            " index. Add it, or name the table's column of ids with id=."
        )
    numbered = known.sort_values().equals(pd.RangeIndex(len(known)))
    if numbered and (index.nunique() > len(known) or index.name is not None):
        raise InputError(
            f"This fit knows its {unit}s only by their row numbers, 0 to {len(known) - 1:,}, and"
            f" the table, of {count(len(index), 'row')}, has other ids. Pass the rows that were"
            " fitted, with their index, or fit with a column of ids."
        )
    return None


def _keys(table: pd.DataFrame, name: Hashable | None) -> tuple[pd.Index, str]:
    """Each row's id, and where the ids are from."""
    if name is None:
        return table.index.to_flat_index(), "index"
    if isinstance(name, Hashable) and name not in table.columns and name in table.index.names:
        return table.index.get_level_values(name), "index"  # type: ignore[arg-type]
    require_columns(table, [name])
    codes, values = distinct_values(table[name])
    distinct = pd.Index([*values, None], dtype=object, tupleize_cols=False)
    return distinct[codes], f"column {show(name)}"
