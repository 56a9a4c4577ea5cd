"""Run a block with chosen values in place of its random draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxclust.models.bareb.sampler import conditionals, random_effects
from jaxclust.models.bareb.sampler.noise import paper, robust
from jaxclust.numerics import random
from tests.geweke import quick_jit


def outcomes(case, block, values, replace):
    """What `block` gives for each value, and what `replace(patch, value, seen)` saw of it."""

    @quick_jit
    def run(model, state, value):
        seen = {}
        with pytest.MonkeyPatch.context() as patch:
            replace(patch, value, seen)
            return block(jax.random.key(0), model, state), seen

    return [jax.tree.map(np.asarray, run(case.model, case.state, value)) for value in values]


def fixed(name):
    """Make the sampler `name` return the chosen value, and note its parameters."""

    def replace(patch, value, seen):
        def draw(_, *parameters):
            seen["parameters"] = parameters
            return value

        patch.setattr(random, name, draw)

    return replace


def fixed_noise(patch, noise, _):
    patch.setattr(random, "normal", lambda _, shape: noise.reshape(shape))


def fixed_walk(patch, step, _):
    """Always take the step, and report its log density ratio as the acceptance."""

    def walk(_, start, log_density, tuning, **__):
        values = jax.lax.map(log_density, jnp.stack([start, start + step]))
        return start + step, tuning, values[1] - values[0]

    for module in (conditionals, random_effects, paper, robust):
        patch.setattr(module, "adaptive_step", walk)


def assert_constant(differences):
    assert np.isfinite(differences).all()
    assert_allclose(differences, differences[0], rtol=0, atol=1e-6)
