"""Starting values: random global clusters, and local profiles near each subpopulation's own."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models.rpc.sampler import multistart_em, outcome, pilot_runs
from jaxclust.models.rpc.sampler.conditionals import count_answers, estimate_profiles, update_labels
from jaxclust.models.rpc.sampler.local import local_model
from jaxclust.models.rpc.sampler.state import FEW_COMPONENTS, Local, RPCModel, State
from jaxclust.numerics import random
from jaxclust.numerics.counter import quick_key


def initial_state(key: Array, model: RPCModel, *, all_occupied: bool = False) -> State:
    """Return a chain's start. `all_occupied` says that every component holds a cluster."""
    data, priors, options = model.data, model.priors, model.options
    weight_key, label_key, local_key, search_key, mode_key = jax.random.split(quick_key(key), 5)
    uniforms = random.uniform(label_key, data.subpopulation.shape)
    shapes = jnp.broadcast_to(priors.weight_shapes(), options.n_components)
    weights = shapes / priors.concentration
    if options.start == "prior":
        weights = jnp.exp(random.log_dirichlet(weight_key, shapes, shapes > 0))
    labels = random.choose_in_rows(uniforms, weights[None], jnp.zeros_like(data.subpopulation))
    counts = count_answers(model, labels, options.n_components)
    log_weights = jax.nn.log_softmax(jnp.log(data.tally(labels, options.n_components) + shapes))
    state = State(
        labels, log_weights, estimate_profiles(model, counts.sum(axis=0)), None, 0 * uniforms
    )
    if options.n_local_components:
        theta = estimate_profiles(model, counts.sum(axis=-1, keepdims=True))
        local = Local(
            logit_nu=jnp.zeros(data.answered.shape),
            beta=jnp.full(len(theta), priors.beta_shape / priors.beta_rate),
            log_weights=jnp.zeros((len(theta), 1)),
            theta=theta,
            is_global=jnp.ones(data.answers.shape, bool),
            counts=jnp.zeros((*theta.shape[:-1], options.n_local_components), counts.dtype),
        )
        state = state._replace(local=local)
    few = options.n_components > 1 and (all_occupied or options.n_components <= FEW_COMPONENTS)
    if options.start == "spread" and few and not options.by_subject:
        state = update_labels(mode_key, model, multistart_em.best_mode(search_key, model, state))
    elif options.start == "spread" and options.n_local_components:
        state = pilot_runs.best_end(search_key, model, state)
    if state.local is not None and state.local.labels is None:
        state = state._replace(local=local_model(options).start(local_key, model, state.local))
    return state._replace(effects=outcome.start(model))
