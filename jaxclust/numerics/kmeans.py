"""A rough k-means, to start a chain from."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxclust.numerics import random

_ITERATIONS = 2


def kmeans(key: Array, values: Float[Array, "items features"], count: int) -> Int[Array, " items"]:
    """Labels below `count`, after a few steps from k-means++ seeds."""
    uniforms = random.uniform(key, (count,))

    def distances(centres: Array) -> Array:
        return jnp.sum((values[:, None] - centres) ** 2, axis=-1)

    def seed(slot: Array, centres: Array) -> Array:
        nearest = distances(centres).min(axis=1, where=jnp.arange(count) < slot, initial=jnp.inf)
        weights = jnp.cumsum(jnp.where(slot == 0, 1.0, nearest))
        return centres.at[slot].set(values[jnp.sum(weights[:-1] < uniforms[slot] * weights[-1])])

    def improve(_: Array, centres: Array) -> Array:
        members = jax.nn.one_hot(distances(centres).argmin(axis=1), count, dtype=values.dtype).T
        return (members @ values + 1e-3 * centres) / (members.sum(axis=1, keepdims=True) + 1e-3)

    centres = lax.fori_loop(0, count, seed, jnp.zeros((count, values.shape[1]), values.dtype))
    return distances(lax.fori_loop(0, _ITERATIONS, improve, centres)).argmin(1).astype(jnp.int32)
