"""One sweep of the subgroup model.

`update_membership` sums the labels out and integrates out the shared mean. `update_hierarchy` then
draws that mean first, and `update_labels` the labels.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models import membership
from jaxclust.models.blocks import Moved, Phase, Sweep
from jaxclust.models.ppmx.regression.sampler import ordinal
from jaxclust.models.ppmx.regression.sampler.state import Latent
from jaxclust.models.ppmx.regression.subgroups import density
from jaxclust.models.ppmx.regression.subgroups.density import State, SubgroupModel
from jaxclust.models.ppmx.sampler import hierarchy, masking, missing
from jaxclust.models.protocol import present
from jaxclust.numerics import random

BLOCKS = ("membership", "hierarchy", "labels")


def sweep(run: Sweep) -> None:
    run("membership", update_membership, phase=run.phase)
    run("hierarchy", update_hierarchy)
    run("labels", update_labels)


def update_membership(
    key: Array, model: SubgroupModel, state: State, *, phase: Phase | None = None
) -> Moved:
    """The logit and all the regressions' parameters, by Hamiltonian Monte Carlo."""
    given = density.items(model), density.joined(model, state)
    gate, parameters, rate = membership.update(key, state.membership, *given, phase)
    return Moved(state._replace(membership=gate, parameters=parameters), rate)


def curve_posterior(curves: Array) -> tuple[Array, Array]:
    """The shape and the scale of each λ."""
    scale = density.CURVE_SCALE + jnp.sum(curves**2, axis=1) / 2
    return jnp.full_like(scale, density.CURVE_SHAPE + curves.shape[1] / 2), scale


def update_hierarchy(key: Array, model: SubgroupModel, state: State) -> State:
    """The prior that the clusters' regressions share, and the smooth terms' variances."""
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
    """All items' clusters at once, and then their missing covariates."""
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
    table = missing.log_likelihoods(priors, choice, slopes, response)
    labels = (state := _draw_labels(keys[1], model, state, table)).labels
    own = slopes[labels], jnp.take_along_axis(mean, labels[None], axis=0)[0], variance[labels]
    offsets, _ = ordinal.draw_with_missing(keys[2], y, latent, priors, choice, *own)
    return state._replace(offsets=offsets)


def _draw_labels(key: Array, model: SubgroupModel, state: State, table: Array) -> State:
    items = density.items(model)
    labels = membership.draw_labels(key, state.membership, items, table)
    terms = membership.log_likelihood(state.membership.contrasts, items, table)
    return masking.with_labels(model, state, labels, terms)
