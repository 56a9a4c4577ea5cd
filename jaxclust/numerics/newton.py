"""A Metropolis step along Newton's direction, for a block whose posterior is close to normal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxclust.numerics import random
from jaxclust.numerics.dense import Gaussian
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import Position, independence_step, select

_LONGEST_DRIFT = 0.7
# Most proposals go the whole way to the mode. The others go a shorter way, which is accepted even
# where the target is far from normal.
_SHORTEST_SHARE, _SHORT_PROPOSALS = 0.02, 0.25
# Each costs one evaluation, beside the one at the start.
_PROPOSALS = 3


class Slopes(NamedTuple):
    """A log density, the gradient of its prior part, and that of each of its independent terms."""

    value: Float[Array, ""]
    prior: Position
    terms: Float[Array, "size terms"]


@fused
def _proposal(position: Position, slopes: Slopes, share: Array) -> tuple[Position, Gaussian]:
    """The centre, and the spread about it, that would leave a normal target unchanged."""
    centred = slopes.terms - slopes.terms.mean(axis=1, keepdims=True)
    curvature = jnp.sum(centred[:, None] * centred, axis=-1) + jnp.eye(len(position))
    shape = Gaussian.from_information(curvature, slopes.prior + slopes.terms.sum(axis=1))
    drift = share * shape.transform(0.0)
    drift /= jnp.maximum(jnp.abs(drift).max() / _LONGEST_DRIFT, 1)
    return position + drift, Gaussian(shape.root * lax.rsqrt(share * (2 - share)), 0 * position)


def newton_step(
    key: Array,
    position: Position,
    evaluate: Callable[[Position], Slopes],
    *,
    climbing: Array | bool = False,
) -> tuple[Position, Array]:
    """The position after a few proposals, and their acceptance probability.

    It needs no tuning. The scatter of the terms' gradients stands in for the curvature (Berndt,
    Hall, Hall and Hausman, 1974), so coordinates should be logarithms, or as free of units. Far
    from the mode the reverse move is too unlikely to accept anything: `climbing`, for warm-up
    alone, leaves the proposal ratio out.
    """

    # The first pass stays where it is, to evaluate there: `evaluate` is then compiled once.
    def step(present: tuple[Position, Slopes], inputs: tuple[Array, Array]) -> tuple[Any, Array]:
        (share_key, noise_key, verdict_key), first = jax.random.split(inputs[0], 3), inputs[1] == 0
        share = _SHORTEST_SHARE ** jnp.maximum(1 - random.uniform(share_key) / _SHORT_PROPOSALS, 0)
        centre, spread = _proposal(*present, share)
        there = centre + fused(Gaussian.transform)(spread, random.normal(noise_key, centre.shape))
        there = jnp.where(first, position, there)
        proposed = there, evaluate(there)
        back_centre, back_spread = _proposal(*proposed, share)
        forward = log_proposals(spread, there - centre)
        backward = log_proposals(back_spread, present[0] - back_centre)
        start = present, present[1].value + jnp.where(climbing, 0, forward)
        end = proposed, proposed[1].value + jnp.where(climbing, 0, backward)
        (chosen, _), rate = independence_step(verdict_key, start, end, lambda state: state[1])
        return select(first, proposed, chosen), rate

    evaluate = jax.jit(evaluate)
    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(evaluate, position))
    inputs = jax.random.split(key, _PROPOSALS + 1), jnp.arange(_PROPOSALS + 1)
    (position, _), rates = lax.scan(step, (position, blank), inputs)
    return position, rates[1:].mean()


def log_proposals(spreads: Gaussian, offsets: Array) -> Array:
    """The density of a move from one end to the other."""
    return spreads.log_density(offsets)
