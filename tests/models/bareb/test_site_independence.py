"""The independence proposal and the overrelaxed update, against all partitions of four sites."""

import functools
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

from jaxclust.models.bareb.model import BAREB
from jaxclust.models.bareb.sampler import conditionals, overrelaxation, site_independence
from jaxclust.models.bareb.sampler.marginal import SufficientStatistics
from jaxclust.models.bareb.sampler.state import State
from jaxclust.models.bareb.study import mouth
from jaxclust.numerics import fusion
from jaxclust.numerics.metropolis import independence_step
from tests import geweke
from tests.models.bareb import reference
from tests.models.bareb.reference import PRIORS

pytestmark = pytest.mark.usefixtures("x64")

N_COMPONENTS, SCALE, COUNT = 3, 0.5, 12_000
Z = np.column_stack([np.ones(4), [-0.8, 0.3, 0.9, -0.2]])
# The likelihood of the site means is that of these values, observed with correlated errors.
VALUES = np.array([-0.6, 1.3, -0.4, 1.6])
ERRORS = 0.3 * 0.7 ** np.abs(np.subtract.outer(range(4), range(4))) + 0.1
PAIRS = np.triu_indices(4, 1)
FAULTS = (
    "density of the candidates",
    "noise of the auxiliary variable",
    "repulsion of the reflection",
)


def codes(labels, count):
    return (labels[..., PAIRS[0]] == labels[..., PAIRS[1]]) @ 2 ** np.arange(6) * (
        N_COMPONENTS + 1
    ) + count


def atom_means(labels, gamma):
    return np.take_along_axis(gamma @ Z.T, labels[:, None], 1)[:, 0]


def normaliser(theta):
    """The DPP's normalising constant. It is at least 1, the term of a single atom."""
    variances = PRIORS["gamma_prior"][1] ** 2
    return sum(
        reference.expected_determinant(np.zeros((d, 2)), np.diag(np.tile(variances, d)), theta)
        / special.factorial(d)
        for d in range(1, N_COMPONENTS + 1)
    )


@functools.cache
def enumerate_posterior():
    """The probability of each partition with each number of atoms; θ and σ² by quadrature."""
    alpha, (centre, scale) = PRIORS["site_concentration"], PRIORS["gamma_prior"]
    thetas = stats.halfnorm.ppf((np.arange(24) + 0.5) / 24, scale=PRIORS["theta_gamma_scale"])
    variances, shares = special.roots_genlaguerre(6, 2)
    found = {}

    def prior(count):
        return np.tile(centre, count), np.diag(np.tile(scale**2, count))

    normalisers = list(map(normaliser, thetas))
    for count in range(1, N_COMPONENTS + 1):
        for labels in map(np.array, product(range(count), repeat=4)):
            if (code := codes(labels, count)) in found:
                continue
            sizes, (mean, covariance) = np.bincount(labels, minlength=count), prior(count)
            design = (np.eye(count)[labels][:, :, None] * Z[:, None]).reshape(4, -1)
            total = 0.0
            for variance, share in zip(variances * SCALE**2 / 3, shares, strict=True):
                spread = design @ covariance @ design.T + ERRORS + variance * np.eye(4)
                gain = covariance @ design.T @ np.linalg.inv(spread)
                atoms = (mean + gain @ (VALUES - design @ mean)).reshape(count, 2)
                given = covariance - gain @ design @ covariance
                repulsion = [reference.expected_determinant(atoms, given, t) for t in thetas]
                marginal = stats.multivariate_normal.pdf(VALUES, design @ mean, spread)
                total += share * marginal * np.mean(np.divide(repulsion, normalisers))
            allocation = special.poch(alpha, sizes).prod() / special.poch(count * alpha, 4)
            found[code] = total * allocation / special.factorial(np.sum(sizes == 0))
    return list(found), np.array(list(found.values())) / sum(found.values())


@functools.cache
def exact_draws():
    """Draws by rejection from the prior without repulsion, first on the cheap likelihood."""
    rng, tries = np.random.default_rng(geweke.SEED), 200_000
    noises, axes = np.linalg.eigh(ERRORS)
    counts = 1 / special.factorial(np.arange(1, N_COMPONENTS + 1))
    grid = np.geomspace(1e-4, 10, 500) * PRIORS["theta_gamma_scale"]
    normalisers, kept = list(map(normaliser, grid)), []
    while sum(len(part[0]) for part in kept) < COUNT:
        active = np.arange(N_COMPONENTS) <= rng.choice(
            N_COMPONENTS, (tries, 1), p=counts / counts.sum()
        )
        sums = np.cumsum(active * rng.gamma(PRIORS["site_concentration"], size=active.shape), 1)
        uniforms = rng.random((tries, 4)) * sums[:, -1:]
        labels = sum(uniforms > sums[:, [k]] for k in range(N_COMPONENTS - 1)).astype(np.int32)
        gamma = rng.normal(*PRIORS["gamma_prior"], (tries, N_COMPONENTS, 2))
        variance = rng.gamma(3, SCALE**2 / 3, (tries, 1))
        errors = (VALUES - atom_means(labels, gamma)) @ axes
        surprise = np.sum(errors**2 / (noises + variance) + np.log1p(variance / noises), axis=1)
        fitting = rng.exponential(2, tries) > surprise
        labels, active, gamma, variance = geweke.take((labels, active, gamma, variance), fitting)
        theta = abs(rng.normal(0, PRIORS["theta_gamma_scale"], len(labels)))
        probability = reference.determinant(gamma, active, theta) / np.interp(
            theta, grid, normalisers
        )
        parts = labels, active, gamma, variance[:, 0], theta
        kept.append(geweke.take(parts, rng.random(len(labels)) < probability))
    labels, active, gamma, variance, theta = (
        np.concatenate(part)[:COUNT] for part in zip(*kept, strict=True)
    )
    # The site effects are independent along the eigenvectors of the errors.
    shrinkage = variance[:, None] / (variance[:, None] + noises)
    errors = (VALUES - atom_means(labels, gamma)) @ axes
    effects = rng.normal(shrinkage * errors, np.sqrt(shrinkage * noises)) @ axes.T
    return [labels, active, gamma, variance, theta, effects]


