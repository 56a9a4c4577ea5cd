"""Reading one column as numbers or as categories."""

import re
from collections import Counter
from collections.abc import Hashable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from jaxclust.data.backends import is_sas_zero, quiet_nans
from jaxclust.data.frames import require_columns
from jaxclust.data.labels import sort_labels, spelling_key
from jaxclust.data.messages import first_row, show, warn_about_data
from jaxclust.data.mixed import one_type
from jaxclust.errors import InputError

_MISSING_MARKS = frozenset({"", ".", "na", "n/a", "nan", "<na>", "null"})
# Stricter than float(), which reads "1_0" as ten.
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)")
_NUMBER_WITH_COMMA = re.compile(r"[+-]?[\d.]+(,[\d.]+)+")
_QUANTITY = re.compile(r"[<>~$€£¥]? ?[+-]?\d[\d.,]*\s?(%|€|°?[^\W\dA-Z]{1,5}(/\w{1,3})?)?")
_BAND = re.compile(r"\d+(\s*[-–]\s*\d+|\+)")
# A column of bands or of quantities with units is categorical if it has at most this many values.
_MOST_DOSES = 12
_LEDGER_NEGATIVE = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")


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
    if column.dtype == object and (unified := one_type(values.tolist())) is not None:
        recode, values = pd.factorize(pd.Series(unified, dtype=object))
        codes = np.append(recode, -1)[codes]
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


def notation_advice(value: object) -> str:
    """The remedy for a number in accounting notation or with a unit; empty for other values.

    Such a number is data, so a message must not suggest that it be treated as missing.
    """
    text = str(value).strip()
    if _LEDGER_NEGATIVE.fullmatch(text):
        return "If it is a negative number, write it with a minus sign in front."
    if _QUANTITY.fullmatch(text) and re.search(r"^[$€£¥]|^[\d+-].*([%€]|\s\D+)$", text):
        return "Write the numbers in one unit, and leave out its name or symbol."
    return ""


def holds_numbers(column: pd.Series) -> bool:
    """True if a column is meant to be numeric, though it may be text and hold stray words.

    A column is numeric if numbers make up at least half of its filled cells or most of its distinct
    values, or if it has many values like "54.1 kg". A column with only a few such values, such as
    doses, is categorical, and so is a grouped score like 0, "1-2", "3+".
    """
    if column.dtype.kind in "iuf":
        return True
    codes, values = distinct_values(column)
    rows = np.bincount(codes[codes >= 0], minlength=len(values))
    others = [text for value in values if (text := str(value).strip()) and not text.isdigit()]
    if others and len(values) <= _MOST_DOSES and all(map(_BAND.fullmatch, others)):
        return False
    parsed = [0.0 if _has_comma(value) else _as_number(value) for value in values]
    # Alone, "20-" and "30-" are age groups. Among numbers, "(0.5)" and "0.5-" are negative.
    if any(number is not None and not np.isnan(number) for number in parsed):
        parsed = [
            0.0 if _LEDGER_NEGATIVE.fullmatch(str(value).strip()) else number
            for value, number in zip(values, parsed, strict=True)
        ]
    words = np.array([number is None for number in parsed], dtype=bool)
    numbers = ~np.isnan(np.array(parsed, dtype=float))
    quantities = sum(isinstance(v, str) and bool(_QUANTITY.fullmatch(v.strip())) for v in values)
    if quantities > max(_MOST_DOSES, len(values) / 2):
        return True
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
        numbers = quiet_nans(series.to_numpy(dtype=np.float64, na_value=np.nan))
    else:
        codes, values = distinct_values(series)
        parsed = [*map(_as_number, values), np.nan]  # Code -1 picks the last.
        stray = np.array([number is None for number in parsed])[codes]
        if stray.any():
            value = values[codes[stray.argmax()]]
            usual = f"Correct it, or leave the cell empty if it is missing. {remedy}".strip()
            advice = (
                "Write numbers with a decimal point and no commas."
                if _has_comma(value)
                else notation_advice(value) or usual
            )
            raise InputError(
                f"Column {show(column)} must hold numbers, but has {show(value)} in "
                f"{first_row(frame.index, stray)}. {advice}"
            )
        numbers = np.array(parsed, dtype=np.float64)[codes]
    numbers[is_sas_zero(numbers)] = 0
    if np.isinf(numbers).any():
        raise InputError(
            f"Column {show(column)} is infinite in {first_row(frame.index, np.isinf(numbers))}. "
            "Correct the value, or make it NaN if it is missing."
        )
    if not allow_missing:
        require_present(series, np.isnan(numbers))
    return numbers


def categorical_column(
    frame: pd.DataFrame, column: Hashable, *, unused: bool = False
) -> pd.Categorical:
    """A column as categories: those that occur, and with `unused` all that it declares.

    A pandas categorical keeps its order; other values are sorted. Spaces around text are
    ignored, and blank text is missing. Other than in a pandas categorical, spellings of one word
    ("male", "Male") become the commonest of them, with a warning.
    """
    require_columns(frame, [column])
    series = frame[column]
    codes, values = distinct_values(series)
    cleaned = {value: _trimmed(value) for value in values}
    if isinstance(series.dtype, pd.CategoricalDtype):
        declared = series.cat.categories.tolist()
        ordered = [_trimmed(value) for value in declared if unused or value in cleaned]
    else:
        cleaned = _merge_spellings(series, codes, cleaned)
        ordered = sort_labels(value for value in cleaned.values() if value is not None)
    levels = [level for level in dict.fromkeys(ordered) if level is not None]
    position = {level: code for code, level in enumerate(levels)}
    recoded = np.array([*(position.get(cleaned[value], -1) for value in values), -1])[codes]
    return pd.Categorical.from_codes(recoded, pd.Index(levels, dtype=object, tupleize_cols=False))


def _trimmed(value: object) -> object:
    # pandas.read_sas gives text as bytes.
    return (value.strip() or None) if isinstance(value, str | bytes) else value


def _merge_spellings(series: pd.Series, codes: np.ndarray, cleaned: dict) -> dict:
    """Map each word to its commonest spelling. `cleaned` is in the order of `codes`."""
    rows = np.bincount(codes[codes >= 0], minlength=len(cleaned))
    totals: Counter = Counter()
    for label, number in zip(cleaned.values(), rows, strict=True):
        totals[label] += number
    usual: dict = {}
    for label in sorted(totals, key=lambda label: (-totals[label], str(label))):
        usual.setdefault(spelling_key(label), label)
    merged = {value: usual[spelling_key(label)] for value, label in cleaned.items()}
    changed = [code for code, value in enumerate(cleaned) if merged[value] != cleaned[value]]
    if changed:
        value = list(cleaned)[changed[0]]
        warn_about_data(
            f"Column {show(series.name)} has {show(value)} in "
            f"{first_row(series.index, np.isin(codes, changed))}, which was taken as "
            f"{show(merged[value])}. To keep such spellings apart, use astype('category')."
        )
    return merged


def require_present(column: pd.Series, missing: np.ndarray) -> None:
    """Raise an InputError that names the first row of the column that the mask marks."""
    if missing.any():
        raise InputError(
            f"Column {show(column.name)} is missing in {first_row(column.index, missing)}. "
            "Fill it in, or leave out the rows that lack it."
        )
