"""Each conditional of the default regression and gap-time models, against `log_joint`.

Every check runs twice through one compiled program: as it is, and with a term dropped from what the
update sees, which must make it fail.
"""

import contextlib
import functools

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxclust.models.ppmx.gap_times import conditionals as gap_updates
from jaxclust.models.ppmx.gap_times.sampler import conditionals as gap_conditionals
from jaxclust.models.ppmx.gap_times.sampler import hierarchical as gap_default
from jaxclust.models.ppmx.regression import conditionals as updates
from jaxclust.models.ppmx.regression.sampler import hierarchical as default
from jaxclust.models.ppmx.regression.sampler import ordinal
from jaxclust.models.ppmx.similarities import marginal
from jaxclust.numerics import random
from tests import geweke
from tests.models.ppmx.gap_times import test_hierarchical_kernel as gap_times
from tests.models.ppmx.gap_times.test_kernel import COMPLETE, LOG_COMPLETE, LOG_WAITED, SUBJECT
from tests.models.ppmx.learned_reference import N_COMPONENTS
from tests.models.ppmx.reference import N, assert_constant
from tests.models.ppmx.regression import test_hierarchical_kernel as regression

pytestmark = pytest.mark.usefixtures("x64")

FEW, MANY, KEY = 60, 20_000, np.array([0, geweke.SEED], np.uint32)
LABELS = np.array([3, 0, 0, 3, 1, 0], np.int32)
USED = np.unique(LABELS)
VARIANTS = {"gaussian": default, "gap times": gap_default}
both_models = pytest.mark.parametrize("case", VARIANTS)


@functools.cache
def example(case):
    """A model, and a state whose errors are moderate."""
    if case == "gap times":
        model, (states, _) = gap_times.make_model(), gap_times.joint_draws(count=FEW)
        state = geweke.take(states, 0)
        spread = np.linspace(0.6, 1.4, N_COMPONENTS)
        state = state._replace(
            alpha=spread - 1, psi=np.cos(5 * spread), beta=np.array([1, 0.6, -1])
        )
        state = state._replace(beta_gap=np.tanh(state.beta_gap), log_censored=LOG_WAITED + 0.3)
    else:
        model, (states, y) = regression.model_of(case), regression.joint_draws(case, FEW)
        model, state = (
            replaced(model, data={"y": y[0]} if case == "ordinal" else {}),
            geweke.take(states, 0),
        )
        state = state._replace(beta=np.cos(np.arange(state.beta.size)).reshape(state.beta.shape))
    sigma2 = np.ones(N_COMPONENTS) if case == "ordinal" else np.linspace(0.5, 1.5, N_COMPONENTS)
    shared = state.hierarchy._replace(spread=0 * state.hierarchy.spread + 0.8, scale=np.array(0.7))
    return model, state._replace(
        labels=LABELS, sigma2=sigma2, kappa=np.array(1.3), hierarchy=shared
    )


def replaced(model, data=None, **priors):
    data, priors = model.data._replace(**data or {}), model.priors._replace(**priors)
    return model.assemble(data, priors, model.options, None)


def copies(state, **fields):
    """FEW states, which differ in these fields."""
    return jax.tree.map(lambda a: np.repeat(np.asarray(a)[None], FEW, 0), state)._replace(**fields)


_log_joints = geweke.quick_jit(jax.vmap(lambda model, state: model.log_joint(state), (None, 0)))


def log_joints(model, states):
    return np.asarray(_log_joints(model, jax.tree.map(np.asarray, states)))


def whole_and_faulty(whole, faulty):
    """Each input, with the context in which its check must run."""
    yield whole, contextlib.nullcontext()
    yield faulty, pytest.raises(AssertionError)


def as_map_of_variates(update, monkeypatch):
    """The update as a function of its gamma and normal variates; it also gives the gamma shapes."""

    def draw(model, state, gammas, noise):
        shapes = []
        monkeypatch.setattr(random, "gamma", lambda _, a: shapes.append(a) or gammas)
        monkeypatch.setattr(
            random, "log_gamma", lambda _, a: shapes.append(a) or jax.lax.log(gammas)
        )
        monkeypatch.setattr(random, "normal", lambda *_: noise)
        return update(KEY, model, state), shapes[0]

    compiled = geweke.quick_jit(jax.vmap(draw, (None, None, 0, 0)))
    return lambda *arguments: jax.device_get(compiled(*arguments))


def variates(gamma_shape, normal_shape):
    rng = np.random.default_rng(geweke.SEED)
    return rng.gamma(3, size=(FEW, *gamma_shape)), rng.normal(size=(FEW, *normal_shape))


def without_shared_mean(state):
    return state._replace(hierarchy=state.hierarchy._replace(mean=0 * state.hierarchy.mean))


