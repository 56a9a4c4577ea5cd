"""Missing covariates of a regression whose slopes may differ between clusters.

A missing value's prior is a finite mixture that depends on the item's other covariates, and not on
its cluster: a point mass for each level of a discrete covariate, or a few normals for a number. So
observed values cannot make clusters. The state holds each value's *offset* from what the design has
in its place. The updates draw the mixture components anew from the offsets, and then integrate out
the normal parts and the component of one missing value of each item.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxclust.numerics import random
from jaxclust.numerics.dense import row_products
from jaxclust.numerics.transforms import positive_log

Offsets = Float[Array, "items columns"]
Density = Callable[[Array, Array], Array]
"""The responses' log likelihoods, as a function of what the offsets add to their means and
variances. Items are on the last axis."""


class Missing(NamedTuple):
    """The priors of each item's missing values, which are numbered from 0 within the item.

    Attributes
    ----------
    weights
        The probability of each component. Beyond the item's `count`, the first has all the mass.
    centres, sds
        The offsets' means and standard deviations in each component; 0 in an observed column.
    owner
        The missing value that each column belongs to. A factor has several columns.
    """

    weights: Float[Array, "items values components"]
    centres: Float[Array, "items components columns"]
    sds: Float[Array, "items components columns"]
    owner: Int[Array, "items columns"]
    count: Int[Array, " items"]  # type: ignore[assignment]

    def members(self) -> Bool[Array, "items values columns"]:
        return self.owner[:, None] == jnp.arange(self.weights.shape[1])[:, None]

    def by_column(self, values: Array) -> Array:
        return jnp.sum(self.members() * values[:, :, None], axis=1)

    def moments(self, components: Int[Array, "items values"]) -> tuple[Offsets, Offsets]:
        """The offsets' means and standard deviations in these components."""
        own = self.by_column(components)[:, None] == jnp.arange(self.weights.shape[2])[:, None]
        return jnp.sum(own * self.centres, axis=1), jnp.sum(own * self.sds, axis=1)


class Choice(NamedTuple):
    """Each missing value's component, and the one value of each item that is summed over."""

    components: Int[Array, "items values"]
    summed: Bool[Array, "items values"]


def _log(weights: Array) -> Array:
    return jnp.where(weights > 0, positive_log(jnp.where(weights > 0, weights, 1)), -jnp.inf)


def _log_terms(missing: Missing, offsets: Offsets) -> Float[Array, "items values components"]:
    """The log of each component's weight times density. A discrete value is its nearest level."""

    def by_value(terms: Array) -> Array:
        return jnp.sum(missing.members()[:, :, None] * terms[:, None], axis=-1)

    normal = missing.sds > 0
    sds = jnp.where(normal, missing.sds, 1)
    squares = by_value(((offsets[:, None] - missing.centres) / sds) ** 2)
    squares = jnp.where(missing.weights > 0, squares, jnp.inf)
    nearest = jnp.where(squares <= squares.min(axis=-1, keepdims=True), 0, -jnp.inf)
    density = -squares / 2 - by_value(positive_log(sds))
    return _log(missing.weights) + jnp.where(by_value(normal) > 0, density, nearest)


def log_prior(missing: Missing, offsets: Offsets) -> Float[Array, " items"]:
    """The log density of each item's offsets, up to a constant."""
    return jax.nn.logsumexp(_log_terms(missing, offsets), axis=-1).sum(axis=1)


def choose(key: Array, missing: Missing, offsets: Offsets) -> Choice:
    """Draw the components given the offsets, and pick one missing value of each item at random."""
    n_items, n_values, _ = missing.weights.shape
    uniforms = random.uniform(key, (n_items, n_values + 1))
    summed = (uniforms[:, :1] * missing.count[:, None]).astype(jnp.int32) == jnp.arange(n_values)
    return Choice(random.choose(uniforms[:, 1:], _log_terms(missing, offsets)), summed)


