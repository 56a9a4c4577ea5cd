"""Each conditional against `log_joint`, with no Monte Carlo error.

The random draws inside a block are replaced by chosen values. The density with which the block
would have reached each outcome is then known, and must differ from the joint's by a constant.
"""

import functools
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxclust.errors import InputError
from jaxclust.models.bareb.sampler import conditionals, site_clusters
from jaxclust.models.bareb.sampler.noise import paper
from jaxclust.models.bareb.sampler.site_clusters import SiteClusters, SitePrior
from jaxclust.numerics import random
from tests.geweke import SEED, quick_jit
from tests.models.bareb import reference
from tests.models.bareb.chosen_draws import (
    assert_constant,
    fixed,
    fixed_noise,
    fixed_walk,
    outcomes,
)
from tests.models.bareb.reference import EIGHT_SITES as DESIGN
from tests.models.bareb.reference import PRIORS

pytestmark = pytest.mark.usefixtures("x64")
both_models = pytest.mark.parametrize("full", [True, False], ids=["all on", "all off"])

TRIALS = 5


@pytest.fixture
def rng():
    return np.random.default_rng(SEED + 1)


@functools.cache
def example(full=True):
    rng = np.random.default_rng(SEED)
    model, y, state = reference.example(rng, spatial=full, missingness=full, repulsive=full)
    compiled = quick_jit(model.log_joint)

    def joint(state):
        return float(compiled(jax.tree.map(np.asarray, state)))

    def collapsed(state):
        return joint(state) - DESIGN.log_effects_conditional(state, y)

    return SimpleNamespace(model=model, y=y, state=state, joint=joint, collapsed=collapsed)


def test_weights(rng):
    case = example()
    used = case.model.n_slots
    weights = rng.dirichlet(np.ones(used), TRIALS)
    values = np.column_stack([np.log(weights), np.full(TRIALS, -np.inf)])
    differences = []
    for state, seen in outcomes(case, conditionals.update_weights, values, fixed("log_dirichlet")):
        concentration, mask = seen["parameters"]
        assert mask.tolist() == [True, True, True, False]
        density = stats.dirichlet.logpdf(np.exp(state.log_weights[mask]), concentration[mask])
        differences.append(case.joint(state) - density)
    assert_constant(differences)


@both_models
def test_patient_labels(full, rng):
    case = example(full)
    values = rng.integers(case.model.n_slots, size=(12, len(case.y)), dtype=np.int32)
    block, differences = conditionals.update_patient_labels, []
    for state, seen in outcomes(case, block, values, fixed("categorical")):
        logits, mask = seen["parameters"]
        assert mask.tolist() == [True, True, True, False]
        chosen = np.take_along_axis(logits, state.patient_labels[:, None], axis=1)
        differences.append(case.collapsed(state) - chosen.sum())
    assert_constant(differences)


@both_models
def test_coefficients(full, rng):
    case = example(full)
    start, used = case.state, case.model.n_slots

    def replace(patch, noise, seen):
        def accept(_, current, proposal, log_weight):
            return proposal, log_weight(proposal) - log_weight(current)

        fixed_noise(patch, noise, seen)
        patch.setattr(conditionals, "independence_step", accept)

    # Padded components and inactive atoms are no part of the joint density.
    counted = np.hstack([np.ones_like(start.beta, bool), start.site_active.repeat(2, axis=1)])
    counted[used:] = False
    noises = rng.normal(size=(TRIALS, *counted.shape))
    found = outcomes(case, conditionals.update_coefficients, noises, replace)
    assert_constant(
        [
            case.collapsed(moved.state) - used * moved.acceptance + np.sum(noise[counted] ** 2) / 2
            for (moved, _), noise in zip(found, noises, strict=True)
        ]
    )


@pytest.mark.parametrize("name", ["theta_beta", "theta_gamma"])
def test_ranges_of_repulsion(name, rng):
    case = example()
    used = case.model.n_slots
    walks = used if name == "theta_gamma" else 1

    def target(state):
        return case.joint(state) + np.log(np.atleast_1d(getattr(state, name))[:walks]).sum()

    block = getattr(conditionals, f"update_{name}")
    for moved, _ in outcomes(case, block, rng.uniform(-1, 1, (TRIALS, 1)), fixed_walk):
        assert getattr(moved.state, name).sum() != getattr(case.state, name).sum()
        ratio = target(moved.state) - target(case.state)
        assert_allclose(walks * moved.acceptance, ratio, atol=1e-6)


def test_variances_as_a_block(rng):
    case = example()
    low, high = PRIORS["rho_prior"]

    def target(state):
        jacobian = state.sigma2 * state.sigma2_spatial * (state.rho - low) * (high - state.rho)
        return case.collapsed(state) + np.log(jacobian)

    steps = np.vstack([rng.normal(size=(TRIALS, 3)), [0.0, 0.0, 800.0], [0.0, 0.0, -800.0]])
    found = [moved for moved, _ in outcomes(case, paper.update_variances, steps, fixed_walk)]
    for moved in found[:TRIALS]:
        assert_allclose(moved.acceptance, target(moved.state) - target(case.state), atol=1e-6)
    assert all(moved.acceptance == -np.inf for moved in found[TRIALS:])


def test_spatial_effects(rng):
    case = example()
    noises = rng.normal(size=(TRIALS, case.y.size))
    found = outcomes(case, conditionals.update_spatial_effects, noises, fixed_noise)
    joint = np.array([case.joint(state) for state, _ in found])
    assert_constant(joint + np.sum(noises**2, axis=1) / 2)


