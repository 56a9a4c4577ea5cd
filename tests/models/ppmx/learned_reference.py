"""The priors of `similarity="model"` on six items, in NumPy and from their definitions."""

import functools

import jax
import numpy as np
from scipy import special, stats

from jaxclust.models.ppmx.sampler import hierarchy
from jaxclust.models.ppmx.similarities import marginal
from jaxclust.numerics.metropolis import initial_tuning
from tests.models.ppmx import reference
from tests.models.ppmx.reference import N

N_COMPONENTS = 4
FRAME = reference.FRAME.assign(
    a=[-1.2, np.nan, 0.1, 0.9, 1.5, 0.1],
    region=["north", "east", "east", "south", None, "north"],
    grade=[0, 1, 2, 3, 1, 2],
)
OPTIONS = {"similarity_covariates": reference.SIMILARITY_COLUMNS, "max_clusters": N_COMPONENTS}
_LOG_VARIANCES = np.linspace(-9, 9, 361)[:, None]


def log_normal_evidence(prior, weight, total, squares):
    """The mean is integrated out by hand, and the variance on a grid."""
    _, count, shape, scale = prior
    variance = np.exp(_LOG_VARIANCES)
    terms = stats.invgamma.logpdf(variance, shape, scale=scale) + (1 - weight / 2) * _LOG_VARIANCES
    terms = terms - (squares - total**2 / (count + weight)) / (2 * variance)
    return special.logsumexp(terms, axis=0) + np.log(0.05 * np.sqrt(count / (count + weight)))


def log_g(model, features):
    """One cluster's log similarity, from its members' features."""
    prior, totals = model.priors.partition, features.sum(axis=0)
    sums, counts = totals[:6].reshape(3, 2), totals[6:]
    ratios = list(log_normal_evidence(marginal.NORMAL, *sums) + sums[2] / 2)
    for own in prior.categories.members > 0:
        before, added = prior.categories.concentration[own], counts[own]
        ends = [
            special.gammaln(a).sum() - special.gammaln(a.sum()) for a in (before + added, before)
        ]
        ratios.append(ends[0] - ends[1] - added @ np.log(before / before.sum()))
    relevance = special.expit(prior.log_odds)
    return np.log(1 - relevance + relevance * np.exp(ratios)).sum()


def over_partitions(of_cluster):
    """A sum over the clusters of each row of PARTITIONS."""
    term = functools.cache(lambda rows: of_cluster(list(rows)))
    return np.array([sum(map(term, reference.clusters(row))) for row in reference.PARTITIONS])


def log_similarities(model):
    return over_partitions(lambda rows: log_g(model, model.data.covariates[rows]))


def log_cohesions(kappa):
    """Each partition's log cohesion, under Dirichlet weights."""
    share = kappa / N_COMPONENTS
    total = over_partitions(
        lambda rows: special.gammaln(len(rows) + share) - special.gammaln(share)
    )
    with np.errstate(divide="ignore"):
        total += np.log(special.perm(N_COMPONENTS, reference.N_CLUSTERS))
    return total + special.gammaln(kappa) - special.gammaln(kappa + N)


def tunings(count, mean, scale):
    one = initial_tuning(np.array(mean, float), scale)
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), one)


