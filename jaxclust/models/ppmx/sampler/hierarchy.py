"""The prior that the clusters' regressions share, when it is learned.

A cluster has σ² ~ IG(shape, b), and coefficients θ ~ N(μ, σ² diag(T)) in standard units.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxclust.models.ppmx.sampler.prior import REGRESSION_PRIORS, regression_priors
from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.imports import late_import

VARIANCE_SHAPE = REGRESSION_PRIORS["sigma2_shape"]
# T ~ IG(shape, scale): clusters' slopes may differ by a fraction of the noise, or by far more.
SPREAD_SHAPE, SPREAD_SCALE = 1.0, 0.1
# The least b, over its prior mean. Otherwise a cluster of tied responses would take b and σ² to 0.
LEAST_SCALE = 1e-4


class Hyperprior(NamedTuple):
    """μ ~ N(0, `mean_sd`²), and b is exponential with the mean `scale`. `shape` is that of σ²."""

    mean_sd: Float[Array, " size"]
    spread_scale: Float[Array, " size"]
    scale: Float[Array, ""]
    shape: Float[Array, ""]

    @classmethod
    def of(
        cls, size: int, mean_sd: float, scale: float, n_levels: int = 1, settings: Any = None
    ) -> Hyperprior:
        """The hyperprior with the defaults `mean_sd` and `scale`, times the user's factors.

        The first `n_levels` coefficients are not slopes, and may differ more between clusters.
        """
        given = REGRESSION_PRIORS if settings is None else regression_priors(settings)
        # A larger shape narrows the prior of σ² about the same precision, shape / b.
        scale *= given["sigma2_scale"] * given["sigma2_shape"] / VARIANCE_SHAPE
        parts: tuple[Any, ...] = (
            np.full(size, mean_sd * given["beta_scale"]),
            np.where(np.arange(size) < n_levels, 1.0, SPREAD_SCALE) * given["beta_spread"] ** 2,
            np.asarray(scale, float),
            np.asarray(given["sigma2_shape"], float),
        )
        return cls(*parts)


class Hierarchy(NamedTuple):
    """The hyperparameters μ, T and b."""

    mean: Float[Array, " size"]
    spread: Float[Array, " size"]
    scale: Float[Array, ""]

    @classmethod
    def start(cls, prior: Hyperprior) -> Hierarchy:
        return cls(0 * prior.mean_sd, prior.spread_scale, prior.scale)


@fused
def update(
    key: Array,
    prior: Hyperprior,
    old: Hierarchy,
    theta: Float[Array, "components size"],
    sigma2: Float[Array, " components"],
    used: Bool[Array, " components"],
) -> Hierarchy:
    """Draw μ, T and b given the `used` components. The others must be redrawn afterwards."""
    normal_key, gamma_key = jax.random.split(key)
    weights, count = jnp.where(used, 1 / sigma2, 0)[:, None], used.sum(dtype=sigma2.dtype)
    precision = prior.mean_sd**-2 + weights.sum() / old.spread
    mean = jnp.sum(weights * theta, axis=0) / old.spread / precision
    mean += random.normal(normal_key, mean.shape) * lax.rsqrt(precision)
    shapes = jnp.append(jnp.full_like(mean, SPREAD_SHAPE + count / 2), 1 + prior.shape * count)
    gammas = random.gamma(gamma_key, shapes)
    spread = (prior.spread_scale + jnp.sum(weights * (theta - mean) ** 2, axis=0) / 2) / gammas[:-1]
    # An independence step, whose proposal is the conditional without the bound.
    scale = gammas[-1] / (1 / prior.scale + weights.sum())
    return Hierarchy(mean, spread, jnp.where(scale > LEAST_SCALE * prior.scale, scale, old.scale))


def log_prior(prior: Hyperprior, values: Hierarchy, with_scale: bool = True) -> Array:
    dist = late_import("numpyro.distributions")
    total = dist.Normal(0, prior.mean_sd).log_prob(values.mean).sum()
    total -= with_scale * values.scale / prior.scale
    return total + dist.InverseGamma(SPREAD_SHAPE, prior.spread_scale).log_prob(values.spread).sum()
