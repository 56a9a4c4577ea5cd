"""An HMC update of ν and the profiles, given the labels and with G summed out (Neal, 2011).

The data identify ν θ₀ + (1 − ν) θ₁ far better than its parts, so updates of one part at a time mix
slowly. Given the labels, the answers enter only through a small table of counts, and the cost of a
gradient does not grow with the subjects. The diagonal mass matrix bounds the information in those
counts, so it needs no tuning.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxclust.models.rpc.sampler import conditionals
from jaxclust.models.rpc.sampler.conditionals import log_probability
from jaxclust.models.rpc.sampler.state import RPCModel
from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.imports import late_import

_STEPS = 36
# A step is drawn anew for each trajectory, up to this size.
_LARGEST_STEP = 0.55
# For each answer, the information on a local profile, on ν, and on λ is rarely above these.
_LOCAL_MASS, _NU_MASS, _WEIGHT_MASS = 0.3, 0.15, 0.01
# A finite stand-in for the log weight of a masked component or level.
_LOG_ZERO = -1e4


class Profiles(NamedTuple):
    """The parameters that move. `log_weights` is λ if each answer has its own local cluster."""

    theta: Float[Array, "items levels components"]
    local: Float[Array, "subpopulations items levels local_components"]
    logit_nu: Float[Array, "subpopulations items"]
    log_weights: Float[Array, "subpopulations local_components"] | None


def log_simplex_prior(concentration: Array, logs: Array) -> Array:
    """Return the log Dirichlet density of probabilities with these `logs`, on the softmax scale."""
    return jnp.sum(concentration * logs)


def softmax_of_levels(logits: Array, valid: Array, axis: int) -> tuple[Array, Array]:
    """Return the probabilities and their logarithms, both 0 at levels that are not `valid`."""
    top = jnp.max(logits, axis, where=valid, initial=_LOG_ZERO, keepdims=True)
    logits -= jax.lax.stop_gradient(top)
    weights = jnp.exp(jnp.where(valid, logits, _LOG_ZERO))
    total = weights.sum(axis=axis, keepdims=True)
    return weights / total, valid * (logits - log_probability(total))


@fused
def update(
    key: Array,
    model: RPCModel,
    start: Profiles,
    beta: Array,
    counts: Float[Array, "subpopulations items levels components local_components"],
) -> tuple[Profiles, Array]:
    """Return the parameters after one trajectory, and its acceptance probability."""
    priors, dtype = model.priors, start.theta.dtype
    # Items go last, so that the arithmetic vectorises over them.
    counts, valid = jnp.moveaxis(counts.astype(dtype), 1, -1), model.data.valid.T[:, None]

    simplex = partial(softmax_of_levels, valid=valid, axis=-3)

    def log_density(flat: Array) -> Array:
        at = unravel(flat)
        (theta, theta_logs), (local, local_logs) = simplex(at.theta), simplex(at.local)
        total = log_simplex_prior(priors.theta_concentration, theta_logs)
        total += log_simplex_prior(priors.local_theta_concentration, local_logs)
        if at.log_weights is not None:
            log_weights = jax.nn.log_softmax(at.log_weights)
            total += log_simplex_prior(priors.local_weight_shapes(), log_weights)
            local = jnp.sum(local * jnp.exp(log_weights)[:, None, :, None], axis=2, keepdims=True)
        log_rest = -jnp.exp(at.logit_nu)[:, None, None, None]
        probabilities = (
            jnp.exp(log_rest) * local[:, :, None] - jnp.expm1(log_rest) * theta[:, :, None]
        )
        total += jnp.sum(counts * log_probability(probabilities))
        return total + conditionals.log_nu_prior(at.logit_nu, beta).sum()

    mixing = start.log_weights is not None
    position = Profiles(
        log_probability(jnp.moveaxis(start.theta, 0, -1)),
        log_probability(jnp.moveaxis(start.local, 1, -1)),
        conditionals.to_walk_scale(start.logit_nu),
        None if start.log_weights is None else jnp.maximum(start.log_weights, _LOG_ZERO),
    )
    answered = counts.sum(axis=(1, 2, 3))
    masses = Profiles(
        counts.sum(axis=(0, 3)) + priors.theta_concentration,
        _LOCAL_MASS * counts.sum(axis=2) + priors.local_theta_concentration,
        _NU_MASS * answered + 1,
        _WEIGHT_MASS * answered.sum(axis=1, keepdims=True) + priors.local_concentration
        if mixing
        else None,
    )
    masses = jax.tree.map(lambda mass, at: jnp.broadcast_to(mass + 1, at.shape), masses, position)
    (flat, unravel), (size_key, move_key) = ravel_pytree(position), jax.random.split(key)
    step = _LARGEST_STEP * (0.2 + 0.8 * random.uniform(size_key))
    hmc = late_import("blackjax.mcmc.hmc")
    inverse_masses = 1 / ravel_pytree(masses)[0]
    end, info = hmc.build_kernel()(
        move_key, hmc.init(flat, log_density), log_density, step, inverse_masses, _STEPS
    )
    at, log_weights = unravel(end.position), None
    if start.log_weights is not None:
        log_weights = jax.nn.log_softmax(at.log_weights)
        log_weights = jnp.where(start.log_weights > -jnp.inf, log_weights, -jnp.inf)
    theta, local = (jnp.moveaxis(simplex(logits)[0], -1, -3) for logits in at[:2])
    logit_nu = conditionals.from_walk_scale(at.logit_nu)
    return Profiles(theta, local, logit_nu, log_weights), info.acceptance_rate
