"""RPC's updates. Each maps `(key, model, state)` to a new state.

`update_labels`, `walk_nu` and the ridge move sum the indicators G and L out, so `update_indicators`
must run after them and before anything that conditions on those. Likewise `update_local` must
follow `walk_beta`.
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
from jaxclust.numerics.sparse import masked_sum, tally_draws
from jaxclust.numerics.special import log_beta_function
from jaxclust.numerics.transforms import positive_log

_WALK_STEPS = 4


def log_probability(probability: Array) -> Array:
    """The logarithm, kept finite at 0."""
    return positive_log(jnp.maximum(probability, jnp.finfo(probability.dtype).tiny))


def by_cell(table: Array, missing: float) -> Array:
    """A table over (subpopulations, items, levels, slots) as the rows that `Data.cells` indexes."""
    padded = jnp.pad(table, ((0, 0), (0, 0), (0, 1), (0, 0)), constant_values=missing)
    return padded.reshape(-1, table.shape[-1])


def count_answers(model: RPCModel, slots: Array, n_slots: int) -> Array:
    """The answers given, by (subpopulation, item, level, slot). A slot of `n_slots` is left out."""
    n_items, n_levels = model.data.valid.shape
    shape = model.options.n_subpopulations, n_items, n_levels + 1, n_slots + 1
    places = model.data.cells() * (n_slots + 1) + slots
    return model.data.tally(places, math.prod(shape)).reshape(shape)[:, :, :-1, :-1]


def smoothed(model: RPCModel, counts: Array) -> Array:
    """Answer probabilities, from counts shaped (..., items, levels, slots)."""
    counts = model.data.valid[..., None] * (counts + 1.0)
    return counts / counts.sum(axis=-2, keepdims=True)


def local_sizes(model: RPCModel, local: Local, *, weighted: bool = True) -> Array:
    """What each local cluster holds, by subpopulation: answers, or subjects if they own L."""
    if local.labels is None:
        return local.counts.sum(axis=(1, 2))
    data, shape = model.data, local.log_weights.shape
    tally = data.tally if weighted else data.head_count
    return tally(data.subpopulation * shape[1] + local.labels, math.prod(shape)).reshape(shape)


def global_counts(model: RPCModel, state: State) -> Int[Array, "items levels components"]:
    """The answers that follow each global cluster."""
    n_slots, n_components = model.options.n_components, state.labels
    if state.local is not None:
        n_components = jnp.where(state.local.is_global, n_components, n_slots)
    return count_answers(model, n_components, n_slots).sum(axis=0)


def label_table(state: State) -> Float[Array, "cells components"]:
    """log(ν θ + (1 − ν) φ), and 0 for a missing answer."""
    return by_cell(log_probability(jnp.add(*state.parts())), 0.0)


def membership_items(model: RPCModel) -> membership.Items:
    design, active = present(model.data.membership), present(model.priors.active)
    weights = model.data.weighted(jnp.ones(len(design), design.dtype))
    return membership.Items(design, weights, jnp.sum(active > 0, dtype=jnp.int32))


def subject_scores(model: RPCModel, state: State) -> Float[Array, "components subjects"] | None:
    """What a subject's outcome and membership covariates add to each cluster's log probability."""
    scores = outcome.scores(model, state)
    if state.membership is None:
        return scores
    prior = membership.log_probabilities(state.membership.contrasts, membership_items(model))
    return prior if scores is None else prior + scores


def summed_over_items(cells: Array, table: Array) -> Float[Array, "components subjects"]:
    """Each subject's total of the rows of a table that their answers point to."""
    return table.at[cells].get(mode="promise_in_bounds").sum(axis=0).T


@fused
def update_labels(key: Array, model: RPCModel, state: State) -> State:
    """Every subject's global cluster at once, with G and L summed out."""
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
    """Of log(−log(1 − ν)), so with its Jacobian; up to a factor that depends on β."""
    return position - beta[:, None] * jnp.exp(position)


def to_walk_scale(logit_nu: Array) -> Array:
    """log(−log(1 − ν)).

    A small β piles the prior up at ν = 1. On this scale, that spike is one step away from the
    values below it.
    """
    return log_probability(jax.nn.softplus(logit_nu))


def from_walk_scale(position: Array) -> Array:
    depth = jnp.exp(position)
    return depth + log_probability(-jnp.expm1(-depth))


@fused
def walk_nu(key: Array, model: RPCModel, state: State) -> Moved:
    """Random walks on each ν with G summed out, which move much further than its conjugate draw."""
    assert state.local is not None
    counts = count_answers(model, state.labels, model.options.n_components)
    # Components go first, to skip the empty ones, and items last, to vectorise over them.
    counts, theta = counts.transpose(3, 2, 0, 1), state.theta.T[:, :, None]
    profiles, used = jnp.moveaxis(state.local.profiles(), 2, 0), occupied(model, state.labels)

    def log_likelihood(log_rest: Array) -> Array:
        local, nu = jnp.exp(log_rest) * profiles, -jnp.expm1(log_rest)

        def term(counts: Array, theta: Array) -> Array:
            return counts * log_probability(local + nu * theta)

        return masked_sum(term, used, counts, theta).sum(axis=0)

    return walk_nu_under(key, model, state, log_likelihood)


