"""Compile loops of small array operations into single CPU kernels.

By default XLA schedules each operation of a loop body by itself, which costs more than the work
when arrays are small. It compiles loops whole only below a size that is a process-wide flag.
`fused` marks a function as XLA marks those loops. That needs compiler options which only an
outermost jit can set, so it takes effect under this module's `jit` and nowhere else.
"""

from __future__ import annotations

import functools
import importlib
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import partial_eval

Function = TypeVar("Function", bound=Callable[..., Any])

# The mark is internal to XLA, so it is used only with releases that it was tested on.
_FIRST_UNTESTED_JAX = (0, 13)
# Library calls cannot stand inside a kernel, and XLA would turn sums and products into them.
_NEEDED_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
# XLA stops at 256 bits even where the processor has wider vectors.
_NEEDED_OPTIONS["xla_cpu_prefer_vector_width"] = 512
# Halves the time to compile, in the releases that have it. Long formulas then vectorise only
# inside a fused kernel.
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}

# "off", "on" under `jit`, or "inside" a function that is already one kernel.
_fusing = jax.make_user_context("off")


def available() -> bool:
    return os.environ.get("JAXCLUST_FUSE") != "0" and jax.__version_info__[:2] < _FIRST_UNTESTED_JAX


@functools.cache
def _compiler_options() -> dict[str, Any]:
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: None).lower().compile(dict(_QUICK_OPTIONS))
    except jax.errors.JaxRuntimeError:
        return _NEEDED_OPTIONS
    return _NEEDED_OPTIONS | _QUICK_OPTIONS


def jit(function: Function, **options: Any) -> Function:
    """`jax.jit` for an outermost function, which compiles jaxclust's loops whole on a CPU.

    The result is the same, up to rounding. `JAXCLUST_FUSE=0` makes this plain `jax.jit`.

    Parameters
    ----------
    function
        The function to compile.
    **options
        Options of `jax.jit`, such as `static_argnames`.
    """
    return jit_for(jax.default_backend(), function, **options)


def jit_for(platform: str, function: Function, **options: Any) -> Function:
    """Apply `jit` for arguments on this platform, which need not be JAX's default."""
    if platform != "cpu" or not available():
        return cast(Function, jax.jit(function, **options))

    @functools.wraps(function)
    def fusing(*arguments: Any, **keywords: Any) -> Any:
        with _fusing("on"):
            return function(*arguments, **keywords)

    return cast(Function, jax.jit(fusing, compiler_options=_compiler_options(), **options))


def is_fusing() -> bool:
    """Return whether the caller is being traced under this module's `jit`, on a CPU."""
    return _fusing.value != "off"


def is_inside_kernel() -> bool:
    """Return whether the caller is being traced as part of a `fused` function."""
    return _fusing.value == "inside"


def computed_once(value: jax.Array) -> jax.Array:
    """Keep XLA from computing `value` again for each of its uses.

    XLA repeats cheap work but never a division, so this divides by a 1 that XLA cannot see.
    """
    return value / lax.optimization_barrier(jnp.ones_like(value)) if is_fusing() else value


def fused(function: Function) -> Function:
    """Mark a function to become one kernel under `jit`.

    Positional arguments are pytrees of arrays. The body must hold no scatter, sort, FFT, matrix
    product or LAPACK call. Under vmap, an update at a data-dependent index is a scatter: write it
    with `where`.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **settings: Any) -> Any:
        body = functools.partial(function, **settings)
        if _fusing.value != "on":
            return body(*arguments)
        with _fusing("inside"):
            traced, shapes = jax.make_jaxpr(body, return_shape=True)(*arguments)

        outputs = _as_kernel(traced.jaxpr, [*traced.consts, *jax.tree.leaves(arguments)])
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return cast(Function, call)


def _as_kernel(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """Evaluate `jaxpr` in a marked call, avoiding two things that XLA's emitter cannot handle.

    It aborts on a parameter that is unused, or has been replaced by a constant. And it shares a
    kernel with one large result among threads, which then fails to link. So the kernel has a spare
    result that reads every parameter, and barriers hide from XLA that none of this is needed.
    """
    given = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), inputs, strict=True))
    made = [id(name) not in given for name in jaxpr.outvars]
    core, used_constants, used_arguments = partial_eval.dce_jaxpr_consts(jaxpr, made)
    used, count = [*used_constants, *used_arguments], sum(used_constants)
    inputs = [value for value, needed in zip(inputs, used, strict=True) if needed]
    passed = {place: value for place, value in enumerate(inputs) if np.size(value)}

    def kernel(passed: dict[int, Any]) -> Any:
        spare = jnp.float32(0)
        for value in passed.values():
            is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            spare += (
                (jax.random.key_data(value) if is_key else value).ravel()[0].astype(jnp.float32)
            )
        arguments = [
            passed[place] if place in passed else jnp.zeros(value.shape, value.dtype)
            for place, value in enumerate(inputs)
        ]
        return jax.core.eval_jaxpr(core, arguments[:count], *arguments[count:]), spare

    # Imported here, since the releases of JAX that are not fused for may lack these modules.
    home: Any = importlib.import_module("jax.experimental.xla_metadata")
    if not hasattr(home, "xla_metadata_call"):
        home = importlib.import_module("jax.experimental.scheduling_groups")
    marked = home.xla_metadata_call(kernel, xla_cpu_small_call="true", inlineable="false")
    results = iter(lax.optimization_barrier(marked(lax.optimization_barrier(passed)))[0])
    return [
        next(results) if new else given[id(name)]
        for name, new in zip(jaxpr.outvars, made, strict=True)
    ]
