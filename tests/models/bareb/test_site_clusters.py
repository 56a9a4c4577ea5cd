"""The moves of the site clusters against the exact posterior of all partitions of five sites."""

import functools
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import linalg, special

from jaxclust.models.bareb.sampler import crossover, marginal, site_clusters, split_merge
from tests import geweke
from tests.models.bareb import reference
from tests.models.bareb.reference import FIVE_SITES as DESIGN
from tests.models.bareb.reference import PRIORS, X

pytestmark = pytest.mark.usefixtures("x64")

N_COMPONENTS, THETA, BATCH = 4, 0.8, 2000
MOVES = ("labels", "split or merge", "birth or death")
BLOCKS = ("crossover", *MOVES)
FAULTS = ("allocation", "proposal of atoms", "choice of the empty atom")
PAIRS = np.triu_indices(DESIGN.n_sites, 1)
PARTITIONS = [
    labels
    for labels in product(range(N_COMPONENTS), repeat=DESIGN.n_sites)
    if all(label <= max(labels[:site], default=-1) + 1 for site, label in enumerate(labels))
]


class Cell(NamedTuple):
    """A partition and a number of atoms, with the atoms' posterior before any repulsion."""

    labels: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    log_weight: float


@functools.cache
def problem(repulsive):
    """One patient cluster, with data that leave many partitions plausible and sites dependent."""
    options = {"spatial": True, "missingness": True, "repulsive": repulsive}
    model = DESIGN.model(n_clusters=1, max_site_clusters=N_COMPONENTS, **options)
    state, _ = geweke.take(reference.draw_joint(np.random.default_rng(0), DESIGN, model, 1), 0)
    latents = -abs(np.sin(np.arange(12.0) + 1)).reshape(4, 3)
    latents[1, 0] = 0.6
    state = state._replace(
        beta=np.array([[0.2, -0.1]]),
        theta_gamma=np.array([THETA]) if repulsive else None,
        sigma2=np.array(0.6),
        sigma2_spatial=np.array(1.1),
        rho=np.array(0.9),
        c=np.array([-0.9, 0.8]),
        tooth_latents=latents,
    )
    y = np.array([1.5, -0.6, 0.9, 0.1, -0.9]) + np.cos(np.arange(20)).reshape(4, 5)
    y[~DESIGN.measured | (latents > 0)[:, DESIGN.groups]] = np.nan
    return reference.with_data(DESIGN, model, y), y, state


@functools.cache
def enumerate_posterior(repulsive):
    _, y, state = problem(repulsive)
    precision, score, alpha = 0, 0, PRIORS["site_concentration"]
    for patient, level in enumerate(X @ state.beta[0]):
        response, design, covariance = DESIGN.marginal_regression(state, y, patient)
        weighted = np.linalg.solve(covariance, design).T
        precision += weighted @ design
        score += weighted @ (response - level * design.sum(axis=1))

    cells = []
    for labels in map(np.array, PARTITIONS):
        sizes = np.bincount(labels)
        for count in range(len(sizes), (N_COMPONENTS if repulsive else len(sizes)) + 1):
            design = (np.eye(count)[labels][..., None] * DESIGN.z[:, None]).reshape(len(labels), -1)
            centre, scale = (np.tile(part, count) for part in PRIORS["gamma_prior"])
            covariance = np.linalg.inv(design.T @ precision @ design + np.diag(scale**-2))
            information = design.T @ score + centre / scale**2
            mean = (covariance @ information).reshape(count, -1)
            log_weight = 0.5 * (information @ mean.ravel() - np.sum((centre / scale) ** 2))
            log_weight += 0.5 * np.linalg.slogdet(covariance)[1] - np.log(scale).sum()
            if repulsive:
                # D! / (D − k)! labellings give this partition, and the prior of D holds 1 / D!.
                prior = special.poch(alpha, sizes).prod() / special.poch(alpha * count, len(labels))
                prior *= reference.expected_determinant(mean, covariance, THETA)
                prior /= special.factorial(count - len(sizes))
            else:
                prior = np.prod(alpha * special.gamma(sizes))
            cells.append(Cell(labels, mean, covariance, log_weight + np.log(prior)))
    return cells, special.softmax([cell.log_weight for cell in cells])


