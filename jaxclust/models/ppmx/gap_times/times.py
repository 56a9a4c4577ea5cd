"""Columns of times, which may be numbers, durations, dates or dates written as text."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.data.columns import distinct_values, holds_numbers, numeric_column
from jaxclust.data.messages import first_row, show
from jaxclust.errors import InputError

_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)([ T].*)?")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})([ T].*)?")
# A month's name, a day and a full year, in any order. Pandas would make up a missing part.
_WITH_NAME = re.compile(r"(?=.*[A-Za-z]{3})(?=.*(?<![\d:])\d\d?(?![\d:]))(?=.*\d{4}).*")
_REMEDY = "Write dates as 2024-01-31, or convert the column with pandas.to_datetime(format=...)."


def read_lengths(table: pd.DataFrame, column: Hashable) -> np.ndarray:
    """Numbers as they are and durations in days, with NaN for what is missing."""
    if _holds_durations(table[column]):
        return (pd.to_timedelta(table[column]) / _DAY).to_numpy(float, na_value=np.nan)
    return numeric_column(table, column)


def read_times(table: pd.DataFrame, columns: Sequence[Hashable]) -> list[np.ndarray]:
    """Columns on one clock, with NaN for what is missing. Dates become days.

    They are read together, since one column may settle the order of day and month in another.
    """
    times: dict[Hashable, np.ndarray] = {}
    dated: dict[Hashable, tuple[np.ndarray, list]] = {}
    for column in columns:
        series = table[column]
        if series.isna().all():
            times[column] = np.full(len(series), np.nan)
        elif not (_holds_durations(series) or holds_numbers(series)):
            dated[column] = distinct_values(series)
        elif (packed := _packed_dates(numbers := read_lengths(table, column))) is not None:
            dated[column] = distinct_values(packed)
        else:
            times[column] = numbers
    day_first = _is_day_first(dated)
    days = {column: _days(table[column], *found, day_first) for column, found in dated.items()}
    numeric = [column for column, values in times.items() if not np.isnan(values).all()]
    if dated and numeric:
        raise InputError(
            f"Column {show(next(iter(dated)))} holds dates, but {show(numeric[0])} holds numbers. "
            "Give all times as dates, or all as numbers in one unit."
        )
    return [(times | days)[column] for column in columns]


def _holds_durations(series: pd.Series) -> bool:
    return pd.api.types.infer_dtype(series) in ("timedelta", "timedelta64")


def _packed_dates(numbers: np.ndarray) -> pd.Series | None:
    """Dates, if all numbers are like 20240131, whose differences would mean nothing."""
    known = numbers[~np.isnan(numbers)]
    if not (known.size and np.all((known % 1 == 0) & (known > 1800_00_00) & (known < 2200_00_00))):
        return None
    text = pd.Series(numbers).map("{:.0f}".format)
    dates = pd.to_datetime(text, format="%Y%m%d", errors="coerce")
    return dates if dates.count() == known.size else None


def _is_day_first(dated: dict[Hashable, tuple[np.ndarray, list]]) -> bool:
    """The order of day and month in text like 03/04/2024, which some day above 12 must show."""
    examples: dict[str, str] = {}
    for column, (_, values) in dated.items():
        for value in values:
            if isinstance(value, str) and (match := _YEAR_LAST.fullmatch(value.strip())):
                first, second = int(match[1]), int(match[2])
                if first != second:
                    kind = "day" if first > 12 else "month" if second > 12 else "either"
                    examples.setdefault(kind, f"{show(value)} in column {show(column)}")
    if "day" in examples and "month" in examples:
        raise InputError(
            f"The date {examples['day']} has the day first, but {examples['month']} has the "
            f"month first. {_REMEDY}"
        )
    if set(examples) == {"either"}:
        raise InputError(
            f"The date {examples['either']} is ambiguous, and no other shows whether the day or "
            f"the month comes first. {_REMEDY}"
        )
    return "day" in examples


def _unambiguous(value: Any, day_first: bool) -> Any:
    """A date in a form that pandas cannot misread, or None."""
    if not isinstance(value, str):
        return value if isinstance(value, datetime.date | np.datetime64) else None
    text = value.strip()
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, clock = match.groups("")
    elif match := _YEAR_LAST.fullmatch(text):
        month, day, year, clock = match.groups("")
        month, day = (day, month) if day_first else (month, day)
    else:
        return text if _WITH_NAME.fullmatch(text) else None
    return f"{year}-{month:0>2}-{day:0>2}{clock}" if int(month) <= 12 else None


def _days(series: pd.Series, codes: np.ndarray, values: list, day_first: bool) -> np.ndarray:
    spelled = pd.Series([_unambiguous(value, day_first) for value in values], dtype=object)
    dates = pd.to_datetime(spelled, format="mixed", errors="coerce", utc=True)
    days = ((dates - _EPOCH) / _DAY).to_numpy(float, na_value=np.nan)
    for code in np.flatnonzero(np.isnan(days)):
        if not _is_blank(values[code]):
            raise InputError(
                f"Column {show(series.name)} must hold numbers or dates, but has "
                f"{show(values[code])} in {first_row(series.index, codes == code)}. {_REMEDY}"
            )
    return np.append(days, np.nan)[codes]


def _is_blank(value: Any) -> bool:
    """Whether a cell holds a mark of missingness, as in a column of numbers."""
    try:
        return value == "NaT" or np.isnan(numeric_column(pd.DataFrame([value]), 0)).item()
    except InputError:
        return False