def draw_shared(rng, model, count, log_weights):
    """The fields that both models' states have. Each partition has further `log_weights`."""
    tries = 25 * count
    kappa = rng.gamma(model.priors.partition.kappa[0], 1 / model.priors.partition.kappa[1], tries)
    sizes, labels = np.zeros((tries, N_COMPONENTS)), np.empty((tries, N), np.int32)
    for item in range(N):
        odds = np.cumsum(sizes + kappa[:, None] / N_COMPONENTS, axis=1)
        labels[:, item] = np.sum(odds < rng.random((tries, 1)) * odds[:, -1:], axis=1)
        sizes[np.arange(tries), labels[:, item]] += 1
    possible = log_weights[reference.N_CLUSTERS <= N_COMPONENTS].max()
    kept = np.flatnonzero(
        np.log(rng.random(tries)) < log_weights[reference.cell(labels)] - possible
    )
    assert len(kept) >= count
    kappa, labels, prior = kappa[kept[:count]], labels[kept[:count]], model.priors.hyperprior
    shape = count, len(prior.mean_sd)
    shared = hierarchy.Hierarchy(
        rng.normal(0, prior.mean_sd, shape),
        prior.spread_scale / rng.gamma(hierarchy.SPREAD_SHAPE, size=shape),
        prior.scale * (hierarchy.LEAST_SCALE + rng.exponential(size=count)),
    )
    small = np.log(rng.gamma(kappa + 1)) + np.log(rng.random(count)) / kappa
    return {
        "labels": labels,
        "kappa": kappa,
        "log_u": np.log(rng.gamma(N, size=count)) - small,
        "hierarchy": shared,
        "log_predictive": np.zeros(labels.shape),
        "tuning": tunings(count, [-1.0], 1.0),
    }


def draw_clusters(rng, shared, unit_variance=False, shape=hierarchy.VARIANCE_SHAPE):
    """Each component's σ², and its coefficients in standard units."""
    count = len(shared.scale)
    sigma2 = shared.scale[:, None] / rng.gamma(shape, size=(count, N_COMPONENTS))
    sigma2 = np.ones_like(sigma2) if unit_variance else sigma2
    return sigma2, rng.normal(
        shared.mean[:, None], np.sqrt(sigma2[..., None] * shared.spread[:, None])
    )


def shared_statistics(state, theta):
    used, shared = reference.occupied(state.labels, N_COMPONENTS), state.hierarchy
    size = np.sum((theta - shared.mean[:, None]) ** 2 / shared.spread[:, None], 2) / state.sigma2
    size = stats.chi2.cdf(size, theta.shape[2]) - 0.5
    return {
        "clusters": used.sum(axis=1),
        "together": reference.together(state.labels),
        "kappa": np.log(state.kappa),
        "kappa by clusters": np.log(state.kappa) * (used.sum(axis=1) - 1.5),
        "u given kappa": np.tanh(state.kappa * np.logaddexp(0, state.log_u) / 3),
        "shared mean": shared.mean,
        "shared spread": np.log(shared.spread),
        "size of theta": np.sum(size, axis=1, where=used),
        "empty theta": np.sum(size, axis=1, where=~used),
    }


def skew_the_numbers(priors, column):
    """Give a column's missing values two normals, which a few observed values never call for."""
    rows = np.flatnonzero(priors.sds[:, 0, column])
    spread = priors.sds[rows, :1, column]
    priors.weights[rows, priors.owner[rows, column], :2] = 0.7, 0.3
    priors.centres[rows, :2, column] = spread * [-0.5, 1.5]
    priors.sds[rows, :2, column] = spread * [0.4, 1.2]


def draw_offsets(rng, priors, count):
    uniforms = rng.random((count, *priors.weights.shape[:2], 1))
    components = np.sum(priors.weights.cumsum(axis=2)[..., :-1] < uniforms, axis=3)
    items, columns = np.indices(priors.owner.shape)
    own = items, components[:, items, priors.owner], columns
    return rng.normal(priors.centres[own], priors.sds[own])


def log_offset_prior(priors, offsets):
    total = 0
    for item, count in enumerate(priors.count):
        for value in range(count):
            centres, sds = priors.centres[item], priors.sds[item]
            own = (priors.owner[item] == value) & (centres.any(axis=0) | sds.any(axis=0))
            found, sds = offsets[:, item][:, None, own] - centres[:, own], sds[:, own]
            terms = stats.norm.pdf(found, 0, sds + 1e-99) if sds.any() else np.isclose(found, 0)
            total += np.log(terms.prod(axis=2) @ priors.weights[item, value])
    return total
