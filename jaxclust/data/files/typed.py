"""Formats that store the type of each column: Parquet, SAS, Stata, SPSS and R."""

import importlib
import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.data.files.cells import clean
from jaxclust.data.files.source import choose, require_bytes, require_cells
from jaxclust.data.messages import listing
from jaxclust.errors import InputError

_READSTAT = {"XPT": "read_xport", "sas7bdat": "read_sas7bdat", "SPSS": "read_sav"}
# The smallest IBM float, which some readers and writers of XPT files put for zero.
_XPT_ZERO = 16.0**-65


def read_typed(
    data: bytes,
    kind: str,
    notes: list[str],
    *,
    sheet: str | int | None,
    encoding: str | None,
    labels: bool,
) -> pd.DataFrame:
    """The table in a file of one of these formats, with its text trimmed."""
    value_labels: dict[str, dict] = {}
    if kind == "Parquet":
        frame = _parquet(data)
    elif kind in ("RData", "RDS"):
        frame = _r_data(data, kind, sheet, encoding)
    elif kind == "Stata":
        frame, value_labels = _stata(data)
    else:
        frame, value_labels = _readstat(data, kind, encoding, notes)
    require_cells(frame.size)
    partly = []
    columns = []
    for name, series in frame.reset_index(drop=True).items():
        if labels and (names := value_labels.get(str(name))):
            labelled = series.isin(list(names))
            if (labelled | series.isna()).all():
                levels = list(dict.fromkeys(names[code] for code in sorted(names)))
                series = pd.Series(pd.Categorical(series.map(names), levels), name=name)
            elif labelled.any():
                code = series[labelled].iloc[0]
                partly.append(f"{name}: {code} is {names[code]}")
        columns.append(_tidy(series, kind))
    if partly:
        notes.append(
            f"Columns with labels for only some values keep their codes ({listing(partly)}). "
            "List codes that stand for no answer in missing=."
        )
    return pd.concat(columns, axis=1) if columns else frame


def _tidy(series: pd.Series, kind: str) -> pd.Series:
    content = pd.api.types.infer_dtype(series)
    if content == "string":
        return series.map(lambda text: clean(text) or np.nan, na_action="ignore")
    if content == "date":
        return series.astype("datetime64[us]")
    if series.dtype.kind == "f" and kind != "Parquet":
        series = series.astype(float)
        if kind == "XPT":
            series = series.mask(series.abs() <= _XPT_ZERO, 0.0)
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
    # As floats, long ids with a gap among them would be rounded.
    frame = file.read().to_pandas(integer_object_nulls=True)
    for name in frame.columns[frame.dtypes == "object"]:
        if pd.api.types.infer_dtype(frame[name]) == "integer":
            frame[name] = pd.array(frame[name].tolist())
    return frame.reset_index() if any(frame.index.names) else frame


def _stata(data: bytes) -> tuple[pd.DataFrame, dict[str, dict]]:
    with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        sets = reader.value_labels()
        # Pandas has no public way to tell which set of labels a column uses.
        used = zip(frame.columns, reader._lbllist, strict=True)
        return frame, {name: sets[key] for name, key in used if key in sets}


def _readstat(
    data: bytes, kind: str, encoding: str | None, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, dict]]:
    library = _library("pyreadstat", *(("spss", kind) if kind == "SPSS" else ("sas", "SAS")))
    read = getattr(library, _READSTAT[kind])
    if kind == "XPT" and data.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The XPT file holds several data sets. Export each to a file of its own.")

    def attempt(encoding: str | None) -> tuple[pd.DataFrame, dict[str, dict]]:
        _, about = read(io.BytesIO(data), metadataonly=True, encoding=encoding)
        require_cells((about.number_rows or 0) * about.number_columns)
        frame, about = read(io.BytesIO(data), encoding=encoding)
        return frame, about.variable_value_labels

    try:
        return attempt(encoding)
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"The text is not {encoding}. Give another encoding=.") from None
        notes.append("The text is not UTF-8, and was read as cp1252. If wrong, give encoding=.")
        return attempt("cp1252")


def _r_data(data: bytes, kind: str, sheet: str | int | None, encoding: str | None) -> pd.DataFrame:
    rdata = _library("rdata", "r", "R")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: _since_1970(days, "D"),
        "POSIXct": lambda seconds, _: _since_1970(seconds, "s"),
    }
    with warnings.catch_warnings():
        # A tibble, for one, is read as the data frame that it also is.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")
        parsed = rdata.parser.parse_data(data, extension=".rds" if kind == "RDS" else ".rda")
        content = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = content if isinstance(content, dict) else {"data": content}
    frames = {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}
    frame = frames[choose(list(frames), sheet, "data frame")]
    named = pd.api.types.infer_dtype(frame.index) == "string"
    return frame.reset_index(names="row.names") if named else frame


def _since_1970(values: Any, unit: Any) -> np.ndarray:
    numbers: np.ndarray = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    return pd.to_datetime(numbers, unit=unit).to_numpy()
