"""RPC's conditional updates (Stephenson, Herring and Olshan, 2020).

Each maps `(key, model, state)` to a new state. `update_labels`, `walk_nu` and the joint moves of ν
and the profiles sum the indicators G and L out, so `update_indicators` must run after them and
before any update that conditions on G or L. Likewise `update_local` must follow `walk_beta`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxclust.models import membership
from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import occupied, present
from jaxclust.models.rpc.sampler import outcome
from jaxclust.models.rpc.sampler.state import Local, RPCModel, State
from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.lookup import draw_labels, take
from jaxclust.numerics.metropolis import walk_each
from jaxclust.numerics.segments import tally_levels
from jaxclust.numerics.sparse import masked_sum, tally_draws
from jaxclust.numerics.special import log_beta_function
from jaxclust.numerics.transforms import positive_log

_WALK_STEPS = 4


def log_probability(probability: Array) -> Array:
    """Return the logarithm, kept finite at 0."""
    return positive_log(jnp.maximum(probability, jnp.finfo(probability.dtype).tiny))


def by_cell(table: Array, missing: float) -> Array:
    """Reshape (subpopulations, items, levels, components) to the rows that `Data.cells` indexes."""
    padded = jnp.pad(table, ((0, 0), (0, 0), (0, 1), (0, 0)), constant_values=missing)
    return padded.reshape(-1, table.shape[-1])


def count_answers(model: RPCModel, slots: Array, n_slots: int) -> Array:
    """Count the answers by subpopulation, item, level and component.

    `slots` gives the component of each subject or answer. The value `n_slots` leaves it out.
    """
    n_items, n_levels = model.data.valid.shape
    shape = model.options.n_subpopulations, n_items, n_levels + 1, n_slots + 1
    places = model.data.cells() * (n_slots + 1) + slots
    return model.data.tally(places, math.prod(shape)).reshape(shape)[:, :, :-1, :-1]


def _count_by_label(
    model: RPCModel, labels: Array, answers: Array
) -> Int[Array, "subpopulations components levels items"]:
    """Count unweighted `answers` by their subjects' labels, faster than `count_answers` does."""
    data, n_components = model.data, model.options.n_components
    n_groups, n_levels = model.options.n_subpopulations * n_components, data.valid.shape[1]
    answers = answers if data.mask is None else jnp.where(data.mask, answers, n_levels)
    counts = tally_levels(answers, data.subpopulation * n_components + labels, n_levels, n_groups)
    return counts.reshape(-1, n_components, *counts.shape[1:])


def estimate_profiles(model: RPCModel, counts: Array) -> Array:
    """Return add-one estimates of answer probabilities from (..., items, levels, K) counts."""
    counts = model.data.valid[..., None] * (counts + 1.0)
    return counts / counts.sum(axis=-2, keepdims=True)


def local_sizes(model: RPCModel, local: Local, *, weighted: bool = True) -> Array:
    """Count each local cluster's answers, or its subjects if L belongs to the subject."""
    if local.labels is None:
        return local.counts.sum(axis=(1, 2))
    data, shape = model.data, local.log_weights.shape
    tally = data.tally if weighted else data.unweighted_tally
    return tally(data.subpopulation * shape[1] + local.labels, math.prod(shape)).reshape(shape)


def global_counts(model: RPCModel, state: State) -> Int[Array, "items levels components"]:
    """Count the answers that follow each global cluster."""
    data, n_components = model.data, model.options.n_components
    is_global = True if state.local is None else state.local.is_global
    if data.weights is None:
        answers = jnp.where(is_global, data.answers, data.valid.shape[1])
        return _count_by_label(model, state.labels, answers).sum(axis=0, dtype=jnp.int32).T
    labels = jnp.where(is_global, state.labels, n_components)
    return count_answers(model, labels, n_components).sum(axis=0)


def label_table(state: State) -> Float[Array, "cells components"]:
    """Return log(ν θ₀ + (1 − ν) φ) for each cell, and 0 for a missing answer."""
    return by_cell(log_probability(jnp.add(*state.parts())), 0.0)


def membership_items(model: RPCModel) -> membership.Items:
    design, active = present(model.data.membership), present(model.priors.active)
    weights = model.data.weighted(jnp.ones(len(design), design.dtype))
    return membership.Items(design, weights, jnp.sum(active > 0, dtype=jnp.int32))


def subject_scores(model: RPCModel, state: State) -> Float[Array, "components subjects"] | None:
    """Return the terms that the outcome and the membership logit add to the label's log odds."""
    scores = outcome.scores(model, state)
    if state.membership is None:
        return scores
    prior = membership.log_probabilities(state.membership.contrasts, membership_items(model))
    return prior if scores is None else prior + scores


