"""Split and merge of global clusters given G, with π and θ₀ integrated out.

Two subjects are picked at random. If they share a cluster it is split, otherwise their clusters are
merged. A split allocates the other members by their predictive probabilities, as in the
sequentially allocated merge-split sampler (Dahl and Newcomb, 2022).
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import occupied
from jaxclust.models.rpc.sampler.state import RPCModel, State
from jaxclust.numerics import allocation, random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import acceptance_probability


def log_opening_ratio(concentration: Array, n_empty: Array) -> Array:
    """Return the log prior odds of two singleton clusters against one cluster of two."""
    return jnp.log(n_empty * concentration / (1 + concentration))


def _propose(key: Array, model: RPCModel, labels: Array, answers: Array) -> tuple[Array, Array]:
    priors, valid, shuffle = model.priors, model.data.valid.T, model.data.shuffle
    n_subjects = len(labels)
    pair_key, uniform_key = jax.random.split(key)
    if (mask := model.data.mask) is None:
        one, other = random.distinct_pair(pair_key, n_subjects)
    else:
        ranks: Any = jnp.cumsum(mask)
        one, other = (jnp.sum(ranks <= rank) for rank in random.distinct_pair(pair_key, ranks[-1]))
    uniforms = random.uniform(uniform_key, (n_subjects + 2,))
    first, second = labels[one], labels[other]
    splitting = first == second
    positions = jnp.arange(n_subjects)
    free = ((labels == first) | (labels == second)) & (positions != one) & (positions != other)
    free = free if mask is None else free & mask
    levels = jnp.arange(len(valid))[:, None]
    anchors = [(answers[subject] == levels).astype(uniforms.dtype) for subject in (one, other)]
    prior = priors.theta_concentration * valid
    offset = (uniforms[-1] * n_subjects).astype(int)
    split = allocation.Split(
        answers,
        counts=prior + jnp.stack([*anchors, anchors[0] + anchors[1]]),
        sizes=priors.concentration + jnp.array([1.0, 1.0, 2.0]),
        free=free,
        order=shuffle[(positions + offset) % n_subjects],
        uniforms=uniforms[:-2],
        drawing=splitting,
        given=labels == second,
    )
    sides, log_ratio = allocation.allocate(split)
    moving = sides[(model.data.unshuffle - offset) % n_subjects] | (positions == other)

    alone, together = allocation.log_predictive(jnp.stack([prior, prior + anchors[0]]), anchors[1])
    used = occupied(model, labels)
    n_empty = jnp.sum(~used) + ~splitting
    log_ratio += alone - together + log_opening_ratio(priors.concentration, n_empty)
    rate = acceptance_probability(jnp.where(splitting, log_ratio, -log_ratio))
    target = jnp.where(splitting, jnp.argmin(used).astype(labels.dtype), first)
    return jnp.where((uniforms[-2] < rate) & moving, target, labels), rate


@fused
def split_or_merge(key: Array, model: RPCModel, state: State) -> Moved:
    """Make `options.split_merge` proposals. π and θ₀ must be drawn anew afterwards."""
    answers, missing = model.data.answers, model.data.valid.shape[1]
    if state.local is not None:
        answers = jnp.where(state.local.is_global, answers, missing)
    keys = jax.random.split(key, model.options.split_merge)
    labels, rates = lax.scan(
        lambda labels, key: _propose(key, model, labels, answers.T), state.labels, keys
    )
    return Moved(state._replace(labels=labels), rates.mean())