@both_models
def test_the_hyperparameters(case, monkeypatch):
    model, state = example(case)
    hyperprior, size = model.priors.hyperprior, len(state.hierarchy.mean)
    draw = as_map_of_variates(VARIANTS[case].update_hierarchy, monkeypatch)
    gammas, noise = variates([size + 1], [size])
    flat = hyperprior._replace(
        mean_sd=1e9 * hyperprior.mean_sd, spread_scale=0 * hyperprior.mean_sd
    )
    for seen, outcome in whole_and_faulty(model, replaced(model, hyperprior=flat)):
        # μ is drawn given the old T and b.
        means = draw(seen, state, gammas, noise)[0].hierarchy.mean
        ends = copies(state, hierarchy=copies(state.hierarchy, mean=means))
        with outcome:
            assert_constant(log_joints(model, ends) + np.sum(noise**2, axis=1) / 2)
        ends, shapes = draw(seen, state, gammas, 0 * noise + 0.3)
        density = stats.gamma.logpdf(gammas, shapes).sum(axis=1)
        density += np.log(gammas[:, :-1] / ends.hierarchy.spread).sum(axis=1)
        with outcome:
            assert_constant(log_joints(model, ends) - density, atol=1e-6)


@both_models
def test_kappa_and_u(case, monkeypatch):
    model, state = example(case)
    kappa, log_u = np.linspace(0.2, 4, FEW), 3 * np.sin(np.arange(FEW))

    def density_in_place_of_the_rate(_, position, log_density, tuning, **__):
        return position, tuning, log_density(position)

    def look(model, state):
        shapes = []
        monkeypatch.setattr(random, "log_gamma", lambda _, a: shapes.append(a) or a)
        return marginal.update_u(KEY, model, state).acceptance, shapes[0]

    monkeypatch.setattr(marginal, "adaptive_step", density_in_place_of_the_rate)
    look, states = (
        geweke.quick_jit(jax.vmap(look, (None, 0))),
        copies(state, kappa=kappa, log_u=log_u),
    )
    flat = model.priors.partition._replace(kappa=np.array([1.0, 0.0]))
    for seen, outcome in whole_and_faulty(model, replaced(model, partition=flat)):
        of_log_kappa, shapes = jax.device_get(look(seen, states))
        of_log_u = stats.betaprime.logpdf(np.exp(log_u), *shapes.T) + log_u
        with outcome:
            assert_constant(log_joints(model, states) - of_log_kappa + np.log(kappa) - of_log_u)


def relabelled():
    """Labels that all occupy the components of LABELS."""
    labels = np.random.default_rng(geweke.SEED).choice(USED, (FEW, N)).astype(np.int32)
    return np.where(np.isin(np.arange(N), [0, 1, 4]), LABELS, labels)


_log_partition_priors = geweke.quick_jit(jax.vmap(marginal.log_prior, (None, 0)))


@both_models
def test_the_weights_and_covariate_models_give_the_prior_odds_of_a_label(case):
    """Averaged over their posterior given the other items, they give the ratios of `log_prior`.

    The next tests show that the rest of `log_joint` is the likelihood that the labels are given.
    """
    (model, state), item = example(case), 2
    labels = np.where(np.arange(N) == item, np.arange(FEW)[:, None] % N_COMPONENTS, LABELS)
    exact = _log_partition_priors(model, copies(state, labels=labels.astype(np.int32)))
    draw = geweke.quick_jit(jax.vmap(marginal.draw_mixing_parameters, (0, None, None)), level=1)
    others = replaced(model, data={"mask": np.arange(N) != item})
    log_weights, coefficients = draw(
        jax.random.split(jax.random.key(geweke.SEED), MANY), others, state
    )
    for kept, outcome in whole_and_faulty(1, 0):
        odds = np.exp(log_weights + kept * np.asarray(coefficients) @ model.data.covariates[item])
        # One component is empty, so each label gives another partition.
        ratios = odds / np.exp(exact[:N_COMPONENTS] - exact[0])
        differences = ratios[:, 1:] - ratios[:, :1]
        z = differences.mean(axis=0) / stats.sem(differences)
        with outcome:
            assert np.abs(z).max() < stats.norm.isf(geweke.ALARM / 6)


def likelihood_table(update, monkeypatch):
    """The log likelihoods (components, items) that an update gives to `draw_labels`."""

    def look(model, state):
        tables = []

        def keep(key, model, state, log_likelihood):
            tables.append(log_likelihood(np.arange(N_COMPONENTS)))
            return state

        monkeypatch.setattr(marginal, "draw_labels", keep)
        update(KEY, model, state)
        return tables[0]

    return geweke.quick_jit(look)


