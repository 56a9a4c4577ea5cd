"""The whole sweep against the joint distribution, and against all partitions of five subjects.

A split takes the first empty component, so the kernel keeps the posterior only up to the
numbering of the global clusters. Every statistic here is blind to it.
"""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from jaxclust.models.rpc.model import RPC
from jaxclust.models.rpc.sampler import conditionals, split_merge
from jaxclust.numerics import allocation
from tests import geweke
from tests.models.rpc import reference
from tests.models.rpc.reference import FIVE, PARTITIONS, PRIORS, SEVEN

pytestmark = pytest.mark.usefixtures("x64")
both_priors = pytest.mark.parametrize("priors", [{}, PRIORS], ids=["default", "other"])
both_capacities = pytest.mark.parametrize("n_components", [3, 6])

BATCH = 1000
# Each fault, and a statistic that it disturbs.
FAULTS = {
    "opening ratio": "location of clusters[0]",
    "Jacobian of nu": "location of nu[0]",
    "Jacobian of beta": "location of beta[0]",
}


@contextlib.contextmanager
def dropping(dropped):
    """Drop a term where its traced switch is 1, so that one compilation serves every fault."""
    opening, nu_prior = split_merge.log_opening_ratio, conditionals.log_nu_prior
    beta_marginal = conditionals.log_beta_marginal

    def faulty_opening(concentration, n_empty):
        # A split still needs an empty component.
        keep = (dropped["opening ratio"] == 0) | (n_empty == 0)
        return jnp.where(keep, opening(concentration, n_empty), 0)

    def faulty_nu_prior(position, beta):
        return nu_prior(position, beta) - dropped["Jacobian of nu"] * position

    def faulty_beta_marginal(model, n_local, log_beta):
        return beta_marginal(model, n_local, log_beta) - dropped["Jacobian of beta"] * log_beta

    def faulty_evidence(*arguments, whole=allocation.log_evidence):
        return (1 - dropped["evidence of the sides"]) * whole(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(allocation, "log_evidence", faulty_evidence)
        patch.setattr(split_merge, "log_opening_ratio", faulty_opening)
        patch.setattr(conditionals, "log_nu_prior", faulty_nu_prior)
        patch.setattr(conditionals, "log_beta_marginal", faulty_beta_marginal)
        yield


def sweep(model, key, state, answers):
    data = model.data._replace(answers=answers)
    return RPC.assemble(data, model.priors, model.options, None).algorithm().step(key, state)


@geweke.by_platform
def sweep_together(model, keys, states, answers, dropped):
    with dropping(dropped):
        return jax.vmap(functools.partial(sweep, model))(keys, states, answers)


@geweke.quick_jit
def sweep_in_turn(model, keys, states, answers, dropped):
    with dropping(dropped):
        return lax.map(lambda inputs: sweep(model, *inputs), (keys, states, answers))


@functools.partial(geweke.by_platform, cpu=geweke.quick_jit)
def split_in_turn(model, keys, states, _, dropped):
    with dropping(dropped):
        return lax.map(lambda at: split_merge.split_or_merge(at[0], model, at[1]), (keys, states))


def run(program, model, states, answers, sweeps, fault=None):
    dropped = {name: np.float64(name == fault) for name in [*FAULTS, "evidence of the sides"]}

    def step(keys, states, answers, _):
        return program(model, keys, jax.tree.map(np.asarray, states), answers, dropped)

    return geweke.advance(step, states, answers, sweeps=sweeps, batch=BATCH)


def statistics(survey, state, answers):
    """Functions of the state and the data. G goes with no label, as a sweep leaves it outdated."""
    labels, local, weights = state.labels, state.local, np.exp(state.log_weights)
    members = reference.one_hot(labels, weights.shape[1])
    levels = reference.one_hot(answers, survey.valid.shape[1])
    first, second = np.triu_indices(labels.shape[1], 1)
    together = labels[:, first] == labels[:, second]
    agreement = np.sum(levels[:, first] * levels[:, second], axis=(2, 3))
    fit = np.einsum("aijr,ajrk,aik->aij", levels, state.theta, members, optimize=True)
    found = {
        "clusters": members.any(axis=1).sum(axis=1),
        "largest cluster": members.sum(axis=1).max(axis=1),
        "together": together,
        "together by agreement": np.sum(together * (agreement - 1), axis=1),
        "sorted weights": np.sort(weights),
        "own weights": np.take_along_axis(weights, labels, axis=1),
        "mean theta": state.theta.mean(axis=3)[:, survey.valid],
        "squared theta": np.sum(state.theta**2, axis=(2, 3)),
        "fit": fit[:, survey.given],
        "total fit": fit.sum(axis=(1, 2)),
    }
    if local is not None:
        nu, deviates = special.expit(local.logit_nu), ~np.swapaxes(local.is_global, 1, 2)
        profiles = np.einsum("asjrh,ash->asjr", local.theta, np.exp(local.log_weights))
        local_fit = np.sum(levels * profiles[:, survey.groups], axis=3)
        surprise = (deviates - 1 + nu[:, survey.groups]) * survey.given
        found |= {
            "nu": nu,
            "mean nu": nu.mean(axis=(1, 2)),
            "beta": np.log(local.beta),
            "nu by beta": local.beta * special.log_expit(-local.logit_nu).sum(axis=2),
            "nu by fit": np.sum(nu[:, survey.groups] * (fit - local_fit), axis=(1, 2)),
            "local weights": np.exp(local.log_weights),
            "local weights by counts": np.einsum(
                "asjrh,ash->as", local.counts, np.exp(local.log_weights)
            ),
            "squared local theta": np.sum(local.theta**2, axis=(2, 3, 4)),
            "local theta by counts": np.sum(local.theta * local.counts, axis=(1, 2, 3, 4)),
            "local fit": local_fit[:, survey.given],
            "deviations": deviates[:, survey.given],
            "surprise of deviations": np.sum(surprise**2, axis=(1, 2)),
        }
    return found


def before_and_after(local, priors, batches, fault=None, platform="cpu"):
    survey, program = (SEVEN, sweep_together[platform]) if local else (FIVE, sweep_in_turn)
    model = survey.model(max_clusters=3, max_local_clusters=2, local=local, **priors)
    rng = np.random.default_rng(geweke.SEED)
    start, answers, _ = reference.draw_joint(rng, survey, model, batches * BATCH)
    end, info = run(program, model, start, survey.coded(answers), 3, fault)
    assert (info.failed_block == -1).all()
    return statistics(survey, start, answers), statistics(survey, end, answers)


@both_priors
@pytest.mark.parametrize(
    ("local", "platform"),
    [pytest.param(True, "cpu", marks=pytest.mark.versions), (False, "cpu"), (True, "accelerator")],
)
def test_sweeps_keep_the_joint_distribution(local, platform, priors):
    before, after = before_and_after(local, priors, batches=6 if local else 3, platform=platform)
    assert not geweke.drifts(before, after)
    assert not geweke.stuck(before, after)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_dropped_term_makes_the_sweeps_drift(fault):
    before, after = before_and_after(True, {}, batches=3, fault=fault)
    assert FAULTS[fault] in geweke.drifts(before, after)


def with_many_components(batches, fault=None):
    """Above 12 components the invariant move replaces HMC. Two masked subjects answer too."""
    model = SEVEN.model(max_clusters=13, max_local_clusters=2)
    rng, count = np.random.default_rng(geweke.SEED), batches * BATCH
    start, answers, _ = reference.draw_joint(rng, SEVEN, model, count)
    model = model.padded(9)
    if fault == "mask":
        data = model.data._replace(mask=np.ones(9, bool))
        model = RPC.assemble(data, model.priors, model.options, None)

    def widened(values):
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 2)])

    def resized(state, change):
        local = state.local._replace(is_global=change(state.local.is_global))
        labels, fit = change(state.labels), change(state.log_likelihood)
        return state._replace(labels=labels, log_likelihood=fit, local=local)

    coded = widened(SEVEN.coded(answers))
    end, info = run(sweep_together["cpu"], model, resized(start, widened), coded, 3, fault)
    assert (info.failed_block == -1).all() and np.mean(info.acceptance["ridge"]) > 0.05
    end = resized(end, lambda values: values[..., :7])
    return statistics(SEVEN, start, answers), statistics(SEVEN, end, answers)


