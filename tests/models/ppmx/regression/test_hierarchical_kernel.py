"""The regression under `similarity="model"`, against its joint distribution."""

import functools

import jax
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

from jaxclust.models.ppmx.regression.model import PPMx
from jaxclust.models.ppmx.regression.sampler import conditionals, gaps, ordinal
from jaxclust.models.ppmx.regression.sampler.state import Imputed, Latent, State
from jaxclust.models.ppmx.sampler import hierarchy, partition, split_merge
from jaxclust.models.ppmx.similarities import marginal
from tests import geweke
from tests.models.ppmx import learned_reference as learned
from tests.models.ppmx import reference
from tests.models.ppmx.learned_reference import FRAME, SLOTS
from tests.models.ppmx.regression.test_kernel import own

pytestmark = pytest.mark.usefixtures("x64")

BATCH = 4000
RESPONSES = {"gaussian": "y", "ordinal": "grade"}
# Each fault: the family that shows it, and the function whose result is dropped.
FAULTS = {
    "allocation": ("gaussian", split_merge, "log_allocation"),
    "free slots": ("gaussian", marginal, "log_free_slots"),
    "prior of kappa": ("gaussian", marginal, "log_kappa_prior"),
    "covariates' pull": ("gaussian", marginal, "_coefficients"),
    "gaps' slopes": ("gaussian", gaps, "_slopes"),
    "levels' likelihood": ("ordinal", ordinal, "log_likelihood"),
}


@functools.cache
def model_of(family):
    columns = {"response": RESPONSES[family], "covariates": ["a", "region"], "family": family}
    return PPMx.from_frame(FRAME, **columns, **learned.OPTIONS, similarity_weights=[2, 1, 0.7, 1.5])


def observed_sums(model):
    _, residual, weight = model.data.gaps
    return np.stack([weight, weight * residual, weight * residual**2], axis=1)


def means(model, state):
    filled = (model.data.gaps.spread * state.imputed.residual) @ model.priors.gap_columns
    return np.sum(own(state.beta, state.labels) * (model.data.design + filled), axis=2)


@functools.cache
def joint_draws(family, count=3 * BATCH):
    rng, model = np.random.default_rng(geweke.SEED), model_of(family)
    sums, priors = observed_sums(model), model.priors
    weights = learned.log_similarities(model) + learned.over_partitions(
        lambda rows: learned.log_normal_evidence(gaps.RESIDUALS, *sums[rows].sum(axis=0)).sum()
    )
    fields = learned.draw_shared(rng, model, count, weights)
    sigma2, theta = learned.draw_clusters(rng, fields["hierarchy"], family == "ordinal")
    labels, (_, before, shape, scale) = fields["labels"], gaps.RESIDUALS
    weight, total, squares = np.einsum("cik,ipq->pckq", np.eye(SLOTS)[labels], sums)
    scale = scale + (squares - total**2 / (before + weight)) / 2
    variance = scale / rng.gamma(shape + weight / 2)
    mean = rng.normal(total / (before + weight), np.sqrt(variance / (before + weight)))
    residual = rng.normal(own(mean, labels), np.sqrt(own(variance, labels)))
    imputed = Imputed(residual * (model.data.gaps.spread > 0), mean, variance)
    beta = priors.beta_mean + theta @ priors.beta_root.T
    state = State(**fields, beta=beta, sigma2=sigma2, imputed=imputed)
    y = rng.normal(means(model, state), np.sqrt(own(sigma2, labels)))
    if family == "gaussian":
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
    errors, (residual, *normal) = (y - means(model, state)) / np.sqrt(sigma2), state.imputed
    mean, variance = (own(values, state.labels) for values in normal)
    absent = model.data.gaps.spread > 0
    return found | {
        "theta": np.arcsinh(own(theta, state.labels)),
        "errors": np.arcsinh(errors),
        "squared errors": np.log(np.sum(errors**2, axis=1)),
        "gaps": ((residual - mean) / np.sqrt(variance))[:, absent],
        "gaps' means": mean[:, 1],
        "gaps' variances": np.log(variance[:, 1]),
    }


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
        return lax.map(sweep, (keys, states, y))


def run(family, states, y, fault=None, only_split_merge=False, sweeps=2, platform="cpu"):
    dropped = {name: np.float64(name == fault) for name in FAULTS}

    def step(keys, states, y, _):
        states = jax.tree.map(np.asarray, states)
        return sweep_each[platform](model_of(family), keys, states, y, dropped, only_split_merge)

    return geweke.advance(step, states, y, sweeps=sweeps, batch=BATCH)


