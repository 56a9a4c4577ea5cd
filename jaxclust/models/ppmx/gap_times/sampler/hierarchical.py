"""What `similarity="model"` adds to the gap-time model: a learned prior, and missing covariates."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models.ppmx.gap_times.sampler.state import Data, GapModel, State
from jaxclust.models.ppmx.sampler import hierarchy, missing
from jaxclust.models.protocol import occupied, present
from jaxclust.numerics import random
from jaxclust.numerics.segments import segment_sum
from jaxclust.priors.normal import Normal


def conjugate_model(model: GapModel, state: State) -> GapModel:
    """The paper's regression, as it is given the shared prior and the missing covariates."""
    if (shared := state.hierarchy) is None or model.priors.hyperprior is None:
        return model
    data, priors = model.data, model.priors
    if state.imputed is not None:
        data = data._replace(x=data.x + state.imputed)
    priors = priors._replace(
        location=Normal(priors.location.centre + shared.mean, jnp.sqrt(shared.spread)),
        sigma2=priors.sigma2._replace(scale=shared.scale),
        hyperprior=None,
    )
    return model.assemble(data, priors, model.options, None)


def update_hierarchy(key: Array, model: GapModel, state: State) -> State:
    """The prior of the clusters' parameters, with the empty slots integrated out."""
    assert state.hierarchy is not None
    theta = jnp.stack([state.alpha, state.psi], axis=1) - model.priors.location.centre
    clusters = theta, state.sigma2, occupied(model, state.labels)
    shared = hierarchy.update(key, present(model.priors.hyperprior), state.hierarchy, *clusters)
    return state._replace(hierarchy=shared)


def update_imputed(key: Array, model: GapModel, state: State) -> State:
    """The missing covariates, given the mean of each subject's residuals."""
    data, labels = model.data, state.labels[model.data.subject]
    residuals = jnp.concatenate([data.log_complete, state.log_censored]) - data.offsets(state)
    residuals -= state.alpha[labels] + state.psi[labels] * state.eta
    rows = data.masked(jnp.stack([residuals, jnp.ones_like(residuals)], axis=1))
    total, count = segment_sum(rows, data.subject, len(data.x)).T
    count = jnp.maximum(count, 1)  # A masked subject has no gaps.
    slopes, variance = (
        jnp.broadcast_to(state.beta, data.x.shape),
        state.sigma2[state.labels] / count,
    )
    priors, offsets = present(data.missing), present(state.imputed)
    return state._replace(
        imputed=missing.redraw(key, priors, offsets, slopes, total / count, variance)
    )


def log_prior(model: GapModel, state: State) -> Array:
    assert state.hierarchy is not None
    total = hierarchy.log_prior(present(model.priors.hyperprior), state.hierarchy)
    return total + log_missing_prior(model.data, state.imputed)


def draw_missing(key: Array, data: Data) -> Array | None:
    """A draw of `State.imputed` from its prior; None if no covariate is missing."""
    if (priors := data.missing) is None:
        return None
    component_key, noise_key = jax.random.split(key)
    uniforms = random.uniform(component_key, priors.weights.shape[:2])
    centres, sds = priors.moments(random.choose_weighted(uniforms, priors.weights))
    return centres + sds * random.normal(noise_key, sds.shape)


def log_missing_prior(data: Data, imputed: Array | None) -> Array | float:
    if imputed is None:
        return 0.0
    return jnp.sum(missing.log_prior(present(data.missing), imputed), where=data.mask)