def test_sweeps_with_many_components_and_a_mask_keep_the_joint_distribution():
    before, after = with_many_components(5)
    assert not geweke.drifts(before, after)
    assert not geweke.stuck(before, after)


# The conjugate blocks hide a fault in the invariant move, so its own tests run it alone.
@pytest.mark.parametrize("fault", ["mask", "Jacobian of nu"])
def test_a_fault_makes_sweeps_with_many_components_drift(fault):
    assert geweke.drifts(*with_many_components(2, fault))


def partition_misfits(program, model, sweeps, is_global=True, fault=None):
    """Chains start from the exact posterior of the labels, and must move but stay in it."""
    rng, count = np.random.default_rng(geweke.SEED), 3 * BATCH
    labellings, probabilities = reference.labelled_posterior(FIVE, model, is_global)
    start, *_ = reference.draw_joint(rng, FIVE, model, count)
    # Both programs begin with π and θ₀ integrated out, so those may be anything.
    start = start._replace(labels=rng.choice(labellings, count, p=probabilities))
    if start.local is not None:
        indicators = np.tile(is_global.T, (count, 1, 1))
        start = start._replace(local=start.local._replace(is_global=indicators))
    answers = np.tile(FIVE.coded(FIVE.answers), (count, 1, 1))
    end, _ = run(program, model, start, answers, sweeps, fault)

    first, last = (reference.partition_numbers(state.labels) for state in (start, end))
    assert np.mean(first != last) > 0.3
    assert end.labels.max() < model.options.n_components
    exact = np.bincount(reference.partition_numbers(labellings), probabilities, len(PARTITIONS))
    return geweke.misfits(last, exact)


def split_misfits(n_components, priors, fault=None, platform="cpu"):
    model = FIVE.model(max_clusters=n_components, max_local_clusters=1, split_merge=3, **priors)
    is_global = np.ones(FIVE.answers.shape, bool)
    is_global[[0, 2, 2, 4], [1, 0, 3, 2]] = False
    return partition_misfits(split_in_turn[platform], model, 2, is_global, fault)


@both_priors
@pytest.mark.parametrize(("n_components", "platform"), [(3, "cpu"), (6, "cpu"), (6, "accelerator")])
def test_splits_and_merges_keep_the_posterior_given_the_indicators(n_components, platform, priors):
    assert not split_misfits(n_components, priors, platform=platform)


def test_an_allocation_in_rounds_leaves_it_without_the_evidence():
    assert split_misfits(6, {}, fault="evidence of the sides", platform="accelerator")


@both_capacities
def test_splits_and_merges_leave_it_without_the_opening_ratio(n_components):
    assert split_misfits(n_components, {"concentration": 0.1}, fault="opening ratio")


@both_priors
@both_capacities
def test_latent_class_sweeps_keep_the_posterior(n_components, priors):
    model = FIVE.model(max_clusters=n_components, max_local_clusters=2, local=False, **priors)
    assert not partition_misfits(sweep_in_turn, model, sweeps=2)
