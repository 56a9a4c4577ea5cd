"""Compile loops of small array operations into single CPU kernels.

By default XLA schedules each operation of a loop body by itself, which costs more than the work
when arrays are small. It compiles loops whole only below a size that is a process-wide flag.
`fused` marks a function as XLA marks those loops. That needs compiler options which only an
outermost jit can set, so it takes effect under this module's `jit` and nowhere else.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.experimental import scheduling_groups, xla_metadata

Function = TypeVar("Function", bound=Callable[..., Any])

# The mark is internal to XLA, so it is used only with releases that it was tested on.
_FIRST_UNTESTED_JAX = (0, 13)
# Library calls cannot stand inside a kernel, and XLA would turn sums and products into them.
_NEEDED_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Halves the time to compile, in the releases that have it.
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}

# "off", "on" under `jit`, or "inside" a function that is already one kernel.
_fusing = jax.make_user_context("off")


def _available() -> bool:
    return (
        os.environ.get("JAXCLUST_FUSE") != "0"
        and jax.default_backend() == "cpu"
        and jax.__version_info__[:2] < _FIRST_UNTESTED_JAX
    )


@functools.cache
def _compiler_options() -> dict[str, Any]:
    try:
        jax.jit(lambda: None).lower().compile(dict(_QUICK_OPTIONS))
    except jax.errors.JaxRuntimeError:
        return _NEEDED_OPTIONS
    return _NEEDED_OPTIONS | _QUICK_OPTIONS


def jit(function: Function, **options: Any) -> Function:
    """`jax.jit` for an outermost function, which compiles jaxclust's loops whole on a CPU.

    The result is the same, up to rounding. `JAXCLUST_FUSE=0` makes this plain `jax.jit`.
    """
    if not _available():
        return cast(Function, jax.jit(function, **options))

    @functools.wraps(function)
    def fusing(*arguments: Any, **keywords: Any) -> Any:
        with _fusing("on"):
            return function(*arguments, **keywords)

    return cast(Function, jax.jit(fusing, compiler_options=_compiler_options(), **options))


def is_fusing() -> bool:
    """Whether the caller is being traced under this module's `jit`, on a CPU."""
    return _fusing.value != "off"


def fused(function: Function) -> Function:
    """Mark a function to become one kernel under `jit`.

    Positional arguments are pytrees of arrays. The body must hold no scatter, sort, FFT or LAPACK
    call. Under vmap, an update at a data-dependent index is a scatter: write it with `where`.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **settings: Any) -> Any:
        body = functools.partial(function, **settings)
        if _fusing.value != "on":
            return body(*arguments)
        with _fusing("inside"):
            traced, shapes = jax.make_jaxpr(body, return_shape=True)(*arguments)

        def kernel(constants: list[Any], inputs: list[Any]) -> Any:
            # XLA aborts on a parameter that the kernel does not use, so all are handed back.
            return jax.core.eval_jaxpr(traced.jaxpr, constants, *inputs), constants, inputs

        home: Any = (
            xla_metadata if hasattr(xla_metadata, "xla_metadata_call") else scheduling_groups
        )
        marked = home.xla_metadata_call(kernel, xla_cpu_small_call="true", inlineable="false")
        outputs, *_ = marked(traced.consts, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return cast(Function, call)
