"""The standard skew-normal distribution, whose density is 2 φ(z) Φ(slant · z)."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.numerics import random
from jaxclust.numerics.special import log_ndtr, scaled_tail
from jaxclust.numerics.transforms import polynomial, positive_log

_LEGENDRE = np.transpose(np.polynomial.legendre.leggauss(8)).tolist()
_LAGUERRE = np.transpose(np.polynomial.laguerre.laggauss(8)).tolist()
# Beyond this product of height and slope, Owen's form would lose too much to cancellation.
_FAR = 2.5


def log_density(z: Array, slant: Array) -> Array:
    return 0.5 * math.log(2 / math.pi) - 0.5 * z * z + log_ndtr(slant * z)


def _near_exp(x: Array) -> Array:
    """exp(x) from −3.2 to 0, by a series that XLA fuses with its neighbours."""
    series = polynomial([1 / math.factorial(power) for power in range(10, -1, -1)], (x + 1.6) / 4)
    return math.exp(-1.6) * series**4


def _wedge(height: Array, slope: Array, tail: Array) -> tuple[Array, Array]:
    """W = ∫ exp(−h²(1 + x²)/2) / (π (1 + x²)) dx from the slope on, as (factor, exponent).

    W is factor · exp(exponent − h²/2), and `tail` is `scaled_tail(height)`.
    """
    reach = height * slope
    far, steep = reach > _FAR, slope > 1

    # Far out, substitute v = h²(x² − slope²)/2 and integrate against exp(−v).
    squares = jnp.maximum(reach, _FAR) ** 2
    far_factor = sum(
        weight * lax.rsqrt((squares + 2 * v) * (height**2 + squares + 2 * v) ** 2)
        for v, weight in _LAGUERRE
    )

    # Near, W = Φ(−h) − 2 T(h, slope); Owen's (1956) identity inverts a slope above 1.
    span = jnp.where(steep, 1 / jnp.maximum(slope, 1), slope)
    depth = jnp.minimum(jnp.where(steep, height, reach), _FAR)
    owen = (span / (2 * math.pi)) * sum(
        weight
        * _near_exp(depth**2 * (-((node + 1) ** 2) / 8))
        * (1 / (1 + (span * (node + 1) / 2) ** 2))
        for node, weight in _LEGENDRE
    )
    central = 1 - 2 * tail * jnp.exp(-0.5 * height**2)
    turned = (owen - scaled_tail(reach) * central) * jnp.exp((depth**2 - reach**2) / 2)
    factor = jnp.where(far, height * far_factor / math.pi, jnp.where(steep, turned, tail - owen))
    return factor, jnp.where(far, -0.5 * reach**2, 0)


@jax.custom_jvp
def log_survival(z: Array, slant: Array) -> Array:
    """log P(Z > z), to about 1e-7 in float64 however far out z lies."""
    height = jnp.where(z < 0, -z, z)
    tail = scaled_tail(height)
    factor, exponent = _wedge(height, jnp.where(slant < 0, -slant, slant), tail)
    # The mass beyond |z| on z's side is W in the light tail, and 2 Φ(−h) − W in the heavy one.
    light = (z < 0) != (slant < 0)
    factor = jnp.where(light, factor, 2 * tail - factor * jnp.exp(exponent))
    exponent = jnp.where(light, exponent, 0) - 0.5 * z * z
    mass = jnp.where(z < 0, 1 - factor * jnp.exp(exponent), factor)
    return positive_log(mass) + jnp.where(z < 0, 0, exponent)


@log_survival.defjvp
def _log_survival_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Both derivatives have a closed form, where the function itself has none."""
    (z, slant), value = primals, log_survival(*primals)
    by_slant = jnp.exp(-0.5 * z * z * (1 + slant**2) - value) / (math.pi * (1 + slant**2))
    return value, by_slant * tangents[1] - jnp.exp(log_density(z, slant) - value) * tangents[0]


def draw_above(key: Array, lower: Array, slant: Array) -> Array:
    """Draws given that they exceed `lower`, by inverting the survival function.

    The function is log-concave, so Newton's method falls to the root from any point above it.
    """
    target = log_survival(lower, slant) + positive_log(random.uniform(key, lower.shape))
    # The error left is about the square of the last step.
    tolerance = 1e-4 if lower.dtype == jnp.float64 else 1e-3

    def descend(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, _, count = carry
        survival = log_survival(z, slant)
        step = (survival - target) * jnp.exp(survival - log_density(z, slant))
        return z + step, jnp.max(jnp.abs(step), initial=0), count + 1

    # P(Z > z) is at most exp(−z²/2), and less by the slant in the light tail.
    above = jnp.sqrt(-2 * target / (1 + jnp.minimum(slant, 0) ** 2))
    start = above, jnp.ones((), lower.dtype), jnp.int32(0)
    z = lax.while_loop(lambda carry: (carry[1] > tolerance) & (carry[2] < 50), descend, start)[0]
    return jnp.maximum(z, lower)
