"""The few sizes to which data are padded, so that many data sets share a compiled program."""

from __future__ import annotations

_SMALLEST = 32


def padded_size(count: int) -> int:
    """The smallest of 32, 40, 48, 56, 64, 80, 96, … that is at least `count`.

    There are four sizes to each doubling, so padding adds under a quarter, and 9% on average.
    """
    step = 1 << max((count - 1).bit_length() - 3, 0)
    return max(-(-count // step) * step, _SMALLEST)
