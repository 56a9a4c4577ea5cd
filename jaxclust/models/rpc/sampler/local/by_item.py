"""The paper's local model: each answer has a local cluster of its own."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxclust.models.blocks import Moved
from jaxclust.models.rpc.sampler import hmc, invariant_move
from jaxclust.models.rpc.sampler.conditionals import (
    count_answers,
    label_table,
    summed_over_items,
    update_indicators,
    update_labels,
    walk_nu,
)
from jaxclust.models.rpc.sampler.state import FEW_COMPONENTS, Local, RPCModel, State
from jaxclust.numerics import random

__all__ = [
    "log_densities",
    "log_likelihood",
    "update_jointly",
    "start",
    "update_indicators",
    "update_labels",
    "walk_nu",
]


def update_jointly(key: Array, model: RPCModel, state: State) -> Moved:
    """Use HMC with few components. With many it is too costly, so use the invariant move."""
    if max(model.options.n_components, model.options.n_local_components) > FEW_COMPONENTS:
        return invariant_move.update(key, model, state)
    assert state.local is not None
    local, counts = state.local, count_answers(model, state.labels, model.options.n_components)
    start = hmc.Profiles(state.theta, local.theta, local.logit_nu, local.log_weights)
    end, rate = hmc.update(key, model, start, local.beta, counts[..., None])
    assert end.log_weights is not None
    local = local._replace(theta=end.local, logit_nu=end.logit_nu, log_weights=end.log_weights)
    return Moved(state._replace(theta=end.theta, local=local), rate)


def start(key: Array, model: RPCModel, local: Local) -> Local:
    n_components = model.options.n_local_components
    concentration = jnp.broadcast_to(
        model.priors.local_weight_shapes(), (len(local.theta), n_components)
    )
    return local._replace(
        log_weights=random.log_dirichlet(key, concentration, concentration > 0),
        theta=jnp.repeat(local.theta, n_components, axis=-1),
    )


def log_densities(model: RPCModel, state: State) -> Array:
    return summed_over_items(model.data.cells(), label_table(state))


def log_likelihood(model: RPCModel, state: State) -> Array:
    counts = count_answers(model, state.labels, model.options.n_components)
    return jnp.sum(counts * jnp.log(jnp.where(counts > 0, jnp.add(*state.parts()), 1)))
