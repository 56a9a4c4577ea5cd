"""The kernel of the default gap-time model, which has learned priors and missing covariates."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models.blocks import Sweep
from jaxclust.models.ppmx.gap_times.sampler import censoring, conditionals
from jaxclust.models.ppmx.gap_times.sampler.state import Data, GapModel, State
from jaxclust.models.ppmx.sampler import hierarchy, masking, missing, partition, split_merge
from jaxclust.models.ppmx.sampler.variant import on_conjugate_model
from jaxclust.models.ppmx.similarities import marginal
from jaxclust.models.protocol import present
from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.segments import segment_sum
from jaxclust.priors.normal import Normal

BLOCKS = (
    *("labels", "shapes", "latents", "imputed", "hierarchy"),
    *("split_merge", "coefficients", "xi2", "u"),
)


def sweep(run: Sweep) -> None:
    run.repeat(partition.rounds_for(len(run.state.eta)), _round)
    run("u", marginal.update_u, adapting=run.adapting)


def _round(run: Sweep) -> None:
    run("labels", on_conjugate_model(conditionals.update_labels, conjugate_model))
    run("shapes", on_conjugate_model(conditionals.update_shapes, conjugate_model))
    run("latents", on_conjugate_model(conditionals.update_latents, conjugate_model))
    if run.state.imputed is not None:
        run("imputed", update_imputed)
    run("hierarchy", update_hierarchy)
    if run.model.options.split_merge:
        move = on_conjugate_model(conditionals.split_or_merge, conjugate_model)
        run("split_merge", move, settling=split_merge.settling(run))
    run("coefficients", on_conjugate_model(censoring.update_coefficients, conjugate_model))
    if run.state.xi2.size:
        run("xi2", conditionals.update_xi2)


def start(key: Array, model: GapModel, state: State) -> State:
    shared = hierarchy.Hierarchy.start(present(model.priors.hyperprior))
    return state._replace(hierarchy=shared, imputed=draw_missing(key, model.data))


def conjugate_model(model: GapModel, state: State) -> GapModel:
    """The paper's regression, given the hyperparameters and the missing covariates."""
    data, priors, shared = model.data, model.priors, present(state.hierarchy)
    if state.imputed is not None:
        data = data._replace(x=data.x + state.imputed)
    priors = priors._replace(
        location=Normal(priors.location.centre + shared.mean, jnp.sqrt(shared.spread)),
        sigma2=priors.sigma2._replace(scale=shared.scale),
    )
    return model.assemble(data, priors, model.options, None)


@fused
def update_hierarchy(key: Array, model: GapModel, state: State) -> State:
    """Draw the clusters' hyperparameters, with the empty components integrated out."""
    assert state.hierarchy is not None
    theta = jnp.stack([state.alpha, state.psi], axis=1) - model.priors.location.centre
    clusters = theta, state.sigma2, masking.occupied(model, state.labels)
    shared = hierarchy.update(key, present(model.priors.hyperprior), state.hierarchy, *clusters)
    return state._replace(hierarchy=shared)


def update_imputed(key: Array, model: GapModel, state: State) -> State:
    """Draw the missing covariates, given the mean of each subject's residuals."""
    data, labels = model.data, state.labels[model.data.subject]
    residuals = jnp.concatenate([data.log_complete, state.log_censored]) - data.offsets(state)
    residuals -= state.alpha[labels] + state.psi[labels] * state.eta
    rows = data.masked(jnp.stack([residuals, jnp.ones_like(residuals)], axis=1))
    total, count = segment_sum(rows, data.subject, len(data.x)).T
    count = jnp.maximum(count, 1)  # A masked subject has no gaps.
    slopes = jnp.broadcast_to(state.beta, data.x.shape)
    variance = state.sigma2[state.labels] / count
    priors, offsets = present(data.missing), present(state.imputed)
    return state._replace(
        imputed=missing.redraw(key, priors, offsets, slopes, total / count, variance)
    )


def log_joint(model: GapModel, state: State) -> Array:
    total = conditionals.log_density(conjugate_model(model, state), state)
    total += hierarchy.log_prior(present(model.priors.hyperprior), present(state.hierarchy))
    return total + log_missing_prior(model.data, state.imputed) + marginal.log_prior(model, state)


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
