"""Fisher scoring, to bring a block and its proposals to the mode early in warm-up."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.numerics.dense import solve_gaussian
from jaxclust.numerics.metropolis import Position, Tuning

_DIFFERENCE = 0.01
_LONGEST_STEP = 0.7
_FRACTIONS = (1.0, 0.3)


def fisher_step(
    terms: Callable[[Position], Array], position: Position, tuning: Tuning
) -> tuple[Position, Tuning]:
    """A step uphill on the sum of independent `terms`, and proposals shaped like its peak.

    The scatter of the terms' gradients stands in for the curvature (Berndt, Hall, Hall and
    Hausman, 1974). Coordinates should be logarithms, or as free of units. The gradients are finite
    differences, so `terms` is compiled once and need not be differentiable.
    """
    size, identity = len(position), jnp.eye(len(position), dtype=position.dtype)

    def direction(values: Array) -> tuple[Array, Array]:
        gradients = (values[1 : size + 1] - values[0]) / _DIFFERENCE
        centred = gradients - gradients.mean(axis=1, keepdims=True)
        information = jnp.sum(centred[:, None] * centred, axis=-1) + identity
        covariance = solve_gaussian(jnp.broadcast_to(information, (size,) * 3), identity)
        step = jnp.sum(covariance * gradients.sum(axis=1), axis=1)
        return step / jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1), covariance

    probes = jnp.pad(_DIFFERENCE * identity, ((1, len(_FRACTIONS)), (0, 0)))
    fractions = jnp.array([0.0] * (size + 1) + list(_FRACTIONS), position.dtype)

    def evaluate(row: Array, values: Array) -> Array:
        step = jnp.where(row > size, fractions[row] * direction(values)[0], probes[row])
        return values.at[row].set(terms(position + step))

    shape = (len(probes), *jax.eval_shape(terms, position).shape)
    values = lax.fori_loop(0, len(probes), evaluate, jnp.zeros(shape, position.dtype))
    step, covariance = direction(values)
    gains = jnp.where(fractions > 0, jnp.nan_to_num((values - values[0]).sum(axis=1), nan=-1), 0)
    usable = jnp.isfinite(covariance).all()
    position += jnp.where(usable, fractions[jnp.argmax(gains)] * step, 0)
    covariance = jnp.where(usable, covariance, tuning.covariance)
    return position, tuning._replace(mean=position, covariance=covariance)
