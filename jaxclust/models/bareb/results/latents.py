"""Prediction under the paper's model: a patient's cluster and spatial effects, given their chart.

Given the measurements alone, the site means μ are Gaussian. In cluster s they are a centre that
depends on s, plus a deviation whose precision Q does not. The likelihood of tooth loss is not
Gaussian, so it is included by a short Gibbs sampler over the cluster, the probit's latent variables
and the deviation, with one chain for each patient and draw. Arrays have the shape (sites or teeth,
patients, clusters, draws).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, softmax

from jaxclust.models.bareb.results.site_graph import Factor
from jaxclust.models.bareb.results.thinned import Conditioned, Thinned
from jaxclust.numerics.chunks import chunks

# The share of its distance from the starting point that a chain may still have at its end.
_REMAINDER = 0.01
_FEWEST_SWEEPS, _MOST_SWEEPS = 2, 200


class Conditional(NamedTuple):
    """The cluster probabilities and one Gaussian component of μ, for each patient and draw."""

    probabilities: np.ndarray
    mean: np.ndarray
    factor: Factor | None


class PaperThinned(Thinned):
    """Thinned posterior draws of the paper's model."""

    def condition(
        self,
        rng: np.random.Generator,
        x: np.ndarray,
        y: np.ndarray,
        labels: np.ndarray | None,
        weights: np.ndarray,
    ) -> Iterator[Conditioned]:
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights) if labels is None else np.zeros((1, self.count))
        # Patients with few teeth need the longest chains, so they share chunks.
        queue = np.argsort(np.isnan(y).sum(axis=1), kind="stable")
        size = y.shape[1] * self.count * max(self.graph.width + 1, len(log_weights))
        for part in chunks(len(y), size, budget=1_000_000):
            rows = queue[part]
            means = self.means(x[rows], None if labels is None else labels[rows])
            found = _condition(rng, self, y[rows].T[self.graph.order], means, log_weights)
            covariances = partial(self.covariances, found.factor, len(rows))
            probits = self.probits(found.mean)
            yield Conditioned(
                rows, found.probabilities, found.mean, probits, covariances, lambda: self.noise
            )


def _condition(
    rng: np.random.Generator,
    draws: Thinned,
    y: np.ndarray,
    means: np.ndarray,
    log_weights: np.ndarray,
) -> Conditional:
    """Condition on `y` (sites, patients), given each cluster's `means` and prior `log_weights`."""
    graph, observed = draws.graph, ~np.isnan(y)
    errors = np.where(observed[:, :, None, None], y[:, :, None, None] - means, 0.0)
    factor, centres, unexplained = None, means, errors
    if graph.spatial:
        factor = draws.factorise(observed)
        effects = factor.solve(errors / draws.noise)
        centres, unexplained = means + effects, errors - effects
    scores = log_weights - 0.5 * np.einsum("j...,j...->...", errors, unexplained) / draws.noise

    if draws.missingness:
        signs = np.where(graph.average(observed.astype(float)) > 0, -1.0, 1.0)[:, :, None, None]
        probits = draws.probits(centres)
        if factor is not None:
            sweeps = _count_sweeps(draws, factor, means[:, :, :1].shape)
            factor = draws.factorise(observed, latents=True)
            probabilities, labels, gradient = _gibbs(
                rng, draws, factor, signs, probits, scores, sweeps
            )
            return Conditional(
                probabilities, pick(centres, labels) + factor.solve(gradient), factor
            )
        scores = scores + log_ndtr(signs * probits).sum(axis=0)
    probabilities = softmax(scores, axis=1)
    return Conditional(probabilities, pick(centres, choose(rng, probabilities)), factor)


def _count_sweeps(draws: Thinned, factor: Factor, shape: tuple[int, ...]) -> int:
    """The number of Gibbs sweeps that reduces the initial error to `_REMAINDER`.

    Each sweep multiplies the error by at most v / (1 + v), where v is the norm of c₁² R Q⁻¹ Rᵀ.
    """
    graph = draws.graph
    ones = np.ones((graph.tooth.max() + 1, *shape[1:]))
    # Q⁻¹ has no negative entry, so the largest row sum bounds the norm.
    norm = np.max(draws.slope**2 * graph.average(factor.solve(graph.distribute(ones))))
    sweeps = -math.log(_REMAINDER) / math.log1p(1 / max(norm, _REMAINDER))
    return min(max(math.ceil(sweeps), _FEWEST_SWEEPS), _MOST_SWEEPS)


def _gibbs(
    rng: np.random.Generator,
    draws: Thinned,
    factor: Factor,
    signs: np.ndarray,
    probits: np.ndarray,
    scores: np.ndarray,
    sweeps: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run the sampler. Returns the last cluster probabilities, labels and gradient in μ.

    Conditioning on the deviation would make the labels mix slowly. The cluster is therefore drawn
    given only the `offset` of the deviation from that cluster's mode, which is exact even if the
    mode is approximate. Both are stored as their effect on the probits.
    """
    graph, slope = draws.graph, draws.slope
    modes = multipliers = np.zeros_like(probits)
    several = probits.shape[2] > 1
    for _ in range(sweeps // 2 if several else 0):
        margins = signs * (probits + modes)
        hazards = np.exp(-0.5 * margins**2 - log_ndtr(margins)) / math.sqrt(2 * math.pi)
        expected = modes + signs * hazards
        modes = slope * graph.average(factor.solve(graph.distribute(slope * expected)))
        # Q times the mode is c₁ Rᵀ multipliers, so its prior density is a sum over teeth.
        multipliers = expected - modes

    offset = np.zeros_like(probits[:, :, :1])
    for sweep in range(sweeps + 1):
        margins = signs * (probits + modes + offset)
        log_masses = log_ndtr(margins)
        terms = log_masses - multipliers * (modes / 2 + offset)
        probabilities = softmax(scores + terms.sum(axis=0), axis=1)
        labels = choose(rng, probabilities)
        mode = pick(modes, labels)
        # Inverting the distribution function in logs holds far into the tail.
        noise = -ndtri_exp(pick(log_masses, labels) - rng.standard_exponential(offset.shape))
        gradient = graph.distribute(slope * (mode + offset + signs * noise))
        if sweep < sweeps:
            deviation = factor.solve(gradient, rng.standard_normal(gradient.shape))
            offset = slope * graph.average(deviation) - mode
    return probabilities, labels, gradient


def choose(rng: np.random.Generator, probabilities: np.ndarray) -> np.ndarray:
    """Draw labels (patients, 1, draws), stratified over the draws to reduce Monte Carlo error."""
    n_patients, _, n_draws = probabilities.shape
    strata = rng.permuted(np.tile(np.arange(n_draws), (n_patients, 1, 1)), axis=-1)
    totals = probabilities.cumsum(axis=1)
    levels = (strata + rng.random(strata.shape)) / n_draws * totals[:, -1:]
    return np.sum(totals[:, :-1] <= levels, axis=1, keepdims=True)


def pick(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Select from `values` the entries of the clusters in `labels`."""
    if values.shape[2] == 1:
        return values
    n_patients, _, n_draws = labels.shape
    return values[:, np.arange(n_patients)[:, None, None], labels, np.arange(n_draws)]
