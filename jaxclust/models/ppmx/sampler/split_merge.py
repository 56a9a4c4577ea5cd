"""Split and merge of clusters, with their regression parameters integrated out.

Two items are picked at random. If they share a cluster it is split, otherwise their clusters are
merged. As in Jain and Neal (2004), a few restricted scans from the two items give the odds by which
a split allocates the rest. Here each scan moves all items at once, so it is vectorised.

Such scans seldom reproduce how two large clusters share one group, so an exact merge of them is
almost never accepted. While a chain is `settling`, a merge is judged by the odds that the two
clusters themselves give, which roughly compares their mixture's likelihood with one cluster's.
"""

from __future__ import annotations

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.models.blocks import Moved, Sweep
from jaxclust.models.ppmx.sampler import masking, partition
from jaxclust.models.protocol import Model, State, occupied
from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import acceptance_probability
from jaxclust.numerics.transforms import positive_log

_SCANS = 4
# Bounded odds leave a merge a fair chance when the two clusters are not as the odds would cut them.
_LARGEST_LOG_ODDS = 8.0
_OUTSIDE = 2
# The share of warm-up in which a chain may shed the surplus clusters of its start.
_SETTLING = 0.5


class Items(Protocol):
    """The items' part in the clusters' likelihood."""

    def assess_sides(self, prior: Any, sides: Array) -> tuple[Array, Array]:
        """The log evidence of sides 0 and 1, and how well each one's best guess fits each item."""


def _assess(model: Model, state: State, items: Items, sides: Array, n_others: Array) -> Any:
    """The log posterior factor of sides 0 and 1, and each item's log odds of side 1."""
    factors, pull = partition.own_similarity(model).assess_sides(model, state, sides, n_others)
    evidence, fit = items.assess_sides(model.priors.sigma2, sides)
    logits = pull + fit
    odds = jnp.clip(logits[1] - logits[0], -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
    return jnp.sum(factors + evidence), odds


def log_allocation(chance: Array, sides: Array, free: Array) -> Array:
    """The log probability that a split puts the `free` items on these sides."""
    return jnp.sum(positive_log(jnp.where(sides == 1, chance, 1 - chance)), where=free)


def settling(run: Sweep) -> Array | bool:
    """Whether this sweep is early in warm-up, where merges need not be exact."""
    return run.phase is not None and run.phase.fraction < _SETTLING


def heeded(key: Array, settling: Array | bool, incomplete: Array) -> Array:
    """The items whose responses judge a move: all of them, unless the chain is `settling`.

    Imputed values fit the present clusters and so resist a merge. Half of the early moves therefore
    ignore the responses of the `incomplete` items.
    """
    return ~(incomplete & settling & (random.uniform(key) < 0.5))


def _propose(
    key: Array, model: Model, state: State, items: Items, settling: Array | bool
) -> tuple[Array, Array]:
    labels, positions = state.labels, jnp.arange(len(state.labels))
    pair_key, scan_key, verdict_key = jax.random.split(key, 3)
    one, other = masking.distinct_pair(pair_key, model, labels)
    first, second = labels[one], labels[other]
    splitting, used = first == second, occupied(model, labels)
    members = masking.zeroed(model, (labels == first) | (labels == second)).astype(bool)
    free = members & (positions != one) & (positions != other)
    anchored = jnp.where(positions == one, 0, jnp.where(positions == other, 1, _OUTSIDE))
    present, merged = jnp.where(free, labels == second, anchored), jnp.where(members, 0, _OUTSIDE)

    # One loop runs the scans, and then scores the split and the merged cluster.
    def scan(carry: Any, inputs: Any) -> tuple[Any, Array]:
        (sides, split, last_chance), (number, key) = carry, inputs
        score, odds = _assess(model, state, items, sides, used.sum() - 2 + splitting)
        chance = jax.nn.sigmoid(odds)
        sides = jnp.where(free, random.uniform(key, odds.shape) < chance, anchored)
        last = number == _SCANS - 1
        sides = jnp.where((last | settling) & ~splitting, present, sides)
        sides = jnp.where(number >= _SCANS, merged, sides)
        return (sides, jnp.where(last, sides, split), jnp.where(last, chance, last_chance)), score

    start = anchored, anchored, jnp.zeros(len(labels), state.log_u.dtype)
    inputs = jnp.arange(_SCANS + 2), jax.random.split(scan_key, _SCANS + 2)
    (_, split, chance), scores = lax.scan(scan, start, inputs)
    log_ratio = scores[-2] - scores[-1] - log_allocation(chance, split, free)

    rate = acceptance_probability(jnp.where(splitting, log_ratio, -log_ratio))
    rate *= ~(splitting & used.all())
    target = jnp.where(splitting, jnp.argmin(used).astype(labels.dtype), first)
    return jnp.where((random.uniform(verdict_key) < rate) & (split == 1), target, labels), rate


def attempt_moves(
    key: Array, model: Model, state: State, items: Items, settling: Array | bool = False
) -> Moved:
    """`options.split_merge` proposals. The clusters' parameters must be drawn anew afterwards."""

    def attempt(labels: Array, key: Array) -> tuple[Array, Array]:
        return _propose(key, model, state._replace(labels=labels), items, settling)

    labels, rates = lax.scan(
        attempt, state.labels, jax.random.split(key, model.options.split_merge)
    )
    return Moved(masking.with_labels(model, state, labels, state.log_predictive), rates.mean())


def split_or_merge(
    key: Array, model: Model, state: State, items: Items, settling: Array | bool = False
) -> Moved:
    """`attempt_moves` as one kernel, for items that need no matrix product."""
    return fused(attempt_moves)(key, model, state, items, jnp.asarray(settling))
