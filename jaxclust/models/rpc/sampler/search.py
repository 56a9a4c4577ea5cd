"""A short search between RPC's two readings of a subpopulation's habits, to start a chain from.

They can be local deviations (low ν) or global clusters of their own (high ν). No move passes
between the two, and the first sweeps decide: a free ν falls before any clusters have formed. So
the search makes several runs, some with ν held high at first, and keeps the most probable end. It
steers only the start, and so can use point estimates of ν and φ.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy

from jaxclust.models.rpc.sampler import conditionals
from jaxclust.models.rpc.sampler.conditionals import smoothed
from jaxclust.models.rpc.sampler.local import by_subject
from jaxclust.models.rpc.sampler.state import RPCModel, State
from jaxclust.numerics.fusion import fused

_SWEEPS = 60
# For each run: the sweeps with ν held, and whether each cluster begins within one subpopulation.
_HELD_SWEEPS = 0, 0, 20, 20, 20
_NESTED = False, False, False, True, True
_HELD_LOGIT = 3.0
_EM_STEPS = 8
_HEAD_STARTS = 0, 1, 2, 3, 5
_BY_SUBJECT_BLOCKS = (
    by_subject.update_indicators,
    conditionals.update_local,
    conditionals.update_global,
    by_subject.update_labels,
)

# A state, and the expected counts that its θ₀ and φ rest on.
_Fit = tuple[State, Array, Array]


def _divide(state: State, counts: Array) -> tuple[Array, Array]:
    """The expected counts of global answers, and of local ones."""
    own, local = state.parts()
    shared = counts * own / jnp.maximum(own + local, jnp.finfo(own.dtype).tiny)
    return shared, jnp.maximum(counts - shared, 0).sum(axis=-1, keepdims=True)


@fused
def _fit_local(model: RPCModel, fit: _Fit, held: Array) -> _Fit:
    """EM steps for ν and φ, given the labels."""
    counts = conditionals.count_answers(model, fit[0].labels, model.options.n_components)

    def step(_: Array, fit: _Fit) -> _Fit:
        state = fit[0]
        assert state.local is not None
        shared, own = _divide(state, counts)
        odds = (shared.sum(axis=(2, 3)) + 1) / (own.sum(axis=(2, 3)) + 1)
        logit = jnp.where(held, _HELD_LOGIT, jnp.log(odds))
        local = state.local._replace(logit_nu=logit, theta=smoothed(model, own))
        return state._replace(local=local), shared.sum(axis=0), own

    return lax.fori_loop(0, _EM_STEPS, step, fit)


def _complexity(model: RPCModel, counts: Array, profiles: Array, prior: Array) -> Array:
    """The log of posterior over prior density: what these profiles cost the marginal likelihood."""
    total = prior * model.data.valid.sum(axis=1)[:, None]
    by_level = xlogy(counts, profiles + 1e-30) - gammaln(prior + counts) + gammaln(prior)
    return by_level.sum() + jnp.sum(gammaln(total + counts.sum(axis=-2)) - gammaln(total))


def _sweep(model: RPCModel, fit: _Fit, inputs: tuple[Array, Array]) -> tuple[_Fit, None]:
    global_key, label_key = jax.random.split(inputs[0])
    state, shared, own = _fit_local(model, fit, inputs[1])
    state = conditionals.draw_global(global_key, model, state, jnp.round(shared).astype(jnp.int32))
    return (conditionals.update_labels(label_key, model, state), shared, own), None


def search_by_subject(key: Array, model: RPCModel, start: State) -> State:
    """Where local clusters belong to the subject, from a `start` that has one.

    They race the global clusters for the same structure, and whichever forms first keeps it. So
    the runs give the global clusters head starts of different lengths.
    """
    assert start.local is not None
    pooled = start.local

    def sweep(state: State, key: Array) -> tuple[State, None]:
        for block, own_key in zip(_BY_SUBJECT_BLOCKS, jax.random.split(key, 4), strict=True):
            state = block(own_key, model, state)
        return state, None

    def run(inputs: tuple[Array, Array]) -> tuple[State, Array]:
        head_key, local_key, sweep_key = jax.random.split(inputs[0], 3)

        def lead(number: Array, fit: _Fit) -> _Fit:
            return _sweep(model, fit, (jax.random.fold_in(head_key, number), jnp.bool_(True)))[0]

        blank = start, jnp.zeros_like(start.theta), jnp.zeros_like(pooled.theta)
        state = lax.fori_loop(0, inputs[1], lead, blank)[0]
        state = state._replace(local=by_subject.start(local_key, model, pooled))
        state = lax.scan(sweep, state, jax.random.split(sweep_key, _SWEEPS // 2))[0]
        assert state.local is not None
        return state, _score(
            model, state, conditionals.global_counts(model, state), state.local.counts
        )

    ends, scores = lax.map(run, (jax.random.split(key, len(_HEAD_STARTS)), jnp.array(_HEAD_STARTS)))
    return jax.tree.map(lambda each: each[jnp.argmax(scores)], ends)


def _score(model: RPCModel, state: State, shared: Array, own: Array) -> Array:
    """Roughly the log marginal likelihood of a run's end, from its global and local counts."""
    assert state.local is not None
    cost = _complexity(model, shared, state.theta, model.priors.theta_concentration)
    cost += _complexity(model, own, state.local.theta, model.priors.local_theta_concentration)
    return model.data.weighted(state.log_likelihood).sum() - cost


def search(key: Array, model: RPCModel, start: State) -> State:
    """From `start`, which has one local cluster."""
    groups = model.options.n_subpopulations
    nested = (
        start.labels // groups * groups + model.data.subpopulation
    ) % model.options.n_components

    def run(inputs: tuple[Array, Array, Array]) -> tuple[State, Array]:
        state = start._replace(labels=jnp.where(inputs[2], nested, start.labels))
        assert start.local is not None
        blank = state, jnp.zeros_like(start.theta), jnp.zeros_like(start.local.theta)
        steps = jax.random.split(inputs[0], _SWEEPS), jnp.arange(_SWEEPS) < inputs[1]
        state, shared, own = lax.scan(partial(_sweep, model), blank, steps)[0]
        return state, _score(model, state, shared, own)

    keys = jax.random.split(key, len(_NESTED))
    ends, scores = lax.map(run, (keys, jnp.array(_HELD_SWEEPS), jnp.array(_NESTED)))
    return jax.tree.map(lambda each: each[jnp.argmax(scores)], ends)
