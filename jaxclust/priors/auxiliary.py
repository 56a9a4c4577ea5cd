"""Conjugate models of single covariates, whose marginal likelihoods are a cluster's similarity.

Everything follows from weighted sums over a cluster's members. A weight below 1 tempers a value's
likelihood, and a weight of 0 leaves it out.

References
----------
Müller, Quintana and Rosner (2011). A product partition model with regression on covariates.
Journal of Computational and Graphical Statistics 20, 260-278.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxclust.numerics.special import log_gamma_function
from jaxclust.numerics.transforms import positive_log

Sums = Float[Array, "*groups 3 columns"]
"""The sums of w, w z and w z², for values z with weights w."""

Counts = Float[Array, "*groups levels"]
"""Weighted counts of the levels of all categorical covariates, side by side."""


class NormalModel(NamedTuple):
    """z ~ N(m, v), with v ~ IG(shape, scale) and m ~ N(mean, v / strength)."""

    mean: Array | float
    strength: Array | float
    shape: Array | float
    scale: Array | float

    def update(self, sums: Sums) -> NormalModel:
        """The posterior. The prior's mean must be 0."""
        weight, total, squares = (sums[..., power, :] for power in range(3))
        count = self.strength + weight
        scatter = jnp.maximum(squares - total**2 / count, 0)
        return NormalModel(total / count, count, self.shape + weight / 2, self.scale + scatter / 2)

    def log_evidence(self, sums: Sums) -> Float[Array, "*groups columns"]:
        """The log marginal likelihood, less each value's factor (2π)^(−w/2), which is constant."""
        _, count, shape, scale = map(jnp.asarray, self.update(sums))
        constant = math.lgamma(self.shape) - self.shape * math.log(self.scale)
        found = log_gamma_function(shape) - shape * positive_log(scale)
        return found - constant - positive_log(count / self.strength) / 2

    def transform(self, gammas: Array, noise: Array) -> tuple[Array, Array]:
        """The m and v that belong to Gamma(shape) and standard normal variates."""
        variance = self.scale / gammas
        return self.mean + noise * jnp.sqrt(variance) * lax.rsqrt(self.strength), variance


def normal_coefficients(mean: Array, variance: Array) -> Sums:
    """The coefficients of a value's `Sums` in its normal log likelihood, up to a constant."""
    slope = mean / variance
    return jnp.stack([-(positive_log(variance) + mean * slope) / 2, slope, -0.5 / variance], -2)


class CategoricalModel(NamedTuple):
    """Each covariate's probabilities are Dirichlet. `members` marks the levels of each."""

    concentration: Float[Array, " levels"]
    members: Float[Array, "columns levels"]

    def by_column(self, values: Counts) -> Float[Array, "*groups columns"]:
        return jnp.sum(values[..., None, :] * self.members, axis=-1)

    def by_level(self, values: Float[Array, "*groups columns"]) -> Counts:
        return jnp.sum(values[..., None] * self.members, axis=-2)

    def log_shares(self, values: Counts) -> Counts:
        return positive_log(values / self.by_level(self.by_column(values)))

    def log_evidence(self, counts: Counts) -> Float[Array, "*groups columns"]:
        both = self.concentration + jnp.stack([counts, 0 * counts])
        terms = self.by_column(log_gamma_function(both)) - log_gamma_function(self.by_column(both))
        return terms[0] - terms[1]
