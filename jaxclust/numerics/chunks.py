"""Processing a large array in chunks or on a subsample, to bound memory and time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np


def chunks(length: int, width: int, *, budget: int = 500_000) -> Iterator[slice]:
    """Slices that cover `length` rows of `width` numbers, about `budget` numbers at a time."""
    step = max(budget // max(width, 1), 1)
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def evenly_spaced(length: int, count: int) -> np.ndarray:
    """At most `count` distinct positions, spread evenly over `length`."""
    count = min(count, length)
    return (2 * np.arange(count) + 1) * length // max(2 * count, 1)
