"""The gap-time model's conditionals and its whole sweep, against the joint distribution."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from jaxclust.models.blocks import Moved
from jaxclust.models.ppmx.gap_times.model import GapTimes
from jaxclust.models.ppmx.gap_times.sampler import conditionals
from jaxclust.models.ppmx.gap_times.sampler.state import State
from jaxclust.models.ppmx.sampler import split_merge
from jaxclust.numerics import fusion, random
from jaxclust.numerics.metropolis import select
from tests import geweke
from tests.models.ppmx import chains, reference
from tests.models.ppmx.reference import N, assert_constant

pytestmark = pytest.mark.usefixtures("x64")

N_COMPONENTS, BATCH, FEW, DISTINCT = 4, 2000, 40, 2
PRIOR = reference.Prior(max_clusters=N_COMPONENTS)
CENTRE, FACTOR = np.array([0.5, 0.4]), np.array([1.5, 3.0])
SIGMA2, XI2, BETA = (3.0, 1.5), (3.0, 0.8), (np.array([0.2, -0.3]), np.array([0.5, 0.8]))

# The complete gaps, then the censored. Subject 1 has only a censored gap; 2, 4 and 5 have none.
SUBJECT = np.array([0, 0, 0, 2, 3, 4, 4, 5, 0, 1, 3])
NUMBER = np.array([0, 1, 2, 0, 0, 0, 1, 0, 3, 0, 1])
LOG_COMPLETE = np.array([0.3, 1.2, -0.5, 2.0, 0.8, -1.0, 0.1, 1.5])
LOG_WAITED = np.array([0.2, 1.3, -0.6])
COMPLETE, ROW = len(LOG_COMPLETE), np.minimum(NUMBER, DISTINCT - 1)
W = np.random.default_rng(1).normal(0.3, 1, (len(SUBJECT), 2))
X = reference.FRAME[["a", "smoker"]].to_numpy()
LABELS = np.array([3, 0, 0, 3, 1, 0], np.int32)


def make_model(censoring=True, covariates=("a", "smoker"), time_varying=("w0", "w1"), **options):
    gaps = pd.DataFrame({"id": SUBJECT, "number": NUMBER, "w0": W[:, 0], "w1": W[:, 1]})
    gaps["gap"] = np.exp(np.append(LOG_COMPLETE, LOG_WAITED))
    gaps["event"] = (gaps.index < COMPLETE) | (not censoring)
    frame = gaps.join(reference.FRAME, on="id").sort_values(["id", "number"])
    columns = {"subject": "id", "gap": "gap", "event": "event"}
    return GapTimes.from_frame(
        frame, **columns, covariates=covariates, time_varying=time_varying, **options
    )


MODEL = make_model(
    similarity_covariates=reference.SIMILARITY_COLUMNS,
    standardise=False,
    distinct_gaps=DISTINCT,
    alpha_prior=(CENTRE[0], FACTOR[0]),
    psi_prior=(CENTRE[1], FACTOR[1]),
    sigma2_prior=SIGMA2,
    beta_prior=BETA,
    xi2_prior=XI2,
    **PRIOR._asdict(),
)
log_joints = geweke.quick_jit(jax.vmap(MODEL.log_joint))


def of_gaps(state):
    """Each gap's location, ψ and σ."""
    alpha, psi, sigma2 = (
        np.take_along_axis(values, state.labels[:, SUBJECT], axis=1)
        for values in (state.alpha, state.psi, state.sigma2)
    )
    offsets = state.beta @ X[SUBJECT].T + np.sum(state.beta_gap[:, ROW] * W, axis=2)
    return alpha + offsets, psi, np.sqrt(sigma2)


