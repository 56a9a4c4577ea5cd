"""The data frames of R files. Other objects are parsed but never converted, so none can fail."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxclust.data.backends import quiet_nans
from jaxclust.data.files.source import choose
from jaxclust.data.messages import show
from jaxclust.errors import InputError

if TYPE_CHECKING:
    from rdata.parser import RObject

_LATIN1_FLAG = 1 << 2
_INTEGER64_NA = np.iinfo(np.int64).min
_PERIOD_SECONDS = {
    "year": 31_557_600,
    "month": 2_629_800,
    "day": 86_400,
    "hour": 3600,
    "minute": 60,
}

Column = tuple[str, pd.Series, dict]
"""A name, the values, and the label of each code."""


def _resolved(node: RObject) -> Any:
    return node.referenced_object if node.info.type.name == "REF" else node


@dataclass
class Reader:
    """Converts the tree of objects from `rdata.parser` to columns."""

    encoding: str | None
    notes: list[str]

    def table(self, root: RObject, sheet: str | int | None) -> list[Column]:
        """The columns of the file's data frame, or of the one that `sheet` names."""
        objects = {"data": root}
        if root.info.type.name == "LIST":
            objects = dict(self._pairs(root))
        elif root.info.type.name == "VEC" and "data.frame" not in self._classes(root):
            objects = dict(self._members(root))
        frames = {name: n for name, n in objects.items() if "data.frame" in self._classes(n)}
        frame = frames[choose(list(frames), sheet, "data frame")]
        columns = [c for name, node in self._members(frame) for c in self._columns(name, node)]
        rows = self._attribute(frame, "row.names")
        if rows and isinstance(rows[0], str):
            columns.insert(0, ("row.names", pd.Series(rows), {}))
        return columns

    def _text(self, node: RObject) -> str | None:
        if node.value is None:
            return None
        try:
            latin = node.info.gp & _LATIN1_FLAG
            return node.value.decode("latin-1" if latin else self.encoding or "utf-8")
        except UnicodeDecodeError:
            if self.encoding:
                raise InputError(
                    f"The text is not {self.encoding}. Give another encoding=."
                ) from None
            self._note("Some text is not UTF-8, and was read as cp1252. If wrong, give encoding=.")
            return node.value.decode("cp1252", "replace")

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _pairs(self, node: RObject | None) -> Iterator[tuple[str, Any]]:
        while node is not None and node.info.type.name == "LIST":
            value, rest = node.value
            if node.tag is not None:
                yield str(self._text(_resolved(node.tag).value)), _resolved(value)
            node = rest

    def _node(self, node: RObject, name: str) -> Any:
        return dict(self._pairs(node.attributes)).get(name)

    def _attribute(self, node: RObject, name: str) -> list[Any]:
        found = self._node(node, name)
        return [] if found is None else self._values(found).tolist()

    def _classes(self, node: RObject) -> list[str]:
        return self._attribute(node, "class")

    def _members(self, node: RObject) -> list[tuple[str, Any]]:
        names = self._attribute(node, "names") or [None] * len(node.value)
        pairs = enumerate(zip(names, node.value, strict=True), 1)
        return [(_name(name, place), _resolved(member)) for place, (name, member) in pairs]

    def _values(self, node: RObject) -> pd.Series:
        """A vector, whatever its class and shape."""
        kind = node.info.type.name
        if kind == "STR":
            return pd.Series([self._text(_resolved(text)) for text in node.value], dtype=object)
        if kind in ("INT", "LGL"):
            values = pd.Series(
                np.ma.getdata(node.value), dtype="Int32" if kind == "INT" else "boolean"
            )
            return values.mask(np.ma.getmaskarray(node.value))
        if kind in ("REAL", "CPLX"):
            return pd.Series(quiet_nans(np.array(node.value)))
        if kind == "S4" and isinstance(node.value, bytes):  # A raw vector; see `r_parser`.
            return pd.Series(np.frombuffer(node.value, np.uint8), dtype="Int32")
        if kind == "VEC":
            cells = [self._cell(_resolved(member)) for member in node.value]
            return pd.Series(cells, dtype=object).infer_objects()
        return pd.Series([], dtype=object)

    def _cell(self, node: RObject) -> Any:
        """An entry of a list column: nothing, one value, or a list of them."""
        values = self._vector("", node).tolist()
        return values[0] if len(values) == 1 else values or None

    def _columns(self, name: str, node: RObject) -> Iterator[Column]:
        """Yield a column, or the columns of a nested matrix or data frame under R's names."""
        if "data.frame" in self._classes(node):
            for part, member in self._members(node):
                yield from self._columns(f"{name}.{part}", member)
            return
        values, shape = self._vector(name, node), self._attribute(node, "dim")
        width = int(np.prod(shape[1:]))
        if width == 1:
            yield name, values, self._labels(node)
            return
        names = self._node(node, "dimnames")
        parts = self._values(names.value[1]).tolist() if names and len(shape) == 2 else []
        for place, part in enumerate(parts or [None] * width):
            rows = values[place * shape[0] : (place + 1) * shape[0]].reset_index(drop=True)
            yield f"{name}.{_name(part, place + 1)}", rows, {}

    def _vector(self, name: str, node: RObject) -> pd.Series:
        classes = self._classes(node)
        if "POSIXlt" in classes:
            return self._broken_down(name, node)
        values = self._values(node)
        if "factor" in classes:
            # addNA() makes NA a level, which is missing all the same.
            recode, levels = pd.factorize(pd.Series(self._attribute(node, "levels")))
            codes = np.append(-1, recode)[values.fillna(0).to_numpy(int)]
            return pd.Series(pd.Categorical.from_codes(codes, levels, "ordered" in classes))
        if "integer64" in classes:
            bits = np.array(node.value, np.float64).view(np.int64)
            absent = bits == _INTEGER64_NA
            return pd.Series(pd.arrays.IntegerArray(bits, absent) if absent.any() else bits)
        if "Date" in classes:
            return self._since_1970(name, 86_400 * values.to_numpy(float, na_value=np.nan))
        if "POSIXct" in classes:
            return self._zoned(
                name, node, self._since_1970(name, values.to_numpy(float, na_value=np.nan))
            )
        if "Period" in classes:  # Lubridate keeps all but the seconds in attributes.
            self._note(f"Column {show(name)} holds lengths of time, given as numbers of secs.")
            parts = (np.multiply(self._attribute(node, p), s) for p, s in _PERIOD_SECONDS.items())
            return values + sum(parts)
        if "difftime" in classes and (unit := self._attribute(node, "units")) != ["days"]:
            self._note(f"Column {show(name)} holds lengths of time, given as numbers of {unit[0]}.")
        return self._without_declared_missing(node, values)

    def _without_declared_missing(self, node: RObject, values: pd.Series) -> pd.Series:
        """Make SPSS's user-defined missing values, which haven keeps in attributes, missing."""
        if codes := self._attribute(node, "na_values"):
            values = values.mask(values.isin(codes))
        if bounds := self._attribute(node, "na_range"):
            values = values.mask(values.between(*bounds).fillna(False))
        return values

    def _labels(self, node: RObject) -> dict:
        found = self._node(node, "labels")
        if found is None or "factor" in self._classes(node):
            return {}
        codes = self._without_declared_missing(node, self._values(found))
        pairs = zip(codes.tolist(), self._attribute(found, "names"), strict=False)
        return {code: label for code, label in pairs if not pd.isna(code)}

    def _since_1970(self, name: str, seconds: np.ndarray) -> pd.Series:
        if np.isinf(seconds).any():
            self._note(f"Column {show(name)} has infinite dates, which were taken as missing.")
        known = np.isfinite(seconds)
        ticks = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64)
        return pd.Series(ticks.astype("datetime64[us]")).where(known)

    def _zoned(self, name: str, node: RObject, utc: pd.Series) -> pd.Series:
        zone = [*self._attribute(node, "tzone"), ""][0]
        if zone in ("UTC", "GMT"):
            return utc
        if zone:
            try:
                return utc.dt.tz_localize("UTC").dt.tz_convert(zone)
            except (KeyError, ValueError):
                pass
        self._note(
            f"Column {show(name)} names no known time zone, so its times are given in UTC, and "
            "may fall on another day than R showed. Convert them if the day matters."
        )
        return utc

    def _broken_down(self, name: str, node: RObject) -> pd.Series:
        """Convert POSIXlt, which holds local time as one vector for each of its parts."""
        sec, minute, hour, day, month, year, _, _, summer = np.broadcast_arrays(
            *(self._values(part).to_numpy(float, na_value=np.nan) for part in node.value[:9])
        )
        months = np.nan_to_num(12 * (year - 70) + month).astype(np.int64).astype("datetime64[M]")
        days = months.astype("datetime64[D]").astype(float) + day - 1
        clock = self._since_1970(name, 86_400 * days + 3600 * hour + 60 * minute + sec)
        zone = [*self._attribute(node, "tzone"), ""][0]
        if zone in ("", "UTC", "GMT"):
            return clock
        try:
            return clock.dt.tz_localize(zone, ambiguous=summer > 0, nonexistent="shift_forward")
        except (KeyError, ValueError):
            self._note(f"Column {show(name)} has the unknown time zone {show(zone)}, left out.")
            return clock


def _name(name: object, place: int) -> str:
    return name if isinstance(name, str) and name else str(place)
