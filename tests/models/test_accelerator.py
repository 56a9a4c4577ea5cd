"""What an accelerator would be asked to run. The programs are read, and never compiled."""

import functools

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from benchmarks import loops
from benchmarks.depth import DEFAULTS, VARIANTS
from jaxclust.numerics.platforms import as_accelerator, by_platform

CASES = DEFAULTS | VARIANTS


@functools.cache
def program(name, scale):
    # With the usual number of subjects, the choice is the compiler's own.
    if scale == 1:
        return loops.sweep_program(CASES[name](scale))
    with as_accelerator():
        return loops.sweep_program(CASES[name](scale))


def test_the_count_follows_nested_loops_and_the_side_for_cuda():
    def loop(length, body=jnp.sin):
        return lambda x: lax.scan(lambda x, _: (body(x), None), x, length=length)[0]

    def function(x):
        x = lax.while_loop(lambda x: x < 1, loop(2), x)
        return by_platform(lambda: loop(1000)(x), lambda: loop(5, loop(10))(x))

    assert loops.iterations(jax.make_jaxpr(function)(0.0).jaxpr).total() == 3 * 3 + 5 * 11


@pytest.mark.parametrize("name", CASES)
def test_a_sweep_is_shallow_at_any_size(name):
    usual, tenfold = (loops.iterations(program(name, scale)).total() for scale in (1, 10))
    assert usual <= (400 if "BAREB" in name else 100)
    assert tenfold <= 1.5 * usual


@pytest.mark.parametrize("name", CASES)
def test_floats_are_added_in_a_fixed_order_and_multiplied_in_full(name):
    steps = [
        step
        for step in loops.equations(program(name, 1))
        if step.outvars and jnp.issubdtype(step.outvars[0].aval.dtype, jnp.floating)
    ]
    assert not [step for step in steps if step.primitive.name == "scatter-add"]
    precisions = {s.params["precision"] for s in steps if s.primitive.name == "dot_general"}
    assert precisions == {(lax.Precision.HIGHEST,) * 2}
