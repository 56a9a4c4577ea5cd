"""The regression model's conditionals and its whole sweep, against the joint distribution."""

import functools

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxclust.models.ppmx.regression.model import PPMx
from jaxclust.models.ppmx.regression.sampler import conditionals
from jaxclust.models.ppmx.regression.sampler.state import State
from jaxclust.models.ppmx.similarities import spread
from jaxclust.numerics import fusion, random
from tests import geweke
from tests.models.ppmx import chains, reference
from tests.models.ppmx.reference import BETA_MEAN, BETA_VARIANCE, DESIGN, SCALE, SHAPE

pytestmark = pytest.mark.usefixtures("x64")

N_COMPONENTS, BATCH, FEW = 4, 2000, 40
PRIOR = reference.Prior(max_clusters=N_COMPONENTS)
MODEL = chains.model_of(PRIOR)


def own(values, labels):
    return values[np.arange(len(labels))[:, None], labels]


def means(state):
    return np.sum(own(state.beta, state.labels) * DESIGN, axis=2)


@functools.cache
def joint_draws(count):
    rng = np.random.default_rng(geweke.SEED)
    labels, log_u = PRIOR.draw(rng, special.softmax(PRIOR.log_masses()), count)
    sigma2 = SCALE / rng.gamma(SHAPE, size=(count, N_COMPONENTS))
    noise = rng.multivariate_normal([0, 0], BETA_VARIANCE, (count, N_COMPONENTS))
    beta = BETA_MEAN + np.sqrt(sigma2)[..., None] * noise
    state = State(labels, log_u, beta, sigma2, np.zeros(labels.shape), chains.tunings(count))
    return state, rng.normal(means(state), np.sqrt(own(sigma2, labels)))


log_joints = geweke.quick_jit(jax.vmap(MODEL.log_joint))


def test_log_joint_without_the_parameters_is_the_exact_posterior():
    """This ties to `log_joint` the moves of the partition, which are tested by enumeration."""
    states, _ = joint_draws(FEW)
    y, log_conditional = reference.FRAME["y"].to_numpy(), np.zeros(FEW)
    for draw, component in zip(
        *np.nonzero(reference.occupied(states.labels, N_COMPONENTS)), strict=True
    ):
        rows, sigma2 = states.labels[draw] == component, states.sigma2[draw, component]
        x, errors = DESIGN[rows], (y - DESIGN @ BETA_MEAN)[rows]
        covariance = np.linalg.inv(np.linalg.inv(BETA_VARIANCE) + x.T @ x)
        shift = covariance @ x.T @ errors
        scale = SCALE + errors @ (errors - x @ shift) / 2
        log_conditional[draw] += stats.invgamma.logpdf(sigma2, SHAPE + len(x) / 2, scale=scale)
        log_conditional[draw] += stats.multivariate_normal.logpdf(
            states.beta[draw, component], BETA_MEAN + shift, sigma2 * covariance
        )
    exact = PRIOR.log_density(states.labels, states.log_u)
    exact += reference.log_evidence()[reference.cell(states.labels)]
    reference.assert_constant(np.asarray(log_joints(states)) - log_conditional - exact)


def test_parameters_are_drawn_from_their_conditional(monkeypatch):
    """The draw is a map of gamma and normal variates, so its density follows from theirs."""
    rng, labels = np.random.default_rng(geweke.SEED), np.array([3, 0, 0, 3, 1, 0], np.int32)
    state = geweke.take(joint_draws(FEW)[0], 0)._replace(labels=labels)
    gammas, noise = rng.gamma(3, size=(FEW, N_COMPONENTS)), rng.normal(size=(FEW, N_COMPONENTS, 2))

    def draw(log_gamma, noise):
        shapes = []
        monkeypatch.setattr(random, "log_gamma", lambda _, a: shapes.append(a) or log_gamma)
        monkeypatch.setattr(random, "normal", lambda *_: noise)
        return conditionals.update_parameters(jax.random.key(0), MODEL.as_jax(), state), shapes[0]

    ends, shapes = jax.device_get(geweke.quick_jit(jax.vmap(draw))(np.log(gammas), noise))
    log_density = stats.gamma.logpdf(gammas, shapes) + np.log(gammas) - 2 * np.log(ends.sigma2)
    log_density -= np.sum(noise**2, axis=2) / 2
    log_density = log_density[:, np.unique(labels)].sum(axis=1)
    reference.assert_constant(np.asarray(log_joints(ends)) - log_density)


def test_the_walk_of_u_aims_at_its_conditional(monkeypatch):
    states, _ = joint_draws(FEW)

    def density_in_place_of_the_rate(_, position, log_density, tuning, **__):
        return position, tuning, log_density(position + 1) - log_density(position)

    monkeypatch.setattr(spread, "adaptive_step", density_in_place_of_the_rate)
    walk = functools.partial(spread.update_u, jax.random.key(0), MODEL.as_jax())
    _, found = geweke.quick_jit(jax.vmap(walk))(states)
    exact = log_joints(states._replace(log_u=states.log_u + 1)) - log_joints(states)
    np.testing.assert_allclose(found, exact, atol=1e-8)


def statistics(state, y):
    """Functions of the state and the data, which do not depend on how clusters are numbered."""
    used, sigma2 = reference.occupied(state.labels, N_COMPONENTS), own(state.sigma2, state.labels)
    errors = (y - means(state)) / np.sqrt(sigma2)
    standard = (state.beta - BETA_MEAN) / np.sqrt(state.sigma2)[..., None]
    size = np.sum(standard @ np.linalg.inv(BETA_VARIANCE) * standard, axis=2)
    return {
        "clusters": used.sum(axis=1),
        "together": reference.together(state.labels),
        "u": state.log_u,
        "u given the clusters": PRIOR.u_quantile(state.labels, state.log_u),
        "beta": own(state.beta, state.labels),
        "size of beta": np.sum(size - 2, axis=1, where=used),
        "sigma2": np.log(sigma2),
        "errors": errors,
        "squared errors": np.sum(errors**2, axis=1),
        "errors by means": np.sum(errors * means(state), axis=1),
        "empty beta": np.sum(size - 2, axis=1, where=~used),
        "empty sigma2": np.sum(np.log(state.sigma2), axis=1, where=~used),
    }


@pytest.mark.versions
def test_fused_and_vmapped_sweeps_keep_the_joint_distribution():
    @fusion.jit
    def sweep_each(model, keys, states, y):
        def sweep(key, state, y):
            given = PPMx.assemble(model.data._replace(y=y), model.priors, model.options, None)
            return given.algorithm().step(key, state)

        return jax.vmap(sweep)(keys, states, y)

    def step(keys, states, y, _):
        return sweep_each(MODEL, keys, jax.tree.map(np.asarray, states), y)

    start, y = joint_draws(6 * BATCH)
    end, info = geweke.advance(step, start, y, sweeps=3, batch=BATCH)
    before, after = statistics(start, y), statistics(end, y)
    assert not geweke.drifts(before, after)
    assert not geweke.stuck(before, after)
    assert (info.failed_block == -1).all()
    assert all(rates.mean() > 0.05 for rates in info.acceptance.values())
    jax.tree.map(np.testing.assert_array_equal, end.tuning, start.tuning)