@functools.cache
def joint_draws(count):
    """States and complete log gaps, given that the censored gaps outlast their waits."""
    rng, tries = np.random.default_rng(geweke.SEED), 6 * count + 500
    labels, log_u = PRIOR.draw(rng, special.softmax(PRIOR.log_masses()), tries)
    sigma2 = SIGMA2[1] / rng.gamma(SIGMA2[0], size=(tries, N_COMPONENTS))
    alpha, psi = rng.normal(CENTRE, np.sqrt(sigma2[..., None] * FACTOR)).transpose(2, 0, 1)
    xi2 = XI2[1] / rng.gamma(XI2[0], size=(tries, 2))
    state = State(
        labels=labels,
        log_u=log_u,
        alpha=alpha,
        psi=psi,
        sigma2=sigma2,
        beta=rng.normal(*BETA, (tries, 2)),
        beta_gap=rng.normal(0, np.sqrt(xi2)[:, None], (tries, DISTINCT, 2)),
        xi2=xi2,
        eta=np.abs(rng.normal(size=(tries, len(SUBJECT)))),
        log_censored=None,
        log_predictive=np.zeros(labels.shape),
        tuning=chains.tunings(tries),
    )
    location, psi, sigma = of_gaps(state)
    complete, censored = np.split(rng.normal(location + psi * state.eta, sigma), [COMPLETE], 1)
    kept = np.flatnonzero(np.all(censored > LOG_WAITED, axis=1))[:count]
    assert len(kept) == count
    return geweke.take((state._replace(log_censored=censored), complete), kept)


def varying(*names):
    """States that differ only in these fields."""
    states, _ = joint_draws(FEW)
    same = geweke.take(states, np.zeros(FEW, int))._replace(labels=np.tile(LABELS, (FEW, 1)))
    return same._replace(**{name: getattr(states, name) for name in names})


def log_survival(value, slant, location, scale):
    """By Owen's T, which is quick, but holds its digits only outside the far tail."""
    z = (value - location) / scale
    return np.log(np.maximum(special.ndtr(-z) + 2 * special.owens_t(z, slant), 1e-300))


def latent_conditionals(state, complete):
    """The skew-normal parameters of the censored gaps, and η's normal before truncation."""
    location, psi, sigma = of_gaps(state)
    scale = np.hypot(psi, sigma)
    complete = np.broadcast_to(complete, (len(psi), COMPLETE))
    log_gaps = np.hstack([complete, state.log_censored])
    eta = stats.norm(psi * (log_gaps - location) / scale**2, sigma / scale)
    return [values[:, COMPLETE:] for values in (psi / sigma, location, scale)], eta


def log_joints_without_latents(states):
    censored, eta = latent_conditionals(states, LOG_COMPLETE)
    lengths = stats.skewnorm.logpdf(states.log_censored, *censored)
    lengths -= stats.skewnorm.logsf(LOG_WAITED, *censored)
    latents = np.sum(eta.logpdf(states.eta) - eta.logsf(0), axis=1) + lengths.sum(axis=1)
    return np.asarray(log_joints(states)) - latents


def test_the_gaps_are_laid_out_as_these_tests_assume():
    data = MODEL.data
    found = data.log_complete, data.log_waited, data.subject, data.number, data.w, data.x
    for values, exact in zip(found, (LOG_COMPLETE, LOG_WAITED, SUBJECT, ROW, W, X), strict=True):
        np.testing.assert_allclose(values, exact, atol=1e-12)


def test_the_latents_conditional_is_that_of_log_joint():
    assert_constant(log_joints_without_latents(varying("eta", "log_censored")))


def test_the_likelihood_of_the_labels_is_that_of_log_joint():
    states = varying("labels", "log_u", "eta", "log_censored")
    score = functools.partial(conditionals.subject_log_likelihood, MODEL.as_jax().data)
    table = np.asarray(geweke.quick_jit(score)(geweke.take(states, 0)))
    found = table[np.arange(N), states.labels].sum(axis=1)
    found += PRIOR.log_density(states.labels, states.log_u)
    base = stats.invgamma.logpdf(states.sigma2, SIGMA2[0], scale=SIGMA2[1])
    for values, centre, factor in zip((states.alpha, states.psi), CENTRE, FACTOR, strict=True):
        base += stats.norm.logpdf(values, centre, np.sqrt(factor * states.sigma2))
    found += np.sum(base, axis=1, where=reference.occupied(states.labels, N_COMPONENTS))
    assert_constant(log_joints_without_latents(states) - found, atol=1e-5)


