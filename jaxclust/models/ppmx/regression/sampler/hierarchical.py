"""The updates of the regression under `similarity="model"`, whose priors are learned.

`update_labels` and `update_cutpoints` integrate out an ordinal response's latent values, and
`update_latents` must follow them. `update_hierarchy` integrates out the empty slots.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models.blocks import Moved
from jaxclust.models.ppmx.regression.sampler import ordinal
from jaxclust.models.ppmx.regression.sampler.state import Imputed, RegressionModel, State
from jaxclust.models.ppmx.sampler import hierarchy, missing
from jaxclust.models.ppmx.similarities import marginal
from jaxclust.models.protocol import occupied, present
from jaxclust.numerics.dense import row_products
from jaxclust.numerics.fusion import fused


def start(model: RegressionModel, state: State) -> State:
    """Add what this variant has to a first state."""
    data, priors = model.data, model.priors
    if priors.log_steps is not None:
        latent = ordinal.start(data.y, priors.log_steps)
        state = state._replace(latent=latent, sigma2=jnp.ones_like(state.sigma2))
    shared = hierarchy.Hierarchy.start(present(priors.hyperprior))
    imputed = None if data.incomplete is None else Imputed(0 * data.incomplete.spread)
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
        added = _offsets(model, state) @ present(priors.incomplete_columns)
        data = data._replace(design=data.design + added)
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


def _offsets(model: RegressionModel, state: State) -> Array:
    return present(model.data.incomplete).spread * present(state.imputed).residual


def _with_offsets(model: RegressionModel, state: State, offsets: Array) -> State:
    spread = present(model.data.incomplete).spread
    return state._replace(imputed=Imputed(offsets / jnp.where(spread > 0, spread, 1)))


def _slopes(model: RegressionModel, state: State) -> Array:
    """Each slot's coefficients of the incomplete columns."""
    return jnp.sum(state.beta[:, None] * present(model.priors.incomplete_columns), axis=-1)


def log_missing_prior(model: RegressionModel, state: State) -> Array:
    priors = present(model.data.incomplete).priors
    return missing.log_prior(priors, _offsets(model, state)).sum(where=model.mask)


def _own_moments(design: Array, state: State) -> tuple[Array, Array]:
    return jnp.sum(design * state.beta[state.labels], axis=1), state.sigma2[state.labels]


@fused
def update_labels(key: Array, model: RegressionModel, state: State) -> State:
    """All items' clusters at once, and then their missing covariates."""
    data = model.data
    mean = row_products(state.beta, data.design, jnp.zeros_like(state.sigma2))
    density = ordinal.response_density(data.y, state.latent, mean, state.sigma2[:, None])
    if data.incomplete is None:
        return marginal.draw_labels(key, model, state, density(0 * mean[:, :1], 0 * mean[:, :1]).T)
    keys, priors, slopes = jax.random.split(key, 3), data.incomplete.priors, _slopes(model, state)
    choice = missing.choose(keys[0], priors, _offsets(model, state))
    table = missing.log_likelihoods(priors, choice, slopes, density)
    state = marginal.draw_labels(keys[1], model, state, table.T)
    own = slopes[state.labels], *_own_moments(data.design, state)
    offsets, latent = ordinal.draw_with_missing(keys[2], data.y, state.latent, priors, choice, *own)
    return _with_offsets(model, state._replace(latent=latent), offsets)


def update_cutpoints(
    key: Array, model: RegressionModel, state: State, *, adapting: Array | bool = False
) -> Moved:
    """A random walk on the steps between an ordinal response's cutpoints."""
    moments = _own_moments(conjugate_model(model, state).data.design, state)
    given = model.data.y, present(model.priors.log_steps), present(state.latent), moments
    latent, rate = ordinal.walk_cutpoints(key, *given, adapting, model.mask)
    return Moved(state._replace(latent=latent), rate)


def update_latents(key: Array, model: RegressionModel, state: State) -> State:
    """An ordinal response's latent values, and then the missing covariates."""
    keys, y = jax.random.split(key), model.data.y
    if state.latent is not None:
        moments = _own_moments(conjugate_model(model, state).data.design, state)
        latent = ordinal.draw_values(keys[0], y, state.latent, *moments)
        state, y = state._replace(latent=latent), latent.values
    if model.data.incomplete is None:
        return state
    mean, variance = _own_moments(model.data.design, state)
    given = _offsets(model, state), _slopes(model, state)[state.labels], y - mean, variance
    offsets = fused(missing.redraw)(keys[1], model.data.incomplete.priors, *given)
    return _with_offsets(model, state, offsets)
