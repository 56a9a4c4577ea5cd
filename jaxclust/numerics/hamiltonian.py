"""BlackJAX's Hamiltonian Monte Carlo for a log density that is a sum over items.

The dense mass matrix is the summed outer product of the items' scores plus the prior's precision.
It estimates the posterior precision from a single point, so it needs no window of draws. Where
another update draws a prior variance, the matrix is rescaled to follow it. That is exact, because
the trajectory conditions on that variance.

References
----------
Neal (2011). MCMC using Hamiltonian dynamics. Handbook of Markov Chain Monte Carlo.
Hoffman and Gelman (2014). The No-U-Turn sampler. JMLR 15, for the dual averaging of the step size.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxclust.numerics import lapack, random
from jaxclust.numerics.imports import late_import
from jaxclust.numerics.metropolis import Averaging, dual_averaging, initial_averaging, select
from jaxclust.numerics.products import vector_times

# The longest trajectory, in posterior standard deviations, and the most steps that it may take.
_LENGTH, _MOST_LEAPFROG_STEPS = 4.0, 24
_TARGET_ACCEPTANCE = 0.8
_FIRST_STEP, _LARGEST_STEP = 0.25, 0.6
# The mass matrix is renewed after these tenths of warm-up.
_RENEWALS = (1, 3, 6)
_HIGHEST = lax.Precision.HIGHEST


class Target(NamedTuple):
    """The log density Σ `weights` × `terms(position)` + `log_prior(position)`.

    Attributes
    ----------
    unravel
        Turns a position into the caller's parameters.
    least_mass
        Is added to the diagonal of the mass matrix, for coordinates in which the curvature of the
        prior can vanish.
    learned_precisions
        The part of the prior's curvature that changes between sweeps. It must not depend on the
        position.
    """

    position: Float[Array, " size"]
    unravel: Callable[[Array], Any]
    terms: Callable[[Array], Float[Array, " items"]]
    weights: Float[Array, " items"]
    log_prior: Callable[[Array], Array]
    least_mass: Float[Array, " size"]
    learned_precisions: Float[Array, " size"]


class Tuning(NamedTuple):
    """The mass matrix and the step size.

    Attributes
    ----------
    root
        Its transpose times itself is the inverse of the mass matrix scaled to a unit diagonal.
    information
        The diagonal of the mass matrix, without the learned precisions.
    """

    root: Float[Array, "size size"]
    information: Float[Array, " size"]
    averaging: Averaging


def _mass(target: Target) -> tuple[Array, Array]:
    """Estimate `root` and `information` at the target's position."""
    identity = jnp.eye(len(target.position), dtype=target.position.dtype)

    def derivatives(direction: Array) -> tuple[Array, Array]:
        def both(position: Array) -> tuple[Array, Array]:
            return target.terms(position), jax.grad(target.log_prior)(position)

        return jax.jvp(both, (target.position,), (direction,))[1]

    scores, curvature = jax.vmap(derivatives)(identity)
    mass = jnp.matmul(scores * target.weights, scores.T, precision=_HIGHEST) - curvature
    mass += jnp.diag(target.least_mass)
    scales = lax.rsqrt(jnp.diag(mass))
    # Inflating the diagonal keeps the root real in single precision.
    lower = lapack.cholesky(mass * scales * scales[:, None] + 1e-5 * identity)
    root = lapack.solve_lower(lower, identity)
    information = jnp.maximum(jnp.diag(mass) - target.learned_precisions, 0)
    sound = jnp.isfinite(root).all()
    return jnp.where(sound, root, identity), jnp.where(sound, information, 1 + target.weights.sum())


def initial_tuning(target: Target) -> Tuning:
    """Return the mass matrix at the target's position, and a cautious step size."""
    dtype = target.position.dtype
    mass = _mass(target) if target.position.size else (jnp.zeros((0, 0), dtype), target.position)
    averaging = initial_averaging(jnp.asarray(_FIRST_STEP, dtype))
    return Tuning(*mass, averaging._replace(log_x_avg=averaging.log_x))


def renew_mass(target: Target, tuning: Tuning, iteration: Array, warmup: Array) -> Tuning:
    """Estimate the mass matrix again if this sweep of warm-up is due for that."""
    due = (iteration < warmup) & jnp.any(iteration == jnp.asarray(_RENEWALS) * warmup // 10)
    root, information = lax.cond(due, lambda: _mass(target), lambda: tuple(tuning[:2]))
    return Tuning(root, information, tuning.averaging)


def step(
    key: Array, target: Target, tuning: Tuning, adapting: Array | bool = False
) -> tuple[Any, Tuning, Array]:
    """Follow one trajectory with a random step size, and accept or reject its end.

    Parameters
    ----------
    adapting
        Whether the step size may be tuned, which is so only in warm-up.

    Returns
    -------
    The unravelled position, the tuning, and the acceptance probability.
    """
    scales = lax.rsqrt(tuning.information + target.learned_precisions)

    def position(whitened: Array) -> Array:
        return target.position + scales * vector_times(whitened, tuning.root)

    def log_density(whitened: Array) -> Array:
        at = position(whitened)
        return jnp.sum(target.weights * target.terms(at)) + target.log_prior(at)

    hmc, (size_key, move_key) = late_import("blackjax.mcmc.hmc"), jax.random.split(key)
    largest = jnp.exp(jnp.where(adapting, tuning.averaging.log_x, tuning.averaging.log_x_avg))
    n_steps = jnp.minimum(_LENGTH / largest + 0.5, _MOST_LEAPFROG_STEPS).astype(jnp.int32)
    # Trajectories of one length can return to their start, and small steps escape a narrow region.
    size = largest * (0.3 + 0.7 * random.uniform(size_key)).astype(largest.dtype)
    origin = jnp.zeros_like(target.position)
    end, info = hmc.build_kernel()(
        move_key, hmc.init(origin, log_density), log_density, size, origin + 1, n_steps
    )
    learnt = Averaging(
        *dual_averaging()[1](tuning.averaging, _TARGET_ACCEPTANCE - info.acceptance_rate)
    )
    learnt = learnt._replace(log_x=jnp.clip(learnt.log_x, -7.0, jnp.log(_LARGEST_STEP)))
    tuning = tuning._replace(averaging=select(adapting, learnt, tuning.averaging))
    return target.unravel(position(end.position)), tuning, info.acceptance_rate
