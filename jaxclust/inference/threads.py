"""Running chains side by side, inside a program that may have threads and processes of its own."""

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
    """The number of cores that this process may run on."""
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
    """The threads of BLAS would spin on the cores that other chains need.

    The limit holds for the whole process, so the last of overlapping fits gives the threads back.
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
    """A fork copies none of JAX's threads, so a fit would wait for them for ever."""
    if _forked_from_jax:
        raise RuntimeError(
            "This process was forked after JAX had started, and a fit would hang in it. Start "
            'workers with multiprocessing.get_context("spawn"), or fit all the models in one '
            "process with jc.sample_many, which uses every core."
        )
