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
from jaxclust.numerics.metropolis import Position, independence_step

_LONGEST_DRIFT = 0.7
# Most proposals overshoot the mode, which helps a block that latent values hold back. The others
# go a shorter way, which is accepted even where the target is far from normal.
_SHORTEST_SHARE, _LONGEST_SHARE, _SHORT_PROPOSALS = 0.02, 1.5, 0.2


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
    key: Array, position: Position, evaluate: Callable[[Position], Slopes], *, climbing: Any = False
) -> tuple[Position, Array]:
    """The new position and the acceptance probability. It needs no tuning.

    The scatter of the terms' gradients stands in for the curvature (Berndt, Hall, Hall and
    Hausman, 1974), so coordinates should be logarithms, or as free of units. Far from the mode
    the reverse move is too unlikely to accept anything: `climbing`, for warm-up alone, leaves the
    proposal ratio out.
    """
    share_key, noise_key, verdict_key = jax.random.split(key, 3)
    shortness = jnp.maximum(1 - random.uniform(share_key) / _SHORT_PROPOSALS, 0)
    share = jnp.where(climbing, 1, _LONGEST_SHARE) * _SHORTEST_SHARE**shortness
    noise = random.normal(noise_key, position.shape)

    # A loop over the two ends, so that `evaluate` is compiled once.
    def visit(here: Position, _: None) -> tuple[Position, Any]:
        slopes = evaluate(here)
        centre, spread = _proposal(here, slopes, share)
        return centre + fused(Gaussian.transform)(spread, noise), (
            here,
            slopes.value,
            centre,
            spread,
        )

    ends, values, centres, spreads = lax.scan(visit, position, length=2)[1]
    weights = values + jnp.where(climbing, 0, log_proposals(spreads, ends[::-1] - centres))
    start, end = ((ends[k], weights[k]) for k in range(2))
    (position, _), rate = independence_step(verdict_key, start, end, lambda state: state[1])
    return position, rate


def log_proposals(spreads: Gaussian, offsets: Array) -> Array:
    """The density of the move from each end to the other."""
    return spreads.log_density(offsets)
