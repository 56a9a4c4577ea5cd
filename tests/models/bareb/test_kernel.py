"""The whole sweep against the joint distribution, and against the prior without a likelihood."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

from jaxclust.models.bareb.model import BAREB
from jaxclust.models.bareb.sampler import conditionals
from jaxclust.models.bareb.study.layout import lay_out
from jaxclust.priors import dpp
from tests import geweke
from tests.models.bareb import reference
from tests.models.bareb.reference import EIGHT_SITES as DESIGN
from tests.models.bareb.reference import PRIORS, X

pytestmark = pytest.mark.usefixtures("x64")
both_models = pytest.mark.parametrize("full", [True, False], ids=["all on", "all off"])

USED, N_SITE_COMPONENTS, BATCH = 2, 3, 1000
# Each fault, a statistic that it disturbs, and enough batches for a z score of about 12 or more.
FAULTS = {
    "normaliser of the DPP": ("location of theta_beta[0]", 8),
    "Jacobian of theta": ("location of theta_gamma[0]", 1),
    "repulsion of coefficients": ("spread of repulsion of beta[0]", 5),
}


def drop_terms(patch, dropped):
    """Drop a term where its traced switch is 1, so that one compilation serves every fault."""
    normaliser, walk = dpp.log_symmetric_polynomials, conditionals.adaptive_step
    accept = conditionals.independence_step

    def faulty_normaliser(*arguments):
        return (1 - dropped["normaliser of the DPP"]) * normaliser(*arguments)

    def faulty_walk(key, start, log_density, *rest, **options):
        switch = dropped["Jacobian of theta"] * (len(start) == 1)
        return walk(key, start, lambda at: log_density(at) - switch * at[0], *rest, **options)

    def faulty_accept(key, start, proposal, log_weight):
        kept = 1 - dropped["repulsion of coefficients"]
        return accept(key, start, proposal, lambda at: kept * log_weight(at))

    patch.setattr(dpp, "log_symmetric_polynomials", faulty_normaliser)
    patch.setattr(conditionals, "adaptive_step", faulty_walk)
    patch.setattr(conditionals, "independence_step", faulty_accept)


@geweke.by_platform
def sweep_each(model, keys, states, data, dropped):
    def sweep(inputs):
        key, state, (y, observed, missing) = inputs
        teeth = None if missing is None else model.data.teeth._replace(missing=missing)
        data = model.data._replace(y=y, observed=observed, teeth=teeth)
        return BAREB.assemble(data, model.priors, model.options, None).algorithm().step(key, state)

    with pytest.MonkeyPatch.context() as patch:
        drop_terms(patch, dropped)
        return lax.map(sweep, (keys, states, data))


def run(model, states, y, sweeps, fault=None, platform="cpu"):
    patients = y.reshape(-1, DESIGN.n_sites)
    data = lay_out(patients, X, DESIGN.z, DESIGN.adjacency, DESIGN.groups, model.options)
    data = jax.tree.map(
        lambda values: np.moveaxis(values.reshape(*values.shape[:-1], -1, len(X)), -2, 0),
        (data.y, data.observed, None if data.teeth is None else data.teeth.missing),
    )
    dropped = {name: jnp.float64(name == fault) for name in FAULTS}

    def step(keys, states, data, _):
        return sweep_each[platform](model, keys, jax.tree.map(np.asarray, states), data, dropped)

    return geweke.advance(step, states, data, sweeps=sweeps, batch=BATCH)


@functools.cache
def joint_draws(full):
    switches = dict.fromkeys(("spatial", "missingness", "repulsive"), full)
    model = DESIGN.model(
        n_clusters=USED, max_clusters=3, max_site_clusters=N_SITE_COMPONENTS, **switches
    )
    rng = np.random.default_rng(geweke.SEED)
    return model, *reference.draw_joint(rng, DESIGN, model, 8 * BATCH)


def statistics(state, y):
    """Functions of the state and the data, invariant to the numbering of the site clusters."""
    active, labels = state.site_active[:, :USED], state.site_labels[:, :USED]
    gamma, beta = state.gamma[:, :USED], state.beta[:, :USED]
    sizes = np.sum(labels[..., None] == np.arange(N_SITE_COMPONENTS), axis=2)
    means = DESIGN.means(state)
    full_means = means if state.rho is None else means + state.spatial_effects
    errors = np.nan_to_num(y - full_means) / np.sqrt(state.sigma2)[:, None, None]
    own_weights = np.take_along_axis(state.log_weights, state.patient_labels, axis=1)
    first, second = np.triu_indices(DESIGN.n_sites, 1)
    centre, scale = PRIORS["gamma_prior"]
    found = {
        "patient labels": state.patient_labels,
        "patients together": state.patient_labels[:, 1:] == state.patient_labels[:, :1],
        "weight": np.exp(state.log_weights[:, 0]),
        "weights of the labels": own_weights.sum(axis=1),
        "beta": beta,
        "own beta": np.take_along_axis(beta, state.patient_labels[..., None], axis=1),
        "gamma of the sites": np.take_along_axis(gamma, labels[..., None], axis=2).mean(axis=1),
        "size of gamma": np.sum(
            ((gamma - centre) / scale) ** 2 - 1, (1, 2), where=active[..., None]
        ),
        "site clusters": active.sum(axis=(1, 2)),
        "occupied site clusters": np.count_nonzero(sizes, axis=(1, 2)),
        "largest site cluster": sizes.max(axis=2).sum(axis=1),
        "sites together": np.sum(labels[..., first] == labels[..., second], axis=1),
        "sigma2": np.log(state.sigma2),
        "means": means,
        "errors": errors,
        "squared errors": np.sum(errors**2, axis=(1, 2)),
        "errors by means": np.sum(errors * means, axis=(1, 2)),
    }
    if state.theta_beta is not None:
        theta = state.theta_gamma[:, :USED]
        found |= {
            "theta_beta": np.log(state.theta_beta),
            "theta_gamma": np.log(theta).sum(axis=1),
            "theta_gamma by count": np.sum(theta * (active.sum(axis=2) - 1), axis=1),
            "repulsion of beta": reference.determinant(beta, np.ones(USED, bool), state.theta_beta),
            "repulsion of gamma": reference.determinant(gamma, active, theta).sum(axis=1),
        }
    if state.rho is not None:
        effects = state.spatial_effects
        found |= {
            "sigma2_spatial": np.log(state.sigma2_spatial),
            "ratio of variances": np.log(state.sigma2 / state.sigma2_spatial),
            "rho": state.rho,
            "effects": effects,
            "energy of effects": np.sum(effects @ DESIGN.car_precision(state) * effects, (1, 2)),
            "rho by neighbours": state.rho * np.sum(effects @ DESIGN.adjacency * effects, (1, 2)),
            "errors by effects": np.sum(errors * effects, axis=(1, 2)),
        }
    if state.c is not None:
        teeth = full_means @ DESIGN.average.T
        surprise = state.tooth_latents - state.c[:, :1, None] - state.c[:, 1:, None] * teeth
        found |= {
            "c": state.c,
            "latents": state.tooth_latents,
            "surprise": surprise.sum(axis=(1, 2)),
            "squared surprise": np.sum(surprise**2, axis=(1, 2)),
            "surprise by means": np.sum(surprise * teeth, axis=(1, 2)),
        }
    return found


@pytest.mark.parametrize(
    ("full", "platform"), [(True, "cpu"), (False, "cpu"), (True, "accelerator")]
)
def test_sweeps_keep_the_joint_distribution(full, platform):
    model, start, y = joint_draws(full)
    end, info = run(model, start, y, sweeps=4, platform=platform)
    before, after = statistics(start, y), statistics(end, y)
    assert not geweke.drifts(before, after)
    assert not geweke.stuck(before, after)
    assert (info.failed_block == -1).all()
    assert all(rates.mean() > 0.05 for rates in info.acceptance.values())

    assert end.patient_labels.max() < USED
    assert np.isneginf(end.log_weights[:, USED:]).all()
    assert np.take_along_axis(end.site_active, end.site_labels, axis=2).all()
    jax.tree.map(np.testing.assert_array_equal, end.tuning, start.tuning)
    if full:
        np.testing.assert_array_equal(end.tooth_latents > 0, start.tooth_latents > 0)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_dropped_term_is_noticed(fault):
    model, *draws = joint_draws(True)
    disturbed, batches = FAULTS[fault]
    start, y = geweke.take(draws, slice(batches * BATCH))
    end, _ = run(model, start, y, sweeps=3, fault=fault)
    drifts = geweke.drifts(statistics(start, y), statistics(end, y))
    assert disturbed in drifts


@both_models
def test_without_a_likelihood_the_number_of_site_clusters_returns_to_its_prior(full):
    model, *draws = joint_draws(full)
    start, y = geweke.take(draws, slice(BATCH))
    start = start._replace(
        site_labels=np.zeros_like(start.site_labels),
        site_active=np.broadcast_to(np.arange(N_SITE_COMPONENTS) == 0, start.site_active.shape),
    )
    if full:
        # Lost teeth are data too, unless the slope of the probit is held at 0.
        model = model.replace(c_prior=(0.0, np.array([1.0, 1e-8])))
        start = start._replace(c=start.c * [1, 0], tooth_latents=abs(start.tooth_latents))
        quantiles = (np.arange(200) + 0.5) / 200
        thetas = stats.halfnorm.ppf(quantiles, scale=PRIORS["theta_gamma_scale"])
    else:
        thetas = [None]
    prior = np.mean(
        [reference.prior_of_count(N_SITE_COMPONENTS, DESIGN.n_sites, t) for t in thetas], 0
    )

    end, info = run(model, start, np.full_like(y, np.nan), sweeps=20)
    assert (info.failed_block == -1).all()
    assert not geweke.misfits(end.site_active[:, :USED].sum(axis=2), prior)
