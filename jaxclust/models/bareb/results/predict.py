"""Predictive distributions of BAREB, as arrays with the sites in the user's order.

On the model's scale each is a mixture of normals over draws and clusters, which is summarised in
the user's units without simulating the measurements. Patients go through in chunks, so that memory
does not grow with their number.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr

from jaxclust.models.bareb.results.site_graph import Covariances
from jaxclust.models.bareb.results.thinned import Conditioned, Thinned
from jaxclust.numerics import normal_mixtures
from jaxclust.numerics.chunks import chunks
from jaxclust.partitions.matching import cluster_of_each_component, overlaps

CATEGORIES = ("none", "slight", "moderate", "severe")

Columns = dict[str, np.ndarray]


def from_covariates(
    draws: Thinned,
    x: np.ndarray,
    probability: float,
    cutpoints: np.ndarray | None,
    of_mean: bool = False,
) -> Columns:
    """Predict (patients, sites) with the cluster and the random effects integrated out."""
    distinct, row_of = np.unique(x, axis=0, return_inverse=True)
    weights, covariances = draws.weights / draws.count, draws.prior_covariances()
    table = _table(len(distinct), len(draws.site_means))
    for part in chunks(len(distinct), draws.site_means.size, budget=100_000):
        means = draws.means(distinct[part])
        moments = means, draws.probits(means), covariances
        bounds = _mean_interval(draws, means, probability) if of_mean else None
        for name, values in _summarise(draws, weights, *moments, probability, cutpoints, bounds):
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
    of_mean: bool = False,
) -> Columns:
    """Predict (patients, sites) given `y`, and for fitted patients their sampled `labels`."""
    weights = np.full((1, draws.count), 1 / draws.count)
    table = _table(*y.shape)
    for given in draws.condition(rng, x, y, labels, draws.weights):
        moments = given.mean, given.probits, given.covariances()
        bounds = _own_interval(draws, given, moments[2], probability) if of_mean else None
        for name, values in _summarise(draws, weights, *moments, probability, cutpoints, bounds):
            table[name][given.rows] = values[draws.graph.rank].T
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
    for given in draws.condition(rng, x[needed], y[needed], draws.labels[needed], draws.weights):
        rows = needed[given.rows]
        wanted = absent[rows].T[order]
        mean, sd = given.mean[wanted][:, 0], np.sqrt(given.covariances().site[wanted][:, 0])
        table[:, position[rows].T[order][wanted]] = (
            *draws.scale.moments(weights, mean, sd),
            *_interval(draws, weights, mean, sd, probability),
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
    tables = np.stack(list(overlaps(draws.labels.T, partition, len(draws.weights))))
    owners = np.transpose([*map(cluster_of_each_component, tables)])
    shares = np.eye(tables.shape[1])[owners] / draws.count
    weights = draws.weights * tables.any(axis=1).T
    table = np.tile(np.tensordot(weights / weights.sum(axis=0), shares), (len(x), 1))
    if y is not None:
        for given in draws.condition(rng, x, y, None, weights):
            table[given.rows] = np.tensordot(given.probabilities, shares)
    return table


def by_draw(draws: Thinned, x: np.ndarray, cutpoints: Iterable[float], unit: float) -> np.ndarray:
    """Each draw's predictions from covariates, shaped (sites, values, draws).

    The values are the means in multiples of `unit`, the cumulative probabilities at the cutpoints,
    and the probabilities of tooth loss.
    """
    means, covariances, tooth = draws.means(x), draws.unit_covariances(), draws.graph.tooth
    nodes = list(zip(*draws.scale_nodes, strict=True))
    values: list[Any] = [draws.expected(means) / unit]
    for bound in draws.scale.threshold(np.array(cutpoints)):
        values.append(
            sum(w * ndtr((bound - means) / np.sqrt(s * covariances.site)) for w, s in nodes)
        )
    if draws.missingness:
        probits, rest = draws.probits(means)[tooth], 1 + draws.frailty_variances()[tooth]
        values.append(
            sum(w * ndtr(probits / np.sqrt(rest + s * covariances.tooth)) for w, s in nodes)
        )
    return np.sum(np.concatenate(values, axis=1) * draws.weights, axis=2)


def replicate(rng: np.random.Generator, draws: Thinned, x: np.ndarray) -> np.ndarray:
    """Simulate measurements and tooth loss in the sampled clusters: (draws, patients, sites)."""
    graph, n_sites = draws.graph, len(draws.site_means)
    replicates = np.empty((draws.count, len(x), n_sites), np.float32)
    for part in chunks(len(x), n_sites * draws.count):
        means = draws.means(x[part], draws.labels[part])
        deviations, noise = draws.scatter(rng, means.shape[1])
        means += deviations
        values = draws.scale.recorded(means + noise)
        if draws.missingness:
            values[draws.losses(rng, means)[graph.tooth]] = np.nan
        replicates[:, part] = values[graph.rank, :, 0].T
    return replicates


def _table(n_patients: int, n_sites: int) -> Columns:
    return defaultdict(lambda: np.empty((n_patients, n_sites)))


def _interval(
    draws: Thinned, weights: np.ndarray, mean: np.ndarray, sd: np.ndarray, probability: float
) -> Iterator[np.ndarray]:
    return map(draws.scale.recorded, normal_mixtures.interval(weights, mean, sd, probability))


def _mean_interval(draws: Thinned, means: np.ndarray, probability: float) -> np.ndarray:
    """The credible interval for the mean measurement of all patients with these covariates."""
    by_draw = np.sum(draws.expected(means) * draws.weights, axis=2)
    # Weibull's quantiles have the nominal coverage on average, however few the draws.
    return np.quantile(
        by_draw, [(1 - probability) / 2, (1 + probability) / 2], -1, method="weibull"
    )


def _own_interval(
    draws: Thinned, given: Conditioned, covariances: Covariances, probability: float
) -> Iterator[np.ndarray]:
    """The credible interval for the mean of repeated measurements at one patient's site."""
    weights, noise = np.full(draws.count, 1 / draws.count), given.noise()
    # Without a spatial term, a draw determines μ exactly.
    sd = np.sqrt(np.maximum(covariances.site - noise, 1e-8 * noise))
    noise_sd = np.sqrt(np.broadcast_to(noise, sd.shape)[:, :, 0].mean(axis=-1))
    for bound in normal_mixtures.interval(weights, given.mean[:, :, 0], sd[:, :, 0], probability):
        yield draws.scale.expected(bound, noise_sd)


