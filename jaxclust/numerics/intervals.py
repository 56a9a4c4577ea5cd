"""Moments and draws of a standard normal truncated to an interval, accurate far in the tails."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import log_ndtr

from jaxclust.numerics.counter import key_words, positions, uniform_at
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.special import scaled_tail
from jaxclust.numerics.transforms import normal_quantile, positive_log

# Beyond this bound, a uniform times the normal tail mass nears underflow in float32.
_FAR_TAIL = 10.0
# An end that lies this much further from 0 than the other end is treated as infinite.
_INFINITE_WIDTH = 40.0


class Moments(NamedTuple):
    """The log probability of an interval, and the mean and 1 − variance within it."""

    log_mass: Array
    mean: Array
    shrinkage: Array


def _mirrored(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The interval or its mirror image, whichever lies further left, and the sign to undo that."""
    flip = lower + upper > 0
    low, high = jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper)
    return jnp.maximum(low, jnp.minimum(high, 0) - _INFINITE_WIDTH), high, jnp.where(flip, -1, 1)


@fused
def moments(lower: Array, upper: Array) -> Moments:
    """The moments of the truncated normals. Each interval needs at least one finite end."""
    low, high, sign = _mirrored(lower, upper)
    # Densities and masses are relative to the density at the point that is nearest to 0.
    nearest = jnp.minimum(high, 0)
    at_low, at_high = (jnp.exp((nearest - end) * (nearest + end) / 2) for end in (low, high))
    tail = scaled_tail(jnp.abs(high))
    mass = jnp.where(high < 0, tail, 1 - tail * at_high) - scaled_tail(-low) * at_low
    mass = jnp.maximum(mass, jnp.finfo(mass.dtype).tiny)
    mean = (at_low - at_high) / (math.sqrt(2 * math.pi) * mass)
    shrinkage = mean**2 + (high * at_high - low * at_low) / (math.sqrt(2 * math.pi) * mass)
    return Moments(positive_log(mass) - nearest**2 / 2, sign * mean, jnp.clip(shrinkage, 0, 1))


@jax.jit
@fused
def draw(key: Array, lower: Array, upper: Array) -> Array:
    """Draw one exact variate from each interval.

    The method inverts the distribution function. Where that would underflow, it uses rejection from
    a truncated Rayleigh tail (Marsaglia, 1964).
    """
    low, high, sign = _mirrored(lower, upper)
    words, position, dtype = key_words(key), positions(low.shape), low.dtype

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, draws = carry
        place, test = (uniform_at(words, 2 * attempt + k, position, dtype) for k in (1, 2))
        energy = -2 * jnp.log1p(place * jnp.expm1((high - low) * (high + low) / 2))
        stretch = jnp.sqrt(1 + energy / high**2)
        accepted = jnp.isnan(draws) & (test * stretch <= 1)
        return attempt + 1, jnp.where(accepted, high * stretch, draws)

    far = high < -_FAR_TAIL
    start = jnp.uint32(0), jnp.where(far & (low < high), jnp.nan, high)
    tails = lax.while_loop(lambda carry: jnp.isnan(carry[1]).any(), retry, start)[1]

    below, beyond = (scaled_tail(jnp.abs(end)) * jnp.exp(-(end**2) / 2) for end in (low, high))
    mass = jnp.where(high < 0, beyond, 1 - beyond) - below
    level = below + uniform_at(words, 0, position, dtype) * mass
    limits = jnp.finfo(dtype)
    inverted = normal_quantile(jnp.clip(level, limits.tiny, 1 - limits.epsneg))
    return sign * jnp.clip(jnp.where(far, tails, inverted), low, high)


def log_normal_mass(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The log probability of each interval, computed in NumPy."""
    flip = lower + upper > 0
    low, high = log_ndtr(np.where(flip, -upper, lower)), log_ndtr(np.where(flip, -lower, upper))
    return high + np.log1p(-np.exp(low - high))