def summed_over_items(cells: Array, table: Array) -> Float[Array, "components subjects"]:
    """Sum, for each subject, the rows of a table that their answers point to."""
    return table.at[cells].get(mode="promise_in_bounds").sum(axis=0).T


@fused
def update_labels(key: Array, model: RPCModel, state: State) -> State:
    """Draw every subject's global cluster at once, with G and L summed out."""
    uniforms = random.uniform(key, state.labels.shape)
    labels, fit = draw_labels(
        model.data.cells(),
        label_table(state),
        state.log_weights,
        uniforms,
        subject_scores(model, state),
    )
    return state._replace(labels=labels, log_likelihood=fit)


def log_nu_prior(position: Array, beta: Array) -> Array:
    """Return the log prior density of log(−log(1 − ν)), up to a term that depends on β alone."""
    return position - beta[:, None] * jnp.exp(position)


def to_walk_scale(logit_nu: Array) -> Array:
    """Map logit ν to log(−log(1 − ν)).

    A small β piles the prior up at ν = 1. On this scale, that spike is one step away from the
    values below it.
    """
    return log_probability(jax.nn.softplus(logit_nu))


def from_walk_scale(position: Array) -> Array:
    """Invert `to_walk_scale`."""
    rate = jnp.exp(position)
    return rate + log_probability(-jnp.expm1(-rate))


@fused
def walk_nu(key: Array, model: RPCModel, state: State) -> Moved:
    """Take random walk Metropolis steps on each ν with G summed out.

    They move ν much further than its conjugate draw given G does.
    """
    assert state.local is not None
    # Components go first, to skip the empty ones, and items last, to vectorise over them.
    if model.data.weights is None:
        counts = _count_by_label(model, state.labels, model.data.answers).transpose(1, 2, 0, 3)
    else:
        counts = count_answers(model, state.labels, model.options.n_components).transpose(
            3, 2, 0, 1
        )
    theta = state.theta.T[:, :, None]
    profiles, used = jnp.moveaxis(state.local.profiles(), 2, 0), occupied(model, state.labels)

    def log_likelihood(log_rest: Array) -> Array:
        local, nu = jnp.exp(log_rest) * profiles, -jnp.expm1(log_rest)

        def term(counts: Array, theta: Array) -> Array:
            return counts * log_probability(local + nu * theta)

        return masked_sum(term, used, counts, theta).sum(axis=0)

    return walk_nu_given(key, model, state, log_likelihood)


def walk_nu_given(
    key: Array, model: RPCModel, state: State, log_likelihood: Callable[[Array], Array]
) -> Moved:
    """Take the steps of `walk_nu`, for a log likelihood that is a function of log(1 − ν)."""
    assert state.local is not None
    local, (step_key, accept_key) = state.local, jax.random.split(key)

    def log_density(position: Array) -> Array:
        return log_likelihood(-jnp.exp(position)) + log_nu_prior(position, local.beta)

    # The posterior is sharp in the middle and loose near 0 and 1, so steps come in many sizes.
    noise = random.normal(step_key, (2, _WALK_STEPS, *local.logit_nu.shape))
    steps = (
        noise[0] * jnp.exp(noise[1]) * 30 * lax.rsqrt(model.data.answered.astype(noise.dtype) + 16)
    )
    position, rates = walk_each(accept_key, to_walk_scale(local.logit_nu), steps, log_density)
    local = local._replace(logit_nu=from_walk_scale(position))
    return Moved(state._replace(local=local), rates.mean())


@fused
def update_indicators(key: Array, model: RPCModel, state: State) -> State:
    """Draw whether each answer is global (G), and the counts of the others' local clusters (L)."""
    assert state.local is not None
    cells, n_local = model.data.cells(), model.options.n_local_components
    uniforms = random.uniform(key, (2, *cells.shape))
    own, local = state.parts()
    p_global = by_cell(own / jnp.maximum(own + local, jnp.finfo(own.dtype).tiny), 1.0)
    places = cells * model.options.n_components + state.labels
    is_global = uniforms[0] < take(p_global, places)
    data, shares = model.data, state.local.shares()
    counted = ~is_global if data.mask is None else ~is_global & data.mask
    weights = None if data.weights is None else jnp.broadcast_to(data.weights, cells.shape).ravel()
    counts = tally_draws(
        uniforms[1].ravel(), by_cell(shares, 1.0), cells.ravel(), counted.ravel(), weights
    )
    counts = counts.reshape(*shares.shape[:2], -1, n_local)[:, :, :-1]
    return state._replace(local=state.local._replace(is_global=is_global, counts=counts))


