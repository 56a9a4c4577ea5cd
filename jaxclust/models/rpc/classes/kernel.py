"""The start and the sweep of latent class regression: RPC's own, with a logit in place of π."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxclust.models import membership, multistart
from jaxclust.models.blocks import Moved, Phase, Sweep
from jaxclust.models.protocol import present
from jaxclust.models.rpc import kernel
from jaxclust.models.rpc.sampler import hmc, outcome, start
from jaxclust.models.rpc.sampler.conditionals import log_probability, membership_items
from jaxclust.models.rpc.sampler.local import local_model
from jaxclust.models.rpc.sampler.state import Options, RPCModel, State
from jaxclust.numerics import random
from jaxclust.numerics.products import rows_times

_LOGIT_STEPS = 30
# The Hessian may lower the outer product of the scores by at most this factor.
_LEAST_CURVATURE = 0.05

LogRatios = Float[Array, "components levels-1 items"]
"""The log of each level's probability over that of the item's first level."""


def blocks_of(options: Options) -> tuple[str, ...]:
    kept = (name for name in kernel.blocks_of(options)[:-1] if name != "split_merge")
    return (*kept, "membership", "labels")


def log_densities(model: RPCModel, state: State) -> Float[Array, "components subjects"]:
    """Return the log density of each subject's answers and outcome, with G and L summed out."""
    return local_model(model.options).log_densities(model, state) + _outcome_term(model, state)


def _outcome_term(model: RPCModel, state: State) -> Array | float:
    return 0.0 if state.effects is None else present(outcome.scores(model, state))


def _log_profiles(model: RPCModel, ratios: LogRatios) -> Float[Array, "components levels items"]:
    """Return log θ₀, with 0 at the levels that an item does not have."""
    return hmc.softmax_of_levels(jnp.pad(ratios, ((0, 0), (1, 0), (0, 0))), model.data.valid.T, 1)[
        1
    ]


def _joined(model: RPCModel, state: State, noise: Array | float = 0.0) -> membership.Joined:
    """Describe the classes to the HMC update, which moves θ₀ too if `options.joint_hmc` is set.

    The log ratios of levels that an item does not have are standard normal, and begin at `noise`.
    """
    if not model.options.joint_hmc:
        densities = log_densities(model, state)
        return membership.Joined(lambda _: densities, fusible=True)
    valid, logs = model.data.valid.T, log_probability(state.theta.T)
    indicators = model.data.answers == jnp.arange(len(valid))[:, None, None]
    indicators = indicators.reshape(valid.size, -1).astype(logs.dtype)
    offset, n_clusters = _outcome_term(model, state), membership_items(model).n_clusters

    def densities_at(ratios: LogRatios) -> Array:
        rows = _log_profiles(model, ratios).reshape(len(ratios), -1)
        return rows_times(rows, indicators, 0, n_clusters) + offset

    def log_prior(ratios: LogRatios) -> Array:
        prior = hmc.log_simplex_prior(
            model.priors.theta_concentration, _log_profiles(model, ratios)
        )
        return prior - jnp.sum(~valid[1:] * ratios**2) / 2

    ratios = jnp.where(valid[1:], logs[:, 1:] - logs[:, :1], noise)
    return membership.Joined(densities_at, ratios, log_prior, fusible=True)


def initial_state(key: Array, model: RPCModel) -> State:
    """Find the profiles by multistart EM, and then the logit by EM given the profiles."""
    state, items = start.initial_state(key, model, all_occupied=True), membership_items(model)
    densities = log_densities(model, state)

    def improve(_: Array, gamma: Array) -> Array:
        shares = jax.nn.softmax(membership.log_softmax(gamma, items) + densities, axis=0)
        return multistart.improve_logit(gamma, shares, items)

    gamma = jnp.zeros((model.options.n_components, items.design.shape[1]), densities.dtype)
    gamma = lax.fori_loop(0, _LOGIT_STEPS, improve, gamma)
    logit = membership.start(gamma, items, joined := _joined(model, state))
    if model.options.joint_hmc:
        logit = _with_observed_information(logit, items, joined)
    return state._replace(log_weights=jnp.zeros_like(state.log_weights), membership=logit)


def _with_observed_information(
    logit: membership.Membership, items: membership.Items, joined: membership.Joined
) -> membership.Membership:
    """Make the mass matrix the Hessian at this mode.

    The usual one is the outer product of the scores. Real answers are not independent within a
    class, and it then overstates the curvature in just those directions that mix slowly.
    """
    (mode, unravel), root = ravel_pytree((logit.contrasts, joined.parameters)), logit.hmc.root

    def log_density(whitened: Array) -> Array:
        offset = (whitened @ root) * lax.rsqrt(logit.hmc.information + 1)
        contrasts, ratios = unravel(mode + offset)
        terms = membership.log_likelihood(contrasts, items, joined.log_densities(ratios))
        # A standard normal stands in for the logit's prior, and keeps every mass above 1.
        return items.weights @ terms + joined.log_prior(ratios) - offset @ offset / 2

    # LAPACK gets one matrix at a time, since batched calls in concurrent chains can deadlock.
    eigh = sequential_vmap(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
    curvatures, axes = eigh(-jax.hessian(log_density)(0 * mode))
    root = (axes * lax.rsqrt(jnp.maximum(curvatures, _LEAST_CURVATURE))).T @ root
    return logit._replace(hmc=logit.hmc._replace(root=root))


def update_membership(
    key: Array, model: RPCModel, state: State, phase: Phase | None = None
) -> Moved:
    """Move the logit by HMC with all labels summed out. `update_labels` must follow.

    Where classes overlap, conditioning on the labels makes θ₀ mix slowly, so it joins the move.
    """
    if model.options.joint_hmc and phase is not None:
        # Warm-up renews the mass matrix at fixed sweep numbers, so -1 tunes the step size alone.
        phase = phase._replace(iteration=jnp.where(phase.adapting, -1, phase.iteration))
    noise_key, move_key = jax.random.split(key)
    joined = _joined(model, state, random.normal(noise_key, state.theta.T[:, 1:].shape))
    logit, ratios, rate = membership.update(
        move_key, present(state.membership), membership_items(model), joined, phase
    )
    if model.options.joint_hmc:
        state = state._replace(theta=(model.data.valid.T * jnp.exp(_log_profiles(model, ratios))).T)
    return Moved(state._replace(membership=logit), rate)


def sweep(run: Sweep) -> None:
    kernel.update_parameters(run)
    run("membership", update_membership, run.phase)
    run("labels", local_model(run.model.options).update_labels)
