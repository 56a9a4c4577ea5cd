"""Predictive distributions of BAREB, as arrays with the sites in the user's order.

Each is a mixture of normals over draws and clusters, summarised without simulating the
measurements. Patients go through in chunks, so that memory does not grow with their number.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from jaxclust.models.bareb import latents, mixtures
from jaxclust.models.bareb.site_graph import Spread
from jaxclust.models.bareb.thinned import Thinned
from jaxclust.numerics.chunks import chunks

CATEGORIES = ("none", "slight", "moderate", "severe")

Columns = dict[str, np.ndarray]


def from_covariates(
    draws: Thinned, x: np.ndarray, probability: float, cutpoints: np.ndarray | None
) -> Columns:
    """Predictions (patients, sites) with the cluster and the spatial effects integrated out."""
    distinct, row_of = np.unique(x, axis=0, return_inverse=True)
    weights, spread = draws.weights / draws.count, draws.prior_spread()
    table = _table(len(distinct), len(draws.site_means))
    for part in chunks(len(distinct), draws.site_means.size, budget=100_000):
        means = draws.means(distinct[part])
        for name, values in _summarise(draws, weights, means, spread, probability, cutpoints):
            table[name][part] = values[draws.graph.rank].T
    return {name: values[row_of.ravel()] for name, values in table.items()}


def from_responses(
    rng: np.random.Generator,
    draws: Thinned,
    x: np.ndarray,
    y: np.ndarray,
    labels: np.ndarray | None,
    probability: float,
    cutpoints: np.ndarray | None,
) -> Columns:
    """Predictions (patients, sites) given `y`, and the sampled `labels` of fitted patients."""
    weights = np.full((1, draws.count), 1 / draws.count)
    table = _table(*y.shape)
    for rows, given in _conditionals(rng, draws, x, y, labels, draws.weights):
        spread = _spread(draws, given)
        for name, values in _summarise(draws, weights, given.mean, spread, probability, cutpoints):
            table[name][rows] = values[draws.graph.rank].T
    return dict(table)


def impute(
    rng: np.random.Generator, draws: Thinned, x: np.ndarray, y: np.ndarray, probability: float
) -> Columns:
    """Summaries of the fitted patients' missing values, in the order of `y[np.isnan(y)]`."""
    absent, order = np.isnan(y), draws.graph.order
    position = np.cumsum(absent).reshape(y.shape) - 1
    weights = np.full(draws.count, 1 / draws.count)
    table = np.empty((4, absent.sum()))
    needed = np.flatnonzero(absent.any(axis=1))
    parts = _conditionals(rng, draws, x[needed], y[needed], draws.labels[needed], draws.weights)
    for rows, given in parts:
        wanted = absent[needed[rows]].T[order]
        mean = given.mean[wanted][:, 0]
        sd = np.sqrt(_spread(draws, given).site[wanted][:, 0] + draws.sigma2)
        table[:, position[needed[rows]].T[order][wanted]] = (
            *mixtures.moments(weights, mean, sd),
            *mixtures.interval(weights, mean, sd, probability),
        )
    return dict(zip(("mean", "sd", "lower", "upper"), table, strict=True))


def classify(
    rng: np.random.Generator,
    draws: Thinned,
    x: np.ndarray,
    y: np.ndarray | None,
    partition: np.ndarray,
) -> np.ndarray:
    """The probability of each cluster of `partition`, shaped (patients, clusters)."""
    n_clusters = partition.max() + 1
    overlap = np.zeros((*draws.weights.shape, n_clusters))
    np.add.at(overlap, (draws.labels, np.arange(draws.count), partition[:, None]), 1)
    # As in `Fit.membership`, a slot without a match counts for the cluster of most of its members.
    cluster_of_slot = overlap.argmax(axis=2)
    for cluster in range(n_clusters):
        cluster_of_slot[cluster, overlap[cluster, :, cluster] > 0] = cluster
    shares = np.eye(n_clusters)[cluster_of_slot] / draws.count
    weights = draws.weights * overlap.any(axis=2)
    table = np.tile(np.tensordot(weights / weights.sum(axis=0), shares), (len(x), 1))
    if y is not None:
        for rows, given in _conditionals(rng, draws, x, y, None, weights):
            table[rows] = np.tensordot(given.probabilities, shares)
    return table


