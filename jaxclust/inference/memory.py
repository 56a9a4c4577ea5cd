"""How much memory a run needs, and how much there is."""

from __future__ import annotations

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import psutil

from jaxclust.errors import InputError
from jaxclust.inference.plan import Plan

# Summaries hold a relabelled copy of the draws, and need some room to work in.
_SHARE_FOR_DRAWS = 0.4
# A sweep's intermediate arrays, as a multiple of the size of its data and state. The largest are
# BAREB's dense matrices, of which each is about 25 times that size.
_WORKING_FACTOR = 128


def size_of(tree: Any) -> int:
    """The bytes of a pytree of arrays, or of their shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def host_memory() -> int:
    """The machine's memory, or its container's limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def room_for_draws() -> int:
    return int(_SHARE_FOR_DRAWS * host_memory())


def require_room(bytes_per_draw: int, n_chains: int, plan: Plan) -> None:
    """Refuse a run whose draws would not fit, and say what would."""
    room, needed = room_for_draws(), bytes_per_draw * n_chains * plan.draws
    if needed <= room:
        return
    remedy = "Run fewer chains."
    if fitting := room // (bytes_per_draw * n_chains):
        thin = math.ceil(plan.draws * plan.thin / fitting)
        remedy = f"thin={thin} with draws={plan.draws * plan.thin // thin} runs as long and fits."
    raise InputError(
        f"{n_chains} chains of {plan.draws:,} draws would take {needed / 1e9:,.3g} GB, and this "
        f"machine has room for {room / 1e9:,.3g} GB of draws. {remedy}"
    )


def widest_batch(device: Any, bytes_per_chain: int, buffer_bytes: int = 0) -> int:
    """How many chains one device can run together, given one's data and state, and its draws."""
    statistics = device.memory_stats() or {}
    free = (statistics.get("bytes_limit") or host_memory() // 4) - statistics.get("bytes_in_use", 0)
    # The buffers of the last chunk are still held while the next one is filled.
    return max(1, free // (_WORKING_FACTOR * bytes_per_chain + 2 * buffer_bytes))