def gap_latents(model, states):
    """The log density of η and the censored lengths, given the rest of each state."""
    location, sigma = gap_times.means_and_sds(model, states._replace(eta=0 * states.eta))
    psi = np.take_along_axis(states.psi, states.labels[:, SUBJECT], axis=1)
    scale, log_gaps = (
        np.hypot(psi, sigma),
        np.hstack([np.tile(LOG_COMPLETE, (FEW, 1)), states.log_censored]),
    )
    eta = stats.norm(psi * (log_gaps - location) / scale**2, sigma / scale)
    lengths = stats.skewnorm(*(a[:, COMPLETE:] for a in (psi / sigma, location, scale)))
    total = np.sum(eta.logpdf(states.eta) - eta.logsf(0), axis=1)
    return total + np.sum(lengths.logpdf(states.log_censored) - lengths.logsf(LOG_WAITED), axis=1)


def ordinal_latents(model, states):
    """The log density of an ordinal response's latent values, given the rest of each state."""
    steps, levels = np.exp(states.latent.log_steps), model.data.y.astype(int)
    cutpoints = np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1)
    ends = np.pad(cutpoints, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))
    mean = regression.means(model, states)
    lower, upper = ends[:, levels] - mean, ends[:, levels + 1] - mean
    return stats.truncnorm.logpdf(states.latent.values, lower, upper, mean).sum(axis=1)


@pytest.mark.parametrize("case", ["complete", "gap times"])
def test_the_likelihood_of_the_labels(case, monkeypatch):
    model, state = example(case)
    update = (gap_updates if case == "gap times" else updates).update_labels
    table, states = likelihood_table(update, monkeypatch), copies(state, labels=relabelled())
    exact = log_joints(model, states) - _log_partition_priors(model, states)
    exact -= gap_latents(model, states) if case == "gap times" else 0
    for seen, outcome in whole_and_faulty(state, state._replace(beta=0 * state.beta)):
        found = np.asarray(table(model, seen))[states.labels, np.arange(N)].sum(axis=1)
        with outcome:
            assert_constant(exact - found, atol=1e-5)


def test_the_regressions(monkeypatch):
    model, state = example("gaussian")
    draw = as_map_of_variates(updates.update_parameters, monkeypatch)
    gammas, noise = variates([N_COMPONENTS], state.beta.shape)
    for seen, outcome in whole_and_faulty(state, without_shared_mean(state)):
        ends, shapes = draw(model, seen, gammas, noise)
        density = stats.gamma.logpdf(gammas, shapes) + np.log(gammas) - np.sum(noise**2, 2) / 2
        density -= (1 + state.beta.shape[1] / 2) * np.log(ends.sigma2)
        found = log_joints(model, copies(state, beta=ends.beta, sigma2=ends.sigma2))
        with outcome:
            assert_constant(found - density[:, USED].sum(axis=1))


def test_the_cutpoints(monkeypatch):
    model, state = example("ordinal")
    log_steps = state.latent.log_steps + 0.3 * variates([], [2])[1]
    # Any latent values within their intervals will do, since their conditional is divided out.
    values = jax.vmap(
        lambda steps: (
            ordinal.start(model.data.y, model.priors.log_steps._replace(centre=steps)).values
        )
    )
    latent = copies(
        state.latent, log_steps=log_steps, values=np.asarray(geweke.quick_jit(values)(log_steps))
    )
    states = copies(state, latent=latent)
    exact = log_joints(model, states) - ordinal_latents(model, states)
    monkeypatch.setattr(
        ordinal, "adaptive_step", lambda _, x, density, tuning, **__: (x, tuning, density(x))
    )
    look = jax.vmap(lambda model, state: default.update_cutpoints(KEY, model, state)[1], (None, 0))
    look, prior = geweke.quick_jit(look), model.priors.log_steps
    flat = replaced(model, log_steps=prior._replace(scale=1e9 * prior.scale))
    for seen, outcome in whole_and_faulty(model, flat):
        with outcome:
            assert_constant(exact - np.asarray(look(seen, states)), atol=1e-6)


def assert_follows_log_joint(draws, model, at):
    """A Kolmogorov–Smirnov test of draws of one number; `at` gives the states with such values."""
    grid = np.linspace(draws.min(), draws.max(), 20 * FEW + 1)
    middles = ((grid[1:] + grid[:-1]) / 2).reshape(-1, FEW)
    masses = special.softmax(np.concatenate([log_joints(model, at(part)) for part in middles]))
    cdf = functools.partial(np.interp, xp=grid, fp=np.append(0, np.cumsum(masses)))
    assert stats.kstest(draws, cdf).pvalue > geweke.ALARM


def with_entry(values, place, entries):
    values = np.repeat(values[None], FEW, 0)
    values[:, *place] = entries
    return values


