"""An ordered response: the interval in which a latent normal of variance 1 falls.

The first cutpoint is 0. The logarithms of the steps to the others are normal.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.models.ppmx.regression.sampler.state import Latent
from jaxclust.models.ppmx.sampler import missing
from jaxclust.numerics import intervals
from jaxclust.numerics.metropolis import adaptive_step, initial_tuning
from jaxclust.numerics.transforms import shared_log
from jaxclust.priors.normal import Normal


def cutpoints(log_steps: Array) -> Array:
    return jnp.append(0, jnp.cumsum(jnp.exp(log_steps)))


def bounds(y: Array, log_steps: Array) -> tuple[Array, Array]:
    """The ends of each item's interval."""
    ends = jnp.pad(cutpoints(log_steps), 1, constant_values=(-jnp.inf, jnp.inf))
    levels = y.astype(jnp.int32)
    return ends[levels], ends[levels + 1]


def start(y: Array, prior: Normal) -> Latent:
    lower, upper = bounds(y, prior.centre)
    values = (jnp.maximum(lower, -1) + jnp.minimum(upper, cutpoints(prior.centre)[-1] + 1)) / 2
    tuning = initial_tuning(prior.centre, 2 / len(y) ** 0.5) if prior.centre.size else None
    return Latent(values, prior.centre, tuning)


def log_likelihood(y: Array, log_steps: Array, mean: Array, variance: Array) -> Array:
    """The log probability of each item's level. Items are on the last axis."""
    ends = ((end - mean) * lax.rsqrt(variance) for end in bounds(y, log_steps))
    return intervals.moments(*ends).log_mass


def response_density(
    y: Array, latent: Latent | None, mean: Array, variance: Array
) -> missing.Density:
    """The `Density` of an ordinal response, or of a normal one if there is no `latent`."""

    def density(shift: Array, more: Array) -> Array:
        total = variance + more
        if latent is not None:
            return log_likelihood(y, latent.log_steps, mean + shift, total)
        return -(shared_log(2 * jnp.pi * total) + (y - mean - shift) ** 2 * (1 / total)) / 2

    return density


def draw_with_missing(
    key: Array,
    y: Array,
    latent: Latent | None,
    priors: missing.Missing,
    choice: missing.Choice,
    slopes: Array,
    mean: Array,
    variance: Array,
) -> tuple[Array, Latent | None]:
    """Draw the offsets and any latent values, after labels were drawn with both integrated out.

    `slopes`, `mean` and `variance` are those of each item's own cluster, at offsets of 0.
    """
    keys, density = jax.random.split(key, 3), response_density(y, latent, mean, variance)
    moments = missing.draw_components(keys[0], priors, choice, slopes, density)
    if latent is not None:
        shift, more = missing.effects(slopes, *moments)
        latent = draw_values(keys[1], y, latent, mean + shift, variance + more)
        y = latent.values
    return missing.draw_offsets(keys[2], *moments, slopes, y - mean, variance), latent


def draw_values(key: Array, y: Array, latent: Latent, mean: Array, variance: Array) -> Latent:
    (lower, upper), sd = bounds(y, latent.log_steps), jnp.sqrt(variance)
    values = mean + sd * intervals.draw(key, (lower - mean) / sd, (upper - mean) / sd)
    return latent._replace(values=jnp.clip(values, lower, upper))


def walk_cutpoints(
    key: Array,
    y: Array,
    prior: Normal,
    latent: Latent,
    moments: tuple[Array, Array],
    adapting: Array | bool,
    mask: Array | None,
) -> tuple[Latent, Array]:
    """A Metropolis update with the latent values integrated out; those must be redrawn next."""
    assert latent.tuning is not None

    def log_density(log_steps: Array) -> Array:
        return log_likelihood(y, log_steps, *moments).sum(where=mask) + prior.log_density(log_steps)

    log_steps, tuning, rate = adaptive_step(
        key, latent.log_steps, log_density, latent.tuning, adapting=adapting, jump=True
    )
    return Latent(latent.values, log_steps, tuning), rate
