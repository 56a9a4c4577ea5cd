"""Subject-level local clusters and an outcome, together, against the joint distribution."""

import functools

import jax
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

from jaxclust.models.blocks import Moved
from jaxclust.models.rpc.model import RPC
from jaxclust.models.rpc.sampler import conditionals, hmc, outcome
from jaxclust.models.rpc.sampler.local import by_subject
from jaxclust.models.rpc.sampler.state import Effects
from jaxclust.numerics import fusion
from jaxclust.numerics.metropolis import select
from tests import geweke
from tests.models.rpc import reference
from tests.models.rpc.reference import PRIORS, SEVEN

pytestmark = pytest.mark.usefixtures("x64")

BATCH, N_COMPONENTS, N_LOCAL_COMPONENTS = 2000, 3, 5
ITEM = np.arange(3)
FAULTS = {
    "prior of the trajectory": (hmc, "log_simplex_prior"),
    "outcome's term": (outcome, "scores"),
    "prior of nu": (conditionals, "log_nu_prior"),
}


@functools.cache
def make_model():
    return SEVEN.model(
        max_clusters=N_COMPONENTS,
        max_local_clusters=N_LOCAL_COMPONENTS,
        local_clusters="subject",
        outcome=[0, 1, 1, np.nan, 0, 1, 0],
        covariates=[0.3, -1.0, 2.0, 0.1, 0.7, -0.4, 1.1],
        **PRIORS,
    )


def probabilities(state, labels, local_labels):
    """Each answer's probability, shaped (replicates, subjects, items, levels)."""
    replicate, groups = np.arange(len(labels))[:, None, None], SEVEN.groups[:, None]
    nu = special.expit(state.local.logit_nu)[:, SEVEN.groups, :, None]
    local = state.local.theta[replicate, groups, ITEM, :, local_labels[..., None]]
    return nu * state.theta[replicate, ITEM, :, labels[..., None]] + (1 - nu) * local


def probits(state, labels):
    levels = np.take_along_axis(state.effects.levels, labels, axis=1)
    return levels + state.effects.coefficients @ make_model().data.outcome.design.T


@functools.cache
def joint_draws(count=3 * BATCH):
    rng, model = np.random.default_rng(geweke.SEED), make_model()
    state = reference.draw_joint(rng, SEVEN, model, count)[0]
    own = reference.choose(rng, np.exp(state.local.log_weights)[:, SEVEN.groups])
    sds = (outcome.LEVEL_SD, N_COMPONENTS), (outcome.COEFFICIENT_SD, 3)
    effects = Effects(*(rng.normal(0, sd, (count, size)) for sd, size in sds))
    state = state._replace(local=state.local._replace(labels=own), effects=effects)
    answers = np.where(
        SEVEN.given, reference.choose(rng, probabilities(state, state.labels, own)), -1
    )
    signs = np.sign(rng.normal(probits(state, state.labels))) * np.abs(model.data.outcome.sign)
    return state, answers, signs


def log_fits(state, labels, local_labels, answers, signs):
    """The log likelihood of each subject's answers, and of their outcome."""
    given = np.take_along_axis(
        probabilities(state, labels, local_labels), answers[..., None], axis=3
    )
    of_answers = np.sum(np.log(np.where(SEVEN.given, given[..., 0], 1)), axis=2)
    return of_answers, np.abs(signs) * stats.norm.logcdf(signs * probits(state, labels))


def statistics(state, answers, signs):
    local, (first, second) = state.local, np.triu_indices(7, 1)
    of_answers, of_outcome = log_fits(state, state.labels, local.labels, answers, signs)
    own_weights = np.take_along_axis(local.log_weights[:, SEVEN.groups], local.labels[..., None], 2)
    return {
        "together": state.labels[:, first] == state.labels[:, second],
        "locally together": local.labels[:, first] == local.labels[:, second],
        "own local weights": own_weights,
        "answers": of_answers,
        "outcome": of_outcome.sum(axis=1),
        "nu": special.expit(local.logit_nu),
        "beta": local.beta,
        "theta": np.sum(state.theta**2, axis=(2, 3)),
        "local theta": np.sum(local.theta**2, axis=(3, 4)),
        "levels": state.effects.levels,
        "coefficients": state.effects.coefficients,
    }