@pytest.mark.parametrize(
    ("family", "platform"), [*((name, "cpu") for name in RESPONSES), ("gaussian", "accelerator")]
)
def test_sweeps_keep_the_joint_distribution(family, platform):
    model, (start, y) = model_of(family), joint_draws(family)
    end, info = run(family, start, y, platform=platform)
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
    """Their probabilities given κ, the hierarchy and the gaps' values, all else integrated out."""
    (mean, spread, scale), priors, absent = (
        state.hierarchy,
        model.priors,
        model.data.gaps.spread > 0,
    )
    residual, shape = state.imputed.residual, hierarchy.VARIANCE_SHAPE
    design = model.data.design + (model.data.gaps.spread * residual) @ priors.gap_columns
    errors, design = model.data.y - design @ priors.beta_mean, design @ priors.beta_root
    sums = observed_sums(model) + np.stack([absent, residual, residual**2], axis=1)

    def log_evidence(rows):
        x = design[rows]
        covariance = scale / shape * (np.eye(len(x)) + x * spread @ x.T)
        total = stats.multivariate_t.logpdf(errors[rows], x @ mean, covariance, 2 * shape)
        return total + learned.log_normal_evidence(gaps.RESIDUALS, *sums[rows].sum(axis=0)).sum()

    total = learned.log_cohesions(state.kappa) + learned.log_similarities(model)
    return special.softmax(total + learned.over_partitions(log_evidence))


@pytest.mark.parametrize("fault", [None, "allocation", "free slots"])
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
    sigma2, (residual, mean, variance) = states.sigma2, states.imputed
    theta = (states.beta - priors.beta_mean) @ priors.to_standard.T
    sd = np.sqrt(sigma2[..., None] * shared.spread[:, None])
    base = stats.norm.logpdf(theta, shared.mean[:, None], sd).sum(axis=2)
    base -= np.linalg.slogdet(priors.beta_root)[1]
    base += stats.invgamma.logpdf(sigma2, hierarchy.VARIANCE_SHAPE, scale=shared.scale[:, None])
    _, count, shape, scale = gaps.RESIDUALS
    base += np.sum(stats.invgamma.logpdf(variance, shape, scale=scale), axis=2)
    base += np.sum(stats.norm.logpdf(mean, 0, np.sqrt(variance / count)), axis=2)
    total = np.sum(base, axis=1, where=reference.occupied(labels, SLOTS))
    total += stats.norm.logpdf(model.data.y, means(model, states), own(sigma2, labels) ** 0.5).sum(
        1
    )
    spread, observed, weight = model.data.gaps
    terms = stats.norm.logpdf(residual + observed, own(mean, labels), own(variance, labels) ** 0.5)
    total += np.sum((weight + (spread > 0)) * terms, axis=(1, 2))
    hyper = priors.hyperprior
    total += stats.norm.logpdf(shared.mean, 0, hyper.mean_sd).sum(1) - shared.scale / hyper.scale
    total += stats.invgamma.logpdf(shared.spread, 1, scale=hyper.spread_scale).sum(axis=1)
    cells = reference.cell(labels)
    total += learned.log_similarities(model)[cells] - marginal.KAPPA_RATE * kappa
    total += [learned.log_cohesions(k)[cell] for k, cell in zip(kappa, cells, strict=True)]
    total += (
        6 * states.log_u - (6 + kappa) * np.logaddexp(0, states.log_u) - special.betaln(6, kappa)
    )
    reference.assert_constant(found - total, atol=1e-5)


def test_a_new_item_joins_by_the_ratio_of_similarities():
    model, labels, kappa = model_of("gaussian"), np.array([2, 0, 0, 2, 0, 2]), 0.8
    new = FRAME.assign(b=[3.0, 28, 99, np.nan, 31, 12])
    values = model.study.guide.read(new, gaps=True)
    found = model.allocation_weights(labels[None], np.array([kappa]), values)[0]
    for item, weights in zip(marginal.encode(model, values), found, strict=True):
        members = [model.data.covariates[labels == slot] for slot in range(SLOTS)]
        gains = [
            learned.log_g(model, np.vstack([m, item])) - learned.log_g(model, m) for m in members
        ]
        odds = (np.bincount(labels, minlength=SLOTS) + kappa / SLOTS) * np.exp(gains)
        np.testing.assert_allclose(weights, odds / odds.sum(), atol=1e-5)
