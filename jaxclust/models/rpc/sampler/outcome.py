"""An outcome: a regression on the global cluster, the subpopulation and confounders.

z_i ~ N(ξ[C_i] + w_i γ, σ²), with normal priors on ξ and γ. A continuous outcome is z, standardised,
and σ² is inverse gamma. A binary one is the sign of z, with σ² = 1 (Albert and Chib, 1993). The
covariates w are standardised. Missing ones are normal, so they only add to the variance once they
are integrated out, as they are everywhere but inside `update_effects`.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxclust.models.protocol import present
from jaxclust.models.rpc.sampler.state import Effects, OutcomeData, RPCModel, State
from jaxclust.numerics import random
from jaxclust.numerics.dense import solve_gaussian
from jaxclust.numerics.special import log_ndtr

# Prior standard deviations of a cluster's intercept and of a coefficient, on the scale of z.
LEVEL_SD, COEFFICIENT_SD = 2.0, 1.0
VARIANCE_SHAPE, VARIANCE_SCALE = 1.0, 0.01
# A round is cheap beside a sweep, and conditioning on z makes the effects mix slowly.
_ROUNDS = 3


def start(model: RPCModel) -> Effects | None:
    if (given := model.data.outcome) is None:
        return None
    variance = None if given.values is None else jnp.ones(())
    return Effects(
        jnp.zeros(model.options.n_components), jnp.zeros(given.design.shape[1]), variance
    )


def _loadings(roots: Array, effects: Effects) -> Float[Array, "subjects missing"]:
    return jnp.sum(roots * effects.coefficients[:, None], axis=1)


def _residual_sd(given: OutcomeData, effects: Effects) -> Array | float:
    """Return the standard deviation of z, with the missing confounders integrated out."""
    variance = 1.0 if effects.variance is None else effects.variance
    if given.roots is not None:
        variance += jnp.sum(_loadings(given.roots, effects) ** 2, axis=1)
    return variance**0.5


def log_likelihoods(given: OutcomeData, effects: Effects) -> Float[Array, "components subjects"]:
    """Return the outcome's log likelihood in each cluster, and 0 where it is unknown."""
    means = effects.levels[:, None] + jnp.sum(given.design * effects.coefficients, axis=1)
    sd = _residual_sd(given, effects)
    if given.values is None:
        return jnp.abs(given.sign) * log_ndtr(given.sign * means / sd)
    squares = ((given.values - means) / sd) ** 2
    return -given.sign * (squares + jnp.log(2 * jnp.pi * sd**2)) / 2


def scores(model: RPCModel, state: State) -> Float[Array, "components subjects"] | None:
    if state.effects is None:
        return None
    return log_likelihoods(present(model.data.outcome), state.effects)


def _prior_sds(effects: Effects) -> Array:
    return jnp.concatenate(
        [0 * effects.levels + LEVEL_SD, 0 * effects.coefficients + COEFFICIENT_SD]
    )


def impute(key: Array, given: OutcomeData, effects: Effects, residuals: Array) -> Array:
    """Draw the missing confounders given z's residuals, by correcting a draw from their prior."""
    roots = present(given.roots)
    noise, loadings = (
        random.normal(key, (len(roots), roots.shape[2] + 1)),
        _loadings(roots, effects),
    )
    error = noise[:, 0] * (1.0 if effects.variance is None else jnp.sqrt(effects.variance))
    discrepancy = residuals - error - jnp.sum(loadings * noise[:, 1:], axis=1)
    standard = noise[:, 1:] + loadings * (discrepancy / _residual_sd(given, effects) ** 2)[:, None]
    return given.design + jnp.sum(roots * standard[:, None], axis=2)


def update_effects(key: Array, model: RPCModel, state: State) -> State:
    """Draw ξ and γ together and then σ², given latents that are drawn for this update alone."""
    assert state.effects is not None
    given, n_components = present(model.data.outcome), model.options.n_components
    members = jax.nn.one_hot(state.labels, n_components, dtype=given.design.dtype)
    weights, prior = model.data.weighted(jnp.abs(given.sign)), _prior_sds(state.effects) ** -2

    def products(confounders: Array) -> tuple[Array, Array]:
        design = jnp.hstack([members, confounders])
        return design, jnp.matmul(weights * design.T, design, precision=lax.Precision.HIGHEST)

    fixed = products(given.design)

    def one_round(effects: Effects, key: Array) -> tuple[Effects, None]:
        latent_key, missing_key, noise_key, variance_key = jax.random.split(key, 4)
        design, gram = fixed
        means, latents = jnp.sum(design * jnp.concatenate(effects[:2]), axis=1), given.values
        if latents is None:
            sd = _residual_sd(given, effects)
            tail = random.truncated_normal(latent_key, -given.sign * means / sd)
            latents = means + given.sign * sd * tail
        if given.roots is not None:
            design, gram = products(impute(missing_key, given, effects, latents - means))
        variance = 1.0 if effects.variance is None else effects.variance
        values = solve_gaussian(
            gram / variance + jnp.diag(prior),
            jnp.sum(weights * latents * design.T, axis=1) / variance,
            random.normal(noise_key, prior.shape),
        )
        effects = Effects(values[:n_components], values[n_components:])
        if given.values is None:
            return effects, None
        squares = jnp.sum(weights * (latents - jnp.sum(design * values, axis=1)) ** 2)
        gamma = random.gamma(variance_key, VARIANCE_SHAPE + weights.sum() / 2)
        return effects._replace(variance=(VARIANCE_SCALE + squares / 2) / gamma), None

    effects = lax.scan(one_round, state.effects, jax.random.split(key, _ROUNDS))[0]
    return state._replace(effects=effects)


def log_density(model: RPCModel, state: State) -> Array:
    """Return the log density of the outcomes given the labels, plus the effects' log prior."""
    if (table := scores(model, state)) is None or (effects := state.effects) is None:
        return jnp.zeros(())
    own = jnp.take_along_axis(table, state.labels[None], axis=0)[0]
    standard = jnp.concatenate(effects[:2]) / _prior_sds(effects)
    total = model.data.weighted(own).sum() - jnp.sum(standard**2) / 2
    if (variance := effects.variance) is not None:
        total -= (VARIANCE_SHAPE + 1) * jnp.log(variance) + VARIANCE_SCALE / variance
    return total
