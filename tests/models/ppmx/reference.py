"""The exact distribution over all partitions of six items, in NumPy and from the definitions."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

from tests import geweke

FRAME = pd.DataFrame(
    {
        "y": [0.2, 1.1, -0.9, 2.4, 1.6, -0.3],
        "a": [-1.2, -0.4, 0.1, 0.9, 1.5, 0.5],
        "b": [10.0, 31.0, 18.0, 25.0, 47.0, 40.0],
        "smoker": [0, 0, 1, 1, 1, 0],
        "region": ["north", "east", "east", "south", "north", "north"],
    }
)
CONTINUOUS, CATEGORICAL = ["a", "b"], ["smoker", "region"]
SIMILARITY_COLUMNS = CONTINUOUS + CATEGORICAL
N = len(FRAME)
DESIGN = np.column_stack([np.ones(N), FRAME["a"]])
BETA_MEAN, BETA_VARIANCE = np.array([0.4, -0.3]), np.array([[2.0, 0.5], [0.5, 0.8]])
SHAPE, SCALE = 3.0, 1.5
REGRESSION_PRIORS = {
    "beta_mean": BETA_MEAN,
    "beta_variance": BETA_VARIANCE,
    "sigma2_prior": (SHAPE, SCALE),
}
LOG_U = np.linspace(-12, 48, 12_001)
TRANSFORMS = {"squared": np.square, "unsquared": np.abs, "arctan": np.arctan}


def all_partitions(n):
    rows = [[0]]
    for _ in range(n - 1):
        rows = [[*row, label] for row in rows for label in range(max(row) + 2)]
    return np.array(rows, np.int32)


def together(labels):
    first, second = np.triu_indices(labels.shape[-1], 1)
    return labels[..., first] == labels[..., second]


def _code(labels):
    return together(labels) @ 2 ** np.arange(N * (N - 1) // 2)


PARTITIONS = all_partitions(N)
N_CLUSTERS = PARTITIONS.max(axis=1) + 1
_CELLS = np.zeros(_code(PARTITIONS).max() + 1, int)
_CELLS[_code(PARTITIONS)] = np.arange(len(PARTITIONS))


def cell(labels):
    """The row of PARTITIONS that groups the items as these labels do."""
    return _CELLS[_code(np.asarray(labels))]


def clusters(labels):
    return [tuple(np.flatnonzero(labels == label)) for label in np.unique(labels)]


def subsets(n):
    return [rows for size in range(1, n + 1) for rows in itertools.combinations(range(n), size)]


@functools.cache
def spread(rows, distance, new=None):
    """D of these rows of FRAME, and of a `new` item: its continuous values, then its categories."""
    values = [*FRAME[SIMILARITY_COLUMNS].to_numpy()[list(rows)], *([new] if new else [])]
    points, categories = np.split(np.array(values, object), [len(CONTINUOUS)], axis=1)
    offsets = points.astype(float) - points.astype(float).mean(axis=0)
    precision = np.linalg.inv(np.cov(FRAME[CONTINUOUS].to_numpy().T))
    lengths = np.sqrt(np.sum(offsets @ precision * offsets, axis=1))
    modes = np.array([max(column, key=column.count) for column in categories.T.tolist()], object)
    differing = np.mean(categories != modes, axis=1)
    share = len(CONTINUOUS) / len(SIMILARITY_COLUMNS)
    return np.sum(share * TRANSFORMS[distance](lengths) + (1 - share) * differing)


@functools.cache
def log_marginal(rows):
    """The log density of one cluster's responses: a multivariate t."""
    if not rows:
        return 0.0
    x, y = DESIGN[list(rows)], FRAME["y"].to_numpy()[list(rows)]
    shape = SCALE / SHAPE * (np.eye(len(rows)) + x @ BETA_VARIANCE @ x.T)
    return stats.multivariate_t(x @ BETA_MEAN, shape, df=2 * SHAPE).logpdf(y)


@functools.cache
def log_evidence(without=None):
    """Each partition's log marginal likelihood, for all the responses or all but one."""
    return np.array(
        [
            sum(log_marginal(tuple(i for i in rows if i != without)) for rows in clusters(labels))
            for labels in PARTITIONS
        ]
    )


