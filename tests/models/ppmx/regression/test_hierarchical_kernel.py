"""The regression under `similarity="model"`, against its joint distribution."""

import functools

import jax
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

from jaxclust.models.ppmx.regression import conditionals
from jaxclust.models.ppmx.regression.model import PPMx
from jaxclust.models.ppmx.regression.sampler import hierarchical, ordinal
from jaxclust.models.ppmx.regression.sampler.state import Imputed, Latent, State
from jaxclust.models.ppmx.sampler import hierarchy, missing, partition, split_merge
from jaxclust.models.ppmx.similarities import marginal
from jaxclust.models.ppmx.similarities.scores import Scores
from tests import geweke
from tests.models.ppmx import learned_reference as learned
from tests.models.ppmx import reference
from tests.models.ppmx.learned_reference import FRAME, N_COMPONENTS
from tests.models.ppmx.regression.test_kernel import own
from tests.models.ppmx.test_masking import MASK, ROWS, with_masked_rows

pytestmark = pytest.mark.usefixtures("x64")

BATCH = 4000
CASES = ("gaussian", "ordinal", "complete", "masked")
# Each fault: the case that shows it, and the function whose result is dropped.
FAULTS = {
    "allocation": ("gaussian", split_merge, "log_allocation"),
    "free components": ("gaussian", marginal, "log_free_components"),
    "prior of kappa": ("complete", marginal, "log_kappa_prior"),
    "covariates' log odds": ("complete", marginal, "_coefficients"),
    "candidates' probabilities": ("complete", marginal, "log_candidate_ratio"),
    "slopes of the missing values": ("gaussian", hierarchical, "_slopes"),
    "likelihood of the incomplete rows": ("gaussian", missing, "log_likelihoods"),
    "levels' likelihood": ("ordinal", ordinal, "log_likelihood"),
}
PRIORS = {"kappa_prior": (2, 3), "beta_scale": 0.7, "beta_spread": 2}


@functools.cache
def model_of(case):
    """But for the complete case, one row lacks a number, and another a number and a level."""
    if case == "masked":
        return model_of("ordinal")
    options = {**learned.OPTIONS, **PRIORS, "similarity_weights": [2, 1, 0.7, 1.5]}
    if case == "ordinal":
        options |= {"response": "grade", "family": "ordinal"}
    else:
        options |= {"response": "y", "sigma2_shape": 3, "sigma2_scale": 0.5}
    frame = reference.FRAME if case == "complete" else FRAME.assign(a=FRAME["a"].drop(4))
    model = PPMx.from_frame(frame, covariates=["a", "region"], **options)
    if case != "complete":
        learned.skew_the_numbers(model.data.incomplete.priors, column=0)
    return model


def offsets(model, state):
    return model.data.incomplete.spread * state.imputed.residual


def designs(model, state):
    if state.imputed is None:
        return model.data.design
    return model.data.design + offsets(model, state) @ model.priors.incomplete_columns


def means(model, state):
    return np.sum(own(state.beta, state.labels) * designs(model, state), axis=2)


@functools.cache
def joint_draws(case, count=3 * BATCH):
    rng, model = np.random.default_rng(geweke.SEED), model_of(case)
    priors, imputed, levels = model.priors, None, model.study.levels
    fields = learned.draw_shared(rng, model, count, learned.log_similarities(model))
    sigma2, theta = learned.draw_clusters(rng, fields["hierarchy"], levels, priors.sigma2.shape)
    if (incomplete := model.data.incomplete) is not None:
        drawn = learned.draw_offsets(rng, incomplete.priors, count)
        imputed = Imputed(drawn / np.where(incomplete.spread > 0, incomplete.spread, 1))
    beta = priors.beta_mean + theta @ priors.beta_root.T
    state = State(**fields, beta=beta, sigma2=sigma2, imputed=imputed)
    y = rng.normal(means(model, state), np.sqrt(own(sigma2, state.labels)))
    if not levels:
        return state, y
    steps = rng.normal(*priors.log_steps, (count, 2))
    cutpoints = np.cumsum(np.pad(np.exp(steps), ((0, 0), (1, 0))), axis=1)
    latent = Latent(y, steps, learned.tunings(count, priors.log_steps.centre, 0.9))
    return state._replace(latent=latent), np.sum(y[..., None] > cutpoints[:, None], 2, dtype=float)


