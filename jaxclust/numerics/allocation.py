"""Allocate the members of a cluster of categorical answers to the two sides of a split.

Each is placed by its predictive probability given those before it (the sequentially allocated
merge–split of Dahl, 2003), with the sides' answer probabilities and weights integrated out.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float, Int

from jaxclust.numerics.platforms import on_accelerator
from jaxclust.numerics.transforms import positive_log

# An accelerator places the members in this many rounds of growing size.
_ROUNDS = 12


class Split(NamedTuple):
    """A partial split, whose `free` subjects are still to be placed, in the given `order`.

    The three groups are the two sides and their union; `counts` and `sizes` include the priors'.
    An answer beyond the levels is left out. Unless `drawing`, the sides are the `given` ones.
    """

    answers: Int[Array, "subjects items"]
    counts: Float[Array, "3 levels items"]
    sizes: Float[Array, " 3"]
    free: Bool[Array, " subjects"]
    order: Int[Array, " subjects"]
    uniforms: Float[Array, " subjects"]
    drawing: Bool[Array, ""]
    given: Bool[Array, " subjects"]

    def indicators(self, subjects: Array) -> Float[Array, "... levels items"]:
        levels = jnp.arange(self.counts.shape[1])[:, None]
        return (self.answers[subjects][..., None, :] == levels).astype(self.counts.dtype)


def log_predictive(counts: Array, own: Float[Array, "levels items"]) -> Float[Array, " groups"]:
    """The log predictive probability of one subject's answers, in each group."""
    shares = jnp.sum(counts * own, axis=1) / counts.sum(axis=1)
    return jnp.sum(positive_log(jnp.where(own.sum(axis=0) > 0, shares, 1)), axis=1)


def _joins(side: Array) -> Array:
    return jnp.stack([~side, side, jnp.ones_like(side)])


def log_evidence(before: Split, counts: Array, sizes: Array) -> Float[Array, " 3"]:
    """The log marginal likelihood of the members that each group has gained since `before`."""

    def gain(new: Array, old: Array) -> Array:
        return jnp.where(new > old, gammaln(new) - gammaln(old), 0)

    totals = gain(counts.sum(axis=1), before.counts.sum(axis=1))
    return jnp.sum(gain(counts, before.counts).sum(axis=1) - totals, 1) + gain(sizes, before.sizes)


def _allocate_in_rounds(split: Split) -> tuple[Array, Array]:
    own = split.indicators(split.order)
    free, uniforms, given = (a[split.order] for a in (split.free, split.uniforms, split.given))
    ranks = jnp.cumsum(free).astype(own.dtype)
    turns = jnp.floor(_ROUNDS * jnp.log(jnp.maximum(ranks, 1)) / jnp.log(ranks[-1] + 2))

    def place(carry: tuple[Array, ...], turn: Array) -> tuple[tuple[Array, ...], Array]:
        counts, sizes, sides = carry
        logs = jnp.log(jnp.where(counts > 0, counts / counts.sum(axis=1, keepdims=True), 1))
        odds = jnp.tensordot(own, logs[1] - logs[0], precision="highest")
        odds += jnp.log(sizes[1] / sizes[0])
        due = free & (jnp.minimum(turns, _ROUNDS - 1) == turn)
        side = jnp.where(split.drawing, uniforms < jax.nn.sigmoid(odds), given)
        joins = (due & _joins(side)).astype(own.dtype)
        counts += jnp.tensordot(joins, own, 1, precision="highest")
        log_proposal = jnp.sum(jax.nn.log_sigmoid(jnp.where(side, odds, -odds)), where=due)
        return (counts, sizes + joins.sum(axis=1), sides | (due & side)), log_proposal

    start: tuple[Array, ...] = split.counts, split.sizes, jnp.zeros_like(free)
    (counts, sizes, sides), log_proposals = lax.scan(place, start, jnp.arange(_ROUNDS))
    evidence = log_evidence(split, counts, sizes)
    return sides, evidence[0] + evidence[1] - evidence[2] - log_proposals.sum()


@on_accelerator(_allocate_in_rounds)
def allocate(split: Split) -> tuple[Bool[Array, " subjects"], Float[Array, ""]]:
    """Return who joins the second side, in `order`, and log(posterior odds / proposal)."""

    # Over the members, the sides' predictive probabilities multiply to the split's posterior over
    # its proposal probability.
    def place(subject: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        counts, sizes, log_ratio, _ = carry
        own = split.indicators(subject)
        logits = log_predictive(counts, own) + positive_log(sizes)
        either = jnp.logaddexp(logits[0], logits[1])
        drawn = split.uniforms[subject] < jnp.exp(logits[1] - either)
        side = jnp.where(split.drawing, drawn, split.given[subject])
        joins = _joins(side).astype(sizes.dtype)
        counts += joins[:, None, None] * own
        return counts, sizes + joins, log_ratio + either - logits[2], side

    def visit(carry: tuple[Array, ...], subject: Array) -> tuple[tuple[Array, ...], Array]:
        carry = lax.cond(split.free[subject], place, lambda _, same: same, subject, carry)
        return carry, carry[3] & split.free[subject]

    zero = jnp.zeros_like(split.sizes[0])
    start: tuple[Array, ...] = split.counts, split.sizes, zero, jnp.bool_(False)
    (_, _, log_ratio, _), sides = lax.scan(visit, start, split.order)
    return sides, log_ratio
