"""Saving, loading and subsetting of a model's checked input, from a table of its fields."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from jaxclust.data.encoding import Encoder
from jaxclust.data.labels import index_from_json, index_to_json, label_from_json, label_to_json
from jaxclust.data.subjects import reasons_by_id

Saved: TypeAlias = tuple[dict[str, np.ndarray], dict[str, Any]]
"""Numeric arrays, and everything else as a dictionary that JSON can hold."""


class Format(NamedTuple):
    """How one field is saved.

    Attributes
    ----------
    write, read
        `write(key, value)` returns the arrays and JSON entries, and `read(key, arrays, entries)`
        returns the value.
    key
        The name in the file, if it is not the name of the field.
    is_optional
        Whether None, False or an empty value is left out. Loading then uses the field's default.
    """

    write: Callable[[str, Any], Saved]
    read: Callable[[str, Mapping[str, np.ndarray], Mapping[str, Any]], Any]
    key: str | None = None
    is_optional: bool = False

    def under(self, key: str) -> Self:
        return self._replace(key=key)

    def optional(self) -> Self:
        return self._replace(is_optional=True)


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """A frozen dataclass of checked input, which gets `to_saved`, `from_saved` and `take`."""

    saved_fields: ClassVar[Mapping[str, Format]]
    """The format of each saved field. Checkpoints hash the result, so it must never change."""

    item_fields: ClassVar[tuple[str, ...]]
    """The fields with one row for each item: arrays, indexes, or parts with their own `take`."""

    def take(self, positions: np.ndarray) -> Self:
        """Return the items at `positions`, with the encodings of the whole data set."""
        return replace(self, **{n: _take(getattr(self, n), positions) for n in self.item_fields})

    def to_saved(self) -> Saved:
        """Return the numeric arrays, and the other fields as a dictionary that JSON can hold."""
        arrays, entries = {}, {}
        for name, form in self.saved_fields.items():
            value = getattr(self, name)
            if form.is_optional and not (value.size if isinstance(value, np.ndarray) else value):
                continue
            own_arrays, own_entries = form.write(form.key or name, value)
            arrays.update(own_arrays)
            entries.update(own_entries)
        return arrays, entries

    @classmethod
    def from_saved(cls, arrays: Mapping[str, np.ndarray], saved: Mapping[str, Any]) -> Self:
        """Invert `to_saved`. Unknown keys are ignored."""
        fields = {}
        for name, form in cls.saved_fields.items():
            key = form.key or name
            if not form.is_optional or key in arrays or key in saved:
                fields[name] = form.read(key, arrays, saved)
        return cls(**fields)


def _take(value: Any, positions: np.ndarray) -> Any:
    if isinstance(value, np.ndarray | pd.Index):
        return value[positions]
    return None if value is None else value.take(positions)


def array(dtype: DTypeLike | None = None, *, stored_as: DTypeLike | None = None) -> Format:
    """Return the format of an array that is loaded as `dtype`, and saved as `stored_as`."""
    return Format(
        lambda key, values: ({key: np.asarray(values, stored_as)}, {}),
        lambda key, arrays, _: np.array(arrays[key], dtype),
    )


def entry(to_json: Callable[[Any], Any], from_json: Callable[[Any], Any]) -> Format:
    """Return the format of one JSON entry, given the two conversions."""
    return Format(
        lambda key, value: ({}, {key: to_json(value)}),
        lambda key, _, entries: from_json(entries[key]),
    )


def part(dataset_type: type[Dataset]) -> Format:
    """Return the format of an optional nested `Dataset`, whose arrays join those of its owner."""

    def write(key: str, value: Dataset) -> Saved:
        arrays, entries = value.to_saved()
        return arrays, {key: entries}

    return Format(
        write, lambda key, arrays, entries: dataset_type.from_saved(arrays, entries[key])
    ).optional()


def labels_to_json(labels: tuple[Hashable, ...]) -> list[Any]:
    return list(map(label_to_json, labels))


def labels_from_json(saved: list[Any]) -> tuple[Any, ...]:
    return tuple(map(label_from_json, saved))


def roles_to_json(columns: Mapping[str, Hashable]) -> dict[str, Any]:
    return {role: label_to_json(column) for role, column in columns.items()}


def roles_from_json(saved: Mapping[str, Any]) -> dict[str, Any]:
    return {role: label_from_json(column) for role, column in saved.items()}


FLOATS = array(float)
FLAG = entry(bool, bool)
INDEX = entry(index_to_json, index_from_json)
LABEL = entry(label_to_json, label_from_json)
LABELS = entry(labels_to_json, labels_from_json)
ENCODER = entry(Encoder.to_json, Encoder.from_json)
UNSEEN_LEVELS = entry(
    lambda unseen: [labels_to_json((column, *levels)) for column, levels in unseen.items()],
    lambda rows: {row[0]: row[1:] for row in map(labels_from_json, rows)},
).optional()
DROPPED = Format(
    lambda key, dropped: ({}, {key: index_to_json(dropped.index), "reasons": dropped.tolist()}),
    lambda key, _, entries: reasons_by_id(entries["reasons"], index_from_json(entries[key])),
)
