"""`similarity="model"`: g is the marginal likelihood of a cluster's covariates.

In each cluster, a covariate has either a conjugate model of its own or the distribution of the
whole sample, so an irrelevant covariate lowers g very little. The cohesion is that of
Dirichlet(κ/K) weights on the K components, with a gamma prior on κ. Given the weights and the
parameters of the covariate models, the labels are independent.

References
----------
Quintana, Müller and Papoila (2015). Cluster-specific variable selection for product partition
models. Scandinavian Journal of Statistics 42, 1065-1077.
Walker (2007). Sampling the Dirichlet mixture model with slices. Communications in Statistics -
Simulation and Computation 36, 45-54.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import expit, logit

from jaxclust.errors import InputError
from jaxclust.models.blocks import Moved
from jaxclust.models.ppmx.methods import ARGIENTO, MULLER, QUINTANA, in_words, numbers
from jaxclust.models.ppmx.sampler import masking
from jaxclust.models.ppmx.sampler.prior import PAPER_OPTIONS, PartitionSettings, learned_priors
from jaxclust.models.ppmx.similarities.marginal_allocation import MarginalAllocation
from jaxclust.models.ppmx.similarities.scores import NORMAL, Scores, default_weights
from jaxclust.models.ppmx.study.covariates import CovariateTable
from jaxclust.models.protocol import Model, State
from jaxclust.numerics import mixture_labels, random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.kmeans import kmeans
from jaxclust.numerics.metropolis import adaptive_step, initial_tuning
from jaxclust.numerics.mixture_labels import Table
from jaxclust.numerics.segments import masked_sums, segment_sum
from jaxclust.numerics.special import log_gamma_function
from jaxclust.numerics.transforms import positive_log
from jaxclust.priors.auxiliary import CategoricalModel, normal_coefficients

COHESION = "kappa"
REFERENCES = MULLER, QUINTANA, ARGIENTO
MOST_ITEMS_FOR_FEW_COMPONENTS = 150
allocation = MarginalAllocation

_MOST_STARTING_CLUSTERS = 8
# The prior mean number of covariates in which a cluster differs from the sample; at most half do.
_RELEVANT_COVARIATES = 3.0
# An empty component with less weight than this is sometimes left out of the label update. The
# weights are gamma variates, whose mean is about the cluster's size. Any positive value is exact.
_SMALL_WEIGHT = 0.02


class Form(NamedTuple):
    """The static shape of an item's features: 3 for each continuous covariate, then the levels."""

    kind: str
    n_continuous: int


class Prior(NamedTuple):
    """The prior on partitions.

    `log_odds` are the prior log odds that a covariate has its own model in a cluster, `weights` the
    powers of the covariates' likelihoods, and `kappa` the shape and rate of the gamma prior of κ.
    """

    categories: CategoricalModel
    log_odds: Array
    weights: Array
    kappa: Array


def prepare(
    table: CovariateTable, given: PartitionSettings
) -> tuple[Any, Any, Any, dict[str, Any]]:
    scores, order = Scores.of(table, table.values), np.argsort(table.categorical, kind="stable")
    if given.similarity_weights is None:
        weights = default_weights(scores)
    else:
        weights = _checked_weights(given.similarity_weights, len(order))[order]
    counts, members = scores.levels.sum(axis=0), scores.members
    # The Dirichlet prior has the sample's shares as its mean, and the flat prior's total weight.
    concentration = counts * ((members.sum(axis=1) / (members @ counts)) @ members)
    relevance = min(_RELEVANT_COVARIATES / max(len(order), 1), 0.5)
    parts: tuple[Any, ...] = concentration, members, np.asarray(logit(relevance)), weights
    filled: dict[str, Any] = {
        **dict.fromkeys(PAPER_OPTIONS),
        **learned_priors(given),
        "similarity": "model",
        "similarity_weights": weights[np.argsort(order)],
    }
    parts += (np.array(filled["kappa_prior"]),)
    prior = Prior(CategoricalModel(*parts[:2]), *parts[2:])
    return scores.features(weights), prior, Form("model", scores.powers.shape[2]), filled


