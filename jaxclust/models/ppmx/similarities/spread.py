"""The paper's similarities g_A, g_B and g_C, which fall with the covariates' spread, and g ≡ 1.

Each item's label then depends on all the others, so the labels are updated one after another.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.data.settings import finite_number, one_of, positive_number
from jaxclust.errors import InputError
from jaxclust.models.blocks import Moved
from jaxclust.models.ppmx.methods import ARGIENTO, MULLER, in_words
from jaxclust.models.ppmx.sampler import masking
from jaxclust.models.ppmx.sampler.prior import PartitionSettings, checked_sigma
from jaxclust.models.ppmx.similarities.spread_allocation import SpreadAllocation
from jaxclust.models.ppmx.study.covariates import CovariateTable
from jaxclust.models.protocol import Model, State, occupied
from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.kmeans import kmeans
from jaxclust.numerics.metropolis import adaptive_step, initial_tuning
from jaxclust.numerics.mixture_labels import Table
from jaxclust.priors.ngg import NGG
from jaxclust.priors.similarity import DISTANCES, Covariates, Geometry, Similarity, calibrate

COHESION = "log_u"
REFERENCES = ARGIENTO, MULLER
MOST_ITEMS_FOR_FEW_COMPONENTS = 500
allocation = SpreadAllocation

_FORMS = {"A": "exp(−t^α)", "B": "(1 + t)^(−α)", "C": "(1 + t)^(−t)"}
_STARTING_CLUSTERS = 6


class PartitionPrior(NamedTuple):
    """The parameters of the cohesion, and the λ and α of the similarity."""

    cohesion: NGG
    lam: Array
    alpha: Array

    def log_g(self, similarity: Similarity, distances: Array, mismatches: Array) -> Array:
        return similarity.log_g(self.lam * similarity.spread(distances, mismatches), self.alpha)

    def log_factors(self, similarity: Similarity, geometry: Geometry, log_u: Array) -> Array:
        """The log of cohesion times similarity for each component; 0 for an empty one."""
        log_g = self.log_g(similarity, geometry.distances, geometry.mismatches)
        return self.cohesion.log_cohesions(geometry.sizes, log_u) + log_g

    def masses(self, sizes: Array, new_mass: Array) -> Array:
        """The cohesion's odds for one more item. Empty components share a new cluster's."""
        n_empty = jnp.maximum(jnp.sum(sizes == 0), 1)
        return jnp.where(sizes > 0, sizes - self.cohesion.sigma, new_mass / n_empty)


def prepare(
    table: CovariateTable, given: PartitionSettings
) -> tuple[Any, Any, Any, dict[str, Any]]:
    kind, distance = given.similarity, one_of(given.distance, "distance", DISTANCES)
    points, codes = table.coordinates(table.values)
    if kind is None:
        points, codes = points[:, :0], codes[:, :0]
    similarity = Similarity(
        kind, distance, points.shape[1], codes.shape[1], int(codes.max(initial=0)) + 1
    )
    epsilon = positive_number(given.epsilon, "epsilon")
    if given.lam is None:
        lam = calibrate(similarity, points, codes, epsilon) if kind else 0.0
    elif (lam := finite_number(given.lam, "lam")) < 0:
        raise InputError(f"lam must not be negative, but is {lam:g}.")
    filled = {
        "similarity": kind,
        "distance": distance,
        "kappa": positive_number(given.kappa, "kappa"),
        "sigma": checked_sigma(given.sigma),
        "lam": lam,
        "epsilon": epsilon,
        "similarity_power": positive_number(given.similarity_power, "similarity_power"),
    }
    values: list[Any] = [
        np.asarray(filled[k]) for k in ("kappa", "sigma", "lam", "similarity_power")
    ]
    prior = PartitionPrior(NGG(*values[:2]), *values[2:])
    return Covariates(points, codes), prior, similarity, filled  # type: ignore[arg-type]


class ClusterLikelihood(Protocol):
    """What the scan over items needs of the clusters: a pytree of running statistics."""

    def score(self, item: Any, own: Array, others: Array) -> tuple[Array, Any]:
        """The item's log density in each component, given the others; and terms that `move` reuses.

        `own` marks its present component, and `others` counts each component's other members.
        """

    def move(self, work: Any, change: Array, sizes: Array) -> ClusterLikelihood:
        """The statistics after a move: `change` is −1 at the old component, +1 at the new."""


@fused
def scan_items(
    key: Array, model: Model, state: State, likelihood: ClusterLikelihood, items: Any
) -> State:
    """Draw each item's label in turn, at a cost of O(components) each.

    The normaliser of a move is the item's density given all the others. It is kept as
    `log_predictive`, whose harmonic mean over draws is the conditional predictive ordinate.
    """
    covariates, prior = model.data.covariates, model.priors.partition
    similarity, components = model.options.similarity, jnp.arange(model.options.n_components)
    positions = jnp.arange(len(state.labels))
    new_mass = jnp.exp(prior.cohesion.log_new_mass(state.log_u))

    def visit(carry: tuple[Any, ...], inputs: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
        labels, geometry, log_g, likelihood = carry
        position, label, place, item, uniform = inputs
        own, staying = components == label, positions != position
        if model.mask is not None:
            own, staying = own & model.mask[position], staying & model.mask
        others = geometry.sizes - own
        toggled = similarity.toggle(geometry, place, own, (covariates, labels, staying))
        toggled_g = prior.log_g(similarity, *toggled)
        log_odds = jnp.where(own, log_g - toggled_g, toggled_g - log_g)
        fit, work = likelihood.score(item, own, others)
        masses = prior.masses(others, new_mass)
        before, after = (random.relative_weights(masses, a) for a in (log_odds, log_odds + fit))
        weights, tops = zip(before, after, strict=True)
        label = random.choose_weighted(uniform, weights[1])

        change = (components == label).astype(log_g.dtype) - own
        if model.mask is not None:
            change *= model.mask[position]
        geometry = similarity.move(geometry, place, change, toggled)
        carry = (
            lax.dynamic_update_index_in_dim(labels, label, position, 0),
            geometry,
            jnp.where(change != 0, toggled_g, log_g),
            likelihood.move(work, change, geometry.sizes),
        )
        return carry, ([part.sum() for part in weights], tops)

    geometry = similarity.measure(covariates, state.labels, len(components), model.mask)
    log_g = prior.log_g(similarity, geometry.distances, geometry.mismatches)
    inputs = positions, state.labels, covariates, items, random.uniform(key, positions.shape)
    (labels, *_), (sums, tops) = lax.scan(
        visit, (state.labels, geometry, log_g, likelihood), inputs
    )
    log_predictive = jnp.log(sums[1] / sums[0]) + tops[1] - tops[0]
    return masking.with_labels(model, state, labels, log_predictive)


class _Tabulated(NamedTuple):
    """A likelihood that moves do not change. An item is given as its row of log densities."""

    def score(self, item: Array, own: Array, others: Array) -> tuple[Array, Any]:
        return item, None

    def move(self, work: Any, change: Array, sizes: Array) -> _Tabulated:
        return self


def draw_labels(key: Array, model: Model, state: State, log_likelihood: Table) -> State:
    """Algorithm 8 of Neal (2000), with the empty components as its reused auxiliary parameters."""
    table = log_likelihood(jnp.arange(model.options.n_components))
    return scan_items(key, model, state, _Tabulated(), table.T)


def score_sides(model: Model, state: State, sides: Array, n_others: Array) -> tuple[Array, Array]:
    covariates, prior = model.data.covariates, model.priors.partition
    similarity = model.options.similarity
    geometry = jax.tree.map(lambda a: a[..., :2], similarity.measure(covariates, sides, 3))
    # The slope of log g, taken no nearer to 0 than t = 1: g_C is flat there.
    t = jnp.maximum(prior.lam * similarity.spread(geometry.distances, geometry.mismatches), 1)
    slope = prior.lam * (similarity.log_g(t + 1, prior.alpha) - similarity.log_g(t, prior.alpha))
    logits = slope[:, None] * similarity.to_centres(covariates, geometry)
    logits += jnp.log(jnp.maximum(geometry.sizes, 1))[:, None]
    return prior.log_factors(similarity, geometry, state.log_u), logits[1] - logits[0]


def update_u(key: Array, model: Model, state: State, *, adapting: Array | bool = False) -> Moved:
    """Update u by a random walk on its logarithm, since u spans orders of magnitude."""
    cohesion, n_clusters = model.priors.partition.cohesion, occupied(model, state.labels).sum()

    def log_density(position: Array) -> Array:
        own = cohesion.log_auxiliary(position[0], masking.count(model, state.labels))
        return own + n_clusters * cohesion.log_new_mass(position[0])

    def step() -> tuple[Array, Any, Array]:
        return adaptive_step(key, state.log_u[None], log_density, state.tuning, adapting=adapting)

    position, tuning, rate = fused(step)()
    return Moved(state._replace(log_u=position[0], tuning=tuning), rate)


def log_prior(model: Model, state: State) -> Array:
    """The log density of the partition and log u, without the normaliser that g changes."""
    prior, similarity = model.priors.partition, model.options.similarity
    n_components = model.options.n_components
    geometry = similarity.measure(model.data.covariates, state.labels, n_components, model.mask)
    factors = prior.log_factors(similarity, geometry, state.log_u).sum()
    return factors + prior.cohesion.log_auxiliary(state.log_u, masking.count(model, state.labels))


def initial_partition(key: Array, model: Model, features: Array) -> dict[str, Any]:
    """A few iterations of k-means, with more clusters than are usually needed."""
    points = masking.zeroed(model, model.data.covariates.points)
    values = jnp.column_stack([points, masking.standardised(model, features)])
    count = min(_STARTING_CLUSTERS, (model.options.n_components + 1) // 2)
    labels = kmeans(key, values, count, count, model.mask)
    kappa, sigma = model.priors.partition.cohesion
    # Near the mode of log u: where (1 + u)^σ is about σk/κ, and no lower than u = n/κ allows.
    far = jnp.log1p(sigma * count / kappa) / jnp.maximum(sigma, 1e-3)
    log_u = jnp.maximum(jnp.log(masking.count(model, labels) / (kappa + count)), far)
    return {
        "labels": labels,
        "log_u": log_u,
        "tuning": initial_tuning(log_u[None], 1.5),
        "log_predictive": jnp.zeros(len(values), values.dtype),
    }


def reported_variables(model: Any) -> list[str]:
    # Under a Dirichlet process, u has no bearing on the partition.
    return ["log_u"] * (model.settings["sigma"] > 0)


def describe(model: Any) -> list[str]:
    settings, columns = model.settings, model.study.similarity_x.encoder.columns
    found = [
        "The partition had the product partition prior of Argiento et al. (2024), with the "
        "cohesion of a "
        f"normalised generalised gamma process (κ = {settings['kappa']:.3g}, "
        f"σ = {settings['sigma']:.3g}) and at most {model.n_slots} clusters."
    ]
    if (kind := settings["similarity"]) is None or not columns:
        return [*found, "The covariates had no part in that prior."]
    power = f", α = {settings['similarity_power']:.3g}" * (kind != "C")
    distance = {"arctan": "arctangent of the"}.get(settings["distance"], settings["distance"])
    return [
        *found,
        f"A cluster's similarity was {_FORMS[kind]} with t = λD{power} and "
        f"λ = {settings['lam']:.3g}, where D sums its members' distances to their centre in "
        f"{in_words(columns)}: the {distance} Mahalanobis distance for numbers, and the share of "
        "mismatches for categories.",
    ]
