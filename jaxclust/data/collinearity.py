"""Finding covariates whose effects cannot be told apart."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.data.messages import count, listing, show
from jaxclust.errors import InputError

# The share of a column's spread that others must leave unexplained: above float32's rounding.
_TOLERANCE = 1e-6


def require_independent(
    matrix: np.ndarray, names: Sequence[str], *, what: str = "covariate", unit: str = "row"
) -> None:
    """Raise an InputError if a column is constant, or collinear with others and an intercept.

    The result does not depend on the columns' units.

    Parameters
    ----------
    matrix
        Finite values, rows by covariates, without the intercept.
    names
        The name of each column.
    what, unit
        What the message calls a column and a row.
    """
    n_rows, n_columns = matrix.shape
    if n_columns == 0:
        return
    largest = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(largest > 0, largest, 1.0)
    constant = np.flatnonzero(np.ptp(scaled, axis=0) < 1e-13)
    if constant.size:
        raise InputError(
            f"The {what} {show(names[constant[0]])} is constant: it is "
            f"{matrix[0, constant[0]]:g} for every {unit}. "
            "Leave it out, since the model already has an intercept."
        )
    if n_columns >= n_rows:
        raise InputError(
            f"The {count(n_columns, what)} ({listing(names)}) and the intercept are collinear, "
            f"since there are only {count(n_rows, unit)}. Use fewer, or merge levels."
        )
    centred = scaled - scaled.mean(axis=0)
    triangle = np.asarray(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r"))
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < _TOLERANCE)
    if dependent.size:
        last = dependent[0]
        weights = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        others = [names[column] for column in range(last) if abs(weights[column]) > 10 * _TOLERANCE]
        raise InputError(
            f"The {what} {show(names[last])} is collinear with {listing(others, 12)}, "
            "so their effects cannot be told apart. Leave one of them out."
        )


def independent_columns(table: pd.DataFrame) -> list[Any]:
    """The names of the columns that are neither constant nor collinear with earlier ones.

    Only numeric columns are checked for collinearity. `table` is a result of `read_covariates`.
    """
    basis, kept = np.full((len(table), 1), len(table) ** -0.5), []
    for name, column in table.items():
        if column.nunique() < 2:
            continue
        if column.dtype.kind == "f":
            values = (column - column.mean()).fillna(0).to_numpy()
            rest = values - basis @ (basis.T @ values)
            if np.linalg.norm(rest) < _TOLERANCE * np.linalg.norm(values):
                continue
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
        kept.append(name)
    return kept
