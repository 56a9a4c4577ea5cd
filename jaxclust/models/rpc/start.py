"""Starting values: random global clusters, and local profiles near each subpopulation's own."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models.protocol import Model
from jaxclust.models.rpc.conditionals import count_answers
from jaxclust.models.rpc.search import search, smoothed
from jaxclust.models.rpc.state import Local, State
from jaxclust.numerics import random
from jaxclust.numerics.counter import quick_key
from jaxclust.numerics.segments import tally


def initial_state(key: Array, model: Model) -> State:
    data, priors, options = model.data, model.priors, model.options
    weight_key, label_key, local_key, search_key = jax.random.split(quick_key(key), 4)
    uniforms = random.uniform(label_key, data.subpopulation.shape)
    weights = jnp.ones(options.slots)
    if options.start == "prior":
        weights = jnp.exp(random.log_dirichlet(weight_key, priors.concentration * weights))
    labels = random.choose_in_rows(uniforms, weights[None], jnp.zeros_like(data.subpopulation))
    counts = count_answers(model, labels, options.slots)
    log_weights = jax.nn.log_softmax(jnp.log(tally(labels, options.slots) + priors.concentration))
    state = State(labels, log_weights, smoothed(model, counts.sum(axis=0)), None, 0 * uniforms)
    if not options.local_slots:
        return state

    theta = smoothed(model, counts.sum(axis=-1, keepdims=True))
    local = Local(
        logit_nu=jnp.zeros(data.answered.shape),
        beta=jnp.full(len(theta), priors.beta_shape / priors.beta_rate),
        log_weights=jnp.zeros((len(theta), 1)),
        theta=theta,
        is_global=jnp.ones(data.answers.shape, bool),
        counts=jnp.zeros((*theta.shape[:-1], options.local_slots), jnp.int32),
    )
    state = state._replace(local=local)
    if options.start == "spread":
        state = search(search_key, model, state)

    # So far there was one local cluster, which all now copy.
    assert state.local is not None
    concentration = jnp.full((len(theta), options.local_slots), priors.local_concentration)
    local = state.local._replace(
        log_weights=random.log_dirichlet(local_key, concentration),
        theta=jnp.repeat(state.local.theta, options.local_slots, axis=-1),
    )
    return state._replace(local=local)
