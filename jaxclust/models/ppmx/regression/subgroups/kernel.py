"""One sweep of the subgroup model.

`update_membership` sums the labels out and integrates out the shared mean. `update_hierarchy` then
draws that mean first, and `update_labels` the labels.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.models import membership
from jaxclust.models.blocks import Moved, Phase, Sweep
from jaxclust.models.ppmx.regression.sampler import ordinal
from jaxclust.models.ppmx.regression.sampler.state import Latent
from jaxclust.models.ppmx.regression.subgroups import density
from jaxclust.models.ppmx.regression.subgroups.density import State, SubgroupModel
from jaxclust.models.ppmx.sampler import hierarchy, masking, missing
from jaxclust.models.protocol import present
from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import independence_step

BLOCKS = ("curves", "membership", "hierarchy", "labels")
_CURVE_STEPS, _CURVE_STEP = 2, 1.5


def sweep(run: Sweep) -> None:
    if run.model.options.n_curves:
        run("curves", rescale_curves)
    run("membership", update_membership, phase=run.phase)
    run("hierarchy", update_hierarchy)
    run("labels", update_labels)


def log_curve_prior(log_variance: Array) -> Array:
    """Return the log prior density of log λ."""
    return -density.CURVE_SHAPE * log_variance - density.CURVE_SCALE * jnp.exp(-log_variance)


@fused
def rescale_curves(key: Array, model: SubgroupModel, state: State) -> Moved:
    """Scale each curve and its λ together by random walks, given the labels.

    Given a weak curve, λ can hardly move. With the curve over √λ held instead, only the likelihood
    restrains it.
    """
    parameters, labels, n_curves = state.parameters, state.labels, model.options.n_curves
    size, design = len(parameters.common), density.completed_design(model, state.offsets)
    basis = design[:, size:].reshape(len(labels), *parameters.curves.shape)
    shapes = jnp.sum(basis * parameters.curves, axis=-1).T
    lines = jnp.sum(design[:, :size] * density.linear(model, parameters)[labels], axis=1)
    mean = lines + shapes.sum(axis=0) + density.origin(model)
    precision = 1 / density.variances(parameters)[labels]

    def log_likelihood(mean: Array) -> Array:
        if parameters.log_steps is None:
            return -jnp.sum((model.data.y - mean) ** 2 * precision, where=model.mask) / 2
        return density.log_densities_at(model, parameters, mean).sum(where=model.mask)

    def walk(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[Any, Any]:
        shape, log_variance, steps, keys = inputs
        point, rates = (*carry, log_variance), []
        for step, key in zip(steps, keys, strict=True):
            old, new = (jnp.exp((point[2] + part - log_variance) / 2) for part in (0, step))
            mean = point[0] + shape * (new - old)
            proposal = mean, log_likelihood(mean), point[2] + step
            point, rate = independence_step(
                key, point, proposal, lambda at: at[1] + log_curve_prior(at[2])
            )
            rates.append(rate)
        return point[:2], (point[2] - log_variance, sum(rates) / len(rates))

    step_key, accept_key = jax.random.split(key)
    steps = _CURVE_STEP * random.normal(step_key, (n_curves, _CURVE_STEPS))
    keys = jax.random.split(accept_key, steps.shape)
    inputs = shapes, jnp.log(state.curve_variances), steps, keys
    _, (moved, rates) = lax.scan(walk, (mean, log_likelihood(mean)), inputs)
    parameters = parameters._replace(curves=parameters.curves * jnp.exp(moved / 2)[:, None])
    variances = state.curve_variances * jnp.exp(moved)
    return Moved(state._replace(parameters=parameters, curve_variances=variances), rates.mean())


def update_membership(
    key: Array, model: SubgroupModel, state: State, *, phase: Phase | None = None
) -> Moved:
    """Update the logit and all the regressions' parameters, by Hamiltonian Monte Carlo."""
    given = density.items(model), density.joined(model, state)
    logit, parameters, rate = membership.update(key, state.membership, *given, phase)
    return Moved(state._replace(membership=logit, parameters=parameters), rate)


def curve_posterior(curves: Array) -> tuple[Array, Array]:
    """Return the shape and the scale of each λ's inverse gamma full conditional."""
    scale = density.CURVE_SCALE + jnp.sum(curves**2, axis=1) / 2
    return jnp.full_like(scale, density.CURVE_SHAPE + curves.shape[1] / 2), scale


def update_hierarchy(key: Array, model: SubgroupModel, state: State) -> State:
    """Draw the prior that the clusters' regressions share, and the smooth terms' variances."""
    (shared_key, curve_key), parameters = jax.random.split(key), state.parameters
    clusters = parameters.own, density.variances(parameters), density.used(model)
    shared = hierarchy.update(shared_key, model.priors.hyperprior, state.hierarchy, *clusters)
    if parameters.log_sigma2 is None:
        shared = shared._replace(scale=state.hierarchy.scale)
    if not model.options.n_curves:
        return state._replace(hierarchy=shared)
    shape, scale = curve_posterior(parameters.curves)
    return state._replace(hierarchy=shared, curve_variances=scale / random.gamma(curve_key, shape))


def update_labels(key: Array, model: SubgroupModel, state: State) -> State:
    """Draw all items' clusters at once, and then their missing covariates."""
    keys, parameters, y = jax.random.split(key, 3), state.parameters, model.data.y
    mean, variance = density.means(model, parameters), density.variances(parameters)
    if state.offsets is None:
        return _draw_labels(key, model, state, density.log_densities_at(model, parameters, mean))

    priors, slopes = (
        present(model.data.incomplete).priors,
        density.missing_slopes(model, parameters),
    )
    latent = None if parameters.log_steps is None else Latent(y, parameters.log_steps, None)
    choice = missing.choose(keys[0], priors, state.offsets)
    response = ordinal.response_density(y, latent, mean, variance[:, None])
    table = missing.log_likelihoods(missing.alternatives(priors, choice), slopes, response)
    labels = (state := _draw_labels(keys[1], model, state, table)).labels
    own = slopes[labels], jnp.take_along_axis(mean, labels[None], axis=0)[0], variance[labels]
    offsets, _ = ordinal.draw_with_missing(keys[2], y, latent, priors, choice, *own)
    return state._replace(offsets=offsets)


def _draw_labels(key: Array, model: SubgroupModel, state: State, table: Array) -> State:
    items = density.items(model)
    labels = membership.draw_labels(key, state.membership, items, table)
    terms = membership.log_likelihood(state.membership.contrasts, items, table)
    return masking.with_labels(model, state, labels, terms)
