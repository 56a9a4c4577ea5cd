"""Models of a subset of another model's items, which keep its priors, options and encodings."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from jaxclust.errors import InputError
from jaxclust.models.configured import ConfiguredModel, StudyT
from jaxclust.models.protocol import DataT, OptionsT, PriorsT, StateT


class _Part(NamedTuple):
    """The `Source` of a subset, with the whole model and the subset's positions in it."""

    study: Any
    given: dict[str, Any]
    settings: Any
    whole: Any
    positions: np.ndarray


class DivisibleModel(ConfiguredModel[DataT, PriorsT, StateT, OptionsT, StudyT]):
    """A `ConfiguredModel` that implements `subset`.

    A subset may lack a level, so its encodings and default priors cannot be computed from its own
    items. It is therefore rebuilt, and saved, as the whole model and the positions.
    """

    @abstractmethod
    def take(self, positions: np.ndarray) -> tuple[DataT, StudyT]:
        """Return the `data` and the `study` of the items at `positions`, in the same encoding."""

    def subset(self, positions: np.ndarray) -> Self:
        positions, whole = checked_positions(positions, len(self.ids)), self
        if isinstance(self.source, _Part):
            positions, whole = self.source.positions[positions], self.source.whole
        data, study = whole.take(positions)
        source = _Part(study, self.source.given, self.source.settings, whole, positions)
        return self.assemble(data, self.priors, self.options, source)

    def replace(self, **changes: object) -> Self:
        if isinstance(self.source, _Part):
            return self.source.whole.replace(**changes).subset(self.source.positions)
        return super().replace(**changes)

    def to_saved(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        if not isinstance(self.source, _Part):
            return super().to_saved()
        arrays, settings = self.source.whole.to_saved()
        return arrays | {"subset_positions": self.source.positions}, settings

    @classmethod
    def from_saved(cls, arrays: Mapping[str, np.ndarray], settings: Mapping[str, Any]) -> Self:
        model = super().from_saved(arrays, settings)
        return model.subset(arrays["subset_positions"]) if "subset_positions" in arrays else model


def checked_positions(positions: np.ndarray, n_items: int) -> np.ndarray:
    """Check that the argument of `subset` holds distinct integers in range."""
    values = np.asarray(positions)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iu":
        raise InputError(
            "positions must be a vector of one or more integers. For a mask, pass "
            "numpy.flatnonzero(mask)."
        )
    if values.min() < 0 or values.max() >= n_items or len(np.unique(values)) < len(values):
        raise InputError(f"positions must be distinct, and from 0 to {n_items - 1}.")
    return values.astype(np.int64)
