"""The functions that turn uniforms into other variates, in plain arithmetic.

XLA's CPU backend takes a float64 logarithm one element at a time, which also slows whatever is
fused with it. These versions vectorise. They check no domain.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxclust.numerics.fusion import computed_once

# Numerators and denominators of algorithm AS 241, highest power first.
# fmt: off
_CENTRE = (
    (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
     13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
    (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
)
_TAIL = (
    (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
    (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
)
_FAR_TAIL = (
    (2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
     0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103),
    (2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
     0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
)
# fmt: on


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Evaluate a polynomial, highest power first, by Horner's rule without a loop to compile."""
    value = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


@jax.custom_jvp
@jax.jit
def positive_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the logarithm of positive, finite, normal numbers, to a few units of rounding."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2**exponent * mantissa, with the mantissa within a factor sqrt(2) of 1.
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    twice_arctanh = ratio * polynomial([2 / power for power in range(19, 0, -2)], ratio * ratio)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + twice_arctanh


positive_log.defjvps(lambda tangent, _, x: tangent / x)


def shared_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm of a few numbers, computed once although a broadcast uses it many times."""
    return computed_once(positive_log(x))


@jax.jit
def normal_quantile(p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the standard normal quantile of ``0 < p < 1``, accurate however small ``p`` is.

    References
    ----------
    Wichura (1988). Algorithm AS 241: the percentage points of the normal distribution.
    Applied Statistics 37, 477-484.
    """
    centred = p - 0.5
    depth = jnp.sqrt(-positive_log(jnp.minimum(p, 1 - p)))

    def piecewise(part: int) -> Array:
        centre = polynomial(_CENTRE[part], 0.180625 - centred * centred)
        tail = polynomial(_TAIL[part], depth - 1.6)
        far_tail = polynomial(_FAR_TAIL[part], depth - 5)
        return jnp.where(central, centre, jnp.where(depth <= 5, tail, far_tail))

    central = jnp.abs(centred) <= 0.425
    return jnp.where(central, centred, jnp.sign(centred)) * piecewise(0) / piecewise(1)