def _draw_profiles(key: Array, model: RPCModel, prior: Array, counts: Array) -> Array:
    """Draw Dirichlet answer probabilities, given (..., items, levels, components) counts."""
    by_component = jnp.swapaxes(counts, -1, -3)
    rows = by_component.reshape(-1, *by_component.shape[-2:])
    drawn = random.dirichlet_rows(key, prior, rows, model.data.valid.T)
    return jnp.swapaxes(drawn.reshape(by_component.shape), -1, -3)


@fused
def update_global(key: Array, model: RPCModel, state: State) -> State:
    """Draw the global weights π and profiles θ₀ from their Dirichlet conditionals."""
    return draw_global(key, model, state, global_counts(model, state))


@fused
def draw_global(key: Array, model: RPCModel, state: State, counts: Array) -> State:
    """Draw π and θ₀, given the counts of the answers that follow each global cluster."""
    priors, (weight_key, theta_key) = model.priors, jax.random.split(key)
    theta = _draw_profiles(theta_key, model, priors.theta_concentration, counts)
    if state.membership is not None:
        return state._replace(theta=theta)
    shapes = priors.weight_shapes() + model.data.tally(state.labels, model.options.n_components)
    log_weights = random.log_dirichlet(weight_key, shapes, shapes > 0)
    return state._replace(log_weights=log_weights, theta=theta)


def log_beta_marginal(model: RPCModel, n_local: Array, log_beta: Array) -> Array:
    """Return the log density of log β given the counts of local answers, with ν integrated out."""
    priors, beta = model.priors, jnp.exp(log_beta)
    ends = log_beta_function(
        beta[:, None], jnp.stack([1 + model.data.answered, jnp.where(n_local > 0, n_local, 1)])
    )
    prior = (priors.beta_shape + n_local.shape[1]) * log_beta - priors.beta_rate * beta
    return prior + jnp.sum(ends[0] - (n_local > 0) * ends[1], axis=1)


@fused
def walk_beta(key: Array, model: RPCModel, state: State) -> Moved:
    """Take random walk Metropolis steps on each log β with ν integrated out.

    Conditioning on values of ν near 1 makes β mix slowly.
    """
    assert state.local is not None
    local, (step_key, accept_key) = state.local, jax.random.split(key)
    n_local = local.counts.sum(axis=(2, 3))
    informed = jnp.sum(n_local > 0, axis=1) + model.priors.beta_shape
    steps = 2.4 * lax.rsqrt(informed) * random.normal(step_key, (_WALK_STEPS, len(informed)))
    density = functools.partial(log_beta_marginal, model, n_local)
    log_beta, rates = walk_each(accept_key, jnp.log(local.beta), steps, density)
    return Moved(state._replace(local=local._replace(beta=jnp.exp(log_beta))), rates.mean())


@fused
def update_local(key: Array, model: RPCModel, state: State) -> State:
    """Draw the local weights λ, the profiles θ₁ and ν from their conjugate conditionals."""
    assert state.local is not None
    priors, local, (gamma_key, theta_key) = model.priors, state.local, jax.random.split(key)
    n_local = local.counts.sum(axis=(2, 3))
    shapes = [
        1.0 + jnp.maximum(model.data.answered - n_local, 0),
        local.beta[:, None] + n_local,
        priors.local_weight_shapes() + local_sizes(model, local),
    ]
    # The three share one call, because each call is slow to compile.
    gammas = random.log_gamma(gamma_key, jnp.concatenate(shapes, axis=1))
    nu, rest, weights = jnp.split(gammas, [n_local.shape[1], 2 * n_local.shape[1]], axis=1)
    theta = _draw_profiles(theta_key, model, priors.local_theta_concentration, local.counts)
    local = local._replace(log_weights=jax.nn.log_softmax(weights), theta=theta, logit_nu=nu - rest)
    return state._replace(local=local)


@fused
def update_beta(key: Array, model: RPCModel, state: State) -> State:
    """Draw each subpopulation's β in ν ~ Beta(1, β) from its gamma conditional."""
    assert state.local is not None
    priors, local = model.priors, state.local
    shape = jnp.full_like(local.beta, priors.beta_shape + local.logit_nu.shape[1])
    rate = priors.beta_rate + jax.nn.softplus(local.logit_nu).sum(axis=1)
    return state._replace(local=local._replace(beta=random.gamma(key, shape) / rate))
