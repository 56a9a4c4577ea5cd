"""Dividing the chains among the processes (hosts) of `jax.distributed`."""

from __future__ import annotations

from collections.abc import Mapping

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxclust.inference.run import Progress
from jaxclust.numerics.rules import own_program


def own_chains(n_chains: int) -> np.ndarray:
    """Return this host's chains. Hosts get equally many, so the last chain may be repeated."""
    share = -(-n_chains // jax.process_count())
    return np.minimum(jax.process_index() * share + np.arange(share), n_chains - 1)


def largest(value: int) -> int:
    """Return the maximum of `value` over the hosts, which must all call this in the same order."""
    if jax.process_count() == 1:
        return value
    return int(process_allgather(np.int32(value)).max())


def gather(progress: Progress, n_chains: int) -> Progress:
    """Return the progress of all chains, on every host."""
    if jax.process_count() == 1:
        return progress

    def joined(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: _join(arrays[name])[:n_chains] for name in sorted(arrays)}

    return Progress(progress.iteration, *map(joined, progress[1:]))  # type: ignore[arg-type]


def _join(values: np.ndarray) -> np.ndarray:
    if values.ndim > 2:
        # Hosts may have kept different numbers of components.
        missing = largest(values.shape[2]) - values.shape[2]
        values = np.pad(values, [(0, missing * (axis == 2)) for axis in range(values.ndim)])
    if not values.size:
        return np.concatenate([values] * jax.process_count())
    with own_program():
        return process_allgather(values, tiled=True)
