"""The start of a chain with few clusters: the best mode that a population of EM runs finds.

With few clusters every slot is in use, so no split or merge can leave a poor mode. Here the runs
advance together. After each round the worse half is replaced by copies of the better, in which one
cluster is dissolved and another is split. It steers only the start.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxclust.models.rpc.sampler.conditionals import log_probability, smoothed
from jaxclust.models.rpc.sampler.state import RPCModel, State
from jaxclust.numerics import random
from jaxclust.numerics.segments import segment_sum

_RUNS, _ROUNDS, _STEPS, _INNER_STEPS = 8, 20, 12, 3
_MOST_SUBJECTS = 5000


class _Run(NamedTuple):
    """Without local clusters, `nu` stays 1."""

    log_weights: Float[Array, " components"]
    theta: Float[Array, "items levels components"]
    nu: Float[Array, "subpopulations items 1 1"]
    local: Float[Array, "subpopulations items levels 1"]

    def chances(self) -> Array:
        return self.nu * self.theta + (1 - self.nu) * self.local


def _maximise(model: RPCModel, run: _Run, counts: Array) -> _Run:
    """Given the expected answers of each cluster: (subpopulations, items, levels, slots)."""

    def step(_: Array, run: _Run) -> _Run:
        shared = counts * run.nu * run.theta / jnp.maximum(run.chances(), 1e-30)
        run = run._replace(theta=smoothed(model, shared.sum(axis=0)))
        if not model.options.n_local_components:
            return run
        total, own = (part.sum(axis=(2, 3), keepdims=True) for part in (counts, shared))
        local = smoothed(model, jnp.maximum(counts - shared, 0).sum(axis=-1, keepdims=True))
        return run._replace(nu=(own + 1) / (total + 2), local=local)

    return lax.fori_loop(0, _INNER_STEPS if model.options.n_local_components else 1, step, run)


def _varied(key: Array, model: RPCModel, run: _Run) -> _Run:
    """One cluster gives up its slot to half of another."""
    pair_key, noise_key = jax.random.split(key)
    active = run.log_weights > -jnp.inf
    uniforms = random.uniform(pair_key, (2, len(active)))
    lost = jnp.argmax(active * uniforms[0])
    n_components = jnp.arange(len(active))
    split = jnp.argmax(active * (n_components != lost) * uniforms[1])
    tilt = (n_components == lost).astype(run.theta.dtype) - (n_components == split)
    source = jnp.where(n_components == lost, split, n_components)
    theta = run.theta[..., source] * jnp.exp(
        0.3 * tilt * random.normal(noise_key, (*run.theta.shape[:2], 1))
    )
    log_weights = jax.nn.log_softmax(run.log_weights[source] - jnp.abs(tilt) * jnp.log(2))
    return run._replace(log_weights=log_weights, theta=theta / theta.sum(axis=1, keepdims=True))


def best_mode(key: Array, model: RPCModel, start: State) -> State:
    """The parameters of `start`, which has at most one local cluster, moved to that mode."""
    data, n_components, groups = (
        model.data,
        model.options.n_components,
        model.options.n_subpopulations,
    )
    (n_items, n_levels), subjects = data.valid.shape, data.shuffle[:_MOST_SUBJECTS]
    rows = (data.subpopulation * (n_levels + 1) + data.answers)[:, subjects]
    weights = data.weighted(jnp.ones_like(start.log_likelihood))[subjects]
    active = jnp.broadcast_to(model.priors.of_components(), n_components) > 0

    def iterate(runs: _Run, _: None) -> tuple[_Run, Array]:
        # All runs' clusters lie side by side, so that each answer is looked up once.
        tables = log_probability(jax.vmap(_Run.chances)(runs)).transpose(2, 1, 3, 0, 4)
        tables = jnp.pad(tables, [(0, 0), (0, 0), (0, 1), (0, 0), (0, 0)])
        tables = tables.reshape(n_items, -1, _RUNS * n_components)
        scores = jnp.broadcast_to(runs.log_weights.ravel(), (len(subjects), _RUNS * n_components))
        scores = lax.scan(lambda total, at: (total + at[0][at[1]], None), scores, (tables, rows))[0]
        scores = scores.reshape(-1, _RUNS, n_components)
        top = scores.max(axis=2, keepdims=True)
        shares = jnp.exp(scores - top)
        total = shares.sum(axis=2, keepdims=True)
        shares *= weights[:, None, None] / total
        flat = shares.reshape(len(subjects), -1)
        counts = lax.map(lambda own: segment_sum(flat, own, tables.shape[1]), rows)
        counts = counts.reshape(n_items, groups, -1, _RUNS, n_components)[:, :, :-1].transpose(
            3, 1, 0, 2, 4
        )
        runs = jax.vmap(lambda *run: _maximise(model, *run))(runs, counts)
        log_weights = jax.nn.log_softmax(
            jnp.where(active, jnp.log(shares.sum(axis=0) + 1), -jnp.inf)
        )
        fits = jnp.sum(weights[:, None] * (top + log_probability(total))[..., 0], axis=0)
        return runs._replace(log_weights=log_weights), fits

    def one_round(runs: _Run, key: Array) -> tuple[_Run, None]:
        runs, fits = lax.scan(iterate, runs, length=_STEPS)
        # The best so far stays. The others count by where they are heading, as some still climb.
        heading = fits[-1] + _STEPS * (fits[-1] - fits[-2])
        heading = jnp.where(jnp.arange(_RUNS) == fits[-1].argmax(), jnp.inf, heading)
        order = jnp.argsort(-heading)[: _RUNS // 2]
        better = jax.tree.map(lambda values: values[order], runs)
        varied = jax.vmap(lambda *run: _varied(run[0], model, run[1]))(
            jax.random.split(key, len(order)), better
        )
        return jax.tree.map(lambda *halves: jnp.concatenate(halves), better, varied), None

    noise_key, round_key = jax.random.split(key)
    theta = start.theta * jnp.exp(0.3 * random.normal(noise_key, (_RUNS, *start.theta.shape)))
    # ν is 1 without local clusters. With them, half of the runs begin with most answers global.
    nu = jnp.resize(jnp.array([0.5, 0.95] if start.local else [1.0], theta.dtype), (_RUNS,))
    local = start.local.theta if start.local else start.theta[None, ..., :1]
    runs = _Run(
        jnp.tile(jax.nn.log_softmax(jnp.where(active, 0.0, -jnp.inf)), (_RUNS, 1)),
        theta / theta.sum(axis=2, keepdims=True),
        jnp.broadcast_to(nu.reshape(-1, 1, 1, 1, 1), (_RUNS, groups, n_items, 1, 1)),
        jnp.broadcast_to(local, (_RUNS, *local.shape)),
    )
    runs = lax.scan(one_round, runs, jax.random.split(round_key, _ROUNDS))[0]
    best = jax.tree.map(lambda values: values[0], runs)
    state = start._replace(log_weights=best.log_weights, theta=best.theta)
    if start.local is None:
        return state
    logit_nu = jax.scipy.special.logit(best.nu[..., 0, 0])
    return state._replace(local=start.local._replace(logit_nu=logit_nu, theta=best.local))