@functools.cache
def posterior_draws(repulsive, count=10 * BATCH):
    rng = np.random.default_rng(geweke.SEED)
    cells, probabilities = enumerate_posterior(repulsive)
    chosen = rng.choice(len(cells), count, p=probabilities)
    active = np.array([np.arange(N_COMPONENTS) < len(cell.mean) for cell in cells])[chosen]
    means = np.array([np.resize(cell.mean, (N_COMPONENTS, 2)) for cell in cells])[chosen]
    roots = [
        linalg.block_diag(
            np.linalg.cholesky(cell.covariance), np.eye(2 * N_COMPONENTS - cell.mean.size)
        )
        for cell in cells
    ]
    roots = np.array(roots)[chosen]

    def propose(rows):
        noise = roots[rows] @ rng.normal(size=(len(rows), 2 * N_COMPONENTS, 1))
        atoms = means[rows] + noise.reshape(-1, N_COMPONENTS, 2)
        return reference.determinant(atoms, active[rows], THETA) if repulsive else 1.0, atoms

    labels = np.array([cell.labels for cell in cells], np.int32)[chosen]
    return labels, active, reference.by_rejection(rng, count, propose)[0]


def cell_numbers(cells, labels, active):
    def code(labels, count):
        together = labels[..., PAIRS[0]] == labels[..., PAIRS[1]]
        return together @ 2 ** np.arange(len(PAIRS[0])) * (N_COMPONENTS + 1) + count

    numbers = {code(cell.labels, len(cell.mean)): number for number, cell in enumerate(cells)}
    return np.array([numbers[found] for found in code(labels, active.sum(axis=1))])


def statistics(labels, active, gamma):
    own = np.take_along_axis(gamma, labels[..., None], axis=1)
    sizes = np.sum(labels[..., None] == np.arange(N_COMPONENTS), axis=1)
    return {
        "count": active.sum(axis=1),
        "occupied": np.count_nonzero(sizes, axis=1),
        "together": labels[:, PAIRS[0]] == labels[:, PAIRS[1]],
        "atoms of the sites": own,
        "site means": np.sum(own * DESIGN.z, axis=-1),
        "empty atoms": np.sum(gamma, axis=1, where=(active & (sizes == 0))[..., None]),
        "repulsion": reference.determinant(gamma, active, THETA),
    }


def drop_terms(patch, dropped):
    """Drop a term where its traced switch is 1, so that one compilation serves every fault."""
    proposal, birth = split_merge.log_proposal_ratio, site_clusters.log_birth_ratio

    def faulty_proposal(*arguments):
        *atoms, allocation = arguments
        lost = dropped["proposal of atoms"] * proposal(*atoms, 0.0)
        return proposal(*arguments) - lost + dropped["allocation"] * allocation

    def faulty_birth(prior, born, before):
        choices = jnp.maximum(jnp.sum(born.active & (born.sizes() == 0)), 1)
        return birth(prior, born, before) + dropped["choice of the empty atom"] * jnp.log(choices)

    patch.setattr(split_merge, "log_proposal_ratio", faulty_proposal)
    patch.setattr(site_clusters, "log_birth_ratio", faulty_birth)


@geweke.by_platform
def move_each(model, state, sufficient, keys, clusters, move, dropped):
    blocks = [
        lambda *arguments: crossover.cross_over(*arguments).state,
        site_clusters.update_site_labels,
        lambda *arguments: split_merge.split_or_merge(*arguments).state,
        lambda *arguments: site_clusters.birth_or_death(*arguments).state,
    ]

    def one(inputs):
        key, (labels, active, gamma) = inputs
        start = state._replace(
            site_labels=labels[None], site_active=active[None], gamma=gamma[None]
        )
        end = lax.switch(move, blocks[: 3 + model.options.repulsive], key, model, start, sufficient)
        return end.site_labels[0], end.site_active[0], end.gamma[0]

    with pytest.MonkeyPatch.context() as patch:
        drop_terms(patch, dropped)
        return lax.map(one, (keys, clusters))


