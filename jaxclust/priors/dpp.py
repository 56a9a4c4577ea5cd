"""The determinantal point process with a Gaussian kernel and a diagonal normal base measure.

D atoms have the density det C · ∏ q(atom) / (D! e_D), where C[a, b] = exp(−‖a − b‖² / θ²) and
e_D is the elementary symmetric polynomial of the kernel's eigenvalues under q.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp
from jaxtyping import Bool, Float

from jaxclust.numerics import dense


def log_determinant(
    atoms: Float[Array, "components size"],
    active: Bool[Array, " components"],
    theta: Float[Array, ""],
) -> Float[Array, ""]:
    """The log determinant of C over the active atoms; -inf if it is below rounding error."""
    squares = jnp.sum((atoms[:, None] - atoms) ** 2, axis=-1)
    identity = jnp.eye(len(atoms), dtype=atoms.dtype)
    kernel = jnp.where(active[:, None] & active, jnp.exp(-squares / theta**2), identity)
    pivots = dense.pivots(kernel)
    # A pivot that is mere rounding error would overstate the determinant and attract the chain.
    trusted = pivots > 8 * len(atoms) * jnp.finfo(atoms.dtype).eps
    return jnp.sum(jnp.where(trusted, jnp.log(jnp.where(trusted, pivots, 1)), -jnp.inf))


def log_symmetric_polynomials(
    scales: Float[Array, " size"], theta: Float[Array, ""], degree: int
) -> Float[Array, " degree+1"]:
    """log e_0, …, log e_degree, for a base measure with these standard deviations.

    Each dimension multiplies the spectrum by the geometric sequence (1 − B) Bᵏ. If e′ belongs to
    the spectrum so far, splitting off k = 0 gives

        e_n (1 − Bⁿ) = Σ_{m=1..n} e′_m (1 − B)ᵐ Bⁿ⁻ᵐ e_{n−m}.

    Every term is positive, so nothing cancels when θ is far above the scales, as it does in
    Newton's identities.
    """
    orders = jnp.arange(degree + 1)
    # Finite, unlike -inf, so that gradients stay finite.
    nothing = jnp.asarray(-1e30, scales.dtype)

    def add_dimension(before: Array, scale: Array) -> tuple[Array, None]:
        ratio = (theta / (2 * scale)) ** 2
        log_decay = -jnp.log1p(ratio + jnp.sqrt(ratio * (ratio + 2)))
        leading = before + orders * jnp.log(-jnp.expm1(log_decay))

        def add_order(history: Array, n: Array) -> tuple[Array, Array]:
            # history[m - 1] is log(Bⁿ⁻ᵐ e_{n−m}).
            value = logsumexp(leading[1:] + history) - jnp.log(-jnp.expm1(n * log_decay))
            return jnp.concatenate([(value + n * log_decay)[None], history[:-1]]), value

        _, values = lax.scan(add_order, jnp.where(orders[:-1] == 0, 0, nothing), orders[1:])
        return jnp.concatenate([before[:1], values]), None

    return lax.scan(add_dimension, jnp.where(orders <= 1, 0, nothing), scales)[0]


def log_normaliser(
    scales: Float[Array, " size"], theta: Float[Array, ""], n_components: int
) -> Float[Array, ""]:
    """The log normalising constant when the number of atoms is free, from 1 to `n_components`."""
    return logsumexp(log_symmetric_polynomials(scales, theta, n_components)[1:])


def log_repulsion(
    atoms: Float[Array, "components size"],
    active: Bool[Array, " components"],
    theta: Float[Array, ""],
    scales: Float[Array, " size"],
    *,
    free_count: bool,
) -> Float[Array, ""]:
    """The part of the log density that depends on θ: log det C minus its normaliser.

    With `free_count`, the number of atoms has the prior p(D) ∝ e_D from 1 to `len(atoms)`.
    """
    if free_count:
        normaliser = log_normaliser(scales, theta, len(atoms))
    else:
        normaliser = log_symmetric_polynomials(scales, theta, len(atoms))[active.sum()]
    return log_determinant(atoms, active, theta) - normaliser
