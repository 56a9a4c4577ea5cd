"""Users' labels: a fixed order for them, and a lossless form that strict JSON can hold."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from jaxclust.errors import InputError


def sort_labels(labels: Iterable[Any]) -> list[Any]:
    """Labels in increasing order; by type and then as text where they cannot be compared."""
    labels = list(labels)
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=lambda label: (type(label).__name__, str(label)))


def spelling_key(label: object) -> Any:
    """A key shared by labels that differ only in case, spaces, Unicode form or a final period."""
    if not isinstance(label, str):
        return label
    text = " ".join(unicodedata.normalize("NFKC", label).split())
    key = text.casefold().removesuffix(".")
    # In genotypes such as AA, Aa and aa, case carries meaning.
    return text if re.fullmatch(r"(([a-z])[/|]?\2)+", key) else key


def label_to_json(label: object) -> Any:
    """One label as a JSON value. Types that JSON lacks become `{type: content}`."""
    if isinstance(label, np.number | np.bool_ | np.str_) and not isinstance(label, np.timedelta64):
        label = label.item()
    if label is pd.NA or label is pd.NaT:
        return {"missing": str(label)}
    match label:
        case float() if not math.isfinite(label):
            return {"float": str(label)}
        case None | bool() | int() | float() | str():
            return label
        case tuple():
            return {"tuple": [label_to_json(part) for part in label]}
        case datetime.datetime() | np.datetime64():
            stamp = pd.Timestamp(label)
            # A named zone keeps its rules for summer time, which the offset alone would lose.
            zone = getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)
            return {"timestamp": [stamp.isoformat(), zone]}
        case datetime.date():
            return {"date": label.isoformat()}
        case datetime.timedelta() | np.timedelta64():
            return {"timedelta": str(pd.Timedelta(label))}
        case pd.Period():
            return {"period": [label.ordinal, label.freqstr]}
        case pd.Interval():
            return {"interval": [*map(label_to_json, (label.left, label.right)), label.closed]}
        case Decimal():
            return {"decimal": str(label)}
        case UUID():
            return {"uuid": str(label)}
        case bytes():
            return {"bytes": label.hex()}
    raise InputError(
        f"The label {label!r}, of type {type(label).__name__}, cannot be saved. "
        "Use numbers, text, dates or tuples of them, for example with astype(str)."
    )


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)


_READERS: dict[str, Callable[[Any], Any]] = {
    "missing": lambda text: pd.NaT if text == "NaT" else pd.NA,
    "float": float,
    "tuple": lambda parts: tuple(map(label_from_json, parts)),
    "timestamp": lambda parts: _timestamp(*parts),
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "interval": lambda parts: pd.Interval(*map(label_from_json, parts)),
    "decimal": Decimal,
    "uuid": UUID,
    "bytes": bytes.fromhex,
}


def label_from_json(saved: object) -> Any:
    """The inverse of `label_to_json`."""
    if not isinstance(saved, Mapping):
        return saved
    ((kind, content),) = saved.items()
    return _READERS[kind](content)


def index_to_json(index: pd.Index) -> dict[str, Any]:
    """An index, with its type and its names, as a dictionary that JSON can hold."""
    if isinstance(index, pd.MultiIndex):
        return {"levels": [index_to_json(index.get_level_values(n)) for n in range(index.nlevels)]}
    saved = {"name": label_to_json(index.name)}
    if isinstance(index, pd.RangeIndex):
        return saved | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        return saved | {
            "categories": index_to_json(index.categories),
            "codes": index.codes.tolist(),
            "ordered": bool(index.ordered),
        }
    return saved | {"dtype": str(index.dtype), "values": [label_to_json(item) for item in index]}


def index_from_json(saved: Mapping[str, Any]) -> pd.Index:
    """The inverse of `index_to_json`."""
    if "levels" in saved:
        return pd.MultiIndex.from_arrays([index_from_json(level) for level in saved["levels"]])
    name = label_from_json(saved["name"])
    if "range" in saved:
        return pd.RangeIndex(*saved["range"], name=name)
    if "categories" in saved:
        categories = index_from_json(saved["categories"])
        coded = pd.Categorical.from_codes(saved["codes"], categories, ordered=saved["ordered"])
        return pd.CategoricalIndex(coded, name=name)
    values = [label_from_json(value) for value in saved["values"]]
    try:
        return pd.Index(values, dtype=saved["dtype"], name=name, tupleize_cols=False)
    except (TypeError, ImportError):
        # The dtype belongs to another version of pandas, or to a pyarrow that is not here.
        return pd.Index(values, name=name, tupleize_cols=False)
