"""The draws of a run, in the host's memory."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxclust.models.protocol import Model


class Store:
    """Arrays shaped (chain, draw, ...), made when they are first written.

    Cluster variables hold only the slots that some model asked to keep, and widen when needed.
    """

    def __init__(self, n_chains: int, n_draws: int) -> None:
        self.shape = n_chains, n_draws
        self.arrays: dict[str, np.ndarray] = {}

    def write(self, chain: int, first: int, rows: Mapping[str, np.ndarray]) -> None:
        for name, values in rows.items():
            old = self.arrays.get(name)
            if old is None or old.shape[2:] < values.shape[1:]:
                self.arrays[name] = np.zeros(self.shape + values.shape[1:], values.dtype)
                if old is not None:
                    self.arrays[name][:, :, : old.shape[2]] = old
            place: Any = (chain, slice(first, first + len(values)), *map(slice, values.shape[1:]))
            self.arrays[name][place] = values

    def read(self, n_draws: int) -> dict[str, np.ndarray]:
        return {name: values[:, :n_draws] for name, values in self.arrays.items()}


def trim(model: Model, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The draws without the slots that the model does not keep."""
    labels = draws["labels"]
    kept = (*[slice(None)] * (labels.ndim - 1), slice(model.slots_to_keep(labels)))
    return {
        name: values[kept] if name in model.cluster_variables else values
        for name, values in draws.items()
    }