def _summarise(
    draws: Thinned,
    weights: np.ndarray,
    means: np.ndarray,
    probits: np.ndarray,
    covariances: Covariances,
    probability: float,
    cutpoints: np.ndarray | None,
    bounds: Iterable[np.ndarray] | None,
) -> Iterator[tuple[str, np.ndarray]]:
    """Each column of a prediction, from `means` (sites, patients, clusters, draws).

    Without `bounds`, the interval is that of a new measurement.
    """

    def flat(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, means.shape).reshape(*means.shape[:2], -1)

    graph, weights = draws.graph, weights.ravel()
    sd = np.sqrt(covariances.site)
    yield "mean", draws.scale.moments(weights, flat(means), flat(sd))[0]
    if bounds is None:
        bounds = _interval(draws, weights, flat(means), flat(sd), probability)
    yield from zip(("lower", "upper"), bounds, strict=True)

    present = np.ones(1)
    if draws.missingness:
        latent_sd = np.sqrt(1 + covariances.tooth)
        margins = -probits[graph.tooth] / latent_sd
        correlation = covariances.shared / (sd * latent_sd)
        # The sites of a tooth share one probability, so it is computed for the first.
        present = ndtr(margins[np.unique(graph.tooth, return_index=True)[1]])[graph.tooth]
    total = np.minimum(flat(present) @ weights, 1.0)
    if cutpoints is not None:
        below = np.zeros_like(total)
        for name, cutpoint in zip(CATEGORIES, draws.scale.threshold(cutpoints), strict=False):
            scores = (cutpoint - means) / sd
            joint = ndtr(scores) * present
            if draws.missingness and covariances.shared.any():
                joint += normal_mixtures.dependence(scores, margins, correlation)
            # The clip keeps the quadrature's error from making a probability negative.
            reached = np.clip(flat(joint) @ weights, below, total)
            yield name, reached - below
            below = reached
        yield CATEGORIES[-1], total - below
    if draws.missingness:
        yield "missing", 1 - total
