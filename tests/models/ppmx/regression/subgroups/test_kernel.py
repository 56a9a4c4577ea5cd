"""The subgroup model's sweep against its joint distribution, with every option in use."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy import special, stats

import jaxclust as jc
from jaxclust.models import membership
from jaxclust.models.ppmx.regression.subgroups import density, kernel
from jaxclust.models.ppmx.regression.subgroups.density import Parameters, State
from jaxclust.models.ppmx.sampler import hierarchy, missing
from jaxclust.numerics import fusion, hamiltonian
from jaxclust.numerics.metropolis import initial_averaging
from tests import geweke
from tests.models.ppmx import learned_reference as learned
from tests.models.ppmx.reference import assert_constant

pytestmark = pytest.mark.usefixtures("x64")

COUNT, N, K, N_COMPONENTS = 2500, 22, 2, 3
FAULTS = {
    "prior of the own coefficients": (density, "log_own_prior"),
    "prior of the variances": (density, "log_variance_prior"),
    "prior of a curve's scale": (kernel, "log_curve_prior"),
    "likelihood of the incomplete rows": (missing, "log_likelihoods"),
}


@functools.cache
def model_of(family):
    """Two of three components are in use, and two masked rows hold absurd values."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": np.arange(N) % 3, "a": rng.normal(size=N), "b": np.arange(N) % 2.0})
    frame.loc[[1, 4], "a"] = frame.loc[[4, 7, 9], "b"] = np.nan
    options = {"n_clusters": K, "max_clusters": N_COMPONENTS, "common": ["a"], "family": family}
    columns = {"response": "y", "covariates": ["a", "b"], "similarity_covariates": ["a"]}
    model = jc.PPMx.from_frame(frame, **columns, **options, beta_scale=0.7).padded(N + 2)
    model.data.design[N:, 1:], model.data.covariates[N:, 1:] = 40, -30
    return model


def means(model, state):
    """Of each item in its own cluster."""
    own, common, curves, *_ = state.parameters
    linear = np.where(model.priors.own, own, common[:, None])
    linear = np.take_along_axis(linear, state.labels[..., None], 1)
    design = model.data.design + state.offsets @ model.priors.incomplete_columns
    mean = np.sum(linear * design[..., :3], 2) + np.sum(curves * design[..., 3:], 2)
    return mean + model.priors.y_centre * bool(model.study.levels)


def sds(state):
    logs = state.parameters.log_sigma2
    return 1.0 if logs is None else np.exp(np.take_along_axis(logs, state.labels, 1) / 2)


def log_shares(model, contrasts):
    logits = membership.helmert(K) @ contrasts[:, : K - 1] @ model.data.covariates.T
    return special.log_softmax(logits, axis=1)


