"""Pairing the rows or columns of several arguments by the labels that they carry."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from jaxclust.data.frames import is_frame
from jaxclust.data.messages import listing, show, warn_about_data
from jaxclust.data.types import Values
from jaxclust.errors import InputError


def is_labelled(index: pd.Index | None) -> bool:
    """True if an index holds labels, and not just the default numbering 0, 1, 2..."""
    if index is None:
        return False
    return index.name is not None or not index.equals(pd.RangeIndex(len(index)))


def labels_of(values: Values, axis: int = 0) -> pd.Index | None:
    """The labels that an argument carries along its rows or its columns; an array has none."""
    if isinstance(values, pd.DataFrame):
        return values.axes[axis]
    if isinstance(values, pd.Series):
        return (values.index, None if values.name is None else pd.Index([values.name]))[axis]
    if hasattr(values, "dims") and hasattr(values, "indexes"):  # An xarray.DataArray.
        found = values.indexes.get(values.dims[axis]) if axis < len(values.dims) else None
        # The name is that of a dimension, and does not make ids of 0, 1, 2...
        return None if found is None else found.to_flat_index().rename(None)
    if axis and is_frame(values):
        return pd.Index(nw.from_native(values).collect_schema().names())
    return None


def match_rows(
    table: pd.DataFrame, own: pd.Index | None, wanted: pd.Index, name: str, unit: str
) -> pd.DataFrame:
    """Put the rows of the argument `name`, which carries the labels `own`, in the `wanted` order.

    Rows are matched by label where both sides have labels. Where one side is only numbered, they
    are matched by number if the other holds such numbers, with a warning, and else by position.
    """
    _require_length(table, len(wanted), name, unit)
    if own is None or own.equals(wanted):
        return table
    if not (is_labelled(own) and is_labelled(wanted)):
        if not _numbers_fit(own, wanted):
            return table
        warn_about_data(
            f"{name} has the numbers of the {unit}s in another order, and was matched to them by "
            f"number. To match by position, pass {name}.reset_index(drop=True) or an array."
        )
    absent = wanted[~wanted.isin(own)]
    if len(absent):
        raise InputError(
            f"{name} has no row labelled {show(absent[0])}. Label its rows by {unit}, "
            f"or pass {name}.reset_index(drop=True) to match them by position."
        )
    if own.has_duplicates:
        raise InputError(
            f"The row labels of {name} repeat {listing(own[own.duplicated()].unique())}, in "
            f"another order than those of the {unit}s, so they cannot be matched. Take all "
            "arguments from one table, or call reset_index(drop=True) to match them by position."
        )
    return table.iloc[own.get_indexer(wanted)]


def pair_rows(
    tables: Mapping[str, pd.DataFrame], given: Mapping[str, Any], unit: str
) -> dict[str, pd.DataFrame]:
    """Put the rows of several arguments in the order of the first one that carries labels.

    Parameters
    ----------
    tables, given
        The arguments by name, as frames and as the user gave them.
    unit
        What messages call a row.
    """
    paired, leader, order = {}, "", None
    for name, table in tables.items():
        _require_length(table, len(next(iter(tables.values()))), name, unit)
        own = labels_of(given[name])
        if own is not None and order is not None:
            table = match_rows(table, own, order, name, unit)
            if is_labelled(own) != is_labelled(order) and not _numbers_fit(own, order):
                numbered, labelled = (leader, name) if is_labelled(own) else (name, leader)
                warn_about_data(
                    f"The rows of {labelled} have labels, but those of {numbered} are only "
                    "numbered, so they were matched by position. Give both the same index, or "
                    f"pass {numbered} as an array if that is meant."
                )
                leader, order = labelled, own if is_labelled(own) else order
        elif own is not None:
            leader, order = name, own
        paired[name] = table
    return paired


def name_positions(
    own: pd.Index | None, wanted: Sequence[Hashable], name: str
) -> np.ndarray | None:
    """Where each `wanted` name is among the `own` names of the argument `name`.

    The result is None if they must be matched by position: for an array, a wrong length, or names
    that say nothing of the order.
    """
    names = pd.Index(list(wanted), tupleize_cols=False)
    if own is None:
        return None
    own = own.to_flat_index().rename(None)
    if own.is_unique and names.isin(own).all():
        return own.get_indexer(names)
    if len(own) != len(names) or not (is_labelled(own) and is_labelled(names)):
        return None
    fault = f"{name} names {listing(own)}, where the model has {listing(names)}"
    if any(label in names and label != due for label, due in zip(own, names, strict=True)):
        raise InputError(f"{fault}. Use the model's names, or an array in their order.")
    warn_about_data(f"{fault}, so they were matched by position. Use the model's names.")
    return None


def align_columns(
    table: pd.DataFrame, given: Values, wanted: Sequence[Hashable], name: str
) -> pd.DataFrame:
    """The `wanted` columns of the argument `name`, or all of them if they go by position."""
    positions = name_positions(labels_of(given, 1), wanted, name)
    return table if positions is None else table.iloc[:, positions]


def align_option(value: Any, wanted: Sequence[Hashable], name: str) -> Any:
    """Put a labelled option, or each of a pair of them, in the order of the names in `wanted`."""
    if isinstance(value, list | tuple):
        parts = [align_option(part, wanted, name) for part in value]
        return tuple(parts) if isinstance(value, tuple) else parts
    if labels_of(value) is None:
        return value
    array = np.asarray(value)
    for axis in range(min(array.ndim, 2)):
        positions = name_positions(labels_of(value, axis), wanted, name)
        if positions is not None and len(positions) == array.shape[axis]:
            array = array.take(positions, axis)
    return array


def _numbers_fit(own: pd.Index, wanted: pd.Index) -> bool:
    return own.is_unique and bool(wanted.isin(own).all())


def _require_length(table: pd.DataFrame, length: int, name: str, unit: str) -> None:
    if len(table) != length:
        raise InputError(
            f"{name} must have one row for each of the {length} {unit}s, "
            f"but its shape is {table.shape}."
        )