def replicate(rng: np.random.Generator, draws: Thinned, x: np.ndarray) -> np.ndarray:
    """New measurements and tooth loss in the sampled clusters: (draws, patients, sites)."""
    graph, n_sites = draws.graph, len(draws.site_means)
    factor = draws.factorise(np.zeros((n_sites, 1))) if graph.spatial else None
    replicates = np.empty((draws.count, len(x), n_sites), np.float32)
    for part in chunks(len(x), n_sites * draws.count):
        means = draws.means(x[part], draws.labels[part])
        if factor is not None:
            means += factor.solve(np.zeros_like(means), rng.standard_normal(means.shape))
        values = means + np.sqrt(draws.sigma2) * rng.standard_normal(means.shape)
        if draws.missingness:
            probits = draws.intercept + draws.slope * graph.average(means)
            values[(probits > rng.standard_normal(probits.shape))[graph.tooth]] = np.nan
        replicates[:, part] = values[graph.rank, :, 0].T
    return replicates


def _table(n_patients: int, n_sites: int) -> Columns:
    return defaultdict(lambda: np.empty((n_patients, n_sites)))


def _conditionals(
    rng: np.random.Generator,
    draws: Thinned,
    x: np.ndarray,
    y: np.ndarray,
    labels: np.ndarray | None,
    weights: np.ndarray,
) -> Iterator[tuple[np.ndarray, latents.Conditional]]:
    """Chunks of patients, each in the cluster of `labels` or else in one drawn from `weights`."""
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights) if labels is None else np.zeros((1, draws.count))
    # Patients with few teeth need the longest chains, so they share chunks.
    queue = np.argsort(np.isnan(y).sum(axis=1), kind="stable")
    size = y.shape[1] * draws.count * max(draws.graph.width + 1, len(log_weights))
    for part in chunks(len(y), size, budget=1_000_000):
        rows = queue[part]
        means = draws.means(x[rows], None if labels is None else labels[rows])
        yield rows, latents.condition(rng, draws, y[rows].T[draws.graph.order], means, log_weights)


def _spread(draws: Thinned, given: latents.Conditional) -> Spread:
    if given.factor is None:
        return Spread(*np.zeros((3, *given.mean.shape)))
    return draws.graph.spread(given.factor)


def _summarise(
    draws: Thinned,
    weights: np.ndarray,
    means: np.ndarray,
    spread: Spread,
    probability: float,
    cutpoints: np.ndarray | None,
) -> Iterator[tuple[str, np.ndarray]]:
    """Each column of a prediction, from `means` (sites, patients, clusters, draws)."""

    def flat(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, means.shape).reshape(*means.shape[:2], -1)

    graph, weights = draws.graph, weights.ravel()
    sd = np.sqrt(spread.site + draws.sigma2)
    yield "mean", flat(means) @ weights
    bounds = mixtures.interval(weights, flat(means), flat(sd), probability)
    yield from zip(("lower", "upper"), bounds, strict=True)

    present = np.ones(1)
    if draws.missingness:
        latent_sd = np.sqrt(1 + draws.slope**2 * spread.tooth)
        margins = -(draws.intercept + draws.slope * graph.average(means))[graph.tooth] / latent_sd
        correlation = draws.slope * spread.shared / (sd * latent_sd)
        # One site speaks for its tooth.
        present = ndtr(margins[np.unique(graph.tooth, return_index=True)[1]])[graph.tooth]
    total = np.minimum(flat(present) @ weights, 1.0)
    if cutpoints is not None:
        below = np.zeros_like(total)
        for name, cutpoint in zip(CATEGORIES, cutpoints, strict=False):
            scores = (cutpoint - means) / sd
            joint = ndtr(scores) * present
            if draws.missingness and graph.spatial:
                joint += mixtures.dependence(scores, margins, correlation)
            # The clip keeps the quadrature's error from making a probability negative.
            reached = np.clip(flat(joint) @ weights, below, total)
            yield name, reached - below
            below = reached
        yield CATEGORIES[-1], total - below
    if draws.missingness:
        yield "missing", 1 - total
