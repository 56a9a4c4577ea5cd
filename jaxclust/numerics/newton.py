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
_SHORTEST_FRACTION, _SHORT_PROPOSALS = 0.02, 0.25
# Each proposal costs one evaluation of the target, and the starting point costs one more.
_PROPOSALS = 3


class Slopes(NamedTuple):
    """A log density, the gradient of its prior part, and that of each of its independent terms."""

    value: Float[Array, ""]
    prior: Position
    terms: Float[Array, "size terms"]


@fused
def _proposal(position: Position, slopes: Slopes, fraction: Array) -> tuple[Position, Gaussian]:
    """Return the centre and the noise of a proposal that leaves a normal target invariant."""
    centred = slopes.terms - slopes.terms.mean(axis=1, keepdims=True)
    curvature = jnp.sum(centred[:, None] * centred, axis=-1) + jnp.eye(len(position))
    shape = Gaussian.from_information(curvature, slopes.prior + slopes.terms.sum(axis=1))
    drift = fraction * shape.transform(0.0)
    drift /= jnp.maximum(jnp.abs(drift).max() / _LONGEST_DRIFT, 1)
    return position + drift, Gaussian(
        shape.root * lax.rsqrt(fraction * (2 - fraction)), 0 * position
    )


def newton_step(
    key: Array,
    position: Position,
    evaluate: Callable[[Position], Slopes],
    *,
    climbing: Array | bool = False,
) -> tuple[Position, Array]:
    """Return the position after a few proposals, and their mean acceptance probability.

    The step needs no tuning. The outer product of the terms' gradients stands in for the curvature
    (Berndt, Hall, Hall and Hausman, 1974), so the coordinates should be free of units, as
    logarithms are. Far from the mode, the reverse move is so unlikely that nothing is accepted.
    `climbing` therefore leaves out the proposal ratio, which is valid only in warm-up.
    """

    # The first pass stays where it is, to evaluate proposal: `evaluate` is then compiled once.
    def step(current: tuple[Position, Slopes], inputs: tuple[Array, Array]) -> tuple[Any, Array]:
        (fraction_key, noise_key, accept_key), first = (
            jax.random.split(inputs[0], 3),
            inputs[1] == 0,
        )
        fraction = _SHORTEST_FRACTION ** jnp.maximum(
            1 - random.uniform(fraction_key) / _SHORT_PROPOSALS, 0
        )
        centre, spread = _proposal(*current, fraction)
        proposal = centre + fused(Gaussian.transform)(
            spread, random.normal(noise_key, centre.shape)
        )
        proposal = jnp.where(first, position, proposal)
        proposed = proposal, evaluate(proposal)
        back_centre, back_spread = _proposal(*proposed, fraction)
        forward = log_proposals(spread, proposal - centre)
        backward = log_proposals(back_spread, current[0] - back_centre)
        start = current, current[1].value + jnp.where(climbing, 0, forward)
        end = proposed, proposed[1].value + jnp.where(climbing, 0, backward)
        (chosen, _), rate = independence_step(accept_key, start, end, lambda state: state[1])
        return select(first, proposed, chosen), rate

    evaluate = jax.jit(evaluate)
    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(evaluate, position))
    inputs = jax.random.split(key, _PROPOSALS + 1), jnp.arange(_PROPOSALS + 1)
    (position, _), rates = lax.scan(step, (position, blank), inputs)
    return position, rates[1:].mean()


def log_proposals(spreads: Gaussian, offsets: Array) -> Array:
    """Return the log proposal density of a move by `offsets` from the proposal's centre."""
    return spreads.log_density(offsets)