@functools.cache
def joint_draws(family):
    rng, model, ordinal = np.random.default_rng(geweke.SEED), model_of(family), family == "ordinal"
    prior, used = model.priors.hyperprior, np.arange(N_COMPONENTS) < K
    shared = hierarchy.Hierarchy(
        rng.normal(0, prior.mean_sd, (COUNT, 3)),
        prior.spread_scale / rng.gamma(hierarchy.SPREAD_SHAPE, size=(COUNT, 3)),
        prior.scale * (hierarchy.LEAST_SCALE + rng.exponential(size=COUNT)),
    )
    sigma2 = shared.scale[:, None] / rng.gamma(prior.shape, size=(COUNT, N_COMPONENTS))
    logs = np.where(used, np.log(sigma2), rng.normal(size=sigma2.shape)) * (not ordinal)
    noise = rng.normal(size=(COUNT, N_COMPONENTS, 3))
    own = shared.mean[:, None] + noise * np.sqrt(np.exp(logs)[..., None] * shared.spread[:, None])
    variances = density.CURVE_SCALE / rng.gamma(density.CURVE_SHAPE, size=(COUNT, 1))
    parameters = Parameters(
        np.where(used[:, None] & model.priors.own, own, noise),
        rng.normal(0, np.where(model.priors.own, 1, prior.mean_sd), (COUNT, 3)),
        rng.normal(0, variances[..., None] ** 0.5, (COUNT, 1, 8)),
        None if ordinal else logs,
        rng.normal(*model.priors.log_steps, (COUNT, 1)) if ordinal else None,
    )
    tau2 = 1 / rng.gamma(2, size=COUNT)
    contrasts = rng.normal(size=(COUNT, N_COMPONENTS - 1, 2)) * [2, 1] * tau2[:, None, None] ** 0.5
    contrasts[:, K - 1 :] = rng.normal(size=(COUNT, N_COMPONENTS - K, 2)) * [2, 1]
    shares = log_shares(model, contrasts)
    labels = (shares + rng.gumbel(size=shares.shape)).argmax(axis=1).astype(np.int32)

    # After warm-up the tuning does not follow the state, so here it is fixed.
    size = sum(leaf[0].size for leaf in jax.tree.leaves((contrasts, parameters)))
    step = initial_averaging(np.asarray(0.5))
    hmc = hamiltonian.Tuning(0.2 * np.eye(size), np.ones(size), step._replace(log_x_avg=step.log_x))
    hmc = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (COUNT, *np.shape(leaf))), hmc)
    gate = membership.Membership(contrasts, tau2, hmc, learned.tunings(COUNT, [0.0], 0.5))
    offsets = learned.draw_offsets(rng, model.data.incomplete.priors, COUNT)
    state = State(labels, parameters, gate, shared, variances, np.zeros(labels.shape), offsets)
    y = rng.normal(means(model, state), sds(state))
    if ordinal:
        y = 1.0 * (y > 0) + (y > np.exp(parameters.log_steps))
    y[:, N:] = 2 if ordinal else 500
    return state, y


def statistics(model, state, y):
    (own, common, curves, logs, steps), shared = state.parameters, state.hierarchy
    active, mean = model.priors.own, means(model, state)
    deviations = (own[:, :K] - shared.mean[:, None]) / shared.spread[:, None] ** 0.5
    found = {
        "own": np.arcsinh(own),
        "common": common,
        "curves": curves / state.curve_variances[..., None] ** 0.5,
        "curves' variance": np.log(state.curve_variances),
        "shared mean": shared.mean[:, active],
        "shared spread": np.log(shared.spread[:, active]),
        "contrasts": np.arcsinh(state.membership.contrasts[:, 0]),
        "first": state.labels[:, :N] == 0,
        "missing values": state.offsets[:, model.data.incomplete.spread > 0],
    }
    if logs is None:
        return found | {"steps": steps, "agreement": np.tanh(mean[:, :N]) * (y[:, :N] - 1)}
    return found | {
        "variances": logs,
        "scale": np.log(shared.scale),
        "deviations": np.arcsinh(deviations * np.exp(-logs[:, :K, None] / 2))[..., active],
        "errors": np.arcsinh((y - mean) / sds(state))[:, :N],
    }


@functools.partial(geweke.quick_jit, level=1)
def sweep_each(model, keys, states, y, dropped):
    def sweep(inputs):
        given = model.assemble(model.data._replace(y=inputs[2]), model.priors, model.options, None)
        return given.transition(*inputs[:2])

    # A result is dropped where its traced switch is 1, so one compilation serves every fault.
    with pytest.MonkeyPatch.context() as patch:
        for fault, (module, name) in FAULTS.items():
            whole, kept = getattr(module, name), 1 - dropped[fault]
            patch.setattr(module, name, lambda *a, whole=whole, kept=kept: kept * whole(*a))
        return lax.map(sweep, (keys, states, y))


def run(family, fault=None):
    model, (start, y) = model_of(family), joint_draws(family)
    dropped = {name: np.float64(name == fault) for name in FAULTS}

    def step(keys, states, y, _):
        return sweep_each(model, keys, jax.tree.map(np.asarray, states), y, dropped)

    end, info = geweke.advance(step, start, y, sweeps=5, batch=COUNT)
    return statistics(model, start, y), statistics(model, end, y), end, info


