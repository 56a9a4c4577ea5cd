"""The runner of a sweep's blocks."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxclust.models.blocks import Moved, Phase, Sweep


def count_once(phase):
    run = Sweep(jax.random.key(0), None, jnp.zeros(()), ("count",), {}, phase)
    run.every_other(lambda run: run("count", lambda _, __, n: Moved(n + 1, jnp.float32(0.5))))
    return run.finish()


def test_every_other_runs_in_half_of_the_sweeps_at_any_thinning():
    ran, info = jax.vmap(lambda sweep: count_once(Phase(sweep, 0)))(jnp.arange(4096))
    np.testing.assert_array_equal(np.isnan(info.acceptance["count"]), ran == 0)
    assert all(0.3 < ran[::thin].mean() < 0.7 for thin in (1, 2, 4, 7, 10))


def test_a_sweep_without_a_phase_runs_every_block():
    assert count_once(None)[0] == 1


def test_repeat_stops_at_enough_rounds_and_averages_their_rates():
    def count(enough):
        run = Sweep(jax.random.key(0), None, jnp.zeros(()), ("count",), {}, None)
        run.repeat(5, lambda run: run("count", lambda _, __, n: Moved(n + 1, n)), enough=enough)
        return run.finish()

    ran, info = jax.vmap(count)(jnp.array([1, 3, 9]))
    np.testing.assert_array_equal(ran, [1, 3, 5])
    np.testing.assert_allclose(info.acceptance["count"], [0, 1, 2], rtol=1e-6)
    assert count(None)[0] == 5
