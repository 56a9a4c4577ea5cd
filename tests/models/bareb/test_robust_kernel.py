"""The robust model's whole sweep against its joint distribution."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxclust.models.bareb.model import BAREB
from jaxclust.models.bareb.sampler import frailty, random_effects
from jaxclust.models.bareb.sampler.noise import robust
from jaxclust.models.blocks import Phase
from jaxclust.numerics import fusion, intervals, newton
from tests import geweke
from tests.models.bareb import robust_reference as reference
from tests.models.bareb.robust_reference import DESIGN, X
from tests.models.bareb.test_kernel import statistics as paper_statistics

pytestmark = pytest.mark.usefixtures("x64")

USED, BATCH = 2, 1000
# The second of these sweeps leaves the clusters' blocks out.
SWEEPS = 0, 1, 3, 5
# Each fault, and the batches that it takes to show it.
FAULTS = {
    "ratio of Newton's proposals": 7,
    "prior of the patients' variances": 1,
    "prior of the sites' variances": 1,
    "offsets of the probit": 1,
    "mass of the unrounded values": 1,
}


def drop_terms(patch, dropped):
    """Drop a term where its traced switch is 1, so that one compilation serves every fault."""

    def drop(module, name, fault):
        whole = getattr(module, name)
        patch.setattr(module, name, lambda *arguments: (1 - dropped[fault]) * whole(*arguments))

    drop(newton, "log_proposals", "ratio of Newton's proposals")
    drop(robust, "log_square_prior", "prior of the patients' variances")
    drop(random_effects, "log_variance_prior", "prior of the sites' variances")
    drop(frailty, "probit_offsets", "offsets of the probit")
    drop(intervals, "draw", "mass of the unrounded values")


@fusion.jit
def sweep_each(model, keys, states, varying, iteration, dropped):
    def sweep(inputs):
        key, state, (y, observed, missing, lower, upper) = inputs
        data = model.data._replace(
            y=y,
            observed=observed,
            teeth=model.data.teeth._replace(missing=missing),
            robust=model.data.robust._replace(lower=lower, upper=upper),
        )
        own = BAREB.assemble(data, model.priors, model.options, None)
        return own.transition(key, state, Phase(iteration, jnp.int32(0)))

    with pytest.MonkeyPatch.context() as patch:
        drop_terms(patch, dropped)
        return lax.map(sweep, (keys, states, varying))


def run(model, states, y, fault=None):
    data = reference.arranged(model, y.reshape(-1, DESIGN.n_sites))
    varying = jax.tree.map(
        lambda values: np.moveaxis(values.reshape(*values.shape[:-1], -1, len(X)), -2, 0),
        (data.y, data.observed, data.teeth.missing, data.robust.lower, data.robust.upper),
    )
    dropped = {name: jnp.float64(name == fault) for name in FAULTS}

    def step(keys, states, varying, sweep):
        states = jax.tree.map(np.asarray, states)
        return sweep_each(model, keys, states, varying, np.int32(SWEEPS[sweep]), dropped)

    return geweke.advance(step, states, varying, sweeps=len(SWEEPS), batch=BATCH)


@functools.cache
def joint_draws(full):
    model = reference.make_model(
        n_clusters=USED,
        max_clusters=3,
        max_site_clusters=3,
        site_rounds=1,
        spatial=full,
        rounded=full,
        repulsive=full,
    )
    states, y = reference.draw_joint(np.random.default_rng(geweke.SEED), model, 8 * BATCH)
    return reference.with_data(model, y[0]), states, y


def statistics(state, y):
    found = paper_statistics(state._replace(rho=None, c=None), y)
    means, scales = reference.full_means(state), state.patient_scales
    spreads = np.sqrt(scales[..., None] * reference.noise_variances(state)[:, None])
    errors = np.nan_to_num(reference.latent_values(state, y) - means) / spreads
    surprise = state.tooth_latents - reference.probits(state, means)
    effects = state.patient_effects / np.sqrt(
        scales[..., None] * reference.effect_variances(state)[:, None]
    )
    site_effects = state.site_effects[:, :USED] / np.sqrt(state.sigma2_site[:, :USED, None])
    found |= {
        "errors": errors,
        "squared errors": np.sum(errors**2, axis=(1, 2)),
        "errors by means": np.sum(errors * means, axis=(1, 2)),
        "cluster means": reference.cluster_means(state),
        "variances": np.log([state.sigma2, state.mid_noise_ratio]).T,
        "df": np.log(state.df - 2),
        "scales": np.log(scales),
        "df by scales": np.log(state.df) * np.log(scales).std(axis=1),
        "sigma2_patient": np.log(state.sigma2_patient),
        "patient effects": effects,
        "effects by means": np.sum(effects[..., :1] * reference.cluster_means(state), axis=(1, 2)),
        "sigma2_site": np.log(state.sigma2_site[:, :USED]),
        "site effects": np.sum(site_effects**2, axis=2),
        "c": state.c,
        "tooth effects": state.tooth_effects,
        "sigma2_frailty": np.log(state.sigma2_frailty),
        "frailties": state.frailties / np.sqrt(state.sigma2_frailty[:, None]),
        "latents": state.tooth_latents,
        "squared surprise": np.sum(surprise**2, axis=(1, 2)),
        "surprise by means": np.sum(surprise * (means @ DESIGN.average.T), axis=(1, 2)),
    }
    if state.rho is not None:
        spatial = state.spatial_effects / np.sqrt(scales[..., None])
        found |= {
            "spatial": np.column_stack(
                [state.rho, np.log(state.sigma2_spatial), np.log(state.link_weights)]
            ),
            "spatial effects": spatial,
            "energy": np.sum(spatial @ reference.car_precision(state) * spatial, axis=(1, 2)),
        }
    return found


@pytest.mark.parametrize("full", [True, False], ids=["all on", "no graph, rounding or repulsion"])
def test_sweeps_keep_the_joint_distribution(full):
    model, start, y = joint_draws(full)
    end, info = run(model, start, y)
    before, after = statistics(start, y), statistics(end, y)
    assert not geweke.drifts(before, after)
    assert not geweke.stuck(before, after)
    assert (info.failed_block == -1).all()
    assert all(rates.mean() > 0.05 for rates in info.acceptance.values())
    np.testing.assert_array_equal(end.tooth_latents > 0, start.tooth_latents > 0)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_dropped_term_is_noticed(fault):
    model, *draws = joint_draws(True)
    start, y = geweke.take(draws, slice(FAULTS[fault] * BATCH))
    end, _ = run(model, start, y, fault)
    assert geweke.drifts(statistics(start, y), statistics(end, y))
