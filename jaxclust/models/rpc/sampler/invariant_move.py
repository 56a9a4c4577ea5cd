"""A likelihood-invariant move of ν, θ₀ and θ₁, with G and L summed out.

The data identify only ν θ₀ + (1 − ν) φ. Multiply an item's ν by exp(ε) in every subpopulation, move
the occupied clusters' θ₀ towards one level, and take the same mass of that level out of φ: no
answer's probability changes. These maps form a group, so a random walk on ε needs only the prior
and the Jacobian (Liu and Sabatti, 2000). The heaviest local cluster takes the whole change in φ.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import occupied, present
from jaxclust.models.rpc.sampler.conditionals import log_probability
from jaxclust.models.rpc.sampler.state import RPCModel, State
from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import walk_each
from jaxclust.numerics.sparse import masked_sum

_ROUNDS, _STEPS = 4, 4


class _Point(NamedTuple):
    """The parameters that the move changes. Items go last, so that arithmetic vectorises."""

    theta: Float[Array, "components levels items"]
    heaviest: Float[Array, "subpopulations levels items"]
    logit_nu: Float[Array, "subpopulations items"]


class _Fixed(NamedTuple):
    """What the move conditions on. φ is `weight` × the heaviest local profile + `others`."""

    used: Bool[Array, " components"]
    weight: Float[Array, "subpopulations 1 1"]
    others: Float[Array, "subpopulations levels items"]
    beta: Float[Array, " subpopulations"]


def log_jacobian(shift: Array, kept: Array, n_free: Array, n_clusters: Array) -> Array:
    """The log Jacobian of each item's map, where `kept` is the new 1 − ν over the old."""
    return (len(kept) - n_clusters * n_free) * shift - n_free * log_probability(kept).sum(axis=0)


def _one_round(key: Array, model: RPCModel, point: _Point, fixed: _Fixed) -> tuple[_Point, Array]:
    priors, valid, used = model.priors, model.data.valid.T, fixed.used
    level_key, step_key, accept_key = jax.random.split(key, 3)
    n_free, n_clusters = valid.sum(axis=0) - 1, used.sum()
    level = jnp.floor(random.uniform(level_key, n_free.shape) * (n_free + 1))
    target = jnp.arange(len(valid))[:, None] == level
    direction = (fixed.others - target) / fixed.weight
    at_target = jnp.sum(point.theta, axis=1, where=target)
    smallest = jnp.min(at_target, axis=0, where=used[:, None], initial=1)
    # Beyond this logit, 1 − ν is too small to divide by.
    largest_logit = -jnp.log(jnp.finfo(smallest.dtype).eps)
    odds = jnp.exp(jnp.minimum(point.logit_nu, largest_logit))

    def local_part(shift: Array) -> tuple[Array, Array, Array]:
        taken = odds * jnp.expm1(shift)
        logit = point.logit_nu + shift - log_probability(1 - taken)
        return (
            1 - taken,
            logit,
            (point.heaviest + taken[:, None] * direction) / (1 - taken[:, None]),
        )

    def log_density(shift: Array) -> Array:
        (kept, logit, profile), scale, gain = local_part(shift), jnp.exp(-shift), -jnp.expm1(-shift)
        inside = (kept > 0) & (logit < largest_logit) & jnp.all((profile > 0) | ~valid, axis=1)
        logs = masked_sum(lambda theta: log_probability(theta * scale + gain), used, at_target)
        total = (priors.theta_concentration - 1) * (logs - n_clusters * n_free * shift)
        logs = jnp.sum(log_probability(profile), axis=(0, 1), where=valid)
        total += (priors.local_theta_concentration - 1) * logs
        total += jnp.sum((fixed.beta[:, None] - 1) * log_probability(kept), axis=0)
        total += log_jacobian(shift, kept, n_free, n_clusters)
        return jnp.where(inside.all(axis=0) & (smallest * scale + gain > 0), total, -jnp.inf)

    # Each occupied cluster narrows the range of ε.
    noise = random.normal(step_key, (2, _STEPS, len(n_free)))
    steps = noise[0] * jnp.exp(noise[1]) * 0.3 / n_clusters
    # An item that rounding has put outside the support could not move back, so it stays.
    is_inside = jnp.all(point.logit_nu < largest_logit, axis=0) & (smallest > 0)
    is_inside &= jnp.all((point.heaviest > 0) | ~valid, axis=(0, 1))
    shift, rates = walk_each(accept_key, jnp.zeros_like(steps[0]), is_inside * steps, log_density)

    _, logit, profile = local_part(shift)
    theta = point.theta * jnp.exp(-shift) - target * jnp.expm1(-shift)
    return _Point(theta, profile, logit), rates.mean()


@fused
def update(key: Array, model: RPCModel, state: State) -> Moved:
    """Several rounds of the move for every item, each towards a random level."""
    local, used = present(state.local), occupied(model, state.labels)
    components = jnp.arange(model.options.n_local_components)
    is_heaviest = (components == local.log_weights.argmax(axis=1)[:, None])[:, None, None]
    weight = jnp.exp(local.log_weights.max(axis=1))[:, None, None]
    fixed = _Fixed(
        used, weight, jnp.sum(local.shares(), axis=-1, where=~is_heaviest).mT, local.beta
    )
    start = _Point(
        state.theta.T, jnp.sum(local.theta, axis=-1, where=is_heaviest).mT, local.logit_nu
    )
    end, rates = lax.scan(
        lambda point, key: _one_round(key, model, point, fixed),
        start,
        jax.random.split(key, _ROUNDS),
    )
    profiles = jnp.where(is_heaviest, end.heaviest.mT[..., None], local.theta)
    local = local._replace(logit_nu=end.logit_nu, theta=profiles)
    theta = jnp.where(used, end.theta.T, state.theta)
    return Moved(state._replace(theta=theta, local=local), rates.mean())