class Prior(NamedTuple):
    """A prior on partitions. The fields are the models' own options."""

    similarity: str | None = "C"
    distance: str = "squared"
    max_clusters: int = N
    kappa: float = 0.8
    sigma: float = 0.3
    lam: float = 0.5
    similarity_power: float = 1.0

    def log_g(self, rows, new=None):
        t, alpha = self.lam * spread(rows, self.distance, new), self.similarity_power
        forms = {"A": -(t**alpha), "B": -alpha * np.log1p(t), "C": -t * np.log1p(t), None: 0.0}
        return forms[self.similarity]

    def log_u_terms(self, n_clusters, log_u):
        """All that depends on u, as a density of log u."""
        kappa, sigma, u = self.kappa, self.sigma, np.exp(log_u)
        exponent = kappa * ((1 + u) ** sigma - 1) / sigma if sigma else kappa * np.log1p(u)
        return N * log_u - exponent + (n_clusters * sigma - N) * np.log1p(u)

    def log_density(self, labels, log_u):
        cells = cell(labels)
        return _log_products(self)[cells] + self.log_u_terms(N_CLUSTERS[cells], log_u)

    def log_masses(self):
        """Each partition's log prior, with u integrated out; not normalised."""
        return _log_products(self) + np.log(_u_integrals(self)[N_CLUSTERS - 1, -1])

    def posterior(self):
        return special.softmax(self.log_masses() + log_evidence())

    def u_quantile(self, labels, log_u):
        """Uniform, if log u follows its conditional."""
        quantiles = [np.interp(log_u, LOG_U, row / row[-1]) for row in _u_integrals(self)]
        return np.choose(N_CLUSTERS[cell(labels)] - 1, quantiles)

    def draw(self, rng, probabilities, count):
        """Labels in random components, and log u."""
        cells, uniforms = rng.choice(len(PARTITIONS), count, p=probabilities), rng.random(count)
        log_u = [np.interp(uniforms, row / row[-1], LOG_U) for row in _u_integrals(self)]
        n_components = rng.random((count, self.max_clusters)).argsort(axis=1).astype(np.int32)
        labels = np.take_along_axis(n_components, PARTITIONS[cells], axis=1)
        return labels, np.choose(N_CLUSTERS[cells] - 1, log_u)

    def misfits(self, labels, log_u=None):
        """Where independent draws depart from the posterior: nowhere, if they follow it."""
        cells, exact = cell(labels), self.posterior()
        views = {"partition": np.arange(len(PARTITIONS)), "clusters": N_CLUSTERS}
        views |= {f"pair {k}": pair.astype(int) for k, pair in enumerate(together(PARTITIONS).T)}
        found = {
            name: geweke.misfits(view[cells], np.minimum(np.bincount(view, exact), 1))
            for name, view in views.items()
        }
        if log_u is not None:
            found["u"] = not_uniform(self.u_quantile(labels, log_u))
        return {name: failed for name, failed in found.items() if failed}


def not_uniform(values, bins=5):
    return geweke.misfits(np.minimum(values * bins, bins - 1).astype(int), np.full(bins, 1 / bins))


@functools.cache
def _log_products(prior):
    def log_factor(rows):
        rising = special.gammaln(len(rows) - prior.sigma) - special.gammaln(1 - prior.sigma)
        return np.log(prior.kappa) + rising + prior.log_g(rows)

    totals = [sum(map(log_factor, clusters(labels))) for labels in PARTITIONS]
    return np.where(prior.max_clusters >= N_CLUSTERS, totals, -np.inf)


@functools.cache
def _u_integrals(prior):
    """Up to each point of LOG_U, for 1…N clusters."""
    densities = np.exp(prior.log_u_terms(np.arange(1, N + 1)[:, None], LOG_U))
    return integrate.cumulative_trapezoid(densities, LOG_U, initial=0)


def occupied(labels, n_slots):
    return np.any(labels[..., None] == np.arange(n_slots), axis=-2)


def assert_constant(values, atol=1e-7):
    assert np.isfinite(values).all()
    np.testing.assert_allclose(values - values[0], 0, atol=atol)
