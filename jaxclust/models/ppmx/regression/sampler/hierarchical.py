"""The updates of the regression under `similarity="model"`, whose priors are learned.

`update_labels` and `update_cutpoints` integrate out the missing covariates and the latent response,
and `update_latents` must follow them. `update_hierarchy` integrates out the empty slots.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models.blocks import Moved
from jaxclust.models.ppmx.regression.sampler import gaps, ordinal
from jaxclust.models.ppmx.regression.sampler.state import RegressionModel, State
from jaxclust.models.ppmx.sampler import hierarchy
from jaxclust.models.ppmx.similarities import marginal
from jaxclust.models.protocol import occupied, present
from jaxclust.numerics.dense import row_products
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.transforms import shared_log


def start(model: RegressionModel, state: State) -> State:
    """Add what this variant has to a first state."""
    data, priors = model.data, model.priors
    if priors.log_steps is not None:
        latent = ordinal.start(data.y, priors.log_steps)
        state = state._replace(latent=latent, sigma2=jnp.ones_like(state.sigma2))
    shared = hierarchy.Hierarchy.start(present(priors.hyperprior))
    imputed = gaps.start(data, model.options.slots)
    return state._replace(hierarchy=shared, imputed=imputed, unrest=jnp.zeros_like(state.log_u))


def record(state: State) -> dict[str, Array]:
    """What predictions need beyond the clusters' regressions."""
    kept = {} if state.hierarchy is None else state.hierarchy._asdict()
    kept = {f"shared_{name}": value for name, value in kept.items()}
    if state.latent is not None:
        kept["cutpoints"] = ordinal.cutpoints(state.latent.log_steps)
    return kept


def conjugate_model(model: RegressionModel, state: State) -> RegressionModel:
    """The plain regression that is left, given the shared prior and all that is latent."""
    if (shared := state.hierarchy) is None:
        return model
    data, priors = model.data, model.priors
    if state.latent is not None:
        data = data._replace(y=state.latent.values)
    if state.imputed is not None:
        data = data._replace(design=gaps.completed_design(data, priors, state.imputed))
    priors = priors._replace(
        beta_mean=priors.beta_mean + jnp.sum(priors.beta_root * shared.mean, axis=1),
        beta_root=priors.beta_root * jnp.sqrt(shared.spread),
        sigma2=priors.sigma2._replace(scale=shared.scale),
    )
    return model.assemble(data, priors, model.options, None)


def standard_coefficients(model: RegressionModel, state: State) -> Array:
    return jnp.sum(
        (state.beta - model.priors.beta_mean)[:, None] * present(model.priors.to_standard), -1
    )


def update_hierarchy(key: Array, model: RegressionModel, state: State) -> State:
    """The prior that the clusters' regressions share."""
    assert state.hierarchy is not None
    clusters = standard_coefficients(model, state), state.sigma2, occupied(model, state.labels)
    shared = hierarchy.update(key, present(model.priors.hyperprior), state.hierarchy, *clusters)
    if state.latent is not None:
        shared = shared._replace(scale=state.hierarchy.scale)
    return state._replace(hierarchy=shared)


def _moments(model: RegressionModel, state: State) -> tuple[Array, Array, Array | float]:
    """Slots × items: the response's mean and variance, and a further log likelihood."""
    mean = row_products(state.beta, model.data.design, jnp.zeros_like(state.sigma2))
    if state.imputed is None:
        return mean, state.sigma2[:, None], 0.0
    shift, variance, seen = gaps.effects(model.data, model.priors, state)
    return mean + shift, state.sigma2[:, None] + variance, seen


def _own_moments(model: RegressionModel, state: State) -> tuple[Array, Array]:
    mean, variance, _ = _moments(model, state)
    own = state.labels, jnp.arange(len(state.labels))
    return mean[own], jnp.broadcast_to(variance, mean.shape)[own]


@fused
def update_labels(key: Array, model: RegressionModel, state: State) -> State:
    """All items' clusters at once, from one table of their likelihoods."""
    y, (mean, variance, seen) = model.data.y, _moments(model, state)
    if state.latent is None:
        table = shared_log(2 * jnp.pi * variance)
        table = -(table + (y - mean) ** 2 * (1 / variance)) / 2
    else:
        table = ordinal.log_likelihood(y, state.latent.log_steps, mean, variance)
    return marginal.draw_labels(key, model, state, table.T, seen)


def update_cutpoints(
    key: Array, model: RegressionModel, state: State, *, adapting: Array | bool = False
) -> Moved:
    """A random walk on the steps between an ordinal response's cutpoints."""
    assert state.latent is not None
    given = model.data.y, present(model.priors.log_steps), state.latent, _own_moments(model, state)
    latent, rate = ordinal.walk_cutpoints(key, *given, adapting, model.mask)
    return Moved(state._replace(latent=latent), rate)


def update_latents(key: Array, model: RegressionModel, state: State) -> State:
    """An ordinal response's latent values, and then the missing covariates."""
    keys, y = jax.random.split(key), model.data.y
    if state.latent is not None:
        latent = ordinal.draw_values(keys[0], y, state.latent, *_own_moments(model, state))
        state, y = state._replace(latent=latent), latent.values
    if state.imputed is not None:
        imputed = gaps.draw_residuals(keys[1], model.data, model.priors, state, y)
        state = state._replace(imputed=imputed)
    return state
