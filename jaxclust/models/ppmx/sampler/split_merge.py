"""Split–merge moves, with the clusters' regression parameters integrated out.

Two items are picked at random. If they share a cluster it is split, otherwise their clusters are
merged. As in Jain and Neal (2004), a few restricted scans from the two items give the probabilities
with which a split allocates the rest. Here each scan moves all items at once, so it is vectorised.

Such scans seldom reproduce how two large clusters divide one group, so an exact merge of them is
almost never accepted. Early in warm-up (`settling`), the reverse split's probabilities therefore
come from the two clusters themselves. That move is not exact: it roughly compares the likelihood of
their mixture with that of one cluster.

References
----------
Jain and Neal (2004). A split-merge Markov chain Monte Carlo procedure for the Dirichlet process
mixture model. Journal of Computational and Graphical Statistics 13, 158-182.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.models.blocks import Moved, Sweep
from jaxclust.models.ppmx.sampler import masking, partition
from jaxclust.models.protocol import Model, State
from jaxclust.numerics import random
from jaxclust.numerics.metropolis import acceptance_probability
from jaxclust.numerics.transforms import positive_log

_SCANS = 4
# Without a bound, a few items on the unlikely side would rule out the reverse split of any merge.
_LARGEST_LOG_ODDS = 8.0
# A merge with a lower log posterior ratio is refused without scans. They could only lower its
# acceptance probability, which is already less than any uniform variate.
_HOPELESS = -40.0
# The side of an item that is in neither cluster.
_OUTSIDE = 2
# The share of warm-up in which a chain may shed the surplus clusters of its start.
_SETTLING = 0.5


class Items(Protocol):
    """The items' responses, in the form that the clusters' marginal likelihood needs."""

    def score_sides(self, prior: Any, sides: Array) -> tuple[Array, Array]:
        """The log marginal likelihoods of sides 0 and 1, and each item's log odds of side 1."""


def _score(model: Model, state: State, items: Items, sides: Array, n_others: Array) -> Any:
    """The log posterior factor of the two sides, and each item's probability of side 1."""
    factors, prior_odds = partition.own_similarity(model).score_sides(model, state, sides, n_others)
    evidence, odds = items.score_sides(model.priors.sigma2, sides)
    odds = jnp.clip(prior_odds + odds, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
    return jnp.sum(factors + evidence), jax.nn.sigmoid(odds)


def log_allocation(probability: Array, sides: Array, free: Array) -> Array:
    """The log probability that a split puts the `free` items on these sides."""
    return jnp.sum(positive_log(jnp.where(sides == 1, probability, 1 - probability)), where=free)


def settling(run: Sweep) -> Array | bool:
    """True if this sweep is early in warm-up, where merges need not be exact."""
    return run.phase is not None and run.phase.fraction < _SETTLING


def scored_items(key: Array, settling: Array | bool, incomplete: Array) -> Array:
    """The items whose responses enter the acceptance ratio: all of them, unless `settling`.

    Imputed values fit the present clusters and so make a merge unlikely. Half of the early moves
    therefore ignore the responses of the `incomplete` items.
    """
    return ~(incomplete & settling & (random.uniform(key) < 0.5))


class _Progress(NamedTuple):
    """The state of the loop that scores the merged cluster and the split, and runs the scans."""

    step: Array
    sides: Array
    split: Array
    proposal: Array
    merged_score: Array
    split_score: Array


def _propose(
    key: Array, model: Model, state: State, items: Items, settling: Array | bool
) -> tuple[Array, Array]:
    labels, positions = state.labels, jnp.arange(len(state.labels))
    pair_key, scan_key, accept_key = jax.random.split(key, 3)
    one, other = masking.distinct_pair(pair_key, model, labels)
    first, second = labels[one], labels[other]
    splitting, used = first == second, masking.occupied(model, labels)
    members = masking.zeroed(model, (labels == first) | (labels == second)).astype(bool)
    free = members & (positions != one) & (positions != other)
    outside = jnp.full(len(labels), _OUTSIDE, jnp.int32)
    anchored = jnp.where(positions == one, 0, jnp.where(positions == other, 1, outside))
    present, merged = jnp.where(free, labels == second, anchored), jnp.where(members, 0, outside)

    # The merged cluster is scored first. A merge then scores its two clusters and runs the scans,
    # and a split runs the scans and scores their result. One loop keeps the program small.
    first_scan, split_step = jnp.where(splitting, 1, 2), jnp.where(splitting, _SCANS + 1, 1)

    def advance(now: _Progress) -> _Progress:
        score, probability = _score(model, state, items, now.sides, used.sum() - 2 + splitting)
        uniforms = random.uniform(jax.random.fold_in(scan_key, now.step), probability.shape)
        drawn, scan = jnp.where(free, uniforms < probability, anchored), now.step - first_scan
        sides = jnp.where((scan < -1) | (settling & ~splitting), present, drawn)
        last = scan == _SCANS - 1
        return _Progress(
            step=now.step + 1,
            sides=jnp.where(scan == -1, anchored, sides),
            split=jnp.where(last & splitting, drawn, now.split),
            proposal=jnp.where(last, probability, now.proposal),
            merged_score=jnp.where(now.step == 0, score, now.merged_score),
            split_score=jnp.where(now.step == split_step, score, now.split_score),
        )

    def unfinished(now: _Progress) -> Array:
        hopeless = (now.step > split_step) & (now.merged_score - now.split_score < _HOPELESS)
        return (now.step < _SCANS + 2) & ~hopeless

    zero = jnp.zeros((), state.log_u.dtype)
    start = _Progress(jnp.int32(0), merged, present, jnp.full(len(labels), zero + 0.5), zero, zero)
    end = lax.while_loop(unfinished, advance, start)
    log_ratio = end.split_score - end.merged_score - log_allocation(end.proposal, end.split, free)

    rate = acceptance_probability(jnp.where(splitting, log_ratio, -log_ratio))
    rate *= ~(splitting & used.all())
    target = jnp.where(splitting, jnp.argmin(used).astype(labels.dtype), first)
    accepted = random.uniform(accept_key) < rate
    return jnp.where(accepted & (end.split == 1), target, labels), rate


def split_or_merge(
    key: Array, model: Model, state: State, items: Items, settling: Array | bool = False
) -> Moved:
    """Make `options.split_merge` proposals. The clusters' parameters must be redrawn afterwards."""

    def attempt(labels: Array, key: Array) -> tuple[Array, Array]:
        return _propose(key, model, state._replace(labels=labels), items, settling)

    labels, rates = lax.scan(
        attempt, state.labels, jax.random.split(key, model.options.split_merge)
    )
    return Moved(masking.with_labels(model, state, labels, state.log_predictive), rates.mean())
