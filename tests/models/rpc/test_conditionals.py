"""Each update's draws against the conditional that the joint density implies."""

import functools

import jax
import numpy as np
import pytest
from jax import lax
from scipy import integrate, special, stats

from jaxclust.models.rpc.sampler import conditionals
from tests import geweke
from tests.models.rpc import reference
from tests.models.rpc.reference import GLOBAL, PRIORS, one_hot
from tests.models.rpc.reference import SEVEN as SURVEY

pytestmark = pytest.mark.usefixtures("x64")
both_priors = pytest.mark.parametrize("priors", ["default", "other"])

N_COMPONENTS, N_LOCAL_COMPONENTS, DRAWS, BINS = 4, 3, 3000, 8
ANSWERS = [tuple(place) for place in np.argwhere(SURVEY.given)]


@functools.cache
def problem(priors, local=True):
    """A model, and two states that differ in their parameters, with the sources they share."""
    options = {
        "max_clusters": N_COMPONENTS,
        "max_local_clusters": N_LOCAL_COMPONENTS,
        "local": local,
    }
    tame = SURVEY.model(**options, concentration=2, local_concentration=2, beta_prior=(20, 15))
    rng = np.random.default_rng(geweke.SEED)
    states, _, sources = reference.draw_joint(rng, SURVEY, tame, 2)
    state, other = (geweke.take(states, number) for number in range(2))
    if local:
        counts = reference.local_counts(SURVEY, SURVEY.answers, sources[0], N_LOCAL_COMPONENTS)
        state = state._replace(local=state.local._replace(counts=counts))
    model = SURVEY.model(**options, **(PRIORS if priors == "other" else {}))
    return model, state, other, sources[0]


def changed(values, place, value):
    values = values.copy()
    values[place] = value
    return values


def with_local(state, **changes):
    return state._replace(local=state.local._replace(**changes))


@geweke.quick_jit
def log_joint(model, state):
    return model.log_joint(state)


@functools.cache
def compiled(update):
    def each(model, keys, states):
        return lax.map(lambda inputs: update(inputs[0], model, inputs[1]), (keys, states))

    return geweke.quick_jit(each)


def repeated(state):
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (DRAWS, *leaf.shape)), state)


def draw(update, model, states, stream=0):
    keys = jax.random.split(jax.random.fold_in(jax.random.key(geweke.SEED), stream), DRAWS)
    return jax.tree.map(np.asarray, compiled(update)(model, keys, states))


def uneven(quantiles):
    """The columns that are not uniform on (0, 1)."""
    cells = np.minimum(quantiles.reshape(len(quantiles), -1) * BINS, BINS - 1).astype(int)
    return [k for k, column in enumerate(cells.T) if geweke.misfits(column, [1 / BINS] * BINS)]


def assert_dirichlet(draws, concentration, axis=-1):
    """Each share is beta distributed."""
    exists = concentration > 0
    assert not draws[:, ~exists].any()
    np.testing.assert_allclose(draws.sum(axis=axis), 1)
    rest = concentration.sum(axis=axis, keepdims=True) - concentration
    assert not uneven(special.betainc(concentration[exists], rest[exists], draws[:, exists]))


def gain(model, sources, state, other):
    """The log ratio of the augmented density."""
    start, end = (reference.log_augmented(SURVEY, model.priors, s, sources) for s in (state, other))
    return pytest.approx(end - start)


def dirichlet_gain(start, end, concentration, axis=-1):
    start, end = (reference.log_dirichlet(values, concentration, axis) for values in (start, end))
    return end - start


@both_priors
@pytest.mark.parametrize("local", [True, False])
def test_log_joint_is_the_augmented_density_with_the_indicators_summed_out(priors, local):
    model, *states, sources = problem(priors, local)
    choices = range(GLOBAL, model.options.n_local_components)

    def summed_out(state):
        # The density is a product over answers, so their sources can be summed one at a time.
        density = functools.partial(reference.log_augmented, SURVEY, model.priors, state)
        base = density(sources)
        sums = [
            special.logsumexp([density(changed(sources, place, choice)) for choice in choices])
            for place in ANSWERS
        ]
        return base + np.sum(np.array(sums) - base)

    found = [float(log_joint(model, state)) for state in states]
    assert found[1] - found[0] == pytest.approx(summed_out(states[1]) - summed_out(states[0]))


