"""k-means for rows with missing entries, to start a chain from."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxclust.numerics import random


def kmeans(
    key: Array,
    values: Float[Array, "items features"],
    observed: Float[Array, "items features"],
    mask: Bool[Array, " slots"],
    *,
    restarts: int = 8,
    iterations: int = 10,
) -> Int[Array, " items"]:
    """The best of several runs from k-means++ seeds, using only the slots in `mask`.

    The slots in use come first. Distances are summed over each row's observed features.
    """
    values = observed * (values - jnp.sum(observed * values, 0) / (observed.sum(0) + 1e-3))
    squares = jnp.sum(values**2, axis=1, keepdims=True)

    def distances(centres: Array, allowed: Array) -> Array:
        spread = squares - 2 * values @ centres.T + observed @ (centres**2).T
        return jnp.where(allowed, jnp.maximum(spread, 0), jnp.inf)

    def run(uniforms: Array) -> tuple[Array, Array]:
        def seed(slot: Array, centres: Array) -> Array:
            nearest = distances(centres, jnp.arange(len(mask)) < slot).min(axis=1)
            weights = jnp.cumsum(jnp.where(slot == 0, 1.0, nearest))
            row = jnp.sum(weights[:-1] < uniforms[slot] * weights[-1])
            return centres.at[slot].set(values[row])

        def improve(_: Array, centres: Array) -> Array:
            labels = distances(centres, mask).argmin(axis=1)
            members = jax.nn.one_hot(labels, len(mask), dtype=values.dtype).T
            return (members @ values + 1e-3 * centres) / (members @ observed + 1e-3)

        centres = lax.fori_loop(0, len(mask), seed, jnp.zeros((len(mask), values.shape[1])))
        final = distances(lax.fori_loop(0, iterations, improve, centres), mask)
        return final.argmin(axis=1).astype(jnp.int32), final.min(axis=1).sum()

    labels, losses = lax.map(run, random.uniform(key, (restarts, len(mask))))
    return labels[losses.argmin()]
