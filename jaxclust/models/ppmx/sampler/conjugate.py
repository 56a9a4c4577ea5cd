"""Normal regression with a conjugate prior, from the moments of each cluster.

Rows are whitened so that the prior is θ ~ N(0, σ² I). A cluster's moments are Σ v vᵀ over its rows
v = (design, response), and its count is the number of those rows.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxclust.numerics import random
from jaxclust.numerics.dense import Gaussian, product
from jaxclust.numerics.segments import segment_sum


class Moments(NamedTuple):
    """Of items or of clusters."""

    products: Float[Array, "groups size+1 size+1"]
    counts: Float[Array, " groups"]

    @classmethod
    def of_rows(cls, rows: Float[Array, "rows size+1"]) -> Moments:
        return cls(rows[:, :, None] * rows[:, None, :], jnp.ones_like(rows[:, 0]))

    def grouped(self, groups: Array, n_groups: int) -> Moments:
        flat = jnp.column_stack([self.products.reshape(len(groups), -1), self.counts])
        total = segment_sum(flat, groups, n_groups)
        return Moments(total[:, :-1].reshape(n_groups, *self.products.shape[1:]), total[:, -1])

    def assess_sides(self, prior: VariancePrior, sides: Array) -> tuple[Array, Array]:
        posterior = prior.update(jax.tree.map(lambda a: a[:2], self.grouped(sides, 3)))
        return prior.log_evidence(posterior), plug_in_log_likelihood(self, posterior)


class Posterior(NamedTuple):
    """σ² ~ IG(shape, scale), and θ given σ² has `unit`'s mean and σ² times its covariance."""

    unit: Gaussian
    shape: Float[Array, " groups"]
    scale: Float[Array, " groups"]

    def draw_variances(self, key: Array) -> Float[Array, " groups"]:
        # Under a very vague prior, the draw for an empty slot could overflow.
        largest = 0.25 * jnp.log(jnp.finfo(self.scale.dtype).max)
        return self.scale * jnp.exp(jnp.minimum(-random.log_gamma(key, self.shape), largest))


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
        """The marginal likelihood of each group; 0 for an empty one."""
        shapes = jnp.append(posterior.shape, self.shape)
        terms = gammaln(shapes) - shapes * jnp.log(jnp.append(posterior.scale, self.scale))
        constant = (posterior.shape - self.shape) * jnp.log(2 * jnp.pi)
        return terms[:-1] - terms[-1] - constant - posterior.unit.half_log_determinant()


class UnitVariance(NamedTuple):
    """In the place of a `VariancePrior` whose σ² is 1. Its own two fields are never read."""

    shape: Array
    scale: Array

    def update(self, moments: Moments) -> Posterior:
        ones = jnp.ones_like(moments.counts)
        unit = VariancePrior(*self).update(moments).unit
        return _UnitPosterior(unit, ones, ones)

    def log_evidence(self, posterior: Posterior) -> Float[Array, " groups"]:
        """Without the responses' own squares, whose sum no partition changes."""
        return jnp.sum(posterior.unit.whitened**2, -1) / 2 - posterior.unit.half_log_determinant()


class _UnitPosterior(Posterior):
    def draw_variances(self, key: Array) -> Float[Array, " groups"]:
        return self.scale


def plug_in_log_likelihood(items: Moments, posterior: Posterior) -> Float[Array, "groups items"]:
    """How well each group's best guess fits each item, up to a constant."""
    direction = jnp.pad(-posterior.unit.transform(0.0), ((0, 0), (0, 1)), constant_values=1)
    weights = (direction[:, :, None] * direction[:, None, :]).reshape(len(direction), -1)
    squares = product(items.products.reshape(len(items.counts), -1), weights)
    variance = (posterior.scale / posterior.shape)[:, None]
    return -0.5 * (items.counts * jnp.log(variance) + squares / variance)
