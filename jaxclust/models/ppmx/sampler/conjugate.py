"""Normal regression with a conjugate prior, from the moments of each cluster.

Rows are whitened so that the prior is θ ~ N(0, σ² I). A cluster's moments are Σ v vᵀ over its rows
v = (design, response), and its count is the number of those rows.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxclust.numerics import random
from jaxclust.numerics.dense import Gaussian
from jaxclust.numerics.segments import masked_products, masked_sums, summed_products


class Moments(NamedTuple):
    """The sufficient statistics of some groups of rows, such as subjects or clusters."""

    products: Float[Array, "groups size+1 size+1"]
    counts: Float[Array, " groups"]

    @classmethod
    def of_rows(cls, rows: Array, groups: Array, counts: Float[Array, " groups"]) -> Moments:
        """The moments of groups that have these `counts` of rows."""
        return cls(summed_products(rows, groups, len(counts)), counts)

    def score_sides(self, prior: VariancePrior, sides: Array) -> tuple[Array, Array]:
        """See `split_merge.Items`."""
        members, products = sides == jnp.arange(2)[:, None], self.products.reshape(len(sides), -1)
        totals = masked_sums(products, members).reshape(2, *self.products.shape[1:])
        posterior = prior.update(Moments(totals, masked_sums(self.counts, members)))
        directions, log_ratio = posterior.residual_directions()
        forms = (directions[:, :, None] * directions[:, None, :]).reshape(2, -1)
        log_odds = self.counts * log_ratio + products @ (forms[0] - forms[1]) / 2
        return prior.log_evidence(posterior), log_odds


class Rows(NamedTuple):
    """Items with one whitened row each, as columns. Only the `scored` items' responses count."""

    columns: Float[Array, "size+1 items"]
    scored: Array | bool = True

    def score_sides(self, prior: VariancePrior, sides: Array) -> tuple[Array, Array]:
        """See `split_merge.Items`."""
        members = (sides == jnp.arange(2)[:, None]) & self.scored
        counts = members.sum(axis=1, dtype=jnp.int32).astype(self.columns.dtype)
        products = masked_products(self.columns, members.astype(counts.dtype))
        posterior = prior.update(Moments(products, counts))
        directions, log_ratio = posterior.residual_directions()
        first, second = (direction @ self.columns for direction in directions)
        return prior.log_evidence(posterior), (log_ratio + (first**2 - second**2) / 2) * self.scored


class Posterior(NamedTuple):
    """σ² ~ IG(shape, scale), and θ given σ² has `unit`'s mean and σ² times its covariance."""

    unit: Gaussian
    shape: Float[Array, " groups"]
    scale: Float[Array, " groups"]

    def draw_variances(self, key: Array) -> Float[Array, " groups"]:
        # Under a very vague prior, the draw for an empty component could overflow.
        largest = 0.25 * jnp.log(jnp.finfo(self.scale.dtype).max)
        return self.scale * jnp.exp(jnp.minimum(-random.log_gamma(key, self.shape), largest))

    def residual_directions(self) -> tuple[Float[Array, "2 size+1"], Array]:
        """The vectors whose product with a row is its standardised residual in each of two groups.

        They use point estimates. The second result is log(σ₀ / σ₁).
        """
        precision = self.shape / self.scale
        directions = jnp.pad(-self.unit.transform(0.0), ((0, 0), (0, 1)), constant_values=1)
        return directions * jnp.sqrt(precision)[:, None], jnp.log(precision[1] / precision[0]) / 2


class VariancePrior(NamedTuple):
    """The inverse gamma prior of σ²."""

    shape: Array
    scale: Array

    def update(self, moments: Moments) -> Posterior:
        products = moments.products
        identity = jnp.eye(products.shape[-1] - 1, dtype=products.dtype)
        unit = Gaussian.from_information(products[:, :-1, :-1] + identity, products[:, :-1, -1])
        squares = jnp.maximum(products[:, -1, -1] - jnp.sum(unit.whitened**2, axis=-1), 0)
        return Posterior(unit, self.shape + moments.counts / 2, self.scale + squares / 2)

    def log_evidence(self, posterior: Posterior) -> Float[Array, " groups"]:
        """The log marginal likelihood of each group; 0 for an empty one."""
        shapes = jnp.append(posterior.shape, self.shape)
        terms = gammaln(shapes) - shapes * jnp.log(jnp.append(posterior.scale, self.scale))
        constant = (posterior.shape - self.shape) * jnp.log(2 * jnp.pi)
        return terms[:-1] - terms[-1] - constant - posterior.unit.half_log_determinant()


class UnitVariance(NamedTuple):
    """The stand-in for `VariancePrior` where σ² is fixed at 1. Its two fields are never read."""

    shape: Array
    scale: Array

    def update(self, moments: Moments) -> Posterior:
        ones = jnp.ones_like(moments.counts)
        unit = VariancePrior(*self).update(moments).unit
        return _UnitPosterior(unit, ones, ones)

    def log_evidence(self, posterior: Posterior) -> Float[Array, " groups"]:
        """The log marginal likelihoods, less the squared responses, which no partition changes."""
        return jnp.sum(posterior.unit.whitened**2, -1) / 2 - posterior.unit.half_log_determinant()


class _UnitPosterior(Posterior):
    def draw_variances(self, key: Array) -> Float[Array, " groups"]:
        return self.scale
