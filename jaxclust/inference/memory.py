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
    """The bytes of a pytree of arrays, or of their shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def host_memory() -> int:
    """The machine's memory, or what a container, a batch job or `ulimit` leaves if that is less."""
    return min(psutil.virtual_memory().total, *_group_limits(), *_process_limits(), sys.maxsize)


def _group_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits of this process's control groups, and of the groups that hold them."""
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
    """What is left under the limits on the address space and on the data segment."""
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - getattr(used, field, 0), 0)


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
        f"process has room for {room / 1e9:,.3g} GB of draws. {remedy}"
    )


def widest_batch(device: Any, bytes_per_chain: int, buffer_bytes: int = 0) -> int:
    """How many chains one device can run together, given one's data and state, and its draws."""
    statistics = device.memory_stats() or {}
    free = (statistics.get("bytes_limit") or host_memory() // 4) - statistics.get("bytes_in_use", 0)
    # The buffers of the last chunk are still held while the next one is filled.
    return max(1, free // (_WORKING_FACTOR * bytes_per_chain + 2 * buffer_bytes))
