"""A chain's own search for a good start of a mixture with a fixed number of components.

It is multistart EM: many short runs from random partitions, of which the best go on (Biernacki,
Celeux and Govaert, 2003). Beyond two components, half of the runs split a component of the best
mixture with one fewer. Their success depends on that one mixture, so the whole search is repeated.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxclust.models import membership
from jaxclust.models.membership import Items
from jaxclust.numerics import random
from jaxclust.numerics.dense import solve_gaussian
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import select
from jaxclust.numerics.products import map_runs, weighted_grams
from jaxclust.numerics.softmax import with_probabilities

# A search has some batches of short runs, and then a batch of the best goes on for longer.
_BATCH, _BATCHES, _SHORT, _LONG = 6, 4, 10, 40
# Small samples have more local maxima and cheaper runs, so they get several searches.
_MOST_SEARCHES, _SEARCHES_TIMES_ITEMS = 4, 3_000
# The precision of the ridge prior on the logit's coefficients.
_RIDGE = 0.1
# A starting partition leaves this much of each item to be shared by all components.
_SHARED = 0.05
_HIGHEST = lax.Precision.HIGHEST

Improve = Callable[
    [Any, Float[Array, "components items"]], tuple[Any, Float[Array, "components items"]]
]
"""An M step: from parameters and weighted responsibilities, to better parameters and each item's
finite log density in each component. It should take posterior modes, so that an empty or tiny
component stays proper."""


class Mixture(NamedTuple):
    """One run of EM."""

    parameters: Any
    gamma: Float[Array, "components columns"]
    responsibilities: Float[Array, "components items"]
    log_likelihood: Float[Array, ""]


def search(
    key: Array,
    items: Items,
    n_components: int,
    features: Float[Array, "items features"],
    improve: Improve,
    parameters: Any = (),
) -> Mixture:
    """Return the best mixture of `items.n_clusters` components that the runs of EM find.

    Parameters
    ----------
    features
        Finite columns of like scale along which groups may differ, such as the response, its
        residual, the residual's size and the covariates. Random partitions cut along a few.
    improve, parameters
        The M step, and the parameters from which every run starts.
    """
    dtype = items.design.dtype
    gamma = jnp.zeros((n_components, items.design.shape[1]), dtype)
    whole = jnp.zeros((n_components, len(features)), dtype).at[0].set(1)
    blank = Mixture(jax.tree.map(jnp.asarray, parameters), gamma, whole, jnp.array(-jnp.inf, dtype))
    n_clusters = jnp.asarray(items.n_clusters, jnp.int32)

    def another_search(number: Array, best: Mixture) -> Mixture:
        def one_more(size: Array, smaller: Mixture) -> Mixture:
            own_key = jax.random.fold_in(jax.random.fold_in(key, number), size)
            own_items = items._replace(n_clusters=size)
            return _best_of_size(own_key, own_items, features, improve, blank, smaller)

        found = lax.fori_loop(jnp.minimum(n_clusters, 2), n_clusters + 1, one_more, blank)
        return select((number == 0) | (found.log_likelihood > best.log_likelihood), found, best)

    n_searches = min(max(_SEARCHES_TIMES_ITEMS // len(features), 1), _MOST_SEARCHES)
    return lax.fori_loop(0, jnp.where(n_clusters > 1, n_searches, 1), another_search, blank)


def _best_of_size(
    key: Array, items: Items, features: Array, improve: Improve, blank: Mixture, smaller: Mixture
) -> Mixture:
    """Run EM from random partitions, and from splits of the `smaller` mixture."""

    def fresh(key: Array, number: Array) -> Mixture:
        splitting = (number % 2 == 1) & (items.n_clusters > 2)
        shares = _random_partition(key, items, features, smaller.responsibilities, splitting)
        return blank._replace(responsibilities=shares)

    def batch(number: Array, best: Mixture) -> Mixture:
        keys, last = jax.random.split(jax.random.fold_in(key, number), _BATCH), number == _BATCHES
        runs = select(last, best, jax.vmap(fresh)(keys, jnp.arange(_BATCH)))

        def run_em(run: Mixture) -> Mixture:
            steps = jnp.where(last, _LONG, _SHORT)
            return lax.fori_loop(0, steps, lambda _, old: _iterate(old, items, improve), run)

        pool = jax.tree.map(lambda *both: jnp.concatenate(both), map_runs(run_em, runs), best)
        order = jnp.argsort(-pool.log_likelihood)[:_BATCH]
        return jax.tree.map(lambda leaf: leaf[order], pool)

    best = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_BATCH, *leaf.shape)), blank)
    # One component has only one mode.
    best = lax.fori_loop(0, jnp.where(items.n_clusters > 1, _BATCHES + 1, 1), batch, best)
    return jax.tree.map(lambda leaf: leaf[0], best)


def _iterate(run: Mixture, items: Items, improve: Improve) -> Mixture:
    parameters, log_densities = improve(run.parameters, run.responsibilities * items.weights)
    gamma = improve_logit(run.gamma, run.responsibilities, items)
    terms, _, responsibilities = _e_step(gamma, items.design.T, items.n_clusters, log_densities)
    total = jnp.sum(jnp.where(items.weights > 0, items.weights * terms, 0))
    total = jnp.where(jnp.isfinite(total), total, -jnp.inf)
    return Mixture(parameters, gamma, responsibilities, total)


@fused
def _e_step(
    gamma: Array, columns: Array, n_clusters: Array, log_densities: Array
) -> tuple[Array, Array, Array]:
    return with_probabilities(membership.logits(gamma, columns, n_clusters), log_densities)


def improve_logit(gamma: Array, responsibilities: Array, items: Items) -> Array:
    """Take half a Newton step for each cluster alone, which for two clusters is a whole step."""
    design = items.design
    probabilities = _e_step(gamma, design.T, items.n_clusters, jnp.zeros((), design.dtype))[1]
    residuals = items.weights * (responsibilities - probabilities)
    # The squared residual bounds the step where the logit is confidently wrong.
    variances = jnp.maximum(
        probabilities * (1 - probabilities), (responsibilities - probabilities) ** 2 / 4
    )
    information = weighted_grams(2 * items.weights * variances, design, items.n_clusters)
    information += _RIDGE * jnp.eye(design.shape[1], dtype=design.dtype)
    gradient = jnp.matmul(residuals, design, precision=_HIGHEST) - _RIDGE * gamma
    gamma += solve_gaussian(information, gradient)
    used = (jnp.arange(len(gamma)) < items.n_clusters)[:, None]
    return used * (gamma - jnp.mean(gamma, axis=0, where=used))


def _random_partition(
    key: Array, items: Items, features: Array, smaller: Array, splitting: Array
) -> Float[Array, "components items"]:
    """Assign each item to the nearest of some random items, or so cut one of `smaller` in two."""
    keys, components = jax.random.split(key, 3), jnp.arange(len(smaller))
    # Heavy-tailed weights let a few features decide.
    features *= random.normal(keys[0], features.shape[1:]).astype(features.dtype) ** 2
    parent = random.choose_weighted(
        random.uniform(keys[1]), (components < items.n_clusters - 1) * 1.0
    )
    members = (items.weights > 0) * jnp.where(splitting, smaller[parent] + 1e-9, 1)
    running = jnp.cumsum(members)
    targets = random.uniform(keys[2], components.shape).astype(running.dtype) * running[-1]
    centres = features[jnp.minimum(jnp.sum(running <= targets[:, None], axis=1), len(running) - 1)]
    distances = jnp.sum(centres**2, axis=1, keepdims=True)
    distances -= 2 * jnp.matmul(centres, features.T, precision=_HIGHEST)
    used = (components < items.n_clusters)[:, None]
    candidates = (
        used & (~splitting | (components == parent) | (components == items.n_clusters - 1))[:, None]
    )
    nearest = components[:, None] == jnp.argmin(jnp.where(candidates, distances, jnp.inf), axis=0)
    split = jnp.where(candidates, nearest * smaller[parent], smaller)
    shares = jnp.where(splitting, split, nearest)
    return (1 - _SHARED) * shares + _SHARED * used / items.n_clusters.astype(shares.dtype)
