"""`local_clusters="subject"`: all of a subject's deviating answers follow one local cluster."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import occupied, present
from jaxclust.models.rpc.sampler import conditionals, hmc
from jaxclust.models.rpc.sampler.conditionals import by_cell, count_answers, log_probability
from jaxclust.models.rpc.sampler.state import Local, RPCModel, State
from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.lookup import draw_labels
from jaxclust.numerics.segments import segment_sum

# `update_jointly` does nothing if offsets global or local components than these are occupied.
_MOST_MOVED = 8, 4


def start(key: Array, model: RPCModel, local: Local) -> Local:
    """Assign subjects to local clusters at random, and estimate the profiles from them."""
    groups, n_components = model.data.subpopulation, model.options.n_local_components
    weights = jnp.broadcast_to(model.priors.local_weight_shapes(), (len(local.theta), n_components))
    weights /= weights.sum(axis=1, keepdims=True)
    labels = random.choose_in_rows(random.uniform(key, groups.shape), weights, groups)
    theta = conditionals.estimate_profiles(model, count_answers(model, labels, n_components))
    return local._replace(log_weights=jnp.log(weights), theta=theta, labels=labels)


def _table(state: State, profile: Array) -> Float[Array, "cells components"]:
    """Return log(ν θ₀ + (1 − ν) θ₁) for one local `profile` of each subpopulation."""
    rest = jax.nn.sigmoid(-present(state.local).logit_nu)[:, :, None, None]
    return by_cell(log_probability(state.parts()[0] + rest * profile[..., None]), 0.0)


def log_densities(model: RPCModel, state: State) -> Array:
    local, cells = present(state.local), model.data.cells()
    fits = lax.map(
        lambda profile: conditionals.summed_over_items(cells, _table(state, profile)),
        jnp.moveaxis(local.theta, -1, 0),
    )
    return jax.nn.logsumexp(fits + local.log_weights[model.data.subpopulation].T[:, None], axis=0)


@fused
def update_labels(key: Array, model: RPCModel, state: State) -> State:
    """Draw every subject's global and local cluster together, with G summed out."""
    assert state.local is not None
    local, cells = state.local, model.data.cells()
    uniforms = random.uniform(key, (2, len(state.labels)))
    offsets = conditionals.subject_scores(model, state)

    def given(profile: Array) -> tuple[Array, ...]:
        return draw_labels(cells, _table(state, profile), state.log_weights, uniforms[0], offsets)

    labels, fits = lax.map(given, jnp.moveaxis(local.theta, -1, 0))
    fits += local.log_weights[model.data.subpopulation].T
    top = fits.max(axis=0)
    chosen, total = random.choose_in_columns(uniforms[1], jnp.exp(fits - top))
    return state._replace(
        labels=jnp.take_along_axis(labels, chosen[None], axis=0)[0],
        local=local._replace(labels=chosen),
        log_likelihood=top + log_probability(total),
    )


def _answer_probabilities(
    model: RPCModel, state: State
) -> tuple[Float[Array, "items subjects"], ...]:
    """Return each answer's probability in its global and its local cluster; 1 if missing."""
    assert state.local is not None
    cells, local = model.data.cells(), state.local
    shared = jnp.broadcast_to(state.theta, (len(local.theta), *state.theta.shape))
    pairs = (shared, state.labels), (local.theta, present(local.labels))
    return tuple(
        by_cell(table, 1.0)
        .ravel()
        .at[cells * table.shape[-1] + labels]
        .get(mode="promise_in_bounds")
        for table, labels in pairs
    )


@fused
def walk_nu(key: Array, model: RPCModel, state: State) -> Moved:
    """Take random walk Metropolis steps on each ν, with G summed out."""
    (own, local), groups = (
        (part.T for part in _answer_probabilities(model, state)),
        model.data.subpopulation,
    )

    def log_likelihood(log_rest: Array) -> Array:
        terms = log_probability(own + jnp.exp(log_rest)[groups] * (local - own))
        return segment_sum(model.data.weighted(terms.T).T, groups, len(log_rest))

    return conditionals.walk_nu_given(key, model, state, log_likelihood)


@fused
def update_indicators(key: Array, model: RPCModel, state: State) -> State:
    """Draw whether each answer is global (G), and count those that are not."""
    assert state.local is not None and state.local.labels is not None
    local, n_local = state.local, model.options.n_local_components
    own, other = _answer_probabilities(model, state)
    nu, rest = (
        jax.nn.sigmoid(sign * local.logit_nu).T[:, model.data.subpopulation] for sign in (1, -1)
    )
    is_global = random.uniform(key, own.shape) * (nu * own + rest * other) < nu * own
    is_global |= model.data.answers == model.data.valid.shape[1]
    counts = count_answers(model, jnp.where(is_global, n_local, state.local.labels), n_local)
    return state._replace(local=local._replace(is_global=is_global, counts=counts))


def update_jointly(key: Array, model: RPCModel, state: State) -> Moved:
    """Move ν and the profiles of the occupied components by HMC."""
    assert state.local is not None and state.local.labels is not None
    local, groups, options = state.local, model.data.subpopulation, model.options
    sizes = (
        min(_MOST_MOVED[0], options.n_components),
        min(_MOST_MOVED[1], options.n_local_components),
    )
    used = occupied(model, state.labels), conditionals.local_sizes(model, local, weighted=False) > 0
    fits = (used[0].sum() <= sizes[0]) & (used[1].sum(axis=1).max() <= sizes[1])
    # Occupied components come first.
    order, local_order = (jnp.argsort(~mask, stable=True) for mask in used)
    place, local_place = jnp.argsort(order), jnp.argsort(local_order)
    pairs = place[state.labels] * sizes[1] + local_place[groups, local.labels]
    counts = count_answers(model, jnp.where(fits, pairs, sizes[0] * sizes[1]), sizes[0] * sizes[1])
    theta = state.theta[..., order]
    profiles = jnp.take_along_axis(local.theta, local_order[:, None, None], axis=-1)
    start = hmc.Profiles(theta[..., : sizes[0]], profiles[..., : sizes[1]], local.logit_nu, None)

    def move() -> tuple[hmc.Profiles, Array]:
        return hmc.update(key, model, start, local.beta, counts.reshape(*counts.shape[:3], *sizes))

    end, rate = lax.cond(fits, move, lambda: (start, jnp.full((), jnp.nan, theta.dtype)))
    profiles = profiles.at[..., : sizes[1]].set(end.local)
    profiles = jnp.take_along_axis(profiles, local_place[:, None, None], axis=-1)
    theta = theta.at[..., : sizes[0]].set(end.theta)[..., place]
    local = local._replace(theta=profiles, logit_nu=end.logit_nu)
    return Moved(state._replace(theta=theta, local=local), rate)


def log_likelihood(model: RPCModel, state: State) -> Array:
    assert state.local is not None
    (own, other), groups = _answer_probabilities(model, state), model.data.subpopulation
    nu = jax.nn.sigmoid(state.local.logit_nu).T[:, groups]
    terms = jnp.log(nu * own + (1 - nu) * other).sum(axis=0)
    return model.data.weighted(terms + state.local.log_weights[groups, state.local.labels]).sum()