@geweke.quick_jit
def gather(data, state):
    return marginal.sufficient_statistics(data, state, marginal.factorise(data, state))


def run(repulsive, clusters, moves, *, fault=None, likelihood=True, platform="cpu"):
    model, y, state = problem(repulsive)
    if not likelihood:
        model = reference.with_data(DESIGN, model, np.full_like(y, np.nan))
        state = state._replace(c=state.c * [1, 0])
    sufficient = gather(model.data, state._replace(theta_beta=None, theta_gamma=None, tuning=None))
    dropped = {name: jnp.float64(name == fault) for name in FAULTS}

    def step(keys, clusters, _, sweep):
        move = BLOCKS.index(moves[sweep])
        clusters = jax.tree.map(np.asarray, clusters)
        return move_each[platform](model, state, sufficient, keys, clusters, move, dropped), None

    return geweke.advance(step, clusters, sweeps=len(moves), batch=BATCH)[0]


def one_cluster(count):
    atoms = np.random.default_rng(geweke.SEED).normal(
        *PRIORS["gamma_prior"], (count, N_COMPONENTS, 2)
    )
    active = np.tile(np.arange(N_COMPONENTS) == 0, (count, 1))
    return np.zeros((count, DESIGN.n_sites), np.int32), active, atoms


@pytest.mark.parametrize(
    ("repulsive", "platform", "move"),
    [*product([True], ["cpu", "accelerator"], BLOCKS), *product([False], ["cpu"], BLOCKS[:3])],
)
def test_each_move_keeps_the_exact_posterior(repulsive, platform, move):
    cells, probabilities = enumerate_posterior(repulsive)
    start = posterior_draws(repulsive)
    end = run(repulsive, start, [move] * 5, platform=platform)
    before, after = (cell_numbers(cells, *clusters[:2]) for clusters in (start, end))
    assert np.mean(before != after) > 0.1
    assert not geweke.misfits(after, probabilities)
    assert not geweke.drifts(statistics(*start), statistics(*end))


@pytest.mark.parametrize("repulsive", [True, False])
def test_the_moves_reach_the_exact_posterior_from_one_cluster(repulsive):
    cells, probabilities = enumerate_posterior(repulsive)
    labels, active, _ = run(repulsive, one_cluster(BATCH), MOVES[: 2 + repulsive] * 40)
    assert not geweke.misfits(cell_numbers(cells, labels, active), probabilities)


@pytest.mark.parametrize(
    ("fault", "move"), list(zip(FAULTS, (MOVES[1], MOVES[1], MOVES[2]), strict=True))
)
def test_a_dropped_term_is_noticed(fault, move):
    cells, probabilities = enumerate_posterior(True)
    start = posterior_draws(True)
    end = run(True, start, [move] * 5, fault=fault)
    assert geweke.misfits(cell_numbers(cells, *end[:2]), probabilities)


# Splits and merges never change the number of empty atoms. Under the DPP they need births and
# deaths to do that, or the label updates, which empty and fill atoms.
@pytest.mark.parametrize(
    ("repulsive", "moves"),
    [(True, MOVES[1:]), (True, MOVES[:2]), (True, MOVES[::2]), (False, MOVES[1:2])],
    ids=["DPP without labels", "DPP without births", "DPP without splits", "urn by splits alone"],
)
def test_without_a_likelihood_the_count_returns_to_its_prior(repulsive, moves):
    _, active, _ = run(repulsive, one_cluster(BATCH), moves * 40, likelihood=False)
    prior = reference.prior_of_count(N_COMPONENTS, DESIGN.n_sites, THETA if repulsive else None)
    assert not geweke.misfits(active.sum(axis=1), prior)