def statistics(model, state, y):
    theta = (state.beta - model.priors.beta_mean) @ model.priors.to_standard.T
    found, sigma2 = learned.shared_statistics(state, theta), own(state.sigma2, state.labels)
    if state.latent is None:
        found |= {"sigma2": np.log(sigma2), "shared scale": np.log(state.hierarchy.scale)}
    else:
        y, found["steps"] = state.latent.values, state.latent.log_steps
        found["latents"] = np.arcsinh(y)
    if state.imputed is not None:
        found["missing values"] = offsets(model, state)[:, model.data.incomplete.spread > 0]
    errors = (y - means(model, state)) / np.sqrt(sigma2)
    return found | {
        "theta": np.arcsinh(own(theta, state.labels)),
        "errors": np.arcsinh(errors),
        "squared errors": np.log(np.sum(errors**2, axis=1)),
    }


def of_rows(states, rows):
    """States whose items are these `rows` of the given ones."""
    return states._replace(
        labels=states.labels[:, rows],
        log_predictive=states.log_predictive[:, rows],
        imputed=Imputed(states.imputed.residual[:, rows]),
        latent=states.latent._replace(values=states.latent.values[:, rows]),
    )


def dropping(patch, dropped):
    """A result is dropped where its traced switch is 1, so one compilation serves every fault."""
    for fault, (_, module, name) in FAULTS.items():
        whole, kept = getattr(module, name), 1 - dropped[fault]
        patch.setattr(module, name, lambda *a, whole=whole, kept=kept: kept * whole(*a))


@functools.partial(geweke.by_platform, static_argnames="only_split_merge")
def sweep_each(model, keys, states, y, dropped, only_split_merge):
    def sweep(inputs):
        given = PPMx.assemble(model.data._replace(y=inputs[2]), model.priors, model.options, None)
        if only_split_merge:
            return conditionals.split_or_merge(inputs[0], given, inputs[1])
        return given.transition(*inputs[:2])

    with pytest.MonkeyPatch.context() as patch:
        dropping(patch, dropped)
        patch.setattr(partition, "_MOST_ROUNDS", 2)
        # Any value is exact, and with this one the Metropolis test of the labels often fails.
        patch.setattr(marginal, "_SMALL_WEIGHT", 1.0)
        return lax.map(sweep, (keys, states, y))


def run(case, states, y, fault=None, only_split_merge=False, sweeps=2, platform="cpu"):
    dropped, model = {name: np.float64(name == fault) for name in FAULTS}, model_of(case)
    if case == "masked":
        model, states, y = with_masked_rows(model), of_rows(states, ROWS), y[:, ROWS]
        states.labels[:, ~MASK] = N_COMPONENTS - 1

    def step(keys, states, y, _):
        states = jax.tree.map(np.asarray, states)
        return sweep_each[platform](model, keys, states, y, dropped, only_split_merge)

    end, info = geweke.advance(step, states, y, sweeps=sweeps, batch=BATCH)
    return of_rows(end, MASK) if case == "masked" else end, info


@pytest.mark.parametrize(
    ("case", "platform"), [*((name, "cpu") for name in CASES), ("gaussian", "accelerator")]
)
def test_sweeps_keep_the_joint_distribution(case, platform):
    model, (start, y) = model_of(case), joint_draws(case)
    end, info = run(case, start, y, platform=platform)
    before, after = statistics(model, start, y), statistics(model, end, y)
    assert not geweke.drifts(before, after)
    assert not geweke.stuck(before, after, share=0.02)
    assert (info.failed_block == -1).all()
    assert all(rates.mean() > 0.05 for rates in info.acceptance.values())


@pytest.mark.parametrize("fault", list(FAULTS)[2:])
def test_a_dropped_term_is_noticed(fault):
    family = FAULTS[fault][0]
    model, (start, y) = model_of(family), joint_draws(family)
    end, _ = run(family, start, y, fault)
    assert geweke.drifts(statistics(model, start, y), statistics(model, end, y))


def exact_partitions(model, state):
    """Probabilities given κ, the hierarchy and the missing values, the rest integrated out."""
    (mean, spread, scale), priors = state.hierarchy, model.priors
    design, shape = designs(model, state), priors.sigma2.shape
    errors, design = model.data.y - design @ priors.beta_mean, design @ priors.beta_root

    def log_evidence(rows):
        x = design[rows]
        covariance = scale / shape * (np.eye(len(x)) + x * spread @ x.T)
        return stats.multivariate_t.logpdf(errors[rows], x @ mean, covariance, 2 * shape)

    total = learned.log_cohesions(state.kappa) + learned.log_similarities(model)
    return special.softmax(total + learned.over_partitions(log_evidence))