def _checked_weights(value: Any, count: int) -> np.ndarray:
    try:
        weights = np.broadcast_to(np.asarray(value, float), count)
    except (TypeError, ValueError):
        weights = np.array([np.nan])
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(
            f"similarity_weights must be a number of at least 0, or one for each of the {count} "
            f"covariates of the similarity, not {value!r}."
        )
    return weights


def _parts(model: Model, features: Array) -> tuple[Array, Array]:
    count = model.options.similarity.n_continuous
    sums, levels = features[..., : 3 * count], features[..., 3 * count :]
    return sums.reshape(*sums.shape[:-1], 3, count), levels


def _number_ratios(model: Model, sums: Array) -> Array:
    return NORMAL.log_evidence(sums) + sums[..., 2, :] / 2 + model.priors.partition.log_odds


def _category_ratios(model: Model, counts: Array) -> Array:
    categories, log_odds, *_ = model.priors.partition
    shared = categories.by_column(counts * categories.log_shares(categories.concentration))
    return categories.log_evidence(counts) - shared + log_odds


def _log_ratios(model: Model, totals: Array) -> Float[Array, "*groups covariates"]:
    """The posterior log odds of a model of its own, for each covariate in each group."""
    sums, counts = _parts(model, totals)
    return jnp.concatenate([_number_ratios(model, sums), _category_ratios(model, counts)], axis=-1)


def _softplus(x: Array) -> Array:
    return jnp.maximum(x, 0) + positive_log(1 + jnp.exp(-jnp.abs(x)))


def log_g(model: Model, totals: Array) -> Float[Array, "*groups"]:
    """log g from a group's summed features, less their log density under the sample's model."""
    terms = _softplus(_log_ratios(model, totals)) - _softplus(model.priors.partition.log_odds)
    return terms.sum(axis=-1)


def _coefficients(model: Model, own: Array, normal: tuple[Array, Array], shares: Array) -> Array:
    """The coefficients of an item's features in its log density ratio, for each group.

    `own` is 1 for the covariates that have the given parameters, and 0 for the others.
    """
    categories, count = model.priors.partition.categories, model.options.similarity.n_continuous
    of_numbers = normal_coefficients(*normal) + jnp.array([0, 0, 0.5], own.dtype)[:, None]
    of_levels = categories.log_shares(shares) - categories.log_shares(categories.concentration)
    of_numbers = (own[:, None, :count] * of_numbers).reshape(len(own), -1)
    return jnp.concatenate([of_numbers, categories.by_level(own[:, count:]) * of_levels], axis=1)


def _totals(model: Model, labels: Array) -> tuple[Array, Array]:
    """Each component's size, and the sums of its members' features."""
    features, n_components = model.data.covariates, model.options.n_components
    totals = segment_sum(features, masking.counted_labels(model, labels), n_components + 1)
    return masking.sizes(model, labels, features.dtype), totals[:-1]