@pytest.mark.parametrize("case", ["gaussian", "ordinal", "gap times"])
def test_a_missing_number_and_a_latent_response(case):
    """Item 1 lacks one number, which the updates draw exactly. Item 0 is complete."""
    model, state = example(case)
    if case == "gap times":
        update, number = gap_default.update_imputed, lambda ends: ends.imputed[:, 1, 0]
    elif case == "gaussian":
        update, number = default.update_latents, lambda ends: ends.imputed.residual[:, 1, 0]
    else:
        update, number = default.update_latents, lambda ends: ends.latent.values[:, 0]

    def at(values):
        if case == "ordinal":
            values = with_entry(state.latent.values, [0], values)
            return copies(state, latent=copies(state.latent, values=values))
        return copies(
            state, imputed=jax.tree.map(lambda a: with_entry(a, [1, 0], values), state.imputed)
        )

    draw = geweke.quick_jit(jax.vmap(lambda *given: update(*given), (0, None, None)))
    keys = jax.random.split(jax.random.key(geweke.SEED), MANY)
    for seen, outcome in whole_and_faulty(state, state._replace(beta=0 * state.beta)):
        draws = number(jax.device_get(draw(keys, model, seen)))
        with outcome:
            assert_follows_log_joint(draws, model, at)


def test_the_shapes_of_gap_times(monkeypatch):
    model, state = example("gap times")
    gammas, noise = variates([N_COMPONENTS], [2, N_COMPONENTS])
    states = copies(state, alpha=noise[:, 0] / 2, psi=noise[:, 1] / 2, sigma2=0.5 + gammas / 3)
    exact = log_joints(model, states) - gap_latents(model, states)
    # The walk is on (mean / sd, log sd, asinh(ψ/σ)); the paper's tests check this Jacobian.
    variance = states.sigma2 + (1 - 2 / np.pi) * states.psi**2
    jacobian = np.log(states.sigma2 * np.sqrt((states.sigma2 + states.psi**2) * variance))

    def look(state):
        seen = []
        monkeypatch.setattr(
            gap_conditionals,
            "walk_each",
            lambda _, x, steps, f: (seen.append(f(x)) or x, steps[..., 0]),
        )
        gap_updates.update_shapes(KEY, model.as_jax(), state)
        return seen[0]

    look = geweke.quick_jit(jax.vmap(look))
    for seen, outcome in whole_and_faulty(states, without_shared_mean(states)):
        with outcome:
            assert_constant(exact - (np.asarray(look(seen)) - jacobian)[:, USED].sum(1), atol=1e-5)


@pytest.mark.parametrize("stage", ["variances", "coefficients"])
def test_the_coefficients_of_gap_times(stage, monkeypatch):
    model, state = example("gap times")
    n_shared = state.beta.size + state.beta_gap.size
    gammas, noise = variates([N_COMPONENTS], [n_shared + 2 * N_COMPONENTS])
    if stage == "variances":
        # σ² is drawn given β, so β is held.
        monkeypatch.setattr(gap_conditionals, "solve_gaussian", lambda _, score, __: 0 * score)
        noise[:, :n_shared] = 0
    else:
        gammas[:] = gammas[0]
    draw = as_map_of_variates(gap_updates.update_coefficients, monkeypatch)
    for seen, outcome in whole_and_faulty(state, without_shared_mean(state)):
        ends, shapes = draw(model, seen, gammas, noise)
        density = stats.gamma.logpdf(gammas, shapes) + np.log(gammas) - 2 * np.log(ends.sigma2)
        density -= np.sum(noise[:, n_shared:].reshape(FEW, -1, 2) ** 2, axis=2) / 2
        density = density[:, USED].sum(axis=1) - np.sum(noise[:, :n_shared] ** 2, axis=1) / 2
        found = log_joints(model, ends._replace(hierarchy=copies(state).hierarchy))
        with outcome:
            assert_constant(found - density)


def test_the_latents_and_xi2_of_gap_times(monkeypatch):
    """The paper's tests and those of `skew_normal` check that the latents have `gap_latents`."""
    model, state = example("gap times")
    gammas, noise = variates([1], [len(SUBJECT) + len(LOG_WAITED)])
    eta, excess = np.split(np.abs(noise), [len(SUBJECT)], axis=1)
    states = copies(state, eta=eta, log_censored=LOG_WAITED + excess)
    assert_constant(log_joints(model, states) - gap_latents(model, states))
    draw = as_map_of_variates(gap_updates.update_xi2, monkeypatch)
    for seen, outcome in whole_and_faulty(state, state._replace(beta_gap=0 * state.beta_gap)):
        ends, shapes = draw(model, seen, gammas, noise)
        density = stats.gamma.logpdf(gammas, shapes) + np.log(gammas / ends.xi2)
        with outcome:
            assert_constant(log_joints(model, copies(state, xi2=ends.xi2)) - density[:, 0])