@pytest.mark.parametrize("local", [True, False])
def test_labels_and_their_likelihood(local):
    model, state, *_ = problem("other", local)
    drawn = draw(conditionals.update_labels, model, repeated(state))
    probabilities = []
    for subject, labels in enumerate(drawn.labels.T):
        states = [
            state._replace(labels=changed(state.labels, subject, k)) for k in range(N_COMPONENTS)
        ]
        probabilities.append(special.softmax([log_joint(model, each) for each in states]))
        assert not geweke.misfits(labels, probabilities[-1])
    pairs = drawn.labels[:, 0] * N_COMPONENTS + drawn.labels[:, 1]
    assert not geweke.misfits(pairs, np.outer(*probabilities[:2]).ravel())
    expected = special.logsumexp(reference.label_scores(SURVEY, state), axis=1)
    np.testing.assert_allclose(drawn.log_likelihood, np.tile(expected, (DRAWS, 1)))


def test_indicators():
    model, state, _, sources = problem("other")
    drawn = draw(conditionals.update_indicators, model, repeated(state)).local
    density = functools.partial(reference.log_augmented, SURVEY, model.priors, state)
    # The distribution of each count, by adding one answer after another.
    expected = np.zeros((*state.local.counts.shape, len(SURVEY.groups) + 1))
    expected[..., 0] = 1
    for subject, item in ANSWERS:
        choices = [
            changed(sources, (subject, item), h) for h in (*range(N_LOCAL_COMPONENTS), GLOBAL)
        ]
        *local, stays = special.softmax([density(choice) for choice in choices])
        assert not geweke.misfits(drawn.is_global[:, item, subject], [1 - stays, stays])
        cell = expected[SURVEY.groups[subject], item, SURVEY.answers[subject, item]]
        cell += np.array(local)[:, None] * (np.roll(cell, 1, axis=1) - cell)
    for place in np.ndindex(state.local.counts.shape):
        assert not geweke.misfits(drawn.counts[:, *place], expected[place])

    levels = one_hot(SURVEY.answers, SURVEY.valid.shape[1])
    deviating = np.einsum("is,ijr,aji->asjr", SURVEY.members, levels, ~drawn.is_global)
    np.testing.assert_array_equal(drawn.counts.sum(axis=-1), deviating)


@both_priors
def test_global_weights_and_profiles(priors):
    model, state, other, sources = problem(priors)
    members = one_hot(state.labels, N_COMPONENTS)
    levels = one_hot(np.where(sources == GLOBAL, SURVEY.answers, -1), SURVEY.valid.shape[1])
    pi = model.priors.concentration + members.sum(axis=0)
    theta = model.priors.theta_concentration * SURVEY.valid[..., None]
    theta = theta + np.einsum("ijr,ik->jrk", levels, members)

    moved = state._replace(log_weights=other.log_weights, theta=other.theta)
    assert gain(model, sources, state, moved) == (
        dirichlet_gain(np.exp(state.log_weights), np.exp(other.log_weights), pi)
        + dirichlet_gain(state.theta, other.theta, theta, axis=-2)
    )
    drawn = draw(conditionals.update_global, model, repeated(state))
    assert_dirichlet(np.exp(drawn.log_weights), pi)
    assert_dirichlet(drawn.theta, theta, axis=-2)


