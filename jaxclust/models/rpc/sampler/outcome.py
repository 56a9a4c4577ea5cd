"""A binary outcome: a probit on the global cluster, the subpopulation and confounders.

P(y_i = 1) = Φ(ξ[C_i] + w_i γ), with normal priors. The covariates w are standardised.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxclust.models.protocol import present
from jaxclust.models.rpc.sampler.state import Effects, RPCModel, State
from jaxclust.numerics import random
from jaxclust.numerics.dense import solve_gaussian
from jaxclust.numerics.special import log_ndtr

# On the probit scale: of a cluster's level, and of the effect of one standard deviation.
LEVEL_SD, COEFFICIENT_SD = 2.0, 1.0
# A round is cheap beside a sweep, and the latents hold the effects back.
_ROUNDS = 3


def start(model: RPCModel) -> Effects | None:
    if (given := model.data.outcome) is None:
        return None
    return Effects(jnp.zeros(model.options.slots), jnp.zeros(given.design.shape[1]))


def scores(model: RPCModel, state: State) -> Float[Array, "slots subjects"] | None:
    """The outcome's log likelihood in each cluster; 0 where it is unknown."""
    if (effects := state.effects) is None:
        return None
    sign, design = present(model.data.outcome)
    means = effects.levels[:, None] + jnp.sum(design * effects.coefficients, axis=1)
    return jnp.abs(sign) * log_ndtr(sign * means)


def _prior_sds(effects: Effects) -> Array:
    return jnp.concatenate(
        [0 * effects.levels + LEVEL_SD, 0 * effects.coefficients + COEFFICIENT_SD]
    )


def update_effects(key: Array, model: RPCModel, state: State) -> State:
    """ξ and γ together, given latent normals that are drawn for this update alone."""
    assert state.effects is not None
    (sign, design), slots = present(model.data.outcome), model.options.slots
    design = jnp.hstack([jax.nn.one_hot(state.labels, slots, dtype=design.dtype), design])
    weighted = model.data.weighted(jnp.abs(sign) * design.T)
    precision = jnp.matmul(weighted, design, precision=lax.Precision.HIGHEST)
    precision += jnp.diag(_prior_sds(state.effects) ** -2)

    def one_round(values: Array, key: Array) -> tuple[Array, None]:
        latent_key, noise_key = jax.random.split(key)
        means = jnp.sum(design * values, axis=1)
        latents = means + sign * random.truncated_normal(latent_key, -sign * means)
        information = jnp.sum(weighted * latents, axis=1)
        return solve_gaussian(precision, information, random.normal(noise_key, values.shape)), None

    values = lax.scan(one_round, jnp.concatenate(state.effects), jax.random.split(key, _ROUNDS))[0]
    return state._replace(effects=Effects(values[:slots], values[slots:]))


def log_density(model: RPCModel, state: State) -> Array:
    """Of the outcomes given the labels, and of the effects."""
    if (table := scores(model, state)) is None or state.effects is None:
        return jnp.zeros(())
    own = jnp.take_along_axis(table, state.labels[None], axis=0)[0]
    standard = jnp.concatenate(state.effects) / _prior_sds(state.effects)
    return model.data.weighted(own).sum() - jnp.sum(standard**2) / 2