@pytest.mark.parametrize("family", ["gaussian", "ordinal"])
def test_sweeps_keep_the_joint_distribution(family):
    before, after, end, info = run(family)
    assert not geweke.drifts(before, after)
    assert not geweke.stuck(before, after)
    assert (info.failed_block == -1).all() and info.acceptance["membership"].mean() > 0.3
    assert end.labels.max() < K and not end.log_predictive[:, N:].any()


@pytest.mark.parametrize("fault", FAULTS)
def test_a_dropped_term_is_noticed(fault):
    assert geweke.drifts(*run("gaussian", fault)[:2])


@pytest.mark.versions
def test_the_fused_trajectory_is_the_plain_one():
    model, (states, _) = model_of("gaussian"), geweke.take(joint_draws("gaussian"), slice(20))

    def move(keys, states):
        moved = jax.vmap(kernel.update_membership, (0, None, 0))(keys, model.as_jax(), states)
        return moved.state.parameters, moved.state.membership.contrasts, moved.acceptance

    keys = jax.random.split(jax.random.key(geweke.SEED), 20)
    fused, plain = (jit(move)(keys, states) for jit in (fusion.jit, geweke.quick_jit))
    assert plain[2].max() > 0.5
    for one, other in zip(jax.tree.leaves(fused), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-6)


def test_log_joint_is_the_density_of_the_joint_draws():
    model, (state, _) = model_of("gaussian"), geweke.take(joint_draws("gaussian"), slice(20))
    found = geweke.quick_jit(jax.vmap(model.log_joint))(state)
    (own, common, curves, logs, _), (_, spread, scale) = state.parameters, state.hierarchy
    (contrasts, tau2, *_), prior, active = (
        state.membership,
        model.priors.hyperprior,
        model.priors.own,
    )
    terms = stats.norm.logpdf(model.data.y, means(model, state), sds(state))
    terms += np.take_along_axis(log_shares(model, contrasts), state.labels[:, None], 1)[:, 0]
    total = terms[:, :N].sum(axis=1) + stats.invgamma.logpdf(tau2, 2)
    total += stats.norm.logpdf(contrasts[:, 0], 0, tau2[:, None] ** 0.5 * [2, 1]).sum(axis=1)
    total += learned.log_offset_prior(model.data.incomplete.priors, state.offsets)
    for draw, j in np.ndindex(len(own), 3):
        values, covariance = own[draw, :, j], np.eye(N_COMPONENTS)
        if active[j]:
            covariance[:K, :K] = np.diag(np.exp(logs[draw, :K]) * spread[draw, j])
            covariance[:K, :K] += prior.mean_sd[j] ** 2
            total[draw] += stats.invgamma.logpdf(spread[draw, j], 1, scale=prior.spread_scale[j])
        total[draw] += stats.multivariate_normal.logpdf(values, cov=covariance)
    total += stats.norm.logpdf(common, 0, np.where(active, 1, prior.mean_sd)).sum(axis=1)
    total += stats.norm.logpdf(curves[:, 0], 0, state.curve_variances**0.5).sum(axis=1)
    total += stats.invgamma.logpdf(state.curve_variances[:, 0], 1, scale=density.CURVE_SCALE)
    variances = stats.invgamma.logpdf(np.exp(logs), prior.shape, scale=scale[:, None]) + logs
    total += variances[:, :K].sum(axis=1) + stats.norm.logpdf(logs[:, K]) - scale / prior.scale
    assert_constant(found - total, atol=1e-4)


def test_the_gradient_of_an_interval_is_right_far_into_the_tails():
    lower, upper = np.array([[-np.inf, -1, 0.3, 9], [-8, 0.5, np.inf, 9.2]])
    found = jax.grad(lambda shift: density._log_mass(lower + shift, upper + shift).sum())(
        0 * upper.clip(0, 1)
    )
    np.testing.assert_allclose(found, -stats.truncnorm.mean(lower, upper), rtol=1e-5)
