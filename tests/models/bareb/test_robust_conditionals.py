"""The robust model's densities against dense algebra, and its conditionals against `log_joint`."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxclust.models.bareb.sampler import (
    conditionals,
    frailty,
    marginal,
    means,
    overrelaxation,
    random_effects,
)
from jaxclust.models.bareb.sampler.noise import robust
from jaxclust.numerics import intervals, random
from tests.geweke import SEED, quick_jit
from tests.models.bareb import robust_reference as reference
from tests.models.bareb.chosen_draws import (
    assert_constant,
    fixed,
    fixed_noise,
    fixed_walk,
    outcomes,
)

pytestmark = pytest.mark.usefixtures("x64")
TRIALS = 4


@pytest.fixture
def rng():
    return np.random.default_rng(SEED + 1)


@functools.cache
def example():
    model, y, state = reference.example(np.random.default_rng(SEED))
    state, compiled = jax.tree.map(np.asarray, state), quick_jit(model.log_joint)

    def joint(state):
        return float(compiled(jax.tree.map(np.asarray, state)))

    def collapsed(state, **options):
        """The log joint density with ν, and perhaps the patients' effects, integrated out."""
        values, scales = reference.latent_values(state, y), state.patient_scales[:, None]
        fitted, spreads = (
            reference.full_means(state),
            np.sqrt(scales * reference.noise_variances(state)),
        )
        total = joint(state) - np.nansum(stats.norm.logpdf(values, fitted, spreads))
        total -= stats.norm.logpdf(state.tooth_latents, reference.probits(state, fitted)).sum()
        covariance = np.linalg.inv(reference.car_precision(state))
        for effects, scale in zip(state.spatial_effects, scales, strict=True):
            total -= stats.multivariate_normal.logpdf(effects, cov=scale * covariance)
        if not options.get("given_effects"):
            spreads = np.sqrt(scales * reference.effect_variances(state))
            total -= stats.norm.logpdf(state.patient_effects, 0, spreads).sum()
        return total + reference.log_marginal(state, y, **options).sum()

    return SimpleNamespace(model=model, y=y, state=state, joint=joint, collapsed=collapsed)


def test_the_joint_density_is_the_dense_one(rng):
    case = example()
    signed = "patient_effects", "site_effects", "spatial_effects", "frailties", "tooth_effects"
    positive = "patient_scales", "sigma2_patient", "sigma2_site", "sigma2_frailty", "link_weights"
    differences = []
    for _ in range(TRIALS):
        changes = {name: rng.normal(getattr(case.state, name), 0.3) for name in signed}
        changes |= {
            name: rng.lognormal(np.log(getattr(case.state, name)), 0.3)
            for name in (*positive, "mid_noise_ratio")
        }
        state = case.state._replace(**changes, df=rng.uniform(3, 9))
        differences.append(
            case.joint(state) - reference.log_joint_of_the_robust_parts(state, case.y, 2)
        )
    assert_constant(differences)
    assert case.joint(case.state._replace(unrounded=case.state.unrounded + 1.5)) == -np.inf


def test_the_marginal_likelihood_is_the_dense_one():
    case = example()

    def own(model, state):
        return marginal.log_likelihood(
            model.data, state, means.own_means(model.data, state)[:, :, None]
        )

    found = quick_jit(own)(case.model, case.state)[0]
    assert_allclose(found, reference.log_marginal(case.state, case.y), atol=1e-8)


def test_the_variances_have_the_right_density_and_gradient(rng):
    case = example()
    low, high = reference.reference.PRIORS["rho_prior"]

    def replace(patch, step, seen):
        def newton_step(_, start, evaluate, **__):
            both = jax.lax.map(evaluate, jnp.stack([start, start + step]))
            seen["gradient"] = both.prior[0] + both.terms[0].sum(axis=1)
            return start + step, both.value[1] - both.value[0]

        patch.setattr(robust, "newton_step", newton_step)

    def target(state):
        jacobian = state.sigma2 * state.sigma2_spatial * (state.rho - low) * (high - state.rho)
        jacobian *= state.mid_noise_ratio * state.link_weights.prod()
        return case.collapsed(state, given_effects=True) + np.log(jacobian)

    steps = np.vstack([rng.normal(size=(TRIALS, 6)), 1e-6 * np.eye(6)])
    found = outcomes(case, robust.update_variances, steps, replace)
    ratios = [target(moved.state) - target(case.state) for moved, _ in found]
    assert_allclose([moved.acceptance for moved, _ in found], ratios, atol=1e-7)
    assert_allclose(found[0][1]["gradient"], 1e6 * np.array(ratios[TRIALS:]), atol=1e-3)


