"""A rough k-means, to start a chain from."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxclust.numerics import random

_ITERATIONS = 2


def kmeans(
    key: Array,
    values: Float[Array, "items features"],
    most: int,
    count: Array | int,
    mask: Bool[Array, " items"] | None = None,
) -> Int[Array, " items"]:
    """Return labels below `count`, after a few steps from k-means++ seeds.

    `most` is a static bound on `count`. Items outside the `mask` move no centre. The seeding is
    that of Arthur and Vassilvitskii (2007).
    """
    uniforms, components = random.uniform(key, (most,)), jnp.arange(most)
    counts = jnp.ones(len(values), values.dtype) if mask is None else mask.astype(values.dtype)

    def distances(centres: Array, used: Array | int) -> Array:
        return jnp.where(
            components < used, jnp.sum((values[:, None] - centres) ** 2, axis=-1), jnp.inf
        )

    def seed(component: Array, centres: Array) -> Array:
        weights = jnp.cumsum(
            counts * jnp.where(component == 0, 1, distances(centres, component).min(axis=1))
        )
        return centres.at[component].set(
            values[jnp.sum(weights[:-1] < uniforms[component] * weights[-1])]
        )

    def nearest(centres: Array) -> Array:
        return distances(centres, count).argmin(axis=1).astype(jnp.int32)

    def improve(_: Array, centres: Array) -> Array:
        members = jax.nn.one_hot(nearest(centres), most, dtype=values.dtype).T * counts
        return (members @ values + 1e-3 * centres) / (members.sum(axis=1, keepdims=True) + 1e-3)

    centres = lax.fori_loop(0, most, seed, jnp.zeros((most, values.shape[1]), values.dtype))
    return nearest(lax.fori_loop(0, _ITERATIONS, improve, centres))
