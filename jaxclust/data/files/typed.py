"""Formats that store the type of each column: Parquet, SAS, Stata, SPSS and R."""

import importlib
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.data.backends import plain_column
from jaxclust.data.files import r_data, r_parser
from jaxclust.data.files.cells import clean
from jaxclust.data.files.marks import Marks
from jaxclust.data.files.source import require_bytes, require_cells
from jaxclust.data.messages import listing
from jaxclust.errors import InputError

_READSTAT = {"XPT": "read_xport", "sas7bdat": "read_sas7bdat", "SPSS": "read_sav"}
# From here on, the codes of Stata's value labels stand for ., .a, .b and so on.
_STATA_MISSING = 2_147_483_621


def read_typed(
    data: bytes,
    kind: str,
    notes: list[str],
    marks: Marks,
    *,
    sheet: str | int | None,
    encoding: str | None,
    labels: bool,
) -> pd.DataFrame:
    """The table in a file of one of these formats, with its text trimmed."""
    if kind in ("RData", "RDS"):
        root = r_parser.parse(_library("rdata.parser", "r", "R"), data, kind)
        found = r_data.Reader(encoding, notes).table(root, sheet)
    else:
        value_labels: dict[str, dict] = {}
        if kind == "Parquet":
            frame = _parquet(data)
        elif kind == "Stata":
            frame, value_labels = _stata(data)
        else:
            frame, value_labels = _readstat(data, kind, encoding, notes)
        pairs = frame.reset_index(drop=True).items()
        found = [(str(name), series, value_labels.get(str(name), {})) for name, series in pairs]
    require_cells(sum(len(series) for _, series, _ in found))
    partly = []
    columns = []
    for name, stored, names in found:
        answers = {c: n for c, n in names.items() if not (marks.covers(c) or marks.covers(n))}
        series = marks.blank(plain_column(stored))
        if (refusals := series.isin(list(names.keys() - answers))).any():
            series = series.mask(refusals)
        if labels and names:
            if answers and (series.isin(list(answers)) | series.isna()).all():
                levels = list(dict.fromkeys(answers[code] for code in sorted(answers)))
                series = pd.Series(pd.Categorical(series.map(answers), levels))
            elif (labelled := stored.isin(list(names))).any():
                code = stored[labelled].iloc[0]
                partly.append(f"{name}: {code} is {names[code]}")
        columns.append(_tidy(series, kind).rename(name))
    if partly:
        notes.append(
            f"Columns with labels for only some values keep their codes ({listing(partly)}). "
            "List codes that stand for no answer in missing=."
        )
    return pd.concat(columns, axis=1) if columns else pd.DataFrame()


def _tidy(series: pd.Series, kind: str) -> pd.Series:
    content = pd.api.types.infer_dtype(series)
    if content == "string":
        return series.map(lambda text: clean(text) or np.nan, na_action="ignore")
    if content == "date":
        return series.astype("datetime64[us]")
    if series.dtype.kind == "f" and kind != "Parquet":
        series = series.astype(float)
        # These programs hold ids and counts as floats, and a CSV file would give integers.
        if (series.abs() < 2**53).all() and (series % 1 == 0).all():
            return series.astype(np.int64)
    # Stata's one-byte integers would overflow in the user's arithmetic.
    return series.astype(np.int64) if series.dtype in (np.int8, np.int16, np.int32) else series


def _library(module: str, extra: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"Reading {kind} files needs {package}. Install it with `pip install {package}`, or "
            f'with `pip install ".[{extra}]"` in your clone of jaxclust.'
        ) from None


def _parquet(data: bytes) -> pd.DataFrame:
    file = _library("pyarrow.parquet", "parquet", "Parquet").ParquetFile(io.BytesIO(data))
    about = file.metadata
    require_cells(about.num_rows * about.num_columns)
    require_bytes(sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups)))
    # As floats, long ids with a missing value among them would be rounded.
    frame = file.read().to_pandas(integer_object_nulls=True)
    # Unnamed integers are row numbers; any other index is data.
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if index.name is None and index.dtype.kind in "iu":
            continue
        name = "index" if index.name is None else index.name
        if name in frame.columns and pd.Index(frame[name]).equals(index):
            continue
        frame.insert(0, f"{name}.index" if name in frame.columns else name, index)
    pairs = frame.reset_index(drop=True).items()
    columns = [part for name, column in pairs for part in _with_fields(str(name), column)]
    return pd.concat(columns, axis=1) if columns else frame


def _with_fields(name: str, column: pd.Series) -> Iterator[pd.Series]:
    """A column of Parquet and, if it holds structs, a column for each of their fields."""
    if column.dtype == object and pd.api.types.infer_dtype(column) == "integer":
        column = pd.Series(pd.array(column.tolist()))
    yield column.rename(name)
    first = next(iter(column.dropna()), None) if column.dtype == object else None
    for field in first if isinstance(first, dict) else ():
        cells = [cell[field] if isinstance(cell, dict) else None for cell in column]
        values = pd.Series(cells, dtype=object)
        yield from _with_fields(f"{name}.{field}", values.infer_objects())


def _stata(data: bytes) -> tuple[pd.DataFrame, dict[str, dict]]:
    with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        sets = reader.value_labels()
        # Pandas has no public way to tell which set of labels a column uses.
        used = zip(frame.columns, reader._lbllist, strict=True)
        return frame, {
            name: {code: label for code, label in sets[key].items() if code < _STATA_MISSING}
            for name, key in used
            if key in sets
        }


def _readstat(
    data: bytes, kind: str, encoding: str | None, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, dict]]:
    library = _library("pyreadstat", *(("spss", kind) if kind == "SPSS" else ("sas", "SAS")))
    read = getattr(library, _READSTAT[kind])
    if kind == "XPT" and data.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The XPT file holds several data sets. Export each to a file of its own.")

    def attempt(encoding: str | None) -> tuple[pd.DataFrame, dict[str, dict]]:
        declared = {"user_missing": True} if kind == "SPSS" else {}
        _, about = read(io.BytesIO(data), metadataonly=True, encoding=encoding, **declared)
        require_cells((about.number_rows or 0) * about.number_columns)
        frame, _ = read(io.BytesIO(data), encoding=encoding)
        # The label of a user-defined missing value is not a level.
        return frame, {
            name: {
                code: label
                for code, label in names.items()
                if not any(r["lo"] <= code <= r["hi"] for r in about.missing_ranges.get(name, ()))
            }
            for name, names in about.variable_value_labels.items()
        }

    try:
        return attempt(encoding)
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"The text is not {encoding}. Give another encoding=.") from None
        notes.append("The text is not UTF-8, and was read as cp1252. If wrong, give encoding=.")
        return attempt("cp1252")
