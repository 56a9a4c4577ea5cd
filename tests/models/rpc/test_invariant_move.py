"""The move leaves the likelihood as it is, so it must keep the prior."""

import jax
import numpy as np
import pytest
from jax import lax
from scipy import special

from jaxclust.models.rpc.sampler import invariant_move
from jaxclust.models.rpc.sampler.state import State
from tests import geweke
from tests.models.rpc import reference
from tests.models.rpc.reference import SEVEN

pytestmark = pytest.mark.usefixtures("x64")


def before_and_after(priors):
    model = SEVEN.model(max_clusters=3, max_local_clusters=2, **priors)
    start, *_ = reference.draw_joint(np.random.default_rng(geweke.SEED), SEVEN, model, 6000)

    def move(key, state):
        def once(state, key):
            return invariant_move.update(key, model.as_jax(), state).state, None

        return lax.scan(once, state, jax.random.split(key, 8))[0]

    keys = jax.random.split(jax.random.key(geweke.SEED), 6000)
    return start, jax.tree.map(np.asarray, geweke.quick_jit(jax.vmap(move))(keys, start))


def statistics(state):
    heaviest = state.local.log_weights.argmax(axis=2)[:, :, None, None, None]
    local = np.take_along_axis(state.local.theta, heaviest, axis=-1)[..., 0]
    theta = np.take_along_axis(state.theta, state.labels[:, :1, None, None], axis=-1)[..., 0]
    return {
        "mean nu": special.expit(state.local.logit_nu).mean(axis=(1, 2)),
        "nu": special.expit(state.local.logit_nu),
        "squared theta": np.sum(theta**2, axis=2),
        "squared local theta": np.sum(local**2, axis=(1, 3)),
    }


@pytest.mark.parametrize("priors", [{}, reference.PRIORS], ids=["default", "other"])
def test_the_move_keeps_the_prior_and_every_answer_s_probability(priors):
    start, end = before_and_after(priors)
    assert not geweke.drifts(statistics(start), statistics(end))
    assert np.mean(np.abs(end.local.logit_nu - start.local.logit_nu) > 0.01) > 0.5
    change = np.add(*jax.vmap(State.parts)(end)) - np.add(*jax.vmap(State.parts)(start))
    assert np.abs(np.take_along_axis(change, start.labels[:, None, None, None], -1)).max() < 1e-6


def test_it_leaves_the_prior_without_its_jacobian(monkeypatch):
    monkeypatch.setattr(invariant_move, "log_jacobian", lambda shift, *_: 0 * shift)
    assert geweke.drifts(*map(statistics, before_and_after(reference.PRIORS)))
