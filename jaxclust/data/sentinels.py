"""Values that look like codes for "missing". They may be meant, so they only give a warning."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.data.messages import first_row, listing, show, warn_about_data

# 99, 998, 777, 99.9 and the like, and the limits of integer types.
_HIGH = re.compile(r"9+[6-9]|7{2,}|8{2,}|6{3,}|9{2,}\.9+|32767|65535|2147483647")
_LOW = re.compile(r"-(9+[6-9]?|7+|8+|6{2,}|9+\.9+|999\.25|3276[78]|214748364[78])")
_WORDS = re.compile(
    r"[-–—?.*]+|\.[a-z]|#?n/a|n\.a\.|<na>|nan|nat|null|\\n|missing|unknown|unk|refused|declined"
    r"|(don['’]?t|do not) know|no (answer|data|response)|prefer not to (say|answer)"
    r"|not (available|applicable|recorded|reported|known|stated|answered|assessed)"
    r"|-9+|9{2,}|\(missing\)|#(value!|div/0!|null!|ref!|num!)",
    re.IGNORECASE,
)
# Dates that are the origin of some program's calendar, or that customarily stand for "never".
_DATES = np.array(
    ["1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01"]
    + ["1904-01-01", "1960-01-01", "1969-12-31", "1970-01-01", "2099-01-01", "2099-12-31"]
    + ["2100-01-01", "2100-12-31"],
    "datetime64[D]",
).astype(float)
_EARLIEST, _LATEST = np.array(["1600-01-01", "2150-01-01"], "datetime64[D]").astype(float)
# Among fewer values than this, a 9 that stands apart is no surprise.
_FEWEST_FOR_DIGITS = 10
_FILL_VALUE = 1e15
_REMEDY = (
    'which looks like a code for "missing", but was taken as data. If it is one, make it NaN, '
    "or list it in read_table's missing=."
)


def _is_code(number: float) -> bool:
    text = f"{number:.7g}" if number % 1 else f"{number:.0f}"
    digit_or_fill = number in (-1, 7, 8, 9) or abs(number) >= _FILL_VALUE
    return digit_or_fill or bool(_HIGH.fullmatch(text) or _LOW.fullmatch(text))


def numeric_codes(numbers: np.ndarray) -> np.ndarray:
    """The values that are spelled like codes, and stand apart from the others."""
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    low, high = 0, len(values)
    while high > 1 and values[high - 1] > 0 and _is_code(values[high - 1]):
        high -= 1
    while low < high - 1 and values[low] < 0 and _is_code(values[low]):
        low += 1
    found = []
    # The codes begin at the first wide step out of the data: in 1, 2... 7, 99 the 7 is data.
    for place in range(high, len(values)):
        if _above(values[place], counts[place:].sum(), values[low:place], counts.sum()):
            found += list(values[place:])
            break
    for place in reversed(range(low)):
        if _below(values[place], counts[: place + 1].sum(), values[place + 1 : high]):
            found += list(values[: place + 1])
            break
    # Within the range of the measurements, a code shows only by its high frequency.
    if len(values) >= 20:
        heap = counts.argmax()
        if counts[heap] >= 5 * np.sort(counts)[-2] and set(f"{abs(values[heap]):g}") == {"9"}:
            found += [values[heap]] * bool(abs(values[heap]) > 9)
    return np.array(found, float)


def _above(code: float, times: int, rest: np.ndarray, total: int) -> bool:
    step, span = code - rest[-1], rest[-1] - rest[0]
    if code >= _FILL_VALUE:
        return bool(step > 1e3 * np.abs(rest).max())
    if code < 10:
        whole = not (rest % 1).any()
        return bool(whole and total >= _FEWEST_FOR_DIGITS and step >= max(3, span))
    # 97, 98, 99 at the end of a run are measurements.
    return bool(step > 3 and step > span / (4 if times >= 3 else 1))


def _below(code: float, times: int, rest: np.ndarray) -> bool:
    if code == -1:
        # Not the codings -1, 1 and -1, 0, 1.
        return bool(len(rest) > 1 and (rest[0] >= 1 or (rest[0] >= 0 and times > 1 < rest[-1] - 1)))
    if code <= -_FILL_VALUE:
        return bool(-code > 1e3 * np.abs(rest).max())
    return bool(rest[0] >= 0 or (code < -9 and rest[0] - code > rest[-1] - rest[0]))


def is_missing_word(value: object) -> bool:
    """True for text that stands for a missing value. "Na" is sodium, and "None" is an answer."""
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    return isinstance(value, str) and (
        value.strip() in ("NA", "na") or bool(_WORDS.fullmatch(value.strip()))
    )


def warn_if_missing_codes(table: pd.DataFrame, fitted: Mapping[Any, Any] | None = None) -> None:
    """Give one warning for the columns that seem to hold such codes.

    Parameters
    ----------
    table
        Floats and categoricals, as `read_covariates` gives them.
    fitted
        The fitted values by column, if `table` holds new rows. Both are then judged together.
    """
    found: list[tuple[pd.Series, np.ndarray]] = []
    for name, column in table.items():
        suspects: Any = []
        if column.dtype.kind == "f":
            known = fitted[name] if fitted is not None and name in fitted else ()
            suspects = numeric_codes(np.append(column.to_numpy(), np.asarray(known, float)))
        elif isinstance(column.dtype, pd.CategoricalDtype) and fitted is None:
            suspects = [level for level in column.cat.categories if is_missing_word(level)]
        if len(suspects) and (rows := column.isin(suspects).to_numpy()).any():
            found.append((column, rows))
    if found:
        (column, rows), *others = found
        names = [other.name for other, _ in others]
        warn_about_data(
            f"Column {show(column.name)} has {_spelled(column[rows].unique())} in "
            f"{first_row(table.index, rows)}, {_REMEDY}"
            + (f" The same goes for {listing(names)}." if others else "")
        )


def warn_if_missing_codes_in_matrix(
    matrix: np.ndarray, rows: pd.Index, columns: pd.Index, fitted: np.ndarray | None = None
) -> None:
    """Warn of such codes in columns that measure the same thing, and so are judged together."""
    codes = numeric_codes(np.append(matrix, () if fitted is None else fitted))
    if (cells := np.isin(matrix, codes)).any():
        warn_about_data(
            f"The response has {_spelled(np.unique(matrix[cells]))} in "
            f"{first_row(rows, cells.sum(axis=1) > 0)}, first in column "
            f"{show(columns[np.argwhere(cells)[0, 1]])}, {_REMEDY}"
        )


def warn_if_placeholder_dates(days: Mapping[Hashable, np.ndarray], index: pd.Index) -> None:
    """Warn of dates that look like codes for "missing", in columns of days since 1970."""
    whole = {name: np.round(values) for name, values in days.items()}
    pooled = np.concatenate([np.empty(0), *whole.values()])
    rest = pooled[(pooled > _EARLIEST) & (pooled < _LATEST) & ~np.isin(pooled, _DATES)]
    first, last = (rest.min(), rest.max()) if rest.size else (_EARLIEST, _LATEST)
    margin = max(last - first, 5 * 365)
    for name, values in whole.items():
        apart = (values < first - margin) | (values > last + margin)
        rows = (values <= _EARLIEST) | (values >= _LATEST) | (apart & np.isin(values, _DATES))
        if rows.any():
            date = np.datetime64(int(np.floor(days[name][rows][0])), "D")
            warn_about_data(
                f"Column {show(name)} has the date {date} in {first_row(index, rows)}, {_REMEDY} "
                "Follow-up that still goes on ends on the day that the data were taken."
            )


def _spelled(values: np.ndarray) -> str:
    whole = (isinstance(v, float) and v.is_integer() and abs(v) < _FILL_VALUE for v in values)
    return listing(
        (int(v) if is_whole else v for v, is_whole in zip(values, whole, strict=True)), 3
    )
