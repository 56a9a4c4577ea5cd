"""Split and merge of global clusters given G, with π and θ₀ integrated out.

Two subjects are picked at random. If they share a cluster it is split, otherwise their clusters are
merged. A split allocates the other members one after another, each by its predictive probability
given those before it (Dahl's sequentially allocated merge–split).
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import Model, occupied
from jaxclust.models.rpc.sampler.state import State
from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import acceptance_probability
from jaxclust.numerics.transforms import positive_log


def log_opening_ratio(concentration: Array, n_empty: Array) -> Array:
    """The prior odds of a second cluster of one, against a second member: any empty slot serves."""
    return jnp.log(n_empty * concentration / (1 + concentration))


def _propose(key: Array, model: Model, labels: Array, answers: Array) -> tuple[Array, Array]:
    priors, valid, shuffle = model.priors, model.data.valid.T, model.data.shuffle
    n_subjects = len(labels)
    pair_key, uniform_key = jax.random.split(key)
    one, other = random.distinct_pair(pair_key, n_subjects)
    uniforms = random.uniform(uniform_key, (n_subjects + 2,))
    first, second = labels[one], labels[other]
    splitting = first == second
    positions = jnp.arange(n_subjects)
    free = ((labels == first) | (labels == second)) & (positions != one) & (positions != other)
    levels = jnp.arange(len(valid))[:, None]

    def indicators(subject: Array) -> Array:
        return (answers[subject] == levels).astype(uniforms.dtype)

    def log_predictive(counts: Array, own: Array) -> Array:
        """Of one subject's global answers, in each group; `counts` includes the prior's."""
        chances = jnp.sum(counts * own, axis=1) / counts.sum(axis=1)
        return jnp.sum(positive_log(jnp.where(own.sum(axis=0) > 0, chances, 1)), axis=1)

    # The groups are the two sides and their union. Over the members, the sides' predictive
    # probabilities multiply to the split's posterior over its proposal probability.
    def allocate(subject: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        counts, sizes, log_ratio, _ = carry
        own = indicators(subject)
        logits = log_predictive(counts, own) + positive_log(sizes + priors.concentration)
        either = jnp.logaddexp(logits[0], logits[1])
        drawn = uniforms[subject] < jnp.exp(logits[1] - either)
        side = jnp.where(splitting, drawn, labels[subject] == second)
        joins = jnp.stack([~side, side, True]).astype(sizes.dtype)
        return (
            counts + joins[:, None, None] * own,
            sizes + joins,
            log_ratio + either - logits[2],
            side,
        )

    def visit(carry: tuple[Array, ...], subject: Array) -> tuple[Any, Array]:
        carry = lax.cond(free[subject], allocate, lambda _, same: same, subject, carry)
        return carry, carry[3]

    prior, anchors = priors.theta_concentration * valid, (indicators(one), indicators(other))
    alone, together = log_predictive(jnp.stack([prior, prior + anchors[0]]), anchors[1])
    used = occupied(model, labels)
    n_empty = jnp.sum(~used) + ~splitting
    start = (
        prior + jnp.stack([*anchors, anchors[0] + anchors[1]]),
        jnp.array([1.0, 1.0, 2.0]),
        alone - together + log_opening_ratio(priors.concentration, n_empty),
        jnp.bool_(False),
    )
    offset = (uniforms[-1] * n_subjects).astype(int)
    order = shuffle[(positions + offset) % n_subjects]
    (_, _, log_ratio, _), sides = lax.scan(visit, start, order)
    moving = (free & sides[(model.data.unshuffle - offset) % n_subjects]) | (positions == other)

    rate = acceptance_probability(jnp.where(splitting, log_ratio, -log_ratio))
    target = jnp.where(splitting, jnp.argmin(used).astype(labels.dtype), first)
    return jnp.where((uniforms[-2] < rate) & moving, target, labels), rate


@fused
def split_or_merge(key: Array, model: Model, state: State) -> Moved:
    """`options.split_merge` proposals. π and θ₀ must be drawn anew afterwards."""
    answers, missing = model.data.answers, model.data.valid.shape[1]
    if state.local is not None:
        answers = jnp.where(state.local.is_global, answers, missing)
    keys = jax.random.split(key, model.options.split_merge)
    labels, rates = lax.scan(
        lambda labels, key: _propose(key, model, labels, answers.T), state.labels, keys
    )
    return Moved(state._replace(labels=labels), rates.mean())
