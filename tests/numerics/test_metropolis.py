"""Metropolis steps on a skewed, correlated target whose exact draws are known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from jaxclust.numerics import metropolis
from jaxclust.numerics.counter import quick_key
from tests import geweke

pytestmark = pytest.mark.usefixtures("x64")

BATCH, SHAPE, SLOPE = 500, 1.5, 0.8
MEAN = special.digamma(SHAPE) * np.array([1, SLOPE])
COVARIANCE = special.polygamma(1, SHAPE) * np.outer([1, SLOPE], [1, SLOPE]) + np.diag([0, 1])


def log_target(position):
    """The logarithm of a gamma variate, and a normal regression on it."""
    first, second = position
    return SHAPE * first - jnp.exp(first) - (second - SLOPE * first) ** 2 / 2


def exact_draws(count):
    rng = np.random.default_rng(geweke.SEED)
    first = np.log(rng.gamma(SHAPE, size=count))
    return np.column_stack([first, rng.normal(SLOPE * first)])


def statistics(positions):
    residual = positions[:, 1] - SLOPE * positions[:, 0]
    return {"position": positions, "residual": residual, "product": positions.prod(axis=1)}


def poor_tunings(count):
    """Off centre and wrongly tilted, so that the proposal's density matters."""
    tuning = metropolis.initial_tuning(np.array([0.7, -0.5]), 1.0)
    tuning = tuning._replace(covariance=np.array([[1.5, -0.6], [-0.6, 2.0]]))
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), tuning)


@functools.cache
def adaptive_program(jump):
    def step(key, position, tuning, adapting, bound):
        def log_density(position):
            return jnp.where(position[0] < bound, log_target(position), jnp.nan)

        *state, rate = metropolis.adaptive_step(
            quick_key(key), position, log_density, tuning, adapting=adapting, jump=jump
        )
        return state, rate

    return geweke.quick_jit(jax.vmap(step, (0, 0, 0, None, None)), 1)


def run(positions, tunings, sweeps, *, jump=True, adapting=False, bound=np.inf):
    def step(keys, state, *_):
        return adaptive_program(jump)(keys, *jax.tree.map(np.asarray, state), adapting, bound)

    return geweke.advance(step, [positions, tunings], sweeps=sweeps, batch=BATCH)


@pytest.mark.parametrize("jump", [False, True])
def test_adaptive_step_keeps_its_target(jump):
    start = exact_draws(40 * BATCH)
    (end, _), rates = run(start, poor_tunings(len(start)), 4, jump=jump)
    assert not geweke.drifts(statistics(start), statistics(end))
    assert not geweke.stuck(statistics(start), statistics(end), share=0.7 if jump else 0.4)
    assert 0.1 < rates.mean() < 0.5


def test_warm_up_learns_the_target_and_then_stops():
    (positions, learnt), _ = run(exact_draws(BATCH) + 3, poor_tunings(BATCH), 600, adapting=True)
    # Adaptation is only approximate, so these limits are far wider than the Monte Carlo error.
    assert_allclose(learnt.mean.mean(axis=0), MEAN, atol=0.1)
    assert_allclose(learnt.covariance.mean(axis=0), COVARIANCE, rtol=0.25)
    (_, kept), rates = run(positions, learnt, 5)
    assert 0.18 < rates.mean() < 0.42
    jax.tree.map(assert_array_equal, kept, learnt)


def test_a_nan_density_is_never_entered_and_does_not_hold_the_chain():
    inside = exact_draws(BATCH)
    inside[:, 0] = -abs(inside[:, 0])
    for start in (inside, np.full_like(inside, 0.1)):
        (end, _), rates = run(start, poor_tunings(BATCH), 40, bound=0.0)
        assert (end[:, 0] < 0).all()
        assert np.isfinite(rates).all()


@pytest.mark.parametrize("weighted", [True, False])
def test_independence_step_keeps_its_target_only_with_the_proposal_in_the_weight(weighted):
    def log_weight(position):
        return log_target(position) + weighted * jnp.sum((position - 0.5) ** 2) / (2 * 1.5**2)

    def step(key, position, proposal):
        return metropolis.independence_step(quick_key(key), position, proposal, log_weight)[0]

    start = exact_draws(40 * BATCH)
    proposals = np.random.default_rng(geweke.SEED + 1).normal(0.5, 1.5, start.shape)
    keys = jax.random.split(jax.random.key(geweke.SEED), len(start))
    end = np.asarray(geweke.quick_jit(jax.vmap(step))(keys, start, proposals))
    assert bool(geweke.drifts(statistics(start), statistics(end))) != weighted
    assert not geweke.stuck(statistics(start), statistics(end), share=0.2)


def test_acceptance_probability():
    log_ratios = np.array([-np.inf, np.log(0.25), 0.0, 900.0, np.inf, np.nan])
    assert_allclose(metropolis.acceptance_probability(log_ratios), [0, 0.25, 1, 1, 1, 0])
