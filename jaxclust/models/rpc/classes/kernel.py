"""The start and the sweep of latent class regression: RPC's own, with a logit in place of π."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.models import membership, multistart
from jaxclust.models.blocks import Moved, Phase, Sweep
from jaxclust.models.protocol import present
from jaxclust.models.rpc import kernel
from jaxclust.models.rpc.sampler import outcome, start
from jaxclust.models.rpc.sampler.conditionals import membership_items, update_global, update_labels
from jaxclust.models.rpc.sampler.local import local_model
from jaxclust.models.rpc.sampler.state import Options, RPCModel, State

_LOGIT_STEPS = 30
_GIBBS_ROUNDS = 7


def blocks_of(options: Options) -> tuple[str, ...]:
    kept = (name for name in kernel.blocks_of(options)[:-1] if name != "split_merge")
    return (*kept, "membership", "labels")


def log_densities(model: RPCModel, state: State) -> Array:
    """Return the log density of each subject's answers and outcome, with G and L summed out."""
    answers = local_model(model.options).log_densities(model, state)
    return answers if state.effects is None else answers + present(outcome.scores(model, state))


def initial_state(key: Array, model: RPCModel) -> State:
    """Find the profiles by multistart EM, and then the logit by EM given the profiles."""
    state, items = start.initial_state(key, model, all_occupied=True), membership_items(model)
    densities = log_densities(model, state)

    def improve(_: Array, gamma: Array) -> Array:
        shares = jax.nn.softmax(membership.log_softmax(gamma, items) + densities, axis=0)
        return multistart.improve_logit(gamma, shares, items)

    gamma = jnp.zeros((model.options.n_components, items.design.shape[1]), densities.dtype)
    gamma = lax.fori_loop(0, _LOGIT_STEPS, improve, gamma)
    logit = membership.start(gamma, items, membership.Joined(lambda _: densities))
    return state._replace(log_weights=jnp.zeros_like(state.log_weights), membership=logit)


def update_membership(
    key: Array, model: RPCModel, state: State, phase: Phase | None = None
) -> Moved:
    """Move the logit by HMC with all labels summed out. `update_labels` must follow."""
    densities, items = log_densities(model, state), membership_items(model)
    joined = membership.Joined(lambda _: densities, fusible=True)
    logit, _, rate = membership.update(key, present(state.membership), items, joined, phase)
    return Moved(state._replace(membership=logit), rate)


def _gibbs_round(run: Sweep) -> None:
    run("global", update_global)
    run("labels", update_labels)


def sweep(run: Sweep) -> None:
    if run.state.local is None:
        run.repeat(_GIBBS_ROUNDS, _gibbs_round)
    kernel.update_parameters(run)
    run("membership", update_membership, run.phase)
    run("labels", local_model(run.model.options).update_labels)
