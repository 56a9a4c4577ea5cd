"""Normal tail probabilities and log Γ in plain arithmetic, which XLA vectorises on a CPU."""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from jaxclust.numerics.transforms import polynomial, positive_log


@functools.cache
def _mills_coefficients(degree: int) -> list[float]:
    """exp(x²/2) Φ(−x) / t for x ≥ 0 as a polynomial in 2t − 1, where t = 4 / (4 + x)."""

    def scaled(s: np.ndarray) -> np.ndarray:
        t = (s + 1) / 2
        return erfcx((4 / t - 4) / np.sqrt(2)) / (2 * t)

    return Chebyshev.interpolate(scaled, degree).convert(kind=Polynomial).coef[::-1].tolist()


def scaled_tail(x: Array) -> Array:
    """exp(x²/2) Φ(−x), for x ≥ 0."""
    t = 4 / (4 + x)
    series = polynomial(_mills_coefficients(20 if x.dtype == jnp.float64 else 10), 2 * t - 1)
    # Ending on a division keeps XLA from repeating the series for each use.
    return series / (1 + x / 4)


@jax.custom_jvp
def log_ndtr(x: Array) -> Array:
    """log Φ(x), to an absolute error of about 1e-13 in float64."""
    scaled, exponent = scaled_tail(jnp.abs(x)), -0.5 * x * x
    below = x < 0
    return positive_log(jnp.where(below, scaled, 1 - scaled * jnp.exp(exponent))) + jnp.where(
        below | jnp.isnan(x), exponent, 0
    )


@log_ndtr.defjvp
def _log_ndtr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = log_ndtr(*primals)
    return value, tangents[0] * jnp.exp(jax.scipy.stats.norm.logpdf(*primals) - value)


def log_gamma_function(x: Array) -> Array:
    """log Γ(x) for x > 0, from Stirling's series at x + 8, to about 1e-12."""
    far = x + 8
    series = polynomial([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], 1 / far**2) / far
    # Each step is divided by `far`, so that their product cannot overflow.
    steps = math.prod((x + step) / far for step in range(8))
    total = (x - 0.5) * positive_log(far) - far + series - positive_log(jnp.asarray(steps))
    return total + 0.5 * math.log(2 * math.pi)


def log_beta_function(a: Array, b: Array) -> Array:
    """log B(a, b) for positive numbers."""
    a, b = jnp.broadcast_arrays(a, b)
    if jnp.result_type(a, b) != jnp.float64:
        # Differences of log gamma functions would cancel badly in float32.
        return jax.scipy.special.betaln(a, b)
    terms = log_gamma_function(jnp.stack([a, b, a + b]))
    return terms[0] + terms[1] - terms[2]
