"""A data-informed, reversible-jump split and merge of site clusters (Green, 1995).

Two sites are picked at random. If they share a cluster it is split, with one on each side;
otherwise their clusters are merged. A split allocates the other sites independently, with odds that
depend only on the merged cluster, and then draws both atoms from their Gaussian conditional. A
merge draws its atom in the same way, so every merge has a reverse move.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.models.bareb.sampler.marginal import SufficientStatistics
from jaxclust.models.bareb.sampler.site_clusters import SiteClusters, SitePrior, in_each_cluster
from jaxclust.models.bareb.sampler.state import BAREBModel, State
from jaxclust.models.blocks import Moved
from jaxclust.numerics import random
from jaxclust.numerics.dense import Gaussian, product
from jaxclust.numerics.metropolis import acceptance_probability, select
from jaxclust.priors.normal import Normal

_REFINEMENTS = 4
# Bounding the odds lets two clusters merge even if a split would allocate their sites differently.
_LARGEST_LOG_ODDS = 6.0


def step_conditional(precision: Array, score: Array, base: Normal, origin: Array) -> Gaussian:
    """The conditional of one or two atoms minus `origin`, given their quadratic log likelihood."""
    centre, scale, origin = (jnp.tile(a, score.shape[-1] // len(origin)) for a in (*base, origin))
    return Gaussian.from_information(
        precision + jnp.diag(scale**-2), score + (centre - origin) / scale**2
    )


def gain(step: Array, precision: Array, score: Array) -> Array:
    """The change in the log likelihood."""
    return jnp.sum(step * (score - 0.5 * product(precision, step)))


def _allocation_odds(
    statistics: SufficientStatistics,
    score: Array,
    z: Array,
    anchors: Array,
    members: Array,
    base: Normal,
) -> Array:
    """Log odds of the second side for each site, from a few EM steps for two regressions.

    `score` is the gradient at the merged cluster's best fit. Each step treats the sites as
    independent given their neighbours' current fit.
    """
    rows = statistics.site_precision.shape[-1]
    weights = jnp.sum(statistics.site_precision * jnp.eye(rows, dtype=z.dtype), axis=-1).ravel()
    # Rounding can leave a site without data a weight of either sign.
    weights = jnp.maximum(weights, 1e-4 * weights.max() + 1e-20)
    ridge = jnp.diag(base.scale**-2)

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        odds, wanted = carry
        sides = members * jax.nn.sigmoid(jnp.stack([-odds, odds]))
        weighted = (sides * weights)[:, None] * z.T
        precision = product(z.T, weighted) + ridge
        steps = Gaussian.from_information(precision, product(weighted, wanted)).transform(0.0)
        fits = product(z, steps)
        logits = jnp.log(sides.sum(axis=1, keepdims=True) + 1) - weights * (wanted - fits) ** 2 / 2
        odds = jnp.clip(logits[1] - logits[0], -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
        odds = jnp.where(anchors.any(axis=0), jnp.where(anchors[1], 30.0, -30.0), odds)
        fitted = members * (fits[0] + jax.nn.sigmoid(odds) * (fits[1] - fits[0]))
        return odds, fitted + (score - statistics.weigh(fitted)) / weights

    wanted = score / weights
    distances = (wanted - product(anchors, wanted)[:, None]) ** 2
    odds = jnp.clip(weights * (distances[0] - distances[1]) / 2, -3.0, 3.0)
    return lax.fori_loop(0, _REFINEMENTS, refine, (odds, wanted))[0]


def log_proposal_ratio(
    merged: Gaussian, merged_step: Array, split: Gaussian, split_step: Array, allocation: Array
) -> Array:
    """log q(merge | split state) − log q(split | merged state)."""
    return merged.log_density(merged_step) - split.log_density(split_step) - allocation


def _split_or_merge(
    key: Array, clusters: SiteClusters, prior: SitePrior, z: Array, statistics: SufficientStatistics
) -> tuple[SiteClusters, Array]:
    labels, active, gamma = clusters
    (n_sites, size), components = z.shape, jnp.arange(len(active))
    uniform_key, normal_key = jax.random.split(key)
    priorities, uniforms, test = random.uniform(uniform_key, (3, n_sites))
    noise = random.normal(normal_key, (2 * size,))

    # The two smallest of independent uniforms mark an ordered pair of sites.
    one = jnp.arange(n_sites) == jnp.argmin(priorities)
    anchors = jnp.stack([one, jnp.arange(n_sites) == jnp.argmin(jnp.where(one, 2.0, priorities))])
    first, second = product(anchors, labels).astype(labels.dtype)
    splitting = first == second
    members = (labels == first) | (labels == second)
    second = jnp.where(splitting, jnp.argmin(active).astype(labels.dtype), second)
    origin = gamma[first]

    # Expand the likelihood about the point where all members have the first atom.
    shift = members * (product(z, origin) - statistics.site_means)
    score = statistics.site_score - statistics.weigh(shift)
    design = members * z.T
    weighted = statistics.weigh(design)
    merged_precision, merged_score = product(design, weighted), product(design, score)
    merged = step_conditional(merged_precision, merged_score, prior.base, origin)
    best_score = score - product(weighted.T, merged.transform(0.0))
    odds = _allocation_odds(statistics, best_score, z, anchors, members, prior.base)

    drawn = anchors[1] | (~anchors[0] & (uniforms < jax.nn.sigmoid(odds)))
    moving = members & jnp.where(splitting, drawn, labels == second)
    free = members & ~anchors.any(axis=0)
    allocation = jnp.sum(jax.nn.log_sigmoid(jnp.where(moving, odds, -odds)), where=free)
    moving_weighted = statistics.weigh(moving * z.T)
    design = jnp.concatenate([(members & ~moving) * z.T, moving * z.T])
    weighted = jnp.concatenate([weighted - moving_weighted, moving_weighted])
    split_precision, split_score = product(design, weighted), product(design, score)
    split = step_conditional(split_precision, split_score, prior.base, origin)

    merged_step = jnp.where(splitting, 0, merged.transform(noise[:size]))
    present_step = jnp.concatenate([jnp.zeros_like(origin), gamma[second] - origin])
    split_step = jnp.where(splitting, split.transform(noise), present_step)
    is_first, is_second = (components == first)[:, None], (components == second)[:, None]
    split_atoms = origin + jnp.where(is_first, split_step[:size], split_step[size:])
    joined = jnp.where(members, first, labels)
    apart = SiteClusters(
        jnp.where(moving, second, joined),
        active | (components == second),
        jnp.where(is_first | is_second, split_atoms, gamma),
    )
    together = SiteClusters(
        joined, active & (components != second), jnp.where(is_first, origin + merged_step, gamma)
    )

    log_ratio = (
        gain(split_step, split_precision, split_score)
        - gain(merged_step, merged_precision, merged_score)
        + prior.log_ratio(apart, together)
        + log_proposal_ratio(merged, merged_step, split, split_step, allocation)
    )
    rate = acceptance_probability(jnp.where(splitting, log_ratio, -log_ratio))
    rate *= ~(splitting & active.all())
    return select(test[0] < rate, select(splitting, apart, together), clusters), rate


def split_or_merge(
    key: Array, model: BAREBModel, state: State, statistics: SufficientStatistics | None = None
) -> Moved:
    """Propose one split or merge of site clusters in every patient cluster."""
    return in_each_cluster(_split_or_merge, key, model, state, statistics)
