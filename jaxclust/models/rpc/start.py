"""Starting values: random global clusters, and local profiles near each subpopulation's own."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models.protocol import Model
from jaxclust.models.rpc.conditionals import count_answers
from jaxclust.models.rpc.state import Local, State
from jaxclust.numerics import random
from jaxclust.numerics.counter import quick_key
from jaxclust.numerics.segments import tally


def initial_state(key: Array, model: Model) -> State:
    data, priors, options = model.data, model.priors, model.options
    weight_key, label_key, local_key = jax.random.split(quick_key(key), 3)
    uniforms = random.uniform(label_key, data.subpopulation.shape)
    weights = jnp.ones(options.slots)
    if options.start == "prior":
        weights = jnp.exp(random.log_dirichlet(weight_key, priors.concentration * weights))
    labels = random.choose_in_rows(uniforms, weights[None], jnp.zeros_like(data.subpopulation))
    counts = count_answers(model, labels, options.slots)

    def smoothed(counts: Array) -> Array:
        counts = data.valid[..., None] * (counts + 1.0)
        return counts / counts.sum(axis=-2, keepdims=True)

    local = None
    if options.local_slots:
        shape = options.n_subpopulations, options.local_slots
        theta = jnp.repeat(smoothed(counts.sum(axis=-1, keepdims=True)), shape[1], axis=-1)
        local = Local(
            logit_nu=jnp.zeros(data.answered.shape),
            beta=jnp.full(shape[0], priors.beta_shape / priors.beta_rate),
            log_weights=random.log_dirichlet(
                local_key, jnp.full(shape, priors.local_concentration)
            ),
            theta=theta,
            is_global=jnp.ones(data.answers.shape, bool),
            counts=jnp.zeros(theta.shape, jnp.int32),
        )
    log_weights = jax.nn.log_softmax(jnp.log(tally(labels, options.slots) + priors.concentration))
    return State(labels, log_weights, smoothed(counts.sum(axis=0)), local, 0 * uniforms)