def test_the_variances_of_the_patients_effects(rng):
    case = example()

    def target(state):
        return case.collapsed(state) + np.log(state.sigma2_patient).sum()

    steps = rng.normal(size=(TRIALS, 2))
    for moved, _ in outcomes(case, robust.update_sigma2_patient, steps, fixed_walk):
        assert_allclose(moved.acceptance, target(moved.state) - target(case.state), atol=1e-7)


def test_df_and_the_common_factor_of_the_scales(rng):
    case = example()

    def target(state):
        logs = state.df - 2, state.sigma2, state.sigma2_spatial, state.sigma2_patient
        return case.joint(state) + np.log(np.hstack([*logs, state.patient_scales])).sum()

    for moved, _ in outcomes(case, robust.update_df, rng.normal(size=(TRIALS, 2)), fixed_walk):
        assert_allclose(moved.acceptance, target(moved.state) - target(case.state), atol=1e-7)


def test_the_scales(rng):
    case, differences = example(), []
    draws = rng.gamma(10, size=(TRIALS, 4))
    found = outcomes(case, robust.update_patient_scales, draws, fixed("gamma"))
    for (state, seen), draw in zip(found, draws, strict=True):
        density = stats.gamma.logpdf(draw, *seen["parameters"]) + np.log(
            draw / state.patient_scales
        )
        differences.append(case.joint(state) - density.sum())
    assert_constant(differences)


def test_the_unrounded_values(rng):
    case = example()

    def replace(patch, places, seen):
        def draw(_, lower, upper):
            seen["draws"] = upper - places * jnp.minimum(upper - lower, 2)
            return seen["draws"]

        patch.setattr(intervals, "draw", draw)

    places = rng.random((TRIALS, *case.model.data.y.shape))
    found = outcomes(case, robust.update_unrounded, places, replace)
    squares = [np.sum(case.model.data.observed * seen["draws"] ** 2) for _, seen in found]
    assert_constant([case.joint(state) for state, _ in found] + np.array(squares) / 2)


def test_the_patients_effects_with_the_spatial_ones(rng):
    case = example()

    def replace(patch, noises, _):
        remaining = list(noises)
        patch.setattr(random, "normal", lambda _, shape: remaining.pop(0).reshape(shape))

    noises = [(rng.normal(size=12), rng.normal(size=case.y.size)) for _ in range(TRIALS)]
    found = outcomes(case, conditionals.update_spatial_effects, noises, replace)
    squares = np.sum([np.concatenate(pair) ** 2 for pair in noises], axis=1)
    assert_constant([case.joint(state) for state, _ in found] + squares / 2)


def test_the_sites_effects(rng):
    case = example()
    noises = rng.normal(size=(TRIALS, *case.state.site_effects.shape))
    found = outcomes(case, random_effects.update_site_effects, noises, fixed_noise)
    joint = [case.collapsed(state, given_effects=True) for state, _ in found]
    assert_constant(joint + np.sum(noises[:, :2] ** 2, axis=(1, 2)) / 2)


def test_a_reflection_of_the_site_means_changes_only_the_repulsion():
    case = example()

    def replace(patch, _, __):
        def accept(_, current, proposal, log_weight):
            return proposal, log_weight(proposal) - log_weight(current)

        patch.setattr(overrelaxation, "CORRELATION", -1.0)
        patch.setattr(conditionals, "independence_step", accept)

    [((state, mean_ratio), _)] = outcomes(case, overrelaxation.update_site_means, [0.0], replace)
    before, after = (case.collapsed(one, given_effects=True) for one in (case.state, state))
    assert not np.isclose(state.site_effects, case.state.site_effects)[:2].any()
    assert_allclose(2 * mean_ratio, after - before, atol=1e-7)


@pytest.mark.parametrize("held", ["coefficients", "site_effects", "theta_beta"])
def test_the_reflection_is_skipped_with_a_block_whose_quantities_it_moves(held):
    case, kept = example(), ("coefficients", "site_effects", "site_means")
    others = [name for name in case.model.blocks if name not in kept]
    step = case.model.algorithm(blocks=dict.fromkeys([*others, held])).step
    _, info = jax.eval_shape(step, jax.random.key(0), case.state)
    assert ("site_means" in info.acceptance) == (held == "theta_beta")


def test_the_probit_with_its_frailties(rng):
    case = example()

    def block(key, model, state):
        teeth = model.data.teeth.average(means.full_means(model.data, state))
        return frailty.draw_coefficients(key, model, state, teeth)

    noises = rng.normal(size=(TRIALS, 2 + 4 + case.state.frailties.size))
    found = outcomes(case, block, noises, fixed_noise)
    assert_constant([case.joint(state) for state, _ in found] + np.sum(noises**2, axis=1) / 2)