@both_priors
def test_local_weights_profiles_and_nu(priors):
    model, state, other, sources = problem(priors)
    start, end = state.local, other.local
    weights = model.priors.local_concentration + start.counts.sum(axis=(1, 2))
    theta = model.priors.local_theta_concentration * SURVEY.valid[..., None] + start.counts
    nu = stats.beta(
        1 + SURVEY.members.T @ (SURVEY.given & (sources == GLOBAL)),
        start.beta[:, None] + SURVEY.members.T @ (sources != GLOBAL),
    )

    moved = with_local(state, log_weights=end.log_weights, theta=end.theta, logit_nu=end.logit_nu)
    assert gain(model, sources, state, moved) == (
        dirichlet_gain(np.exp(start.log_weights), np.exp(end.log_weights), weights)
        + dirichlet_gain(start.theta, end.theta, theta, axis=-2)
        + np.sum(nu.logpdf(special.expit(end.logit_nu)) - nu.logpdf(special.expit(start.logit_nu)))
    )
    drawn = draw(conditionals.update_local, model, repeated(state)).local
    assert_dirichlet(np.exp(drawn.log_weights), weights)
    assert_dirichlet(drawn.theta, theta, axis=-2)
    assert not uneven(nu.cdf(special.expit(drawn.logit_nu)))


@both_priors
def test_beta(priors):
    model, state, other, sources = problem(priors)
    rate = model.priors.beta_rate - np.log1p(-special.expit(state.local.logit_nu)).sum(axis=1)
    beta = stats.gamma(model.priors.beta_shape + len(SURVEY.valid), scale=1 / rate)
    moved = with_local(state, beta=other.local.beta)
    expected = np.sum(beta.logpdf(other.local.beta) - beta.logpdf(state.local.beta))
    assert gain(model, sources, state, moved) == expected
    assert not uneven(beta.cdf(draw(conditionals.update_beta, model, repeated(state)).local.beta))


def test_walks_keep_the_conditional_of_nu():
    model, state, *_ = problem("other")
    model = jax.device_put(model)
    shape, grid = state.local.logit_nu.shape, np.sinh(np.linspace(-4.2, 4.2, 160))
    jacobian = special.log_expit(grid) + special.log_expit(-grid)
    cdfs = []
    for place in np.ndindex(shape):
        logits = (changed(state.local.logit_nu, place, value) for value in grid)
        logs = np.array([log_joint(model, with_local(state, logit_nu=each)) for each in logits])
        cdf = integrate.cumulative_trapezoid(special.softmax(logs + jacobian), grid, initial=0)
        cdfs.append(cdf / cdf[-1])

    uniforms = np.random.default_rng(geweke.SEED).random((len(cdfs), DRAWS))
    start = np.transpose([np.interp(u, cdf, grid) for u, cdf in zip(uniforms, cdfs, strict=True)])
    states = with_local(repeated(state), logit_nu=start.reshape(DRAWS, *shape))
    for stream in range(3):
        states, _ = draw(conditionals.walk_nu, model, states, stream)
    end = states.local.logit_nu.reshape(DRAWS, -1)
    assert np.all(np.mean(end != start, axis=0) > 0.5)
    quantiles = [np.interp(logits, grid, cdf) for logits, cdf in zip(end.T, cdfs, strict=True)]
    assert not uneven(np.transpose(quantiles))


def test_the_marginal_of_beta_is_accurate_in_float32_for_a_large_survey():
    model, *_ = problem("other")
    answered = np.full((1, 1000), 50_000, np.int32)
    n_local = np.arange(1000, dtype=np.int32)[None] % 2 * 700
    data = model.data._replace(answered=answered)
    model = model.assemble(data, model.priors, model.options, None)
    betas = np.array([0.1, 0.11])
    with jax.enable_x64(False):
        found = [conditionals.log_beta_marginal(model, n_local, np.log([b]))[0] for b in betas]
    prior = stats.gamma(model.priors.beta_shape, scale=1 / model.priors.beta_rate).logpdf(betas)
    given = stats.betabinom(50_000, betas, 1).logpmf(n_local.T).sum(axis=0)
    exact = np.diff(prior + np.log(betas) + given)
    assert np.diff(found) == pytest.approx(exact, abs=0.02)
