"""Moves along the ridge on which RPC's likelihood is constant, with G and L summed out.

The data fix only ν θ₀ + (1 − ν) φ. Multiply an item's ν by exp(ε) in every subpopulation, move the
occupied clusters' θ₀ towards one level, and take the same mass of that level out of φ: no answer's
probability changes. These maps form a group, so a random walk on ε needs only the prior and the
Jacobian. Of the local clusters, the heaviest takes the whole change in φ.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import occupied
from jaxclust.models.rpc.sampler.conditionals import log_probability
from jaxclust.models.rpc.sampler.state import RPCModel, State
from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import walk_each

_ROUNDS, _STEPS = 4, 4


def log_jacobian(shift: Array, kept: Array, n_free: Array, n_clusters: Array) -> Array:
    """Of each item's map; `kept` is the ratio of the new 1 − ν to the old, by subpopulation."""
    return (len(kept) - n_clusters * n_free) * shift - n_free * log_probability(kept).sum(axis=0)


def _slide(key: Array, model: RPCModel, state: State, used: Array) -> tuple[State, Array]:
    assert state.local is not None
    local, priors, valid = state.local, model.priors, model.data.valid
    level_key, step_key, accept_key = jax.random.split(key, 3)
    n_free, n_clusters = valid.sum(axis=1) - 1, used.sum()
    level = jnp.floor(random.uniform(level_key, n_free.shape) * (n_free + 1))
    target = jnp.arange(valid.shape[1]) == level[:, None]
    heaviest = (
        jnp.arange(model.options.n_local_components) == local.log_weights.argmax(axis=1)[:, None]
    )
    heaviest, weight = heaviest[:, None, None], jnp.exp(local.log_weights.max(axis=1))
    own = jnp.sum(local.theta, axis=-1, where=heaviest)
    pull = (jnp.sum(local.shares(), axis=-1, where=~heaviest) - target) / weight[:, None, None]
    at_target = jnp.sum(state.theta, axis=1, where=target[:, :, None])
    # Further out, 1 − ν is too small to divide by.
    largest_logit = -jnp.log(jnp.finfo(own.dtype).eps)
    odds = jnp.exp(jnp.minimum(local.logit_nu, largest_logit))

    def local_part(shift: Array) -> tuple[Array, Array, Array]:
        taken = odds * jnp.expm1(shift)
        logit = local.logit_nu + shift - log_probability(1 - taken)
        return 1 - taken, logit, (own + taken[..., None] * pull) / (1 - taken[..., None])

    def log_density(shift: Array) -> Array:
        kept, logit, profile = local_part(shift)
        theta = at_target * jnp.exp(-shift)[:, None] - jnp.expm1(-shift)[:, None]
        inside = (kept > 0) & (logit < largest_logit) & jnp.all((profile > 0) | ~valid, axis=-1)
        logs = jnp.sum(log_probability(theta), axis=1, where=used) - n_clusters * n_free * shift
        total = (priors.theta_concentration - 1) * logs
        logs = jnp.sum(log_probability(profile), axis=(0, 2), where=valid)
        total += (priors.local_theta_concentration - 1) * logs
        total += jnp.sum((local.beta[:, None] - 1) * log_probability(kept), axis=0)
        total += log_jacobian(shift, kept, n_free, n_clusters)
        return jnp.where(inside.all(axis=0) & jnp.all((theta > 0) | ~used, axis=1), total, -jnp.inf)

    # Each cluster narrows the ridge.
    noise = random.normal(step_key, (2, _STEPS, len(valid)))
    steps = noise[0] * jnp.exp(noise[1]) * 0.3 / n_clusters
    # An item that rounding has put outside could not be moved back, so it stays.
    is_inside = jnp.all(local.logit_nu < largest_logit, axis=0)
    is_inside &= jnp.all((own > 0) | ~valid, axis=(0, 2)) & jnp.all((at_target > 0) | ~used, axis=1)
    shift, rates = walk_each(accept_key, jnp.zeros_like(steps[0]), is_inside * steps, log_density)

    _, logit, profile = local_part(shift)
    shift = shift[:, None, None]
    theta = state.theta * jnp.exp(-shift) - target[:, :, None] * jnp.expm1(-shift)
    local = local._replace(
        logit_nu=logit, theta=jnp.where(heaviest, profile[..., None], local.theta)
    )
    return state._replace(theta=jnp.where(used, theta, state.theta), local=local), rates.mean()


@fused
def slide_on_ridge(key: Array, model: RPCModel, state: State) -> Moved:
    """Several slides of every item, each towards a random level."""
    used = occupied(model, state.labels)
    state, rates = lax.scan(
        lambda state, key: _slide(key, model, state, used), state, jax.random.split(key, _ROUNDS)
    )
    return Moved(state, rates.mean())