@fusion.jit
def update_each(model, keys, own, dropped):
    precision = jnp.linalg.inv(ERRORS)
    sufficient = SufficientStatistics(
        jnp.zeros((1, 0)),
        jnp.zeros((1, 4)),
        jnp.zeros((1, 0)),
        (precision @ VALUES)[None],
        jnp.zeros((1, 0, 0)),
        jnp.zeros((1, 0, 4)),
        precision[None, None],
    )
    names = "site_labels", "site_active", "gamma", "sigma2_site", "theta_gamma", "site_effects"

    def one(inputs):
        (first, second), own = jax.random.split(inputs[0]), inputs[1]
        fields = {name: value[None] for name, value in zip(names, own, strict=True)}
        state = State(**dict.fromkeys(State._fields) | fields | {"beta": jnp.zeros((1, 0))})
        state, rate = site_independence.propose_site_clusters(first, model, state, sufficient)
        state, _ = overrelaxation.update_site_means(second, model, state, sufficient)
        return [getattr(state, name)[0] for name in names], rate

    def drop(module, name, fault):
        whole = getattr(module, name)
        patch.setattr(module, name, lambda *arguments: (1 - dropped[fault]) * whole(*arguments))

    def accept(key, current, proposal, log_weight):
        return independence_step(key, current, proposal, lambda x: (1 - dropped[2]) * log_weight(x))

    with pytest.MonkeyPatch.context() as patch:
        drop(site_independence, "log_proposal", 0)
        drop(site_independence, "auxiliary_term", 1)
        patch.setattr(conditionals, "independence_step", accept)
        return lax.map(one, (keys, own))


def run(fault=None):
    known = {
        name: PRIORS[name] for name in ("gamma_prior", "theta_gamma_scale", "site_concentration")
    }
    model = BAREB(
        np.eye(4),
        z=Z,
        n_clusters=1,
        max_site_clusters=N_COMPONENTS,
        site_effects=True,
        site_effect_scale=SCALE,
        **known,
    )
    dropped = jnp.array([float(name == fault) for name in FAULTS])

    def step(keys, own, *_):
        return update_each(model, keys, jax.tree.map(np.asarray, own), dropped)

    return geweke.advance(step, exact_draws(), sweeps=2, batch=COUNT)


def statistics(labels, active, gamma, variance, theta, effects):
    errors = VALUES - atom_means(labels, gamma) - effects
    return {
        "effects": effects,
        "errors": errors @ np.linalg.eigh(ERRORS)[1],
        "count": active.sum(axis=1),
        "atoms of the sites": np.take_along_axis(gamma, labels[..., None], axis=1),
        "variance": np.log(variance),
        "theta": np.log(theta),
        "repulsion": reference.determinant(gamma, active, theta),
    }


def misfits(own):
    cells, probabilities = enumerate_posterior()
    return geweke.misfits(
        [cells.index(c) for c in codes(own[0], own[1].sum(axis=1))], probabilities
    )


def test_the_moves_keep_the_enumerated_posterior():
    start, (end, rates) = exact_draws(), run()
    assert not misfits(start)
    assert not misfits(end)
    assert not geweke.drifts(statistics(*start), statistics(*end))
    assert not geweke.stuck(statistics(*start), statistics(*end), share=0.1)
    assert rates.mean() > 0.1


@pytest.mark.parametrize("fault", FAULTS)
def test_a_dropped_term_is_noticed(fault):
    end = run(fault)[0]
    assert misfits(end) or geweke.drifts(statistics(*exact_draws()), statistics(*end))


@geweke.each_platform
@pytest.mark.parametrize("n_patients", [0, 100])
def test_the_diagonal_bounds_the_precision_of_a_mouth(n_patients, platform):
    links = mouth.adjacency(True)
    covariance = np.eye(len(links)) + np.linalg.inv(np.diag(links.sum(axis=1)) - 0.95 * links)
    precision = n_patients * np.linalg.inv(covariance + 1)
    diagonal = geweke.by_platform(site_independence._diagonal_bound)[platform](precision, 0.01)
    assert np.linalg.eigvalsh(np.diag(diagonal) - precision).min() > 0
    assert np.all(diagonal < 2 * (np.diag(precision) + 0.01))