@pytest.mark.parametrize("fault", [None, "allocation", "free components"])
def test_split_and_merge_keep_the_enumerated_posterior(fault):
    model, count = model_of("gaussian"), 2 * BATCH
    shared = hierarchy.Hierarchy(np.array([0.2, 0.5, 0, -0.3]), np.full(4, 0.7), np.array(0.9))
    state = geweke.take(joint_draws("gaussian")[0], 0)._replace(
        kappa=np.array(2.0), hierarchy=shared
    )
    exact = exact_partitions(model, state)
    cells = np.random.default_rng(geweke.SEED).choice(len(exact), count, p=exact)
    states, y = jax.tree.map(lambda a: np.repeat(a[None], count, 0), (state, model.data.y))
    states = states._replace(labels=reference.PARTITIONS[cells])
    end, _ = run("gaussian", states, y, fault, only_split_merge=True, sweeps=6)
    ends = reference.cell(end.labels)
    by_size = np.bincount(reference.N_CLUSTERS, exact)
    misfits = geweke.misfits(ends, exact) or geweke.misfits(reference.N_CLUSTERS[ends], by_size)
    assert bool(misfits) == bool(fault)
    assert np.mean(ends != cells) > 0.3


def test_log_joint_is_the_density_of_the_joint_draws():
    model, (states, _) = model_of("gaussian"), geweke.take(joint_draws("gaussian"), slice(30))
    found = geweke.quick_jit(jax.vmap(model.log_joint))(states)
    priors, shared, labels, kappa = model.priors, states.hierarchy, states.labels, states.kappa
    sigma2 = states.sigma2
    theta = (states.beta - priors.beta_mean) @ priors.to_standard.T
    sd = np.sqrt(sigma2[..., None] * shared.spread[:, None])
    base = stats.norm.logpdf(theta, shared.mean[:, None], sd).sum(axis=2)
    base -= np.linalg.slogdet(priors.beta_root)[1]
    base += stats.invgamma.logpdf(sigma2, priors.sigma2.shape, scale=shared.scale[:, None])
    total = np.sum(base, axis=1, where=reference.occupied(labels, N_COMPONENTS))
    total += stats.norm.logpdf(model.data.y, means(model, states), own(sigma2, labels) ** 0.5).sum(
        1
    )
    total += learned.log_offset_prior(model.data.incomplete.priors, offsets(model, states))
    hyper = priors.hyperprior
    total += stats.norm.logpdf(shared.mean, 0, hyper.mean_sd).sum(1) - shared.scale / hyper.scale
    total += stats.invgamma.logpdf(shared.spread, 1, scale=hyper.spread_scale).sum(axis=1)
    cells = reference.cell(labels)
    total += learned.log_similarities(model)[cells] + stats.gamma.logpdf(kappa, 2, scale=1 / 3)
    total += [learned.log_cohesions(k)[cell] for k, cell in zip(kappa, cells, strict=True)]
    total += (
        6 * states.log_u - (6 + kappa) * np.logaddexp(0, states.log_u) - special.betaln(6, kappa)
    )
    reference.assert_constant(found - total, atol=1e-5)


def test_a_new_item_joins_by_the_ratio_of_similarities():
    model, labels, kappa = model_of("gaussian"), np.array([2, 0, 0, 2, 0, 2]), 0.8
    new = FRAME.assign(b=[3.0, 28, 99, np.nan, 31, 12])
    values = model.study.similarity_x.read(new, allow_missing=True)
    found = model.allocation_weights(labels[None], np.array([kappa]), values)[0]
    features = Scores.of(model.study.similarity_x, values).features(model.priors.partition.weights)
    for item, weights in zip(features, found, strict=True):
        members = [model.data.covariates[labels == component] for component in range(N_COMPONENTS)]
        gains = [
            learned.log_g(model, np.vstack([m, item])) - learned.log_g(model, m) for m in members
        ]
        odds = (np.bincount(labels, minlength=N_COMPONENTS) + kappa / N_COMPONENTS) * np.exp(gains)
        np.testing.assert_allclose(weights, odds / odds.sum(), atol=1e-5)