@pytest.mark.parametrize(
    ("full", "name"), [(True, "sigma2"), (False, "sigma2"), (True, "sigma2_spatial")]
)
def test_variances_given_the_spatial_effects(full, name, rng):
    case = example(full)
    draws = rng.gamma(10, size=TRIALS)
    found = outcomes(case, getattr(paper, f"update_{name}"), draws, fixed("gamma"))
    differences = []
    for (state, seen), draw in zip(found, draws, strict=True):
        density = stats.gamma.logpdf(draw, *seen["parameters"]) + np.log(
            draw / getattr(state, name)
        )
        differences.append(case.joint(state) - density)
    assert_constant(differences)


def probit_scores(state):
    means = DESIGN.means(state) + state.spatial_effects
    return state.c[0] + state.c[1] * means @ DESIGN.average.T


def test_c_given_the_latents_and_without_them(rng):
    case = example()

    def replace(patch, value, seen):
        fixed_noise(patch, value[0], seen)
        fixed_walk(patch, value[1], seen)

    def without_latents(state):
        scores, latents = probit_scores(state), state.tooth_latents
        given = stats.norm.logpdf(latents, scores) - special.log_ndtr(np.sign(latents) * scores)
        return case.joint(state) - given.sum()

    values, differences = rng.normal(size=(TRIALS, 2, 2)), []
    found = outcomes(case, conditionals.update_c, values, replace)
    for (moved, _), (noise, step) in zip(found, values, strict=True):
        drawn = moved.state._replace(c=moved.state.c - step)
        differences.append(case.joint(drawn) + noise @ noise / 2)
        ratio = without_latents(moved.state) - without_latents(drawn)
        assert_allclose(moved.acceptance, ratio, atol=1e-6)
    assert_constant(differences)


def test_tooth_latents(rng):
    case = example()

    def replace(patch, excess, seen):
        def draw(_, lower):
            seen["draws"] = lower + excess.reshape(lower.shape)
            return seen["draws"]

        patch.setattr(random, "truncated_normal", draw)

    excesses = rng.exponential(size=(TRIALS, case.state.tooth_latents.size))
    excesses[0] = 0
    (at_bound, _), *found = outcomes(case, conditionals.update_tooth_latents, excesses, replace)
    assert_allclose(at_bound.tooth_latents, 0, atol=1e-12)
    assert_constant([case.joint(state) + np.sum(seen["draws"] ** 2) / 2 for state, seen in found])
    assert case.joint(case.state._replace(tooth_latents=-case.state.tooth_latents)) == -np.inf


def with_first_cluster(state, clusters):
    arrays = state.site_labels, state.site_active, state.gamma
    labels, active, gamma = (
        np.concatenate([first[None], rest[1:]])
        for first, rest in zip(clusters, arrays, strict=True)
    )
    return state._replace(site_labels=labels, site_active=active, gamma=gamma)


def site_prior(case):
    theta = None if case.state.theta_gamma is None else case.state.theta_gamma[0]
    return SitePrior(case.model.priors.gamma, case.model.priors.site_concentration, theta)


@both_models
def test_prior_of_the_site_clusters(full, rng):
    case, differences = example(full), []
    log_density = quick_jit(SitePrior.log_density)
    for occupied, count in [(1, 1), (2, 2), (2, 2), (3, 3)] + full * [(1, 2), (1, 3), (2, 3)]:
        labels = np.append(np.arange(occupied), rng.integers(occupied, size=8 - occupied))
        clusters = SiteClusters(
            labels.astype(np.int32), np.arange(3) < count, rng.normal(size=(3, 2))
        )
        state = with_first_cluster(case.state, clusters)
        prior = case.collapsed(state) - DESIGN.log_marginal(state, case.y).sum()
        differences.append(prior - float(log_density(site_prior(case), clusters)))
    assert_constant(differences)


def test_birth_of_a_second_empty_atom(rng):
    case, labels, gamma = example(), np.zeros(8, np.int32), rng.normal(size=(3, 2))
    born, before = (SiteClusters(labels, np.arange(3) < count, gamma) for count in (3, 2))
    above, below = (case.joint(with_first_cluster(case.state, each)) for each in (born, before))
    forward, back = stats.norm.logpdf(gamma[2], *PRIORS["gamma_prior"]).sum(), np.log(1 / 2)
    found = quick_jit(site_clusters.log_birth_ratio)(site_prior(case), born, before)
    assert_allclose(found, above - below + back - forward, atol=1e-6)


def test_padded_slots_and_inactive_atoms_leave_the_joint_density_alone(rng):
    case = example()
    state, padded = case.state, np.arange(4) >= case.model.n_slots
    unused = padded[:, None] | ~state.site_active
    other = state._replace(
        beta=np.where(padded[:, None], state.beta[0], state.beta),
        gamma=np.where(unused[..., None], rng.normal(state.gamma), state.gamma),
        theta_gamma=np.where(padded, 7.0, state.theta_gamma),
    )
    assert_allclose(case.joint(other), case.joint(state), rtol=1e-12)


def test_an_update_of_an_absent_part_says_so(rng):
    model, _, state = reference.example(rng, spatial=False, missingness=False, repulsive=False)
    for update in (conditionals.update_tooth_latents, paper.update_sigma2_spatial):
        with pytest.raises(InputError, match="built without"):
            update(jax.random.key(0), model, state)
