"""One algorithm for a CPU and another for an accelerator.

A CPU wants little arithmetic, and loops that stay in its cache. An accelerator waits some
microseconds for each step of a loop, and wants few wide ones. Both alternatives compute the same
function, or are moves that leave the same distribution unchanged.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import ParamSpec, TypeVar

import jax
from jax import lax

from jaxclust.numerics.fusion import is_fusing

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_MOST_ROUNDS = 3

# "cpu" or "accelerator" once the choice is made, so that nested choices trace one side alone.
_chosen = jax.make_user_context("open")


def as_accelerator() -> AbstractContextManager[None]:
    """Trace the accelerator's algorithms whatever the platform, so that a CPU can test them."""
    return _chosen("accelerator")


def by_platform(on_cpu: Callable[[], Result], elsewhere: Callable[[], Result]) -> Result:
    """Call `on_cpu` if the program is compiled for a CPU, and `elsewhere` if it is not."""
    if _chosen.value == "accelerator":
        return elsewhere()
    if _chosen.value == "cpu" or is_fusing():
        return on_cpu()

    def side(name: str, function: Callable[[], Result]) -> Result:
        with _chosen(name):
            return function()

    return lax.platform_dependent(
        cpu=lambda: side("cpu", on_cpu), default=lambda: side("accelerator", elsewhere)
    )


def on_accelerator(
    alternative: Callable[..., object],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Decorate a CPU's algorithm with the one that takes its place elsewhere."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            sides = (functools.partial(f, *arguments, **keywords) for f in (function, alternative))
            return by_platform(*sides)  # type: ignore[return-value]

        return call

    return decorate


def in_rounds(run: Callable[[int], Result], rounds: int) -> Result:
    """Call `run(rounds)` on a CPU, and with at most three rounds on an accelerator.

    Repeating a small move spreads the cost of its set-up on a CPU. On an accelerator the set-up is
    cheap, and each further round adds latency.
    """
    if rounds <= _MOST_ROUNDS:
        return run(rounds)
    return by_platform(lambda: run(rounds), lambda: run(_MOST_ROUNDS))
