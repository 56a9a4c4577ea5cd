"""Converting a user's table to pandas, and finding columns in it."""

import re
from collections.abc import Hashable, Iterable

import narwhals.stable.v1 as nw
import pandas as pd

from jaxclust.data.backends import from_arrow, plain_column
from jaxclust.data.messages import listing, show, suggestion
from jaxclust.data.settings import one_or_many
from jaxclust.data.types import Frame, Names, Values
from jaxclust.errors import InputError

# The key in `DataFrame.attrs` that marks a table whose names were typed into a file.
FROM_FILE = "jaxclust.from_file"


def is_frame(value: object) -> bool:
    """True if the value is a data frame that `to_pandas` accepts."""
    return isinstance(value, pd.DataFrame) or isinstance(
        nw.from_native(value, pass_through=True),  # type: ignore[call-overload]
        nw.DataFrame | nw.LazyFrame,
    )


def to_pandas(frame: Frame, name: str = "The data") -> pd.DataFrame:
    """A pandas copy of a pandas or Polars frame, with its columns as `plain_column` gives them.

    Parameters
    ----------
    frame
        A pandas frame, or any frame that Narwhals knows. A lazy one is collected.
    name
        What error messages call it.
    """
    if isinstance(frame, pd.DataFrame):
        copy = frame.copy(deep=True)
        copy.index, copy.columns = frame.index.copy(deep=True), frame.columns.copy(deep=True)
        return _plain(copy)
    if not is_frame(frame):
        raise InputError(
            f"{name} must be a pandas or Polars DataFrame, not {type(frame).__name__}. "
            "Read or convert it first, for example with pandas.read_csv or pandas.DataFrame."
        )
    table = nw.from_native(frame)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    # Column by column, because a frame's own to_pandas needs pyarrow.
    return _plain(pd.DataFrame({column: _to_series(table[column]) for column in table.columns}))


def to_column(values: Values) -> pd.Series | None:
    """A Polars, Arrow or pandas vector as a Series of the same dtype; None for anything else."""
    if isinstance(values, pd.api.extensions.ExtensionArray | pd.CategoricalIndex):
        return pd.Series(values).rename(None)
    if type(values).__module__.startswith("pyarrow") and hasattr(values, "type"):
        return from_arrow(values)
    found = nw.from_native(values, series_only=True, pass_through=True)
    return _to_series(found) if isinstance(found, nw.Series) else None


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    for place, (_, column) in enumerate(list(table.items())):
        if (plain := plain_column(column)) is not column:
            table.isetitem(place, plain.array if plain.dtype != object else plain)
    return table


def _to_series(column: nw.Series) -> pd.Series:
    if column.implementation.is_pyarrow():
        return from_arrow(column.to_native())
    dtype = column.dtype
    if dtype.is_float() or (dtype.is_integer() and not column.null_count()):
        return pd.Series(column.to_numpy(), copy=True)
    values = column.to_list()
    if dtype.is_integer():
        return pd.Series(pd.array(values))  # Floats would round long ids.
    if dtype == nw.Enum:
        levels = column.cat.get_categories().to_list()
        return pd.Series(pd.Categorical(values, levels, ordered=True))
    return pd.Series(values, dtype="category" if dtype == nw.Categorical else None)


def column_names(columns: Names, name: str) -> tuple[Hashable, ...]:
    """The argument `name`, which is None, one column name or several, as a tuple."""
    if columns is None:
        return ()
    # A set has no order, and results must not differ from run to run.
    names = one_or_many(
        sorted(columns, key=str) if isinstance(columns, set | frozenset) else columns
    )
    if isinstance(columns, pd.DataFrame) or not all(isinstance(n, Hashable) for n in names):
        raise InputError(f"{name} takes the names of columns, not their values.")
    seen = set()
    for column in names:
        if column in seen:
            raise InputError(f"{name} names {show(column)} twice. Give each column once.")
        seen.add(column)
    return names


def _name_key(name: object) -> str:
    return re.sub(r"[\s_]+", "", str(name)).casefold()


def match_columns(frame: pd.DataFrame, columns: Iterable[object]) -> None:
    """Rename the columns of a table from `read_table`, in place, to the spellings in `columns`.

    A column is renamed if it is the only one that differs from an absent name just in case, spaces
    or underscores. Other frames are left alone: their names are exact, as everywhere in pandas.
    """
    if not frame.attrs.get(FROM_FILE):
        return
    wanted = [column for column in columns if isinstance(column, str)]
    for column in wanted:
        if column not in frame.columns:
            near = [name for name in frame.columns if _name_key(name) == _name_key(column)]
            if len(near) == 1 and near[0] not in wanted:
                frame.columns = pd.Index([column if n == near[0] else n for n in frame.columns])


def require_columns(frame: pd.DataFrame, columns: Iterable[Hashable]) -> None:
    """Raise an InputError unless the frame has each column exactly once, after `match_columns`."""
    columns = list(columns)
    match_columns(frame, columns)
    repeated = set(frame.columns[frame.columns.duplicated()])
    for column in columns:
        if not isinstance(column, Hashable):
            raise InputError(f"Expected the name of one column, not a {type(column).__name__}.")
        if column in repeated:
            raise InputError(f"Several columns are named {show(column)}. Rename or drop the rest.")
        if column not in frame.columns:
            hint = suggestion(column, frame.columns)
            if column is not None and column in frame.index.names:
                hint = " It is in the index: call reset_index() first."
            raise InputError(
                f"The data has no column {show(column)}."
                + (hint or f" Its columns are {listing(frame.columns, 20)}.")
            )
