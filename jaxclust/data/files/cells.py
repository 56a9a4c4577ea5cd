"""Columns of cells as numbers, dates, booleans or text."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from jaxclust.data.backends import is_sas_zero
from jaxclust.data.columns import notation_advice
from jaxclust.data.files.dates import day_order, has_offset, to_date
from jaxclust.data.files.marks import Marks
from jaxclust.data.files.numerals import decimal_evidence, to_number
from jaxclust.data.messages import count, show
from jaxclust.errors import InputError

# "None" is a common answer and "Na" is sodium, so neither is here.
MISSING = frozenset(
    {"NA", "na", "N/A", "n/a", "#N/A", "n.a.", "N.A.", "NaN", "nan", "NaT", "<NA>", "NULL", "null"}
    | {".", "\\N"}
)
# Among words these may be answers. They include the special missing values of SAS and Stata.
_MISSING_NUMBER = re.compile(r"[-–—?]+|\.[a-z_]|n/?a|nan|null|missing", re.IGNORECASE)
# A leading zero, or more digits than a float holds.
_IDENTIFIER = re.compile(r"0[0-9]+|[0-9]{16,}")
_GROUP = re.compile(r"\d+( ?[-–] ?\d+|\+)?")
_BOOLEANS = {"true": True, "false": False}
_PROBE = 1000  # Distinct values that are enough to tell that a column holds no dates.


@dataclass
class Column:
    """A column as its distinct values. A row's code is -1 where it is missing."""

    name: str
    values: list[Any]
    codes: np.ndarray
    lines: Sequence[int]

    def where(self, value: object) -> str:
        """A value with the first line that has it."""
        line = self.lines[int(np.argmax(self.codes == self.values.index(value)))]
        return f"{show(value)} on line {line} of column {show(self.name)}"

    def spread(self, values: Sequence[Any], dtype: DTypeLike | None = None) -> pd.Series:
        """Expand `values`, one for each distinct value of the column, to one for each row."""
        missing = [np.nan] if (self.codes < 0).any() else []
        return pd.Series([*values, *missing], dtype=dtype).take(self.codes).reset_index(drop=True)


def clean(text: str) -> str:
    """Text without outer or invisible spaces, and with each accent joined to its letter."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", text)).replace("\xa0", " ")
    return text.strip()


def make_column(
    name: str, cells: Sequence[Any], lines: Sequence[int], missing: frozenset[str]
) -> Column:
    """A column from its cells, of which the empty ones and those in `missing` are missing."""
    codes, found = pd.factorize(np.array(cells, dtype=object))
    cleaned = [clean(value) if isinstance(value, str) else value for value in found]
    kept = [None if value == "" or str(value) in missing else value for value in cleaned]
    recode, values = pd.factorize(np.array([*kept, None], dtype=object))
    return Column(name, values.tolist(), recode[codes], lines)


def decimal_marks(columns: list[Column], separator: str | None) -> list[str]:
    """Each column's decimal mark: its own values decide, or else those of the other columns."""
    evidence = [decimal_evidence(column.values) for column in columns]
    own = [max(".,", key=votes.__getitem__) if votes else None for votes, _ in evidence]
    shown = set(filter(None, own))
    if separator == "," and "." in shown:
        return ["."] * len(columns)  # Here "1,2" is a list.
    marks = []
    for column, mark, (_, doubtful) in zip(columns, own, evidence, strict=True):
        if mark is None and len(shown) == 1:
            (mark,) = shown
        if mark is None:
            # Points between thousands go with semicolons; elsewhere 1.234 is what it seems.
            unclear = [value for value in doubtful if shown or separator == ";" or "," in value]
            if unclear:
                raise InputError(
                    f"The number {column.where(unclear[0])} is ambiguous: its mark may be decimal "
                    "or stand between thousands. Give decimal='.' or decimal=','."
                )
        marks.append(mark or ".")
    return marks


