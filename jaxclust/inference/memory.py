"""How much memory a run needs, and how much there is."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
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
    """Return the size in bytes of a pytree of arrays, or of their shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def host_memory() -> int:
    """Return the machine's memory in bytes, or a container's or `ulimit`'s limit if it is lower."""
    return min(psutil.virtual_memory().total, *_group_limits(), *_process_limits(), sys.maxsize)


def _group_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the memory limits of this process's control groups and of their ancestors."""
    groups = [PurePosixPath("/")]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups += [PurePosixPath(group), *PurePosixPath(group).parents]
    for own in groups:
        for name in (f".{own}/memory.max", f"memory{own}/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / name).read_text())


def _process_limits() -> Iterator[int]:
    """Yield the bytes that remain under the limits on the address space and the data segment."""
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - getattr(used, field, 0), 0)


def room_for_draws() -> int:
    """Return the bytes that a run's stored draws may take."""
    return int(_SHARE_FOR_DRAWS * host_memory())


def require_room(bytes_per_draw: int, n_chains: int, plan: Plan) -> None:
    """Refuse a run whose draws would not fit in memory, and suggest a thinning that would."""
    room, needed = room_for_draws(), bytes_per_draw * n_chains * plan.draws
    if needed <= room:
        return
    remedy = "Run fewer chains."
    if fitting := room // (bytes_per_draw * n_chains):
        thin = math.ceil(plan.draws * plan.thin / fitting)
        remedy = f"thin={thin} with draws={plan.draws * plan.thin // thin} runs as long and fits."
    raise InputError(
        f"{n_chains} chains of {plan.draws:,} draws would take {needed / 1e9:,.3g} GB, and this "
        f"process has room for {room / 1e9:,.3g} GB of draws. {remedy}"
    )


def widest_batch(device: Any, bytes_per_chain: int, buffer_bytes: int = 0) -> int:
    """Return how many chains one device has the memory to run under vmap.

    `bytes_per_chain` is the size of one chain's data and state, and `buffer_bytes` that of its
    draws in one chunk of sweeps.
    """
    statistics = device.memory_stats() or {}
    free = (statistics.get("bytes_limit") or host_memory() // 4) - statistics.get("bytes_in_use", 0)
    # The buffers of the last chunk are still held while the next one is filled.
    return max(1, free // (_WORKING_FACTOR * bytes_per_chain + 2 * buffer_bytes))