def initial_partition(key: Array, model: Model, features: Array) -> dict[str, Any]:
    """k-means with a random number of clusters, so that R-hat reveals dependence on the start."""
    count_key, key = jax.random.split(key)
    n_components = model.options.n_components
    powers, levels = _parts(model, model.data.covariates)
    most = min(max(n_components // 2, 2), n_components, _MOST_STARTING_CLUSTERS)
    covariates = masking.zeroed(model, jnp.column_stack([powers[:, 1], levels]))
    # The responses count as much as all the covariates.
    weight = max(len(model.priors.partition.weights), 1) ** 0.5
    values = jnp.column_stack([covariates, weight * masking.standardised(model, features)])
    count = jax.random.randint(count_key, (), 1, most + 1)
    zeros = jnp.zeros(len(features), features.dtype)
    return {
        "labels": kmeans(key, values, most, count, model.mask),
        "log_u": jnp.log(zeros[0] + masking.count(model, zeros)),
        "kappa": jnp.divide(*model.priors.partition.kappa) + zeros[0],
        "tuning": initial_tuning(zeros[:1] - 1, 0.8),
        "log_predictive": zeros,
    }


@fused
def draw_mixing_parameters(key: Array, model: Model, state: State) -> tuple[Array, Array]:
    """Draw each component's unnormalised log weight, and its covariate models as coefficients."""
    gamma_key, normal_key, own_key = jax.random.split(key, 3)
    n_components, count = model.options.n_components, model.options.similarity.n_continuous
    sizes, totals = _totals(model, state.labels)
    sums, counts = _parts(model, totals)
    normal, categories = NORMAL.update(sums), model.priors.partition.categories
    shapes = (
        (sizes + state.kappa / n_components)[:, None],
        normal.shape,
        categories.concentration + counts,
    )
    logs = random.log_gamma(gamma_key, jnp.concatenate(shapes, axis=1))
    gammas = jnp.exp(jnp.maximum(logs[:, 1:], 0.5 * jnp.log(jnp.finfo(logs.dtype).tiny)))
    drawn = normal.transform(gammas[:, :count], random.normal(normal_key, (n_components, count)))
    relevance = jax.nn.sigmoid(_log_ratios(model, totals))
    own = (random.uniform(own_key, relevance.shape) < relevance).astype(relevance.dtype)
    return logs[:, 0], _coefficients(model, own, drawn, gammas[:, count:])


def log_inclusion(log_weights: Array) -> Array:
    """The log probability that each component, if it is empty, is a candidate for the labels."""
    return jnp.minimum(log_weights - math.log(_SMALL_WEIGHT), 0)


def log_candidate_ratio(log_weights: Array, before: Array, after: Array) -> Array:
    """The log acceptance ratio of labels that occupy the components `after`, not those `before`."""
    return jnp.sum(
        jnp.where(before != after, jnp.where(before, 1, -1) * log_inclusion(log_weights), 0)
    )


def draw_labels(key: Array, model: Model, state: State, log_likelihood: Table) -> State:
    """Draw all labels at once, given weights and covariate models drawn for this update alone.

    Most empty components have a negligible weight. As in slice sampling (Walker, 2007), an
    auxiliary variable restricts the update to a few candidates: the occupied components, and each
    empty one with the probability p = min(1, weight / `_SMALL_WEIGHT`). Given the candidates, the
    labels' conditional gains a factor p for each candidate that they leave empty. Independent draws
    ignore that factor, so a Metropolis test restores it. The test can fail only when a cluster with
    p < 1 dies, and a cluster of one item has p < 1 in one draw of 50.
    """
    mixing_key, candidate_key, label_key = jax.random.split(key, 3)
    log_weights, coefficients = draw_mixing_parameters(mixing_key, model, state)
    log_uniforms = positive_log(random.uniform(candidate_key, (len(log_weights) + 1,)))
    before, features = masking.occupied(model, state.labels), model.data.covariates.T
    candidates = before | (log_uniforms[1:] < log_inclusion(log_weights))

    def log_prior(components: Array) -> Array:
        return coefficients[components] @ features + log_weights[components, None]

    labels, log_density = mixture_labels.draw_labels(
        label_key, log_prior, log_likelihood, candidates
    )
    log_ratio = log_candidate_ratio(log_weights, before, masking.occupied(model, labels))
    labels = jnp.where(log_uniforms[0] < log_ratio, labels, state.labels)
    return masking.with_labels(model, state, labels, log_density)


def _log_cohesions(sizes: Array, share: Array) -> Array:
    """The log cohesions under Dirichlet(`share`, …) weights; 0 for an empty component."""
    terms = log_gamma_function(jnp.append(sizes, 0) + share)
    return terms[:-1] - terms[-1]


def log_free_components(model: Model, before: Array, sizes: Array) -> Array:
    """The log number of components that each cluster could take, with `before` already taken."""
    free = jnp.maximum(model.options.n_components - before, 1).astype(sizes.dtype)
    return jnp.where(sizes > 0, positive_log(free), 0)


def score_sides(model: Model, state: State, sides: Array, n_others: Array) -> tuple[Array, Array]:
    features, members = model.data.covariates, sides == jnp.arange(2)[:, None]
    totals = masked_sums(features, members)
    sizes = members.sum(axis=1, dtype=jnp.int32).astype(totals.dtype)
    factors = _log_cohesions(sizes, state.kappa / model.options.n_components) + log_g(model, totals)
    factors += log_free_components(model, n_others + jnp.arange(2), sizes)
    sums, counts = _parts(model, totals)
    normal, relevance = NORMAL.update(sums), jax.nn.sigmoid(_log_ratios(model, totals))
    estimate: Any = normal.mean, normal.scale / normal.shape
    shares = model.priors.partition.categories.concentration + counts
    coefficients = _coefficients(model, relevance, estimate, shares)
    log_sizes = positive_log(jnp.maximum(sizes, 1))
    return factors, features @ (coefficients[1] - coefficients[0]) + (log_sizes[1] - log_sizes[0])


def log_kappa_prior(model: Model, log_kappa: Array) -> Array:
    """The log prior density of log κ, up to a constant."""
    shape, rate = model.priors.partition.kappa
    return shape * log_kappa - rate * jnp.exp(log_kappa)


@fused
def update_u(key: Array, model: Model, state: State, *, adapting: Array | bool = False) -> Moved:
    """Update log κ by Metropolis steps with u integrated out, and then draw u given κ."""
    walk_key, gamma_key = jax.random.split(key)
    n_components, n_items = model.options.n_components, masking.count(model, state.labels)
    sizes = masking.sizes(model, state.labels, state.log_predictive.dtype)

    def log_density(position: Array) -> Array:
        kappa = jnp.exp(position[0])
        total = _log_cohesions(sizes, kappa / n_components).sum()
        total += log_kappa_prior(model, position[0])
        return total - _log_cohesions(sizes.sum(keepdims=True), kappa)[0]

    start = jnp.log(state.kappa)[None]
    position, tuning, rate = adaptive_step(
        walk_key, start, log_density, state.tuning, adapting=adapting, jump=True
    )
    kappa = jnp.exp(position[0])
    logs = random.log_gamma(gamma_key, jnp.stack([n_items + 0 * kappa, kappa]))
    return Moved(state._replace(kappa=kappa, log_u=logs[0] - logs[1], tuning=tuning), rate)


def log_prior(model: Model, state: State) -> Array:
    n_components, kappa = model.options.n_components, state.kappa
    sizes, totals = _totals(model, state.labels)
    total = _log_cohesions(sizes, kappa / n_components) + log_g(model, totals)
    total += log_free_components(model, jnp.cumsum(sizes > 0) - 1, sizes)
    of_u = sizes.sum() * jax.nn.softplus(-state.log_u) + kappa * jax.nn.softplus(state.log_u)
    return total.sum() - of_u + log_kappa_prior(model, jnp.log(kappa)) - jnp.log(kappa)


def reported_variables(model: Any) -> list[str]:
    return ["kappa", "log_u"]


def describe(model: Any) -> list[str]:
    n_components, (_, strength, shape, scale) = model.n_slots, NORMAL
    kappa, columns = model.settings["kappa_prior"], model.study.similarity_x.encoder.columns
    found = [
        "The partition had a product partition prior (Müller et al., 2011), with the cohesion of "
        f"Dirichlet(κ/{n_components}) weights on {n_components} components and "
        f"κ ~ Gamma({kappa[0]:g}, rate {kappa[1]:g})."
    ]
    if not columns:
        return found
    own = expit(float(model.priors.partition.log_odds))
    return [
        *found,
        f"A cluster's similarity was the marginal likelihood of its {in_words(columns)}, raised to "
        f"the power {numbers(model.settings['similarity_weights'])}.",
        f"In each cluster, a covariate had a distribution of its own with probability {own:.2g} "
        "(Quintana et al., 2015): for the whitened normal scores of a number, N(m, v) with "
        f"v ~ IG({shape:g}, {scale:g}) and m ~ N(0, {1 / strength:g}v); for a category, Dirichlet "
        "probabilities centred on the sample's.",
    ]
