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
