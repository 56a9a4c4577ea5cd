"""Dates written as one number, such as 20240131, whose differences would mean nothing."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxclust.data.messages import first_row, show, warn_about_data
from jaxclust.errors import InputError

_FORMATS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_AMBIGUOUS = {"%d%m%Y": 8, "%m%d%Y": 8, "%Y%m": 6}


def _parsed(numbers: np.ndarray, pattern: str, digits: int) -> pd.Series:
    """Dates from 1800 to 2199, and NaT for any other number."""
    text = pd.Series([f"{n:0{digits}.0f}" if n % 1 == 0 else "" for n in numbers], dtype=object)
    dates = pd.to_datetime(text.where(text.str.len() == digits), format=pattern, errors="coerce")
    return dates.where(dates.dt.year.between(1800, 2199)).astype("datetime64[us]")


def _dates(numbers: np.ndarray) -> pd.Series:
    dates = pd.Series(pd.NaT, range(len(numbers)), "datetime64[us]")
    for digits, pattern in _FORMATS.items():
        if (fits := (numbers >= 10 ** (digits - 1)) & (numbers < 10**digits)).any():
            dates[fits] = _parsed(numbers[fits], pattern, digits).to_numpy()
    return dates


def _distinct(numbers: np.ndarray) -> np.ndarray:
    return np.unique(numbers[~np.isnan(numbers)])


def dated_columns(times: Mapping[Hashable, np.ndarray], *, beside_dates: bool) -> list[Hashable]:
    """The columns that are meant as dates. A majority decides, so that a typo can be reported."""
    distinct = {column: _distinct(values) for column, values in times.items()}
    valid = {column: _dates(values).count() for column, values in distinct.items()}
    long = {column: int((values >= 1e7).sum()) for column, values in distinct.items()}
    sure = beside_dates or any(
        valid[column] and 2 * valid[column] >= len(values) + (long[column] < len(values))
        for column, values in distinct.items()
    )
    return [column for column in times if sure and long[column]]


def unpack(numbers: np.ndarray, column: Hashable, index: pd.Index) -> pd.Series:
    """The dates of one such column."""
    distinct, codes = np.unique(numbers, return_inverse=True)
    dates = _dates(distinct).take(codes)
    faulty = dates.isna().to_numpy() & ~np.isnan(numbers)
    if faulty.any():
        raise InputError(
            f"Column {show(column)} holds dates written like 20240131, but "
            f"{numbers[faulty][0]:.15g} in {first_row(index, faulty)} is no date from 1800 to "
            "2199. Correct it, or leave the cell empty if it is missing."
        )
    return dates


def warn_if_like_dates(numbers: np.ndarray, column: Hashable) -> None:
    """Warn of numbers that all look like dates in an ambiguous format."""
    distinct = _distinct(numbers)[:1000]
    if len(distinct) < 3 or distinct[len(distinct) // 2] < 1e5:
        return
    for pattern, digits in _AMBIGUOUS.items():
        if _parsed(distinct, pattern, digits).count() > 0.75 * len(distinct):
            warn_about_data(
                f"Column {show(column)} was read as numbers, but {distinct[-1]:.0f} and the others "
                f"look like dates. If they are, convert them with pandas.to_datetime(format="
                f"{pattern!r})."
            )
            return