def walk_nu_under(
    key: Array, model: RPCModel, state: State, log_likelihood: Callable[[Array], Array]
) -> Moved:
    """For a likelihood of each log(1 − ν)."""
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
    """Whether each answer is global (G), and if not, its local cluster (L), kept as counts."""
    assert state.local is not None
    cells, n_local = model.data.cells(), model.options.n_local_components
    uniforms = random.uniform(key, (2, *cells.shape))
    own, local = state.parts()
    chance = by_cell(own / jnp.maximum(own + local, jnp.finfo(own.dtype).tiny), 1.0)
    places = cells * model.options.n_components + state.labels
    is_global = uniforms[0] < take(chance, places)
    data, shares = model.data, state.local.shares()
    counted = ~is_global if data.mask is None else ~is_global & data.mask
    weights = None if data.weights is None else jnp.broadcast_to(data.weights, cells.shape).ravel()
    counts = tally_draws(
        uniforms[1].ravel(), by_cell(shares, 1.0), cells.ravel(), counted.ravel(), weights
    )
    counts = counts.reshape(*shares.shape[:2], -1, n_local)[:, :, :-1]
    return state._replace(local=state.local._replace(is_global=is_global, counts=counts))


def _draw_profiles(key: Array, model: RPCModel, prior: Array, counts: Array) -> Array:
    """Dirichlet draws for counts shaped (..., items, levels, slots)."""
    by_component = jnp.swapaxes(counts, -1, -3)
    rows = by_component.reshape(-1, *by_component.shape[-2:])
    drawn = random.dirichlet_rows(key, prior, rows, model.data.valid.T)
    return jnp.swapaxes(drawn.reshape(by_component.shape), -1, -3)


@fused
def update_global(key: Array, model: RPCModel, state: State) -> State:
    """The global weights π and profiles θ₀, from their Dirichlet conditionals."""
    return draw_global(key, model, state, global_counts(model, state))


@fused
def draw_global(key: Array, model: RPCModel, state: State, counts: Array) -> State:
    """π and θ₀, given the answers that follow each global cluster."""
    priors, (weight_key, theta_key) = model.priors, jax.random.split(key)
    theta = _draw_profiles(theta_key, model, priors.theta_concentration, counts)
    if state.membership is not None:
        return state._replace(theta=theta)
    shapes = priors.of_components() + model.data.tally(state.labels, model.options.n_components)
    log_weights = random.log_dirichlet(weight_key, shapes, shapes > 0)
    return state._replace(log_weights=log_weights, theta=theta)


def log_beta_marginal(model: RPCModel, n_local: Array, log_beta: Array) -> Array:
    """Of log β given how many answers are local, with ν integrated out."""
    priors, beta = model.priors, jnp.exp(log_beta)
    ends = log_beta_function(
        beta[:, None], jnp.stack([1 + model.data.answered, jnp.where(n_local > 0, n_local, 1)])
    )
    prior = (priors.beta_shape + n_local.shape[1]) * log_beta - priors.beta_rate * beta
    return prior + jnp.sum(ends[0] - (n_local > 0) * ends[1], axis=1)


@fused
def walk_beta(key: Array, model: RPCModel, state: State) -> Moved:
    """Random walks on each log β with ν integrated out: values of ν near 1 would hold it fast."""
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
    """The local weights λ and profiles θ₁, and ν, from their Dirichlet and beta conditionals."""
    assert state.local is not None
    priors, local, (gamma_key, theta_key) = model.priors, state.local, jax.random.split(key)
    n_local = local.counts.sum(axis=(2, 3))
    shapes = [
        1.0 + jnp.maximum(model.data.answered - n_local, 0),
        local.beta[:, None] + n_local,
        priors.of_local_components() + local_sizes(model, local),
    ]
    # One call, as each is long to compile.
    gammas = random.log_gamma(gamma_key, jnp.concatenate(shapes, axis=1))
    nu, rest, weights = jnp.split(gammas, [n_local.shape[1], 2 * n_local.shape[1]], axis=1)
    theta = _draw_profiles(theta_key, model, priors.local_theta_concentration, local.counts)
    local = local._replace(log_weights=jax.nn.log_softmax(weights), theta=theta, logit_nu=nu - rest)
    return state._replace(local=local)


@fused
def update_beta(key: Array, model: RPCModel, state: State) -> State:
    """Each subpopulation's β in ν ~ Beta(1, β), from its gamma conditional."""
    assert state.local is not None
    priors, local = model.priors, state.local
    shape = jnp.full_like(local.beta, priors.beta_shape + local.logit_nu.shape[1])
    rate = priors.beta_rate + jax.nn.softplus(local.logit_nu).sum(axis=1)
    return state._replace(local=local._replace(beta=random.gamma(key, shape) / rate))
