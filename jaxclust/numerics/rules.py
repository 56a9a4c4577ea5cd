"""The JAX settings that the kernels are written for, held only while they run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax

from jaxclust.numerics.fusion import is_fusing

Function = TypeVar("Function", bound=Callable[..., object])


@contextmanager
def own_rules() -> Iterator[None]:
    """Apply JAX's default promotion, key and transfer rules, and full-precision matrix products.

    This context manager also works as a decorator, and affects only the current thread. A caller's
    stricter settings are restored afterwards.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.legacy_prng_key("allow"),
        jax.transfer_guard("allow"),
        # An accelerator would otherwise round the factors of a float32 product to 10 bits.
        # A CPU never does, and from JAX 0.12 the request makes its matrix-vector products scalar.
        jax.default_matmul_precision(None if is_fusing() else "highest"),
    ):
        yield


def under_own_rules(function: Function) -> Function:
    """Decorate a function with `own_rules`, and keep its type."""
    return own_rules()(function)


@contextmanager
def own_program(*, x64: bool = True) -> Iterator[None]:
    """Apply `own_rules`, and also fix the floating-point precision and the random generator."""
    with own_rules(), jax.enable_x64(x64), jax.default_prng_impl("threefry2x32"):
        yield
