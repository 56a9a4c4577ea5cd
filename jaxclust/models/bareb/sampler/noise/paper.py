"""The paper's noise model: one σ² for all values, and one CAR prior for all patients."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from jaxclust.models.bareb.sampler import gaussian
from jaxclust.models.bareb.sampler.gaussian import ByCandidate, Probit, Spatial, System
from jaxclust.models.bareb.sampler.means import cluster_means, full_means, own_means, probit_offsets
from jaxclust.models.bareb.sampler.state import BAREBModel, Data, InverseGamma, Priors, State
from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import present
from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.imports import late_import
from jaxclust.numerics.metropolis import adaptive_step, initial_tuning

VARIABLES: tuple[str, ...] = ("sigma2", "sigma2_spatial", "rho")


def system(data: Data, state: State) -> System:
    probit = spatial = None
    if data.teeth is not None and state.c is not None and state.tooth_latents is not None:
        probit = Probit(data.teeth, state.tooth_latents.T - probit_offsets(data, state), state.c[1])
    if data.car is not None:
        assert state.rho is not None and state.sigma2_spatial is not None
        parameters = state.rho, state.sigma2_spatial
        spatial = Spatial(data.car, *parameters, data.car.log_determinant(*parameters))
    normaliser = data.observed.sum(axis=(0, 1)) * jnp.log(2 * jnp.pi * state.sigma2)
    return System(data.y, data.observed / state.sigma2, normaliser, probit, spatial)


def observed_log_likelihood(data: Data, state: State) -> ByCandidate:
    values_alone = system(data._replace(teeth=None), state)
    return gaussian.log_likelihood(values_alone, cluster_means(data, state))[0]


def log_prior(model: BAREBModel, state: State) -> Array:
    dist, priors = late_import("numpyro.distributions"), model.priors
    total = dist.InverseGamma(*priors.sigma2).log_prob(state.sigma2)
    if state.rho is not None:
        total += dist.InverseGamma(*priors.sigma2_spatial).log_prob(state.sigma2_spatial)
        total += jnp.where((priors.rho[0] < state.rho) & (state.rho < priors.rho[1]), 0, -jnp.inf)
    return total


def start(model: BAREBModel, state: State) -> State:
    """Share the residual variance of an initial state between the errors and the CAR term."""
    if not model.options.spatial:
        return state
    data, (low, high) = model.data, model.priors.rho
    state = state._replace(
        sigma2=state.sigma2 / 2,
        sigma2_spatial=state.sigma2 / 2,
        rho=low + 0.9 * (high - low),
        spatial_effects=jnp.zeros((len(data.x), len(data.z)), data.y.dtype),
    )
    scale = jnp.array([2.0, 2.0, 6.0]) / jnp.sqrt(data.total(data.observed) + 10)
    walk = initial_tuning(unconstrain_variances(model, state), scale)
    return state._replace(tuning=state.tuning._replace(variances=walk))


def unconstrain_variances(model: BAREBModel, state: State) -> Array:
    """Return log σ², followed in a spatial model by log σ²_sp and the logit of the rescaled ρ."""
    if state.rho is None or state.sigma2_spatial is None:
        return jnp.log(state.sigma2)[None]
    low, high = model.priors.rho
    place = logit((state.rho - low) / (high - low))
    return jnp.stack([jnp.log(state.sigma2), jnp.log(state.sigma2_spatial), place])


def constrain_variances(priors: Priors, state: State, position: Array) -> tuple[State, Array]:
    """The inverse of `unconstrain_variances`, and the log prior density of `position`."""

    def log_inverse_gamma(value: Array, prior: InverseGamma) -> Array:
        return -prior.shape * value - prior.scale * jnp.exp(-value)

    state = state._replace(sigma2=jnp.exp(position[0]))
    total = log_inverse_gamma(position[0], priors.sigma2)
    if state.rho is None:
        return state, total
    low, high = priors.rho
    rho = low + (high - low) * jax.nn.sigmoid(position[2])
    total += log_inverse_gamma(position[1], priors.sigma2_spatial)
    total += jax.nn.log_sigmoid(position[2]) + jax.nn.log_sigmoid(-position[2])
    # Once ρ has rounded to a bound, it has no logit to start the next step from.
    total = jnp.where((low < rho) & (rho < high), total, -jnp.inf)
    return state._replace(sigma2_spatial=jnp.exp(position[1]), rho=rho), total


def update_variances(
    key: Array, model: BAREBModel, state: State, *, adapting: Array | bool = False
) -> Moved:
    """Update σ², σ²_sp and ρ together, with ν integrated out. It is tuned while `adapting`."""
    means = own_means(model.data, state)[:, :, None]

    def log_density(position: Array) -> Array:
        moved, prior = constrain_variances(model.priors, state, position)
        total = model.data.total(gaussian.log_likelihood(system(model.data, moved), means)[0])
        return jnp.where(prior > -jnp.inf, total + prior, -jnp.inf)

    assert state.tuning.variances is not None
    start = unconstrain_variances(model, state)
    position, tuning, rate = adaptive_step(
        key, start, log_density, state.tuning.variances, adapting=adapting, jump=True
    )
    moved = constrain_variances(model.priors, state, position)[0]
    return Moved(moved._replace(tuning=state.tuning._replace(variances=tuning)), rate)


@fused
def _draw_variance(key: Array, prior: InverseGamma, count: Any, squares: Array) -> Array:
    return (prior.scale + squares / 2) / random.gamma(key, prior.shape + count / 2)


def update_sigma2(key: Array, model: BAREBModel, state: State) -> State:
    """Draw the error variance given ν, from its inverse gamma conditional."""
    data = model.data
    squares = data.total(data.observed * (data.y - full_means(data, state)) ** 2)
    sigma2 = _draw_variance(key, model.priors.sigma2, data.total(data.observed), squares)
    return state._replace(sigma2=sigma2)


def update_sigma2_spatial(key: Array, model: BAREBModel, state: State) -> State:
    """Draw the spatial variance given ν, from its inverse gamma conditional."""
    data = model.data
    effects = data.to_blocks(present(state.spatial_effects))
    squares = data.total(effects * present(data.car).multiply(present(state.rho), effects))
    count = len(data.z) * data.n_counted
    variance = _draw_variance(key, model.priors.sigma2_spatial, count, squares)
    return state._replace(sigma2_spatial=variance)
