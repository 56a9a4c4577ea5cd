"""Arguments that are matrices: arrays of any library, or frames that also carry names."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxclust.data.columns import numeric_column
from jaxclust.data.frames import is_frame, to_pandas
from jaxclust.data.messages import listing, show
from jaxclust.errors import InputError


def as_table(values: Any, name: str, shape: str, *, allow_vector: bool = False) -> pd.DataFrame:
    """A copy of a matrix as a frame. An array's rows and columns are numbered from 0.

    Parameters
    ----------
    values
        A frame, a NumPy (also masked) or JAX array, or nested lists.
    name, shape
        The argument's name and its axes in words, for messages.
    allow_vector
        Whether a vector is taken as one column.
    """
    if is_frame(values):
        return to_pandas(values)
    if allow_vector and isinstance(values, pd.Series):
        return to_pandas(values.to_frame(name if values.name is None else values.name))
    if sparse.issparse(values):
        raise InputError(f"{name} is sparse. Pass {name}.toarray(), if its gaps stand for zeros.")
    if np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data)
    try:
        array = np.array(values)
    except ValueError:
        raise InputError(
            f"{name} must be a matrix of {shape}: its rows differ in length."
        ) from None
    if array.dtype.kind == "U":
        array = np.array(values, dtype=object)  # Else a NaN among text would become "nan".
    if allow_vector and array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        found = f"an array of shape {array.shape}" if array.ndim else type(values).__name__
        raise InputError(f"{name} must be a matrix of {shape}, not {found}.")
    return pd.DataFrame(array)


def numeric_matrix(table: pd.DataFrame, name: str, *, allow_missing: bool = True) -> np.ndarray:
    """All columns of the argument `name` as a float64 matrix, read as `numeric_column` does."""
    matrix = np.empty(table.shape)
    try:
        for position, column in enumerate(table.columns):
            matrix[:, position] = numeric_column(table, column, allow_missing=allow_missing)
    except InputError as error:
        raise InputError(f"In {name}: {error}") from None
    return matrix


def is_labelled(index: pd.Index) -> bool:
    """Whether an index is more than the numbering 0, 1, 2... that every table has."""
    return index.name is not None or not index.equals(pd.RangeIndex(len(index)))


def require_unique(index: pd.Index, what: str) -> None:
    """Raise an InputError if a label repeats. `what` names the index in the message."""
    if index.has_duplicates:
        raise InputError(
            f"{what} repeat {listing(index[index.duplicated()].unique())}. "
            "Give each a name of its own."
        )


def align_rows(table: pd.DataFrame, labels: pd.Index, name: str, unit: str) -> pd.DataFrame:
    """Put the rows of the argument `name` in the order of `labels`, which are distinct.

    Rows are matched by label where both sides have labels, and else by position.
    """
    if len(table) != len(labels):
        raise InputError(
            f"{name} must have one row for each of the {len(labels)} {unit}s, "
            f"but its shape is {table.shape}."
        )
    if not (is_labelled(labels) and is_labelled(table.index)):
        return table
    absent = labels[~labels.isin(table.index)]
    if len(absent):
        raise InputError(
            f"{name} has no row labelled {show(absent[0])}. Label its rows by {unit}, "
            f"or pass {name}.reset_index(drop=True) to match them by position."
        )
    return table.reindex(labels)


def adjacency_matrix(values: Any, labels: pd.Index, unit: str) -> np.ndarray:
    """A checked copy of a symmetric 0/1 matrix of neighbours, dense or SciPy sparse.

    Parameters
    ----------
    values
        The matrix. A frame with labels is matched to `labels` by them.
    labels, unit
        The names of the nodes, and what messages call one.
    """
    dense = values.toarray() if sparse.issparse(values) else values
    table = as_table(dense, "adjacency", f"{unit}s by {unit}s")
    if table.shape != (len(labels), len(labels)):
        raise InputError(
            f"adjacency must have a row and a column for each of the {len(labels)} {unit}s, "
            f"but its shape is {table.shape}."
        )
    table = align_rows(align_rows(table, labels, "adjacency", unit).T, labels, "adjacency", unit).T
    matrix = numeric_matrix(table, "adjacency")
    for faulty, fault, remedy in (
        (~np.isin(matrix, (0, 1)), "must hold only 0 and 1", "Weights are not supported."),
        (np.diag(np.diag(matrix) != 0), f"links a {unit} to itself", "Set the diagonal to 0."),
        (matrix > matrix.T, "is not symmetric", "Give each link in both directions."),
    ):
        if faulty.any():
            row, column = np.argwhere(faulty)[0]
            raise InputError(
                f"adjacency {fault}: it has {matrix[row, column]:g} in row {show(labels[row])}, "
                f"column {show(labels[column])}. {remedy}"
            )
    return matrix.astype(np.int64)
