"""Gibbs updates of labels that are coupled through one Gaussian likelihood.

Moving item j to component k shifts its mean by `shifts[j, k]`, which is 0 for its current
component. The log likelihood of the vector of shifts d is `score`ᵀ d − ½ dᵀ P d, where the
precision P is block diagonal.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxclust.numerics import random
from jaxclust.numerics.platforms import on_accelerator

Labels = Int[Array, " items"]

# Items this many rows apart are updated together. P decays along a block, so they hardly interact.
_COLOURS = 12


class Coupling(NamedTuple):
    """The possible shifts of each item, and the score and precision of their log likelihood."""

    shifts: Float[Array, "items components"]
    score: Float[Array, " items"]
    precision: Float[Array, "blocks rows rows"]


def _sizes(labels: Labels, coupling: Coupling) -> Array:
    return jax.nn.one_hot(labels, coupling.shifts.shape[1], dtype=coupling.score.dtype).sum(axis=0)


def draw_in_turn(
    key: Array,
    labels: Labels,
    coupling: Coupling,
    prior_weights: Callable[[Array], Array],
    allowed: Bool[Array, " components"] | None = None,
) -> Labels:
    """Draw each label in turn from its full conditional.

    `prior_weights` maps the components' sizes without the item to their prior weights.
    """
    rows, n_components = coupling.precision.shape[1], jnp.arange(coupling.shifts.shape[1])

    def visit(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, Array]:
        sizes, moved = carry
        item, label, shift, score, precision, uniform = inputs
        sizes -= n_components == label
        score -= jnp.sum(precision * lax.dynamic_slice_in_dim(moved, item - item % rows, rows))
        fit = shift * (score - 0.5 * precision[item % rows] * shift)
        label = random.choose(uniform, jnp.log(prior_weights(sizes)) + fit, allowed)
        taken = jnp.sum(shift, where=n_components == label)
        moved = lax.dynamic_update_index_in_dim(moved, taken, item, 0)
        return (sizes + (n_components == label), moved), label

    inputs = (
        jnp.arange(len(labels)),
        labels,
        coupling.shifts,
        coupling.score,
        coupling.precision.reshape(-1, rows),
        random.uniform(key, labels.shape),
    )
    return lax.scan(visit, (_sizes(labels, coupling), jnp.zeros_like(coupling.score)), inputs)[1]


def uncoupled(key: Array, precision: Float[Array, "blocks size size"]) -> tuple[Array, Array]:
    """Draw an auxiliary variable, given which the items are independent with precisions D.

    Returns the variable, which is added to the score, and the diagonal of D. It is a draw from N(0,
    D − P), whose density cancels the off-diagonal entries of P (Martens and Sutskever, 2010). D
    adds their absolute values to the diagonal of P, so D − P is a sum over pairs of items and can
    be sampled without a factorisation.
    """
    pairs = jnp.triu(precision, 1)
    noise = jnp.sqrt(jnp.abs(pairs)) * random.normal(key, pairs.shape)
    term = noise.sum(axis=2) - jnp.sum(jnp.sign(pairs) * noise, axis=1)
    return term, jnp.diagonal(precision, 0, 1, 2) + jnp.abs(pairs + pairs.mT).sum(axis=2)


def _draw_by_colour(
    key: Array, labels: Labels, coupling: Coupling, concentration: Array, active: Array
) -> Labels:
    """Draw the labels in a few groups of distant items, each group in parallel."""
    blocks, rows, _ = coupling.precision.shape
    colours = min(_COLOURS, rows)
    weight_key, key = jax.random.split(key)
    log_weights = random.log_dirichlet(weight_key, concentration + _sizes(labels, coupling), active)

    def by_colour(array: Array) -> Array:
        """From (blocks, rows, ...) to (colours, blocks, rows of a colour, ...)."""
        array = jnp.pad(array, [(0, 0), (0, -rows % colours)] + [(0, 0)] * (array.ndim - 2))
        return jnp.moveaxis(array.reshape(blocks, -1, colours, *array.shape[2:]), 2, 0)

    def visit(score: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        key, colour, shifts, precision = inputs
        noise_key, choice_key = jax.random.split(key)
        among = by_colour(precision.mT)[colour]
        term, diagonal = uncoupled(noise_key, among)
        fit = shifts * (
            (by_colour(score)[colour] + term)[..., None] - diagonal[..., None] * shifts / 2
        )
        drawn = random.categorical(choice_key, log_weights + fit, active)
        taken = jnp.take_along_axis(shifts, drawn[..., None], axis=-1)
        return score - jnp.sum(taken * precision, axis=1), drawn

    inputs = (
        jax.random.split(key, colours),
        jnp.arange(colours),
        by_colour(coupling.shifts.reshape(blocks, rows, -1)),
        by_colour(coupling.precision),
    )
    drawn = lax.scan(visit, coupling.score.reshape(blocks, rows), inputs)[1]
    return jnp.moveaxis(drawn, 0, -1).reshape(blocks, -1)[:, :rows].ravel()


@on_accelerator(_draw_by_colour)
def draw_under_dirichlet(
    key: Array,
    labels: Labels,
    coupling: Coupling,
    concentration: Float[Array, ""],
    active: Bool[Array, " components"],
) -> Labels:
    """Draw new labels under a symmetric Dirichlet prior on the `active` components' weights."""
    return draw_in_turn(key, labels, coupling, lambda sizes: sizes + concentration, active)
