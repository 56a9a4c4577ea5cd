"""Arguments that are matrices: arrays of any library, or frames that also carry names."""

import numpy as np
import pandas as pd
from scipy import sparse

from jaxclust.data.columns import numeric_column
from jaxclust.data.frames import is_frame, to_column, to_pandas
from jaxclust.data.messages import listing, show
from jaxclust.data.pairing import is_labelled, labels_of, match_rows
from jaxclust.data.types import Values
from jaxclust.errors import InputError


def as_table(values: Values, name: str, shape: str, *, allow_vector: bool = False) -> pd.DataFrame:
    """A copy of a matrix as a frame. An array's rows and columns are numbered from 0.

    Parameters
    ----------
    values
        A frame, a NumPy (also masked) or JAX array, or nested lists.
    name, shape
        The argument's name and its axes in words, for messages.
    allow_vector
        If True, a vector is taken as one column.
    """
    if is_frame(values):
        return to_pandas(values)
    if allow_vector and isinstance(values, pd.Series):
        return to_pandas(values.to_frame(name if values.name is None else values.name))
    if allow_vector and (column := to_column(values)) is not None:
        return to_pandas(column.to_frame(0))
    if sparse.issparse(values):
        raise InputError(f"{name} is sparse. Pass {name}.toarray(), if absent entries are zeros.")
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
    return to_pandas(pd.DataFrame(array))


def numeric_matrix(table: pd.DataFrame, name: str, *, allow_missing: bool = True) -> np.ndarray:
    """All columns of the argument `name` as a float64 matrix, read as `numeric_column` does."""
    matrix = np.empty(table.shape)
    try:
        for position, column in enumerate(table.columns):
            matrix[:, position] = numeric_column(table, column, allow_missing=allow_missing)
    except InputError as error:
        raise InputError(f"In {name}: {error}") from None
    return matrix


def require_unique(index: pd.Index, what: str, remedy: str = "") -> None:
    """Raise an InputError if a label repeats. `what` names the index in the message."""
    if index.has_duplicates:
        raise InputError(
            f"{what} repeat {listing(index[index.duplicated()].unique())}. "
            f"Give each a name of its own. {remedy}".strip()
        )


def adjacency_matrix(values: Values, labels: pd.Index, unit: str) -> np.ndarray:
    """A checked copy of a symmetric 0/1 matrix of neighbours, dense or SciPy sparse.

    Parameters
    ----------
    values
        The matrix. A frame with labels is matched to `labels` by them.
    labels, unit
        The names of the nodes, and what messages call one.
    """
    dense = sparse.csr_array(values).toarray() if sparse.issparse(values) else values
    table = as_table(dense, "adjacency", f"{unit}s by {unit}s")
    if table.shape != (len(labels), len(labels)):
        raise InputError(
            f"adjacency must have a row and a column for each of the {len(labels)} {unit}s, "
            f"but its shape is {table.shape}."
        )
    rows, columns = labels_of(values), labels_of(values, 1)
    # A square table that names only one of its axes, as Polars must, has the other in that order.
    rows, columns = (
        (rows, columns)[not is_labelled(rows)],
        (columns, rows)[not is_labelled(columns)],
    )
    if not isinstance(values, pd.DataFrame) and not (rows is None or labels.isin(rows).all()):
        rows = columns = None
    for own in (rows, columns):
        table = match_rows(table, own, labels, "adjacency", unit).T
    table = table.set_axis(range(len(labels)), axis=1)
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