def is_day_first(columns: list[Column]) -> bool:
    """True if dates have the day before the month, which a day above 12 must show."""
    examples: dict[str, str] = {}
    for column in columns:
        if not any(map(day_order, column.values[:_PROBE])):
            continue
        orders = [day_order(value) for value in column.values]
        dates = sum(
            bool(order or to_date(value, False))
            for order, value in zip(orders, column.values, strict=True)
        )
        if 2 * dates >= len(orders):
            for order in ("day", "month", "either"):
                if order in orders:
                    examples.setdefault(order, column.where(column.values[orders.index(order)]))
    if "day" in examples and "month" in examples:
        raise InputError(
            f"The date {examples['day']} has the day first, but {examples['month']} has the month "
            "first. Correct one of them, or give dayfirst=True or dayfirst=False."
        )
    if set(examples) == {"either"}:
        raise InputError(
            f"The date {examples['either']} is ambiguous, and no other shows whether the day or "
            "the month comes first. Give dayfirst=True or dayfirst=False."
        )
    return "day" in examples


def as_text(column: Column) -> pd.Series:
    """The column as it is written."""
    return column.spread([str(value) for value in column.values])


def convert(
    column: Column, notes: list[str], *, decimal: str, dayfirst: bool, missing: frozenset[str]
) -> pd.Series:
    """The column in the type that most of its cells have. Stray cells stay text, with a note."""
    values = column.values
    if not values:
        return pd.Series(np.full(len(column.codes), np.nan))
    if all(str(value).lower() in _BOOLEANS for value in values):
        dtype = "boolean" if (column.codes < 0).any() else bool
        return column.spread([_BOOLEANS[value.lower()] for value in values], dtype)
    if any(isinstance(value, str) and _IDENTIFIER.fullmatch(value) for value in values):
        return as_text(column)

    rows = np.bincount(column.codes[column.codes >= 0], minlength=len(values))
    marked = np.array([bool(_MISSING_NUMBER.fullmatch(str(value))) for value in values])
    parsed: list[Any]
    for kind in ("numbers", "dates"):
        parsed = [
            to_number(value, decimal) if kind == "numbers" else to_date(value, dayfirst)
            for value in values
        ]
        good = np.array([value is not None for value in parsed])
        stray = ~good & ~marked
        if good.any() and (rows[good].sum() >= rows[stray].sum() or good.sum() > stray.sum()):
            break
    else:
        return as_text(column)

    if stray.any():
        # A grouped score, such as 0, 1-2 and 3+, has nothing to correct.
        if len(values) <= 12 and all(_GROUP.fullmatch(str(value)) for value in values):
            return as_text(column)
        first = values[stray.argmax()]
        advice = notation_advice(first) if kind == "numbers" else ""
        notes.append(
            f"Among {kind} there is {column.where(first)}{_others(rows[stray].sum())}. It stays "
            + (f"text. {advice}" if advice else "text: correct it, or list it in missing=.")
        )
        # Plain text will do where it spells the numbers as the models read them.
        if all(str(parsed[code]) == str(values[code]) for code in np.flatnonzero(good)):
            return as_text(column)
    if marked.any():
        notes.append(
            f"Took {column.where(values[marked.argmax()])}{_others(rows[marked].sum())} as missing."
        )
    if kind == "dates" and 2 * len(shifted := [*filter(has_offset, values)]) > good.sum():
        notes.append(
            f"Times with an offset, such as {column.where(shifted[0])}, are given in UTC, and may "
            "fall on another day. To keep them as written, list the column in text=."
        )
    # A code such as -99 may be written -99.0, and a date in any way.
    codes = Marks(missing).numbers if kind == "numbers" else Marks(missing).dates
    parsed = [
        value if word else np.nan if new is None or new in codes else new
        for value, new, word in zip(values, parsed, stray, strict=True)
    ]
    if stray.any():
        return column.spread(parsed, object)
    if kind == "dates":
        return column.spread(parsed, "datetime64[us]")
    series = column.spread(parsed, float).mask(is_sas_zero, 0.0)
    whole = (series.abs() < 2**53).all() and (series % 1 == 0).all()
    return series.astype(np.int64) if whole else series


def _others(cells: int) -> str:
    return f" (and {count(int(cells) - 1, 'more cell')})" if cells > 1 else ""
