"""The draws of a run, in the host's memory."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxclust.models.protocol import Model


class Store:
    """Arrays shaped (chain, draw, ...), which are allocated when they are first written.

    Cluster variables hold only the components that `Model.slots_to_keep` asked for, and widen when
    needed. A run that may stop long before `n_draws` is `open_ended`: its arrays grow as they fill.
    Entries that are never written hold `blank`.
    """

    def __init__(
        self, n_chains: int, n_draws: int, *, open_ended: bool = False, blank: float = 0.0
    ) -> None:
        self._blank = blank
        self.shape, self._most = (n_chains, 0 if open_ended else n_draws), n_draws
        self.arrays: dict[str, np.ndarray] = {}

    def write(self, chain: int, first: int, rows: Mapping[str, np.ndarray]) -> None:
        for name, values in rows.items():
            if (needed := first + len(values)) > self.shape[1]:
                self.shape = self.shape[0], min(needed + needed // 2, self._most)
            old = self.arrays.get(name)
            shape = self.shape + max(values.shape[1:], () if old is None else old.shape[2:])
            if old is None or old.shape != shape:
                # Filled before it is stored, so that Ctrl-C cannot lose the draws.
                new = np.zeros(shape, values.dtype)
                if self._blank != 0:
                    new.fill(self._blank)
                if old is not None:
                    new[tuple(map(slice, old.shape))] = old
                self.arrays[name] = new
            place: Any = (chain, slice(first, first + len(values)), *map(slice, values.shape[1:]))
            self.arrays[name][place] = values

    def read(self, n_draws: int) -> dict[str, np.ndarray]:
        return {name: values[:, :n_draws] for name, values in self.arrays.items()}


def trim(model: Model, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Drop the padded items, and the components that the model does not keep, from the draws."""
    leading = [slice(None)] * (draws["labels"].ndim - 1)

    def cut(draws: Mapping[str, np.ndarray], names: tuple[str, ...], size: int) -> dict[str, Any]:
        kept = (*leading, slice(size))
        return {name: values[kept] if name in names else values for name, values in draws.items()}

    draws = cut(draws, model.item_variables, len(model.ids))
    return cut(draws, model.cluster_variables, model.slots_to_keep(draws["labels"]))
