"""Safeguards for running chains in threads, inside a program that has its own threads or forks."""

from __future__ import annotations

import functools
import importlib
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_runs = 0
_limit: Any = None
_forked_from_jax = False


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _libraries() -> ThreadpoolController:
    # JAX takes its LAPACK from SciPy, which must be loaded to be found.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, since its idle threads would spin on the other chains' cores.

    The limit applies to the whole process, so it is lifted when the last concurrent fit ends.
    """
    global _runs, _limit
    with _lock:
        if not _runs:
            _limit = _libraries().limit(limits=1, user_api="blas")
        _runs += 1
    try:
        yield
    finally:
        with _lock:
            _runs -= 1
            if not _runs:
                _limit.restore_original_limits()


def _note_fork() -> None:
    global _forked_from_jax
    # JAX has no public way to ask whether it has started, without starting it.
    bridge = importlib.import_module("jax._src.xla_bridge")
    _forked_from_jax = bool(getattr(bridge, "_backends", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_fork() -> None:
    """Raise in a process that was forked after JAX started, where a fit would deadlock."""
    if _forked_from_jax:
        raise RuntimeError(
            "This process was forked after JAX had started, and a fit would hang in it. Start "
            'workers with multiprocessing.get_context("spawn"), or fit all the models in one '
            "process with jc.sample_many, which uses every core."
        )
