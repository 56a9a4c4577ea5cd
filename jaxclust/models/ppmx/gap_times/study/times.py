"""Columns of times, which may be numbers, durations, dates or dates written as text."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.data.columns import distinct_values, holds_numbers, numeric_column
from jaxclust.data.messages import first_row, row_name, show, warn_about_data
from jaxclust.data.sentinels import warn_if_missing_codes, warn_if_placeholder_dates
from jaxclust.errors import InputError
from jaxclust.models.ppmx.gap_times.study import packed

_DAY = pd.Timedelta(days=1)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)([ T].*)?")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})([ T].*)?")
# A month's name, a day and a full year, in any order. Pandas would make up a missing part.
_WITH_NAME = re.compile(r"(?=.*[A-Za-z]{3})(?=.*(?<![\d:])\d\d?(?![\d:]))(?=.*\d{4}).*")
_ZONE = re.compile(r":\d\d[\d.]* ?([AP]M)? ?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$", re.IGNORECASE)
# Beside this many dates that fit either order, a single one that does not may be a typo.
_MANY_UNDECIDED = 6
_REMEDY = "Write dates as 2024-01-31, or convert the column with pandas.to_datetime(format=...)."


def read_lengths(table: pd.DataFrame, column: Hashable) -> np.ndarray:
    """Numbers as they are and durations in days, with NaN for what is missing."""
    if _holds_durations(table[column]):
        return (pd.to_timedelta(table[column]) / _DAY).to_numpy(float, na_value=np.nan)
    return numeric_column(table, column)


def read_times(table: pd.DataFrame, columns: Sequence[Hashable]) -> list[np.ndarray]:
    """Read columns onto one time scale, with NaN for what is missing. Dates become days.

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
        else:
            times[column] = read_lengths(table, column)
    for column in packed.dated_columns(times, beside_dates=bool(dated)):
        dated[column] = distinct_values(packed.unpack(times.pop(column), column, table.index))
    day_first = _is_day_first(dated)
    days = {column: _days(table[column], *found, day_first) for column, found in dated.items()}
    numeric = [column for column, values in times.items() if not np.isnan(values).all()]
    if dated and numeric:
        raise InputError(
            f"Column {show(next(iter(dated)))} holds dates, but {show(numeric[0])} holds numbers. "
            "Give all times as dates, or all as numbers in one unit."
        )
    warn_if_placeholder_dates(days, table.index)
    _warn_if_mixed_zones(dated, table.index)
    for column, values in times.items():
        packed.warn_if_like_dates(values, column)
    warn_if_missing_codes(pd.DataFrame(times, table.index))
    return [(times | days)[column] for column in columns]


def _holds_durations(series: pd.Series) -> bool:
    return pd.api.types.infer_dtype(series) in ("timedelta", "timedelta64")


def _warn_if_mixed_zones(dated: dict[Hashable, tuple[np.ndarray, list]], index: pd.Index) -> None:
    """Times without a zone are taken as UTC, which shifts them against those that have one."""
    examples: dict[bool, str] = {}
    for column, (codes, values) in dated.items():
        for code, value in enumerate(values):
            if isinstance(value, str):
                zoned = bool(_ZONE.search(value.strip()))
            else:
                zoned = getattr(value, "tzinfo", None) is not None
            if zoned not in examples and not _is_blank(value):
                where = row_name(index, int(np.argmax(codes == code)))
                examples[zoned] = f"{show(value)} in {where} of column {show(column)}"
    if len(examples) == 2:
        warn_about_data(
            f"The time {examples[True]} has a time zone, but {examples[False]} has none, and was "
            "taken as UTC. Give all times a zone, as with Series.dt.tz_localize, or none."
        )


def _is_day_first(dated: dict[Hashable, tuple[np.ndarray, list]]) -> bool:
    """The order of day and month in text like 03/04/2024, which some day above 12 must show."""
    examples: dict[str, str] = {}
    votes: Counter[str] = Counter()
    for column, (_, values) in dated.items():
        for value in values:
            if isinstance(value, str) and (match := _YEAR_LAST.fullmatch(value.strip())):
                first, second = int(match[1]), int(match[2])
                if first != second:
                    kind = "day" if first > 12 else "month" if second > 12 else "either"
                    votes[kind] += 1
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
    if votes["day"] + votes["month"] == 1 and votes["either"] >= _MANY_UNDECIDED:
        kind = "day" if votes["day"] else "month"
        warn_about_data(
            f"Only the date {examples[kind]} shows that the {kind} comes first, and all others "
            f"were read that way. If it is a slip, correct it. {_REMEDY}"
        )
    return "day" in examples


def _unambiguous(value: object, day_first: bool) -> Any:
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
    # In NumPy, since a difference in pandas' nanoseconds cannot reach the year 9999.
    days = (dates.dt.tz_localize(None).to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    for code in np.flatnonzero(np.isnan(days)):
        if not _is_blank(values[code]):
            raise InputError(
                f"Column {show(series.name)} must hold numbers or dates, but has "
                f"{show(values[code])} in {first_row(series.index, codes == code)}. {_REMEDY}"
            )
    return np.append(days, np.nan)[codes]


def _is_blank(value: object) -> bool:
    """True if a cell holds a mark of a missing value, as in a column of numbers."""
    try:
        return value == "NaT" or np.isnan(numeric_column(pd.DataFrame([value]), 0)).item()
    except InputError:
        return False
