"""The JAX settings that the kernels are written for, held only while they run."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def own_rules() -> Iterator[None]:
    """JAX's default promotion, key and transfer rules, for this thread. Also a decorator.

    Larger programs make these stricter to catch their own slips, and get them back afterwards.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.legacy_prng_key("allow"),
        jax.transfer_guard("allow"),
    ):
        yield


@contextmanager
def own_program(*, x64: bool = True) -> Iterator[None]:
    """`own_rules`, for a call that also chooses its precision and makes its own keys."""
    with own_rules(), jax.enable_x64(x64), jax.default_prng_impl("threefry2x32"):
        yield