def test_the_walk_of_the_shapes_aims_at_their_conditional(monkeypatch):
    states, seen = varying("alpha", "psi", "sigma2"), {}

    def stay(_, start, steps, log_density):
        seen.update(start=start, density=log_density(start))
        return start, steps[..., 0]

    def look(state):
        def coordinates(shapes):
            given = state._replace(alpha=shapes[0], psi=shapes[1], sigma2=shapes[2])
            end, _ = conditionals.update_shapes(jax.random.key(0), MODEL.as_jax(), given)
            # The components are independent, so the sum holds the derivatives of each.
            return seen["start"].sum(axis=0), (seen["density"], end)

        shapes = jnp.stack([state.alpha, state.psi, state.sigma2])
        return jax.jacfwd(coordinates, has_aux=True)(shapes)

    monkeypatch.setattr(conditionals, "walk_each", stay)
    jacobian, (density, ends) = jax.device_get(geweke.quick_jit(jax.vmap(look))(states))
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-10), ends, states)
    density = density + np.linalg.slogdet(jacobian.transpose(0, 3, 1, 2))[1]
    found = density[:, np.unique(LABELS)].sum(axis=1)
    assert_constant(log_joints_without_latents(states) - found, atol=1e-5)


@pytest.mark.parametrize("stage", ["variances", "coefficients"])
def test_coefficients_are_drawn_from_their_conditional(monkeypatch, stage):
    """The draw is a map of gamma and normal variates, so its density follows from theirs."""
    rng, used = np.random.default_rng(geweke.SEED), np.unique(LABELS)
    state = jax.device_put(geweke.take(varying(), 0))
    gammas, own = rng.gamma(3, size=(FEW, N_COMPONENTS)), rng.normal(size=(FEW, N_COMPONENTS, 2))
    shared = rng.normal(size=(FEW, state.beta.size + state.beta_gap.size))
    if stage == "variances":
        # σ² is drawn given β, so β is held.
        monkeypatch.setattr(conditionals, "solve_gaussian", lambda _, score, __: 0 * score)
        shared[:] = 0
    else:
        gammas[:] = gammas[0]

    def draw(log_gamma, noise):
        shapes = []
        monkeypatch.setattr(random, "log_gamma", lambda _, a: shapes.append(a) or log_gamma)
        monkeypatch.setattr(random, "normal", lambda *_: noise)
        return conditionals.update_coefficients(jax.random.key(0), MODEL.as_jax(), state), shapes[0]

    noise = np.hstack([shared, own.reshape(FEW, -1)])
    ends, shapes = jax.device_get(geweke.quick_jit(jax.vmap(draw))(np.log(gammas), noise))
    density = stats.gamma.logpdf(gammas, shapes) + np.log(gammas) - 2 * np.log(ends.sigma2)
    density -= np.sum(own**2, axis=2) / 2
    found = density[:, used].sum(axis=1) - np.sum(shared**2, axis=1) / 2
    assert_constant(np.asarray(log_joints(ends)) - found)


def test_xi2_is_drawn_from_its_conditional(monkeypatch):
    gammas, state = np.random.default_rng(geweke.SEED).gamma(3, size=(FEW, 2)), varying()

    def draw(gamma, state):
        shapes = []
        monkeypatch.setattr(random, "gamma", lambda _, a: shapes.append(a) or gamma)
        return conditionals.update_xi2(jax.random.key(0), MODEL.as_jax(), state), shapes[0]

    ends, shapes = jax.device_get(geweke.quick_jit(jax.vmap(draw))(gammas, state))
    density = stats.gamma.logpdf(gammas, shapes) + np.log(gammas / ends.xi2)
    assert_constant(np.asarray(log_joints(ends)) - density.sum(axis=1))


@fusion.jit
def sweep_each(model, keys, states, complete, off):
    """Traced switches drop a term or hold a block, so that one compilation serves every case."""

    def dropping(name, term):
        return lambda *arguments: jnp.where(off[name], 0, term(*arguments))

    def holding(block):
        def held(key, model, state, **settings):
            outcome = block(key, model, state, **settings)
            same = outcome._replace(state=state) if isinstance(outcome, Moved) else state
            return select(off["conjugate blocks"], same, outcome)

        return held

    def sweep(key, state, complete):
        data = model.data._replace(log_complete=complete)
        return GapTimes.assemble(data, model.priors, model.options, None).transition(key, state)

    with pytest.MonkeyPatch.context() as patch:
        for module, name in (conditionals, "log_shape_jacobian"), (split_merge, "log_allocation"):
            patch.setattr(module, name, dropping(name, getattr(module, name)))
        for name in ("split_or_merge", "update_coefficients"):
            patch.setattr(conditionals, name, holding(getattr(conditionals, name)))
        return jax.vmap(sweep)(keys, states, complete)


