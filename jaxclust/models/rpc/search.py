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

from jaxclust.models.protocol import Model
from jaxclust.models.rpc import conditionals
from jaxclust.models.rpc.conditionals import smoothed
from jaxclust.models.rpc.state import State
from jaxclust.numerics.fusion import fused

_SWEEPS = 60
# For each run: the sweeps with ν held, and whether each cluster begins within one subpopulation.
_HELD_SWEEPS = 0, 0, 20, 20, 20
_NESTED = False, False, False, True, True
_HELD_LOGIT = 3.0
_EM_STEPS = 8
_HEAD_START = 4

# A state, and the expected counts that its θ₀ and φ rest on.
_Fit = tuple[State, Array, Array]


def _divide(state: State, counts: Array) -> tuple[Array, Array]:
    """The expected counts of global answers, and of local ones."""
    own, local = state.parts()
    shared = counts * own / jnp.maximum(own + local, jnp.finfo(own.dtype).tiny)
    return shared, jnp.maximum(counts - shared, 0).sum(axis=-1, keepdims=True)


@fused
def _fit_local(model: Model, fit: _Fit, held: Array) -> _Fit:
    """EM steps for ν and φ, given the labels."""
    counts = conditionals.count_answers(model, fit[0].labels, model.options.slots)

    def step(_: Array, fit: _Fit) -> _Fit:
        state = fit[0]
        assert state.local is not None
        shared, own = _divide(state, counts)
        odds = (shared.sum(axis=(2, 3)) + 1) / (own.sum(axis=(2, 3)) + 1)
        logit = jnp.where(held, _HELD_LOGIT, jnp.log(odds))
        local = state.local._replace(logit_nu=logit, theta=smoothed(model, own))
        return state._replace(local=local), shared.sum(axis=0), own

    return lax.fori_loop(0, _EM_STEPS, step, fit)


def _complexity(model: Model, counts: Array, profiles: Array, prior: Array) -> Array:
    """The log of posterior over prior density: what these profiles cost the marginal likelihood."""
    total = prior * model.data.valid.sum(axis=1)[:, None]
    by_level = xlogy(counts, profiles + 1e-30) - gammaln(prior + counts) + gammaln(prior)
    return by_level.sum() + jnp.sum(gammaln(total + counts.sum(axis=-2)) - gammaln(total))


def _sweep(model: Model, fit: _Fit, inputs: tuple[Array, Array]) -> tuple[_Fit, None]:
    global_key, label_key = jax.random.split(inputs[0])
    state, shared, own = _fit_local(model, fit, inputs[1])
    state = conditionals.draw_global(global_key, model, state, jnp.round(shared).astype(jnp.int32))
    return (conditionals.update_labels(label_key, model, state), shared, own), None


def _run(key: Array, model: Model, start: State, held: Array) -> _Fit:
    """A sweep for each entry of `held`, which says whether ν is held in it."""
    assert start.local is not None
    blank = start, jnp.zeros_like(start.theta), jnp.zeros_like(start.local.theta)
    return lax.scan(partial(_sweep, model), blank, (jax.random.split(key, len(held)), held))[0]


def head_start(key: Array, model: Model, start: State) -> State:
    """Let the global clusters form first, or subjects' local clusters may take their place.

    A few sweeps are enough for what all subpopulations share, and too few for much else.
    """
    state = _run(key, model, start, jnp.ones(_HEAD_START, bool))[0]
    return state._replace(local=start.local)


def search(key: Array, model: Model, start: State) -> State:
    """From `start`, which has one local cluster."""
    groups = model.options.n_subpopulations
    nested = (start.labels // groups * groups + model.data.subpopulation) % model.options.slots

    def run(inputs: tuple[Array, Array, Array]) -> tuple[State, Array]:
        state = start._replace(labels=jnp.where(inputs[2], nested, start.labels))
        state, shared, own = _run(inputs[0], model, state, jnp.arange(_SWEEPS) < inputs[1])
        assert state.local is not None
        cost = _complexity(model, shared, state.theta, model.priors.theta_concentration)
        cost += _complexity(model, own, state.local.theta, model.priors.local_theta_concentration)
        return state, state.log_likelihood.sum() - cost

    keys = jax.random.split(key, len(_NESTED))
    ends, scores = lax.map(run, (keys, jnp.array(_HELD_SWEEPS), jnp.array(_NESTED)))
    return jax.tree.map(lambda each: each[jnp.argmax(scores)], ends)