def alternatives(missing: Missing, choice: Choice) -> tuple[Array, Array, Array]:
    """The log weights and the offsets' means and sds, for each component of the summed values."""
    free, (centres, sds) = missing.by_column(choice.summed) > 0, missing.moments(choice.components)
    return (
        _log(jnp.sum(missing.weights * choice.summed[:, :, None], axis=1).T),
        jnp.where(free, missing.centres.swapaxes(0, 1), centres),
        jnp.where(free, missing.sds.swapaxes(0, 1), sds),
    )


def log_likelihoods(
    summed: tuple[Array, ...], slopes: Float[Array, "clusters columns"], density: Density
) -> Float[Array, "clusters items"]:
    """Each item's log likelihood in each cluster, `summed` over the `alternatives`.

    `draw_components` and `draw_offsets` must follow a label that is drawn from these.
    """
    zeros = jnp.zeros_like(slopes[:, 0])

    def add(total: Array, alternative: tuple[Array, ...]) -> tuple[Array, None]:
        log_weights, centres, sds = alternative
        added = row_products(slopes, centres, zeros), row_products(slopes**2, sds**2, zeros)
        term = log_weights + density(*added)
        return jnp.maximum(total, term) + positive_log(1 + jnp.exp(-jnp.abs(total - term))), None

    least = jnp.full((len(slopes), summed[0].shape[1]), jnp.finfo(slopes.dtype).min, slopes.dtype)
    return lax.scan(add, least, summed)[0]


def effects(slopes: Offsets, centres: Array, sds: Array) -> tuple[Array, Array]:
    """What offsets with these means and sds add to each response's mean and variance."""
    return jnp.sum(slopes * centres, axis=-1), jnp.sum((slopes * sds) ** 2, axis=-1)


def draw_components(
    key: Array, missing: Missing, choice: Choice, slopes: Offsets, density: Density
) -> tuple[Offsets, Offsets]:
    """Draw components and return their means and sds, given each item's own `slopes`."""
    n_items, n_values, _ = missing.weights.shape
    uniforms = random.uniform(key, (n_items, n_values + 2))
    log_weights, centres, sds = alternatives(missing, choice)
    fits = density(*effects(slopes, centres, sds))
    drawn = random.choose(uniforms[:, 0], (log_weights + fits).T)
    components = jnp.where(choice.summed, drawn[:, None], choice.components)
    if n_values > 1:
        # Two values that compensate for each other must move together: propose all from the prior.
        proposed = random.choose_weighted(uniforms[:, 2:], missing.weights)
        present = jnp.where(jnp.arange(len(fits))[:, None] == drawn, fits, 0).sum(axis=0)
        gain = density(*effects(slopes, *missing.moments(proposed))) - present
        components = jnp.where((positive_log(uniforms[:, 1]) < gain)[:, None], proposed, components)
    return missing.moments(components)


def draw_offsets(
    key: Array, centres: Offsets, sds: Offsets, slopes: Offsets, error: Array, variance: Array
) -> Offsets:
    """Draw the offsets given a normal response, by correcting a draw from their prior.

    `error` is the response less its mean at offsets of 0, and `variance` is that of the noise.
    """
    noise = random.normal(key, (len(error), slopes.shape[1] + 1))
    drawn, gains = centres + sds * noise[:, 1:], sds**2 * slopes
    error -= jnp.sum(slopes * drawn, axis=1) + jnp.sqrt(variance) * noise[:, 0]
    return drawn + gains * (error / (variance + jnp.sum(gains * slopes, axis=1)))[:, None]


def normal_density(error: Array, variance: Array) -> Density:
    """The `Density` of a normal response that has these errors at offsets of 0."""

    def density(shift: Array, more: Array) -> Array:
        total = variance + more
        return -(positive_log(2 * jnp.pi * total) + (error - shift) ** 2 / total) / 2

    return density


def redraw(
    key: Array, missing: Missing, offsets: Offsets, slopes: Offsets, error: Array, variance: Array
) -> Offsets:
    """Update the missing values given a normal response; see `draw_offsets` for the arguments."""
    keys = jax.random.split(key, 3)
    choice = choose(keys[0], missing, offsets)
    moments = draw_components(keys[1], missing, choice, slopes, normal_density(error, variance))
    return draw_offsets(keys[2], *moments, slopes, error, variance)
