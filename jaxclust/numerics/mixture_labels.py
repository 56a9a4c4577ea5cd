"""Draw the labels of a mixture, with no work for the components that cannot be chosen."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Float, Int

from jaxclust.numerics import random
from jaxclust.numerics.counter import key_words, positions, uniform_at
from jaxclust.numerics.platforms import on_accelerator
from jaxclust.numerics.transforms import positive_log

Table = Callable[[Int[Array, " some"]], Float[Array, "some items"]]
"""A function that gives a row of values, one for each item, for each of some components."""


@custom_vmap
def _shared_count(count: Array) -> Array:
    """The count itself, or under vmap the largest of the batch.

    A loop of that length has one counter for the whole batch, and so needs no scatter.
    """
    return count


@_shared_count.def_vmap
def _largest_count(_: int, __: Any, counts: Array) -> tuple[Array, bool]:
    return _shared_count(counts.max()), False


def _draw_from_tables(
    key: Array, log_prior: Table, log_likelihood: Table, candidates: Array
) -> tuple[Array, Array]:
    every = jnp.arange(len(candidates))
    prior = jnp.where(candidates[:, None], log_prior(every), -jnp.inf)
    joint = jnp.where(candidates[:, None], prior + log_likelihood(every), -jnp.inf)
    prior_top, top = prior.max(axis=0), joint.max(axis=0)
    labels, total = random.choose_in_columns(random.uniform(key, top.shape), jnp.exp(joint - top))
    return labels, positive_log(total / jnp.exp(prior - prior_top).sum(axis=0)) + top - prior_top


def _add_term(running: tuple[Array, Array], log_term: Array) -> tuple[tuple[Array, Array], Array]:
    """Add exp(`log_term`) to the sum total × exp(top). Also returns the term, on the new scale."""
    top, total = running
    larger, ratio = log_term > top, jnp.exp(-jnp.abs(log_term - top))
    total = jnp.where(larger, total * ratio + 1, total + ratio)
    return (jnp.maximum(top, log_term), total), jnp.where(larger, 1, ratio)


@on_accelerator(_draw_from_tables)
def draw_labels(
    key: Array, log_prior: Table, log_likelihood: Table, candidates: Bool[Array, " components"]
) -> tuple[Int[Array, " items"], Float[Array, " items"]]:
    """Draw each item's component among the `candidates`, of which there must be at least one.

    A CPU visits the candidates in turn, by weighted reservoir sampling (Chao, 1982): each replaces
    an item's label with a probability of its share in the running total.

    Parameters
    ----------
    key
        A random key.
    log_prior, log_likelihood
        The items' log weights, which need not be normalised, and their log densities.
    candidates
        The components that may be chosen.

    Returns
    -------
    labels, log_density
        The labels, and each item's log density under the mixture of the candidates.
    """
    every, words = jnp.arange(len(candidates), dtype=jnp.int32), key_words(key)
    ranks = jnp.sum(candidates & (every < every[:, None]), axis=1)
    order = jnp.sum(jnp.where(candidates & (ranks == every[:, None]), every, 0), 1, jnp.int32)
    count = candidates.sum(dtype=jnp.int32)
    # A batch may take more turns than there are candidates. Those repeat the first, without weight.
    order = jnp.where(every < count, order, order[0])

    def visit(turn: Array, carry: Any) -> Any:
        (labels, prior_sum, joint_sum), component = carry, lax.dynamic_slice_in_dim(order, turn, 1)
        prior = log_prior(component)[0] + jnp.where(turn < count, 0, -jnp.inf)
        joint_sum, term = _add_term(joint_sum, prior + log_likelihood(component)[0])
        uniforms = uniform_at(words, turn, positions(term.shape), term.dtype)
        labels = jnp.where(uniforms * joint_sum[1] < term, component, labels)
        return labels, _add_term(prior_sum, prior)[0], joint_sum

    zeros = jnp.zeros_like(log_prior(every[:1])[0])
    empty = zeros + jnp.finfo(zeros.dtype).min, zeros
    start = jnp.full(zeros.shape, order[0]), empty, empty
    labels, (prior_top, prior_total), (top, total) = lax.fori_loop(
        jnp.int32(0), _shared_count(count), visit, start
    )
    return labels, positive_log(total / prior_total) + top - prior_top