@fusion.jit
def sweep_each(model, keys, states, varying, dropped, held):
    def holding(block):
        def unless_held(key, model, state):
            moved = block(key, model, state)
            return select(
                held, moved._replace(state=state) if isinstance(moved, Moved) else state, moved
            )

        return unless_held

    def sweep(inputs):
        key, state, (answers, signs) = inputs
        data = model.data._replace(answers=answers, outcome=model.data.outcome._replace(sign=signs))
        return RPC.assemble(data, model.priors, model.options, None).transition(key, state)

    with pytest.MonkeyPatch.context() as patch:
        for fault, (module, name) in FAULTS.items():
            whole, kept = getattr(module, name), 1 - dropped[fault]
            patch.setattr(module, name, lambda *a, f=whole, kept=kept, **k: kept * f(*a, **k))
        for name in ("walk_beta", "update_local", "update_global"):
            patch.setattr(conditionals, name, holding(getattr(conditionals, name)))
        return lax.map(sweep, (keys, states, varying))


@functools.cache
def run(fault, batches, held):
    start, answers, signs = geweke.take(joint_draws(), slice(batches * BATCH))
    dropped = {name: np.float64(name == fault) for name in FAULTS}

    def step(keys, states, varying, _):
        states = jax.tree.map(np.asarray, states)
        return sweep_each(make_model(), keys, states, varying, dropped, np.bool_(held))

    end, info = geweke.advance(step, start, (SEVEN.coded(answers), signs), sweeps=2, batch=BATCH)
    return statistics(start, answers, signs), statistics(end, answers, signs), end, info


# The conjugate blocks draw the profiles anew, which would hide a fault in the trajectory.
@pytest.mark.parametrize("held", [False, True], ids=["all blocks", "no conjugate blocks"])
def test_sweeps_keep_the_joint_distribution(held):
    before, after, _, info = run(None, 3 - held, held)
    assert not geweke.drifts(before, after)
    assert held or not geweke.stuck(before, after)
    assert (info.failed_block == -1).all()
    assert all(np.nanmean(rates) > 0.05 for rates in info.acceptance.values())


@pytest.mark.parametrize("fault", FAULTS)
def test_a_dropped_term_is_noticed(fault):
    assert geweke.drifts(*run(fault, 1 + (fault == "outcome's term"), True)[:2])


def test_labels_follow_the_enumeration_of_all_pairs():
    model, states = make_model(), joint_draws()[0]
    state = geweke.take(states, np.zeros(N_COMPONENTS * N_LOCAL_COMPONENTS, int))
    pairs = np.repeat(np.indices((N_COMPONENTS, N_LOCAL_COMPONENTS)).reshape(2, -1, 1), 7, axis=2)
    scores = sum(log_fits(state, *pairs, SEVEN.answers[None], model.data.outcome.sign))
    scores += state.log_weights[0, pairs[0]] + state.local.log_weights[0, SEVEN.groups, pairs[1]]
    one = jax.tree.map(jax.numpy.asarray, geweke.take(state, 0))
    update = jax.vmap(lambda key: by_subject.update_labels(key, model.as_jax(), one))
    ends = geweke.quick_jit(update)(jax.random.split(jax.random.key(geweke.SEED), 5000))
    np.testing.assert_allclose(ends.log_likelihood[0], special.logsumexp(scores, axis=0))
    drawn = np.asarray(ends.labels * N_LOCAL_COMPONENTS + ends.local.labels)
    for cells, exact in zip(drawn.T, special.softmax(scores, axis=0).T, strict=True):
        assert not geweke.misfits(cells, exact)
