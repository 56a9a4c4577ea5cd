"""Short pilot runs that choose a chain's start where multistart EM does not apply.

A subpopulation's habits can be explained as local deviations (low ν) or as global clusters of their
own (high ν). No update passes between these modes, and the first sweeps decide: a free ν falls
before any clusters have formed. So the runs hold ν high for different numbers of sweeps, and the
chain starts from the end with the highest approximate marginal likelihood. The runs only choose a
start, and so may use point estimates of ν and φ.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Float

from jaxclust.models.protocol import present
from jaxclust.models.rpc.sampler import conditionals
from jaxclust.models.rpc.sampler.local import by_subject
from jaxclust.models.rpc.sampler.multistart_em import Estimates
from jaxclust.models.rpc.sampler.state import RPCModel, State
from jaxclust.numerics.fusion import fused

_SWEEPS, _EM_STEPS, _HELD_NU = 60, 8, 0.95
# For each run: the sweeps with ν held, and whether each cluster begins within one subpopulation.
_RUNS_BY_ITEM = (0, 0, 20, 20, 20), (False, False, False, True, True)
_RUNS_BY_SUBJECT = (0, 1, 2, 3, 5), (False,) * 5


class _Run(NamedTuple):
    """A state, and the counts of answers from which its θ₀ and θ₁ were estimated."""

    state: State
    global_counts: Float[Array, "items levels components"]
    local_counts: Float[Array, "subpopulations items levels local_components"]


def best_end(key: Array, model: RPCModel, start: State) -> State:
    """Return the end of the best run from `start`, which has one local cluster."""
    options, groups = model.options, model.options.n_subpopulations
    nested = (start.labels // groups * groups + model.data.subpopulation) % options.n_components

    def run(inputs: tuple[Array, Array, Array]) -> tuple[State, Array]:
        (em_key, gibbs_key), n_held = jax.random.split(inputs[0]), inputs[1]
        state = start._replace(labels=jnp.where(inputs[2], nested, start.labels))

        def sweep(number: Array, run: _Run) -> _Run:
            return _stochastic_em(jax.random.fold_in(em_key, number), model, run, number < n_held)

        end = _Run(state, 0 * start.theta, 0 * present(start.local).theta)
        end = lax.fori_loop(0, n_held if options.by_subject else _SWEEPS, sweep, end)
        if options.by_subject:
            end = _gibbs_by_subject(gibbs_key, model, end.state._replace(local=start.local))
        return end.state, _log_marginal_likelihood(model, end)

    held, nesting = map(jnp.array, _RUNS_BY_SUBJECT if options.by_subject else _RUNS_BY_ITEM)
    ends, scores = lax.map(run, (jax.random.split(key, len(held)), held, nesting))
    return jax.tree.map(lambda each: each[jnp.argmax(scores)], ends)


@fused
def _fit_local(model: RPCModel, run: _Run, held: Array) -> _Run:
    """Take EM steps for ν and φ, given the labels."""
    counts = conditionals.count_answers(model, run.state.labels, model.options.n_components)

    def step(_: Array, run: _Run) -> _Run:
        estimates = Estimates.from_state(run.state)
        global_counts, local_counts, nu = estimates.expected_counts(counts)
        local = conditionals.estimate_profiles(model, local_counts)
        estimates = estimates._replace(nu=jnp.where(held, _HELD_NU, nu), local=local)
        return _Run(estimates.to_state(run.state), global_counts, local_counts)

    return lax.fori_loop(0, _EM_STEPS, step, run)


def _stochastic_em(key: Array, model: RPCModel, run: _Run, held: Array) -> _Run:
    """Estimate ν and φ, and then draw π, θ₀ and the labels."""
    (global_key, label_key), run = jax.random.split(key), _fit_local(model, run, held)
    counts = jnp.round(run.global_counts).astype(jnp.int32)
    state = conditionals.draw_global(global_key, model, run.state, counts)
    return run._replace(state=conditionals.update_labels(label_key, model, state))


def _gibbs_by_subject(key: Array, model: RPCModel, state: State) -> _Run:
    """Add the subjects' local clusters, which then compete with the global ones for structure."""
    blocks = (
        by_subject.update_indicators,
        conditionals.update_local,
        conditionals.update_global,
        by_subject.update_labels,
    )

    def sweep(state: State, keys: Array) -> tuple[State, None]:
        for block, block_key in zip(blocks, keys, strict=True):
            state = block(block_key, model, state)
        return state, None

    local_key, sweep_key = jax.random.split(key)
    state = state._replace(local=by_subject.start(local_key, model, present(state.local)))
    state = lax.scan(sweep, state, jax.random.split(sweep_key, (_SWEEPS // 2, len(blocks))))[0]
    return _Run(state, conditionals.global_counts(model, state), present(state.local).counts)


def _log_marginal_likelihood(model: RPCModel, run: _Run) -> Array:
    """Approximate it as the log likelihood less the profiles' log posterior-to-prior ratio."""

    def penalty(counts: Array, profiles: Array, prior: Array) -> Array:
        total = prior * model.data.valid.sum(axis=1)[:, None]
        by_level = xlogy(counts, profiles + 1e-30) - gammaln(prior + counts) + gammaln(prior)
        return by_level.sum() + jnp.sum(gammaln(total + counts.sum(axis=-2)) - gammaln(total))

    state, priors = run.state, model.priors
    return (
        model.data.weighted(state.log_likelihood).sum()
        - penalty(run.global_counts, state.theta, priors.theta_concentration)
        - penalty(run.local_counts, present(state.local).theta, priors.local_theta_concentration)
    )
