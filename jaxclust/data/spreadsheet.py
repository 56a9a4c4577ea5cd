"""CSV that is safe to open in a spreadsheet."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from jaxclust.data.writing import write_bytes

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def _as_text(value: object) -> object:
    """An apostrophe stops a spreadsheet from running text as a formula."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def to_csv(table: pd.DataFrame, *, index: bool = True) -> str:
    """The table as CSV text, in which no cell can run as a formula."""
    table = table.reset_index(allow_duplicates=True) if index else table.copy()
    for place, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            table.isetitem(place, table.iloc[:, place].astype(object).map(_as_text))
    table.columns = pd.Index([_as_text(name) for name in table.columns], tupleize_cols=False)
    return table.to_csv(index=False, lineterminator="\n")


def encoded(text: str) -> bytes:
    """Text as ASCII, or else as UTF-8 with the byte-order mark by which Excel recognises it."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def write_csv(table: pd.DataFrame, path: Path, *, index: bool = True) -> None:
    """Write the text of `to_csv` to a file, atomically."""
    write_bytes(path, encoded(to_csv(table, index=index)))
