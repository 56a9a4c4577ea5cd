"""Multistart EM, which chooses a chain's start when there are few components.

With few components all are occupied, so no split or merge can leave a poor mode. Several EM runs
advance together. After each round the worse half is replaced by copies of the better half, in which
one cluster is removed and another is split, much as in split-and-merge EM (Ueda, Nakano,
Ghahramani and Hinton, 2000).
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxclust.models.rpc.sampler.conditionals import estimate_profiles, log_probability
from jaxclust.models.rpc.sampler.state import RPCModel, State
from jaxclust.numerics import random
from jaxclust.numerics.segments import segment_sum

_RUNS, _ROUNDS, _STEPS, _INNER_STEPS = 8, 20, 12, 3
_MOST_SUBJECTS = 5000


class Estimates(NamedTuple):
    """Point estimates, with one local profile for each subpopulation. Without any, `nu` is 1."""

    log_weights: Float[Array, " components"]
    theta: Float[Array, "items levels components"]
    nu: Float[Array, "subpopulations items 1 1"]
    local: Float[Array, "subpopulations items levels 1"]

    @classmethod
    def from_state(cls, state: State) -> Estimates:
        if state.local is None:
            local = state.theta[None, ..., :1]
            return cls(state.log_weights, state.theta, jnp.ones_like(local[:, :, :1]), local)
        nu = jax.nn.sigmoid(state.local.logit_nu)[..., None, None]
        return cls(state.log_weights, state.theta, nu, state.local.theta)

    def to_state(self, state: State) -> State:
        """Return `state` with these parameters."""
        logit_nu = jax.scipy.special.logit(self.nu[..., 0, 0])
        local = state.local and state.local._replace(logit_nu=logit_nu, theta=self.local)
        return state._replace(log_weights=self.log_weights, theta=self.theta, local=local)

    def probabilities(self) -> Float[Array, "subpopulations items levels components"]:
        return self.nu * self.theta + (1 - self.nu) * self.local

    def expected_counts(self, counts: Array) -> tuple[Array, Array, Array]:
        """Divide answers into expected global and local counts, and estimate ν from those."""
        shared = counts * self.nu * self.theta / jnp.maximum(self.probabilities(), 1e-30)
        local = jnp.maximum(counts - shared, 0).sum(axis=-1, keepdims=True)
        total, n_global = (part.sum(axis=(2, 3), keepdims=True) for part in (counts, shared))
        return shared.sum(axis=0), local, (n_global + 1) / (total + 2)


def _maximise(model: RPCModel, run: Estimates, counts: Array) -> Estimates:
    """Take the M step, given the expected answers by subpopulation, item, level and component."""
    if not model.options.n_local_components:
        return run._replace(theta=estimate_profiles(model, counts[0]))

    def step(_: Array, run: Estimates) -> Estimates:
        *parts, nu = run.expected_counts(counts)
        theta, local = (estimate_profiles(model, part) for part in parts)
        return run._replace(theta=theta, nu=nu, local=local)

    return lax.fori_loop(0, _INNER_STEPS, step, run)


def _remove_and_split(key: Array, run: Estimates) -> Estimates:
    """Replace one random cluster by half of another, and push the halves apart."""
    pair_key, noise_key = jax.random.split(key)
    active, components = run.log_weights > -jnp.inf, jnp.arange(len(run.log_weights))
    uniforms = random.uniform(pair_key, (2, len(active)))
    removed = components == jnp.argmax(active * uniforms[0])
    split = jnp.argmax(active * ~removed * uniforms[1])
    sign = removed.astype(run.theta.dtype) - (components == split)
    source = jnp.where(removed, split, components)
    noise = random.normal(noise_key, (*run.theta.shape[:2], 1))
    theta = run.theta[..., source] * jnp.exp(0.3 * sign * noise)
    log_weights = jax.nn.log_softmax(run.log_weights[source] - jnp.abs(sign) * jnp.log(2))
    return run._replace(log_weights=log_weights, theta=theta / theta.sum(axis=1, keepdims=True))


def _first_runs(key: Array, start: State, active: Array) -> Estimates:
    runs = jax.tree.map(lambda one: jnp.repeat(one[None], _RUNS, 0), Estimates.from_state(start))
    if start.local is not None:
        # Half of the runs begin with most answers global.
        runs = runs._replace(nu=runs.nu.at[1::2].set(0.95))
    theta = runs.theta * jnp.exp(0.3 * random.normal(key, runs.theta.shape))
    log_weights = jax.nn.log_softmax(jnp.where(active, jnp.zeros_like(runs.log_weights), -jnp.inf))
    return runs._replace(log_weights=log_weights, theta=theta / theta.sum(axis=2, keepdims=True))


def best_mode(key: Array, model: RPCModel, start: State) -> State:
    """Return `start`, which has at most one local cluster, at the best mode that the runs find."""
    data, n_components = model.data, model.options.n_components
    (n_items, n_levels), subjects = data.valid.shape, data.shuffle[:_MOST_SUBJECTS]
    rows = (data.subpopulation * (n_levels + 1) + data.answers)[:, subjects]
    weights = data.weighted(jnp.ones_like(start.log_likelihood))[subjects]
    active = jnp.broadcast_to(model.priors.weight_shapes(), n_components) > 0

    def iterate(runs: Estimates, _: None) -> tuple[Estimates, Array]:
        # All runs' components lie side by side, so that each answer is looked up once.
        tables = log_probability(jax.vmap(Estimates.probabilities)(runs)).transpose(2, 1, 3, 0, 4)
        tables = jnp.pad(tables, [(0, 0), (0, 0), (0, 1), (0, 0), (0, 0)])
        tables = tables.reshape(n_items, -1, _RUNS * n_components)
        scores = jnp.broadcast_to(runs.log_weights.ravel(), (len(subjects), _RUNS * n_components))
        scores = lax.scan(lambda total, at: (total + at[0][at[1]], None), scores, (tables, rows))[0]
        scores = scores.reshape(-1, _RUNS, n_components)
        top = scores.max(axis=2, keepdims=True)
        responsibilities = jnp.exp(scores - top)
        total = responsibilities.sum(axis=2, keepdims=True)
        responsibilities *= weights[:, None, None] / total
        flat = responsibilities.reshape(len(subjects), -1)
        counts = lax.map(lambda own: segment_sum(flat, own, tables.shape[1]), rows)
        counts = counts.reshape(n_items, -1, n_levels + 1, _RUNS, n_components)[:, :, :-1]
        runs = jax.vmap(partial(_maximise, model))(runs, counts.transpose(3, 1, 0, 2, 4))
        log_sizes = jnp.where(active, jnp.log(responsibilities.sum(axis=0) + 1), -jnp.inf)
        fits = jnp.sum(weights[:, None] * (top + log_probability(total))[..., 0], axis=0)
        return runs._replace(log_weights=jax.nn.log_softmax(log_sizes)), fits

    def one_round(runs: Estimates, key: Array) -> tuple[Estimates, None]:
        runs, fits = lax.scan(iterate, runs, length=_STEPS)
        # The best run stays. Others may still be climbing, so their likelihood is extrapolated.
        promise = fits[-1] + _STEPS * (fits[-1] - fits[-2])
        promise = jnp.where(jnp.arange(_RUNS) == fits[-1].argmax(), jnp.inf, promise)
        order = jnp.argsort(-promise)[: _RUNS // 2]
        better = jax.tree.map(lambda values: values[order], runs)
        varied = jax.vmap(_remove_and_split)(jax.random.split(key, len(order)), better)
        return jax.tree.map(lambda *halves: jnp.concatenate(halves), better, varied), None

    noise_key, round_key = jax.random.split(key)
    runs = _first_runs(noise_key, start, active)
    runs = lax.scan(one_round, runs, jax.random.split(round_key, _ROUNDS))[0]
    return jax.tree.map(lambda values: values[0], runs).to_state(start)
