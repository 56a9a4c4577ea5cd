"""Tooth loss for reasons that the response does not show, such as caries or a denture.

The probit gains an effect t ~ N(0, s²) for each tooth, and a term T f_i for each patient's
frailties f_i. Without them, only extreme means at the lost sites could explain a toothless jaw, and
patient clusters would form to supply those. Given the latent variables g, this is a linear mixed
model in which all patients have the covariance I + T Ω Tᵀ. The columns of T are orthogonal.
`update_tooth_loss` replaces `conditionals.update_c`.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxclust.models.bareb.sampler.means import full_means, probit_offsets
from jaxclust.models.bareb.sampler.state import BAREBModel, State
from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import present
from jaxclust.numerics import lapack, random
from jaxclust.numerics.imports import late_import
from jaxclust.numerics.metropolis import acceptance_probability

ToothMeans = Float[Array, "teeth patients"]

# Conditioning on the latent variables makes the frailties mix slowly, and a round is cheap.
_ROUNDS = 3


def _loadings(model: BAREBModel) -> Array:
    return present(present(model.data.robust).tooth_loadings)


def _scale(model: BAREBModel) -> Array:
    return present(model.priors.robust).frailty_scale


def start(model: BAREBModel, state: State) -> State:
    """Add tooth effects and frailties to an initial state."""
    (n_teeth, count), dtype = _loadings(model).shape, state.beta.dtype
    return state._replace(
        tooth_effects=jnp.zeros(n_teeth, dtype),
        frailties=jnp.zeros((len(model.data.x), count), dtype),
        sigma2_frailty=jnp.ones(count, dtype),
    )


def log_prior(model: BAREBModel, state: State) -> Array:
    assert state.sigma2_frailty is not None
    dist, scale = late_import("numpyro.distributions"), _scale(model)
    total = dist.Normal(0, scale).log_prob(state.tooth_effects).sum()
    total += dist.Gamma(0.5, 0.5 / scale**2).log_prob(state.sigma2_frailty).sum()
    own = dist.Normal(0, jnp.sqrt(state.sigma2_frailty)).log_prob(state.frailties)
    return total + model.data.total(own.T)


def _probit_errors(model: BAREBModel, state: State, means: ToothMeans) -> ToothMeans:
    assert state.c is not None and state.tooth_latents is not None
    return state.tooth_latents.T - probit_offsets(model.data, state) - state.c[1] * means


def draw_coefficients(key: Array, model: BAREBModel, state: State, means: ToothMeans) -> State:
    """Draw c and the tooth effects with the frailties integrated out, and then the frailties."""
    assert state.sigma2_frailty is not None and state.tooth_latents is not None
    data, loadings, prior = model.data, _loadings(model), model.priors.c
    (n_teeth, n_patients), latents = means.shape, data.masked(state.tooth_latents.T)
    variances = 1 / (1 / state.sigma2_frailty + jnp.sum(loadings**2, axis=0))
    identity = jnp.eye(n_teeth, dtype=means.dtype)
    inverse = identity - (loadings * variances) @ loadings.T
    # c₀ and the teeth's effects have one design for all patients, and c₁ comes last.
    design = jnp.column_stack([jnp.ones_like(means[:, 0]), identity])
    weighted, weighted_means = design.T @ inverse, inverse @ means
    cross = weighted @ data.masked(means).sum(axis=1, keepdims=True)
    slope = data.total(means * weighted_means)[None, None]
    precision = jnp.block([[data.n_counted * weighted @ design, cross], [cross.T, slope]])
    information = jnp.append(weighted @ latents.sum(axis=1), jnp.sum(latents * weighted_means))
    centre, scale = (
        jnp.concatenate([of_c[:1], jnp.full(n_teeth, of_teeth, means.dtype), of_c[1:]])
        for of_c, of_teeth in zip(prior, (jnp.zeros(()), _scale(model)), strict=True)
    )
    root = lapack.cholesky(precision + jnp.diag(scale**-2))
    noise = random.normal(key, (len(root) + n_patients * len(variances),))
    whitened = lapack.solve_lower(root, information + centre / scale**2)
    drawn = lapack.solve_lower(root, whitened + noise[: len(root)], transposed=True)
    state = state._replace(c=drawn[:: len(root) - 1], tooth_effects=drawn[1:-1], frailties=None)
    frailties = variances * (_probit_errors(model, state, means).T @ loadings)
    frailties += jnp.sqrt(variances) * noise[len(root) :].reshape(frailties.shape)
    return state._replace(frailties=frailties)


def draw_variances(key: Array, model: BAREBModel, state: State, means: ToothMeans) -> Moved:
    """Update Ω in the centred and then the non-centred parameterisation (Yu and Meng, 2011)."""
    assert state.sigma2_frailty is not None and state.frailties is not None
    gamma_key, test_key, normal_key = jax.random.split(key, 3)
    data, loadings, scale = model.data, _loadings(model), _scale(model)
    old, squares = state.sigma2_frailty, data.masked(state.frailties.T**2).sum(axis=1)
    new = squares / (2 * random.gamma(gamma_key, jnp.full_like(old, data.n_counted / 2)))
    rates = acceptance_probability(log_prior_ratio(new, old, scale))
    variances = jnp.where(random.uniform(test_key, old.shape) < rates, new, old)

    # A half-normal standard deviation is the absolute value of a normal regression coefficient.
    standard = state.frailties / jnp.sqrt(variances)
    along = data.masked(_probit_errors(model, state._replace(frailties=None), means)).T @ loadings
    precision = jnp.sum(loadings**2, axis=0) * squares / variances + scale**-2
    spreads = jnp.sum(standard * along, axis=0) / precision
    spreads += random.normal(normal_key, old.shape) * lax.rsqrt(precision)
    return Moved(
        state._replace(frailties=standard * spreads, sigma2_frailty=spreads**2), rates.mean()
    )


def log_prior_ratio(new: Array, old: Array, scale: Array) -> Array:
    """The log prior ratio for the logarithms of two variances with half-normal square roots."""
    return (jnp.log(new / old) - (new - old) / scale**2) / 2


def rescale(key: Array, model: BAREBModel, state: State, means: ToothMeans) -> State:
    """Multiply the whole probit by one factor, as in parameter expansion (Liu and Wu, 1999)."""
    own = _own(state)
    _, c, teeth, _, variances = own.values()
    gamma_key, test_key = jax.random.split(key)
    prior, scale = model.priors.c, _scale(model)
    squares = model.data.total(_probit_errors(model, state, means) ** 2)
    squares += jnp.sum((c / prior.scale) ** 2)
    squares += (jnp.sum(teeth**2) + variances.sum()) / scale**2
    count = teeth.size * model.data.n_counted + c.size + teeth.size + variances.size
    factor = jnp.sqrt(2 * random.gamma(gamma_key, count / 2) / squares)
    # The proposal is the conditional, if the prior of c is centred on 0.
    rate = acceptance_probability((factor - 1) * jnp.sum(c * prior.centre / prior.scale**2))
    factor = jnp.where(random.uniform(test_key) < rate, factor, 1)
    scaled: dict[str, Any] = {name: factor * value for name, value in own.items()}
    return state._replace(**scaled | {"sigma2_frailty": factor**2 * variances})


def _own(state: State) -> dict[str, Any]:
    names = "tooth_latents", "c", "tooth_effects", "frailties", "sigma2_frailty"
    return {name: getattr(state, name) for name in names}


def update_tooth_loss(key: Array, model: BAREBModel, state: State) -> Moved:
    """Update all parameters and latent variables of the probit given μ, in a few rounds."""
    teeth = present(model.data.teeth)
    means = teeth.average(full_means(model.data, state))

    def one_round(own: dict[str, Any], key: Array) -> tuple[dict[str, Any], Array]:
        keys = jax.random.split(key, 4)
        moved = state._replace(**own)
        scores = probit_offsets(model.data, moved) + own["c"][1] * means
        moved = moved._replace(tooth_latents=teeth.draw_latents(keys[0], scores).T)
        moved = draw_coefficients(keys[1], model, moved, means)
        moved, rate = draw_variances(keys[2], model, moved, means)
        return _own(rescale(keys[3], model, moved, means)), rate

    own, rates = lax.scan(one_round, _own(state), jax.random.split(key, _ROUNDS))
    return Moved(state._replace(**own), rates.mean())