def run(batches, *switched_off):
    """The statistics before and after three sweeps, the last states, and their info."""
    names = "log_shape_jacobian", "log_allocation", "conjugate blocks"
    off = {name: np.bool_(name in switched_off) for name in names}

    def step(keys, states, complete, _):
        return sweep_each(MODEL, keys, jax.tree.map(np.asarray, states), complete, off)

    start, complete = geweke.take(joint_draws(6 * BATCH), slice(batches * BATCH))
    end, info = geweke.advance(step, start, complete, sweeps=3, batch=BATCH)
    return statistics(start, complete), statistics(end, complete), end, info


def statistics(state, complete):
    """Functions of the state and the data, which do not depend on how clusters are numbered."""
    used, (location, psi, sigma) = reference.occupied(state.labels, N_COMPONENTS), of_gaps(state)
    errors = (np.hstack([complete, state.log_censored]) - location - psi * state.eta) / sigma
    shapes = np.stack([state.alpha, state.psi], axis=2)
    size = np.sum((shapes - CENTRE) ** 2 / FACTOR, axis=2) / state.sigma2
    censored, _ = latent_conditionals(state, complete)
    beyond = log_survival(state.log_censored, *censored) - log_survival(LOG_WAITED, *censored)
    return {
        "clusters": used.sum(axis=1),
        "together": reference.together(state.labels),
        "u": state.log_u,
        "u given the clusters": PRIOR.u_quantile(state.labels, state.log_u),
        "alpha": np.take_along_axis(state.alpha, state.labels, axis=1),
        "psi": psi,
        "sigma": np.log(sigma),
        "slant": np.arcsinh(psi / sigma),
        "size of alpha and psi": np.sum(size - 2, axis=1, where=used),
        "beta": state.beta,
        "beta_gap": state.beta_gap,
        "xi2": np.log(state.xi2),
        "size of beta_gap": np.sum(state.beta_gap**2, axis=1) / state.xi2,
        "eta": state.eta,
        "all eta": state.eta.sum(axis=1),
        "censored gaps": state.log_censored,
        "quantiles of the censored gaps": np.exp(np.minimum(beyond, 0)),
        "errors": errors,
        "squared errors": np.sum(errors**2, axis=1),
        "errors by skew": np.sum(errors * psi / sigma * state.eta, axis=1),
        "errors by covariates": errors @ np.hstack([X[SUBJECT], W]),
        "empty alpha and psi": np.sum(size - 2, axis=1, where=~used),
        "empty sigma2": np.sum(np.log(state.sigma2), axis=1, where=~used),
    }


@pytest.mark.versions
def test_fused_and_vmapped_sweeps_keep_the_joint_distribution():
    before, after, end, info = run(6)
    assert not geweke.drifts(before, after)
    assert not geweke.stuck(before, after)
    assert (info.failed_block == -1).all()
    assert all(rates.mean() > 0.05 for rates in info.acceptance.values())
    assert (end.eta >= 0).all()
    assert (end.log_censored >= LOG_WAITED).all()


def test_sweeps_without_the_conjugate_blocks_keep_it_too():
    """Those blocks draw α, ψ and σ² anew, which would hide most of a fault in their walk."""
    assert not geweke.drifts(*run(3, "conjugate blocks")[:2])


def test_a_dropped_jacobian_of_the_shapes_is_noticed():
    drifts = geweke.drifts(*run(2, "conjugate blocks", "log_shape_jacobian")[:2])
    assert "location of sigma[0]" in drifts


def test_a_dropped_allocation_probability_is_noticed():
    assert "location of clusters[0]" in geweke.drifts(*run(3, "log_allocation")[:2])


@pytest.mark.parametrize(
    "lacking",
    [
        {"covariates": (), "time_varying": (), "similarity": None},
        {"censoring": False, "covariates": (), "similarity_covariates": ["region"]},
    ],
    ids=["any covariates", "censoring and fixed covariates"],
)
def test_a_sweep_traces_without(lacking):
    algorithm, key = make_model(**lacking).algorithm(), jax.random.key(0)
    start = jax.eval_shape(algorithm.init, key)
    end, _ = fusion.jit(algorithm.step).eval_shape(key, start)
    assert jax.tree.all(
        jax.tree.map(lambda a, b: (a.shape, a.dtype) == (b.shape, b.dtype), start, end)
    )
