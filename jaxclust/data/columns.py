"""Reading one column as numbers or as categories."""

import re
from collections.abc import Hashable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from jaxclust.data.frames import require_columns
from jaxclust.data.labels import sort_labels
from jaxclust.data.messages import first_row, show
from jaxclust.errors import InputError

_MISSING_MARKS = frozenset({"", ".", "na", "n/a", "nan", "<na>", "null"})
# Stricter than float(), which reads "1_0" as ten.
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)")
_NUMBER_WITH_COMMA = re.compile(r"[+-]?[\d.]+(,[\d.]+)+")


def distinct_values(column: pd.Series) -> tuple[np.ndarray, list]:
    """Each row's code, -1 where it is missing, and the values that the codes stand for."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        nested = np.array([not pd.api.types.is_scalar(value) for value in column])
        raise InputError(
            f"Column {show(column.name)} holds several values in "
            f"{first_row(column.index, nested)}. Give one value in each cell."
        ) from None
    return codes, values.tolist()


def _as_number(value: object) -> float | None:
    """The number that a cell holds: NaN for a mark of missingness, None for anything else."""
    if isinstance(value, Real | Decimal | np.bool_):
        return float(value)
    if isinstance(value, str):
        text = value.strip().casefold().replace("\N{MINUS SIGN}", "-")
        if text in _MISSING_MARKS:
            return np.nan
        if _NUMBER.fullmatch(text):
            return float(text)
    return None


def _has_comma(value: object) -> bool:
    return isinstance(value, str) and bool(_NUMBER_WITH_COMMA.fullmatch(value.strip()))


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is meant as numbers, though it may be text and hold stray words.

    It is if numbers make up at least half of its filled cells, or most of its distinct values.
    """
    if column.dtype.kind in "iuf":
        return True
    codes, values = distinct_values(column)
    rows = np.bincount(codes[codes >= 0], minlength=len(values))
    parsed = [0.0 if _has_comma(value) else _as_number(value) for value in values]
    words = np.array([number is None for number in parsed], dtype=bool)
    numbers = ~np.isnan(np.array(parsed, dtype=float))
    return bool(rows[numbers].sum() >= rows[words].sum() or numbers.sum() > words.sum())


def numeric_column(
    frame: pd.DataFrame, column: Hashable, *, allow_missing: bool = True, remedy: str = ""
) -> np.ndarray:
    """A column as a new float64 array, with NaN for missing values.

    Numbers held as text are read, and booleans are 0 and 1. An empty cell, "NA", "N/A", "NaN",
    "null" and "." are missing.

    Parameters
    ----------
    frame, column
        The table and the column's name.
    allow_missing
        If False, a missing value is an error.
    remedy
        A further sentence for the message about a value that is not a number.

    Raises
    ------
    InputError
        For a value that is not a number, or is infinite. The message names its row.
    """
    require_columns(frame, [column])
    series = frame[column]
    if series.dtype.kind in "biuf":
        numbers = series.to_numpy(dtype=np.float64, na_value=np.nan).copy()
    else:
        codes, values = distinct_values(series)
        parsed = [*map(_as_number, values), np.nan]  # Code -1 picks the last.
        stray = np.array([number is None for number in parsed])[codes]
        if stray.any():
            value = values[codes[stray.argmax()]]
            advice = (
                "Write numbers with a decimal point and no commas."
                if _has_comma(value)
                else f"Correct it, or leave the cell empty if it is missing. {remedy}".strip()
            )
            raise InputError(
                f"Column {show(column)} must hold numbers, but has {show(value)} in "
                f"{first_row(frame.index, stray)}. {advice}"
            )
        numbers = np.array(parsed, dtype=np.float64)[codes]
    if np.isinf(numbers).any():
        raise InputError(
            f"Column {show(column)} is infinite in {first_row(frame.index, np.isinf(numbers))}. "
            "Correct the value, or make it NaN if it is missing."
        )
    if not allow_missing:
        require_present(series, np.isnan(numbers))
    return numbers


def categorical_column(frame: pd.DataFrame, column: Hashable) -> pd.Categorical:
    """A column as categories, of which only those that occur are kept.

    A pandas categorical keeps its order; other values are sorted. Spaces around text are
    ignored, and blank text is missing.
    """
    require_columns(frame, [column])
    series = frame[column]
    codes, values = distinct_values(series)
    cleaned = {
        value: (value.strip() or None) if isinstance(value, str) else value for value in values
    }
    if isinstance(series.dtype, pd.CategoricalDtype):
        ordered = [cleaned.get(value) for value in series.cat.categories.tolist()]
    else:
        ordered = sort_labels(value for value in cleaned.values() if value is not None)
    levels = [level for level in dict.fromkeys(ordered) if level is not None]
    position = {level: code for code, level in enumerate(levels)}
    recoded = np.array([*(position.get(cleaned[value], -1) for value in values), -1])[codes]
    return pd.Categorical.from_codes(recoded, pd.Index(levels, dtype=object, tupleize_cols=False))


def require_present(column: pd.Series, missing: np.ndarray) -> None:
    """Raise an InputError that names the first row of the column that the mask marks."""
    if missing.any():
        raise InputError(
            f"Column {show(column.name)} is missing in {first_row(column.index, missing)}. "
            "Fill it in, or leave out the rows that lack it."
        )
