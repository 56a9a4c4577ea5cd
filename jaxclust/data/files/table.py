"""`read_table`: checking its options, and choosing the reader for a file."""

import datetime
import os
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from jaxclust.data.files import cells
from jaxclust.data.files.decoding import decode
from jaxclust.data.files.delimited import split_rows
from jaxclust.data.files.layout import find_table
from jaxclust.data.files.marks import Marks
from jaxclust.data.files.source import load, require_cells
from jaxclust.data.files.typed import read_typed
from jaxclust.data.files.workbook import sheet_rows
from jaxclust.data.frames import FROM_FILE, column_names, require_columns
from jaxclust.data.messages import show, warn_about_data
from jaxclust.data.settings import flag, one_or_many
from jaxclust.errors import InputError

_GRID_OPTIONS = {"decimal", "dayfirst", "header", "footer", "text"}
_OPTIONS = {
    "text": {"encoding", "separator", *_GRID_OPTIONS},
    "xlsx": {"sheet", *_GRID_OPTIONS},
    "RData": {"sheet", "encoding"},
    "RDS": {"sheet", "encoding"},
    "Parquet": set(),
    "Stata": set(),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    header: int | None = None,
    footer: int | None = None,
    text: str | Iterable[str] | None = None,
    labels: bool = True,
    line_numbers: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, SAS, Stata, SPSS or R file, which may be compressed.

    The format and the options are detected from the content. Where that is ambiguous, the error
    names the option to give.

    Parameters
    ----------
    path
        A local file of up to 512 MiB unpacked, and 50 million cells.
    sheet
        The sheet of a workbook, data frame of an R file or member of a zip archive: its name, or
        its number from 1.
    encoding
        The encoding of text without a byte-order mark, such as "cp1251".
    separator, decimal
        The character between values, and the decimal mark: "." or ",".
    dayfirst
        True if 03/04/2024 is in April, and False if it is in March.
    missing
        Words, numbers or dates that stand for a missing value, besides "NA", "." and the like.
    header
        The number of the line that names the columns, counted from 1.
    footer
        The number of non-empty lines to leave out at the end.
    text
        Columns to keep as they are written, such as ids like 1.10 or the country code NA.
    labels
        If True, the value labels of Stata, SPSS and R's haven replace their codes.
    line_numbers
        If True, rows are indexed by their line in the file and not from 0, so that later error
        messages name that line.

    Returns
    -------
    DataFrame
        The table, with columns of numbers, dates, booleans, categories or text.

    Raises
    ------
    InputError
        If the file is absent, damaged, ambiguous or too large, or its reader is not installed.

    Warns
    -----
    DataWarning
        For lines that were skipped, a code page that was guessed, and words among numbers.

    Examples
    --------
    >>> jc.PPMx.simulate(n=30).frame.to_csv("study.csv", sep=";", decimal=",", index=False)
    >>> jc.read_table("study.csv").select_dtypes("number").shape
    (30, 5)
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    options: dict[str, Any] = {
        "sheet": sheet,
        "encoding": encoding,
        "separator": "\t" if separator in ("\\t", "tab") else separator,
        "decimal": decimal,
        "dayfirst": None if dayfirst is None else flag(dayfirst, "dayfirst"),
        "header": header,
        "footer": footer,
        "text": column_names(text, "text") or None,
    }
    _check(options)
    codes = _missing_codes(missing)
    labels, line_numbers = flag(labels, "labels"), flag(line_numbers, "line_numbers")
    notes: list[str] = []
    try:
        frame = _read(Path(path).expanduser(), options, codes, labels, notes)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(
            f"{os.fspath(path)}: The file cannot be read ({type(error).__name__}: {error}). "
            "If it is damaged or incomplete, save or copy it again."
        ) from error
    for note in notes:
        warn_about_data(f"{Path(path).name}: {note}")
    frame = frame.rename_axis("line") if line_numbers else frame.reset_index(drop=True)
    frame.attrs = {FROM_FILE: True}
    return frame


def _check(options: dict[str, Any]) -> None:
    def require(name: str, valid: bool, what: str) -> None:
        if options[name] is not None and not valid:
            raise InputError(f"{name} must be {what}, not {show(options[name])}.")

    sheet, separator = options["sheet"], options["separator"]
    require("sheet", isinstance(sheet, str) or type(sheet) is int, "a name or a number")
    single = isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'
    require("separator", single, "one character, such as ';'")
    require("decimal", options["decimal"] in (".", ","), "'.' or ','")
    for name, least in (("header", 1), ("footer", 0)):
        valid = type(options[name]) is int and options[name] >= least
        require(name, valid, f"a whole number from {least}")
    try:
        "".encode(options["encoding"] or "utf-8")
    except (LookupError, TypeError):
        require("encoding", False, "the name of one, such as 'utf-8' or 'cp1252'")


def _missing_codes(missing: object) -> frozenset[str]:
    if missing is None:
        return frozenset()
    marks = one_or_many(missing)
    if isinstance(missing, dict) or not all(
        isinstance(mark, str | Real | datetime.date) for mark in marks
    ):
        raise InputError("missing must be a list of words, numbers and dates, such as ['NA', -99].")
    return frozenset(str(mark).strip() for mark in marks)


def _read(
    path: Path,
    options: dict[str, Any],
    missing: frozenset[str],
    labels: bool,
    notes: list[str],
) -> pd.DataFrame:
    """The table, indexed by line, or by record from 1 where a format has no lines."""
    data, kind, sheet = load(path, options["sheet"])
    for name, value in (options | {"sheet": sheet}).items():
        if value is not None and name not in _OPTIONS.get(kind, {"encoding"}):
            raise InputError(f"{name}= does not apply to {kind} files. Leave it out.")
    if kind in ("text", "xlsx"):
        return _read_grid(data, kind, options | {"sheet": sheet}, missing, notes)
    encoding = options["encoding"]
    frame = read_typed(
        data, kind, notes, Marks(missing), sheet=sheet, encoding=encoding, labels=labels
    )
    if frame.empty:
        raise InputError("The table has no rows.")
    frame.columns = pd.Index([cells.clean(str(name)) for name in frame.columns])
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _read_grid(
    data: bytes,
    kind: str,
    options: dict[str, Any],
    missing: frozenset[str],
    notes: list[str],
) -> pd.DataFrame:
    if kind == "xlsx":
        rows, separator = sheet_rows(data, options["sheet"], notes), None
    else:
        rows, separator = split_rows(decode(data, options["encoding"], notes), options["separator"])
    require_cells(len(rows) * max((len(row.cells) for row in rows), default=0))
    names, lines, grid = find_table(
        rows, notes, header=options["header"], footer=options["footer"], separator=separator
    )
    names = [cells.clean(name) for name in names]
    verbatim, missing = options["text"] or (), missing | cells.MISSING
    columns = [
        cells.make_column(name, values, lines, frozenset() if name in verbatim else missing)
        for name, values in zip(names, grid, strict=True)
    ]
    require_columns(pd.DataFrame(columns=names), verbatim)
    typed = [column for column in columns if column.name not in verbatim]
    decimal, dayfirst = options["decimal"], options["dayfirst"]
    marks = iter([decimal] * len(typed) if decimal else cells.decimal_marks(typed, separator))
    if dayfirst is None:
        dayfirst = cells.is_day_first(typed)
    series = [
        cells.as_text(column)
        if column.name in verbatim
        else cells.convert(column, notes, decimal=next(marks), dayfirst=dayfirst, missing=missing)
        for column in columns
    ]
    return pd.concat(series, axis=1).set_axis(names, axis=1).set_axis(lines)
