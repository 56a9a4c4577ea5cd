"""The JAX settings that the kernels are written for, held only while they run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax

Function = TypeVar("Function", bound=Callable[..., object])


@contextmanager
def own_rules() -> Iterator[None]:
    """JAX's default promotion, key and transfer rules, and exact products. Also a decorator.

    They hold for this thread. Larger programs make the rules stricter to catch their own slips,
    and get them back afterwards.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.legacy_prng_key("allow"),
        jax.transfer_guard("allow"),
        # An accelerator would otherwise round the factors of a float32 product to 10 bits.
        jax.default_matmul_precision("highest"),
    ):
        yield


def under_own_rules(function: Function) -> Function:
    return own_rules()(function)


@contextmanager
def own_program(*, x64: bool = True) -> Iterator[None]:
    """`own_rules`, for a call that also chooses its precision and makes its own keys."""
    with own_rules(), jax.enable_x64(x64), jax.default_prng_impl("threefry2x32"):
        yield
