"""A search for the best partition of rows with missing entries, to start a chain from.

The score is the marginal likelihood of clusters whose features have independent normal means, and
unit noise. Unlike k-means, it scores a row against its cluster's other members only, so an outlier
cannot stay in a cluster by moving the centre towards itself.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float, Int

from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import select
from jaxclust.numerics.segments import segment_sum

Rows = Float[Array, "items features"]

# The prior precision of a cluster's means, in units of one observation.
_SHRINKAGE = 0.2
_PASSES = 8
_HIGHEST_TEMPERATURE = 12.0
# The budget, in comparisons of one entry with one cluster. It takes a second or two.
_WORK = 10**9
_HOPS_PER_COMPONENT = 4, 50


def _totals(values: Rows, observed: Rows, labels: Array, n_components: int) -> tuple[Array, ...]:
    parts = values, observed, observed.max(axis=1)
    return tuple(segment_sum(part, labels, n_components) for part in parts)


def _score(sums: Array, counts: Array, sizes: Array) -> Array:
    fit = sums**2 / (counts + _SHRINKAGE) - jnp.log1p(counts / _SHRINKAGE)
    return fit.sum() / 2 + gammaln(sizes + 1).sum()


def _anneal(
    key: Array, values: Rows, observed: Rows, mask: Array, labels: Array, heat: Array
) -> tuple[Array, Array, Array]:
    """Simulated annealing, a row at a time. Returns the labels, their score and the misfits."""
    components = jnp.arange(len(mask))

    def visit(totals: tuple[Array, ...], inputs: Any) -> tuple[tuple[Array, ...], Any]:
        row, seen, label, uniform, temperature = inputs
        counted = seen.max()
        own = counted * (components == label)
        sums, counts, sizes = totals
        precision = counts - own[:, None] * seen + _SHRINKAGE
        error = row * precision - (sums - own[:, None] * row)
        # The second term stands in for log(1 + 1/precision), which would cost several times more.
        misfit = seen * (error**2 + precision + 0.25) / (precision * (precision + 1))
        misfit = misfit.sum(axis=1) / 2
        label = random.choose(uniform, (jnp.log(sizes - own + 1) - misfit) / temperature, mask)
        change = counted * (components == label) - own
        totals = sums + change[:, None] * row, counts + change[:, None] * seen, sizes + change
        return totals, (label, jnp.sum(misfit, where=components == label))

    def one_pass(carry: tuple[Any, ...], inputs: tuple[Array, Array]) -> tuple[Any, None]:
        totals, labels, _ = carry
        uniforms = random.uniform(inputs[0], labels.shape)
        rows = values, observed, labels, uniforms, jnp.full_like(uniforms, inputs[1])
        totals, (labels, misfits) = lax.scan(visit, totals, rows)
        return (totals, labels, misfits), None

    temperatures = jnp.maximum(heat * jnp.linspace(1, -0.5, _PASSES), 0.05)
    start = _totals(values, observed, labels, len(mask)), labels, jnp.zeros_like(values[:, 0])
    (totals, labels, misfits), _ = lax.scan(
        one_pass, start, (jax.random.split(key, _PASSES), temperatures)
    )
    return labels, _score(*totals), misfits


@fused
def search_rows(
    key: Array, values: Rows, observed: Rows, mask: Bool[Array, " components"]
) -> Int[Array, " items"]:
    """Iterated local search: give one cluster to a badly fitted row, anneal, and keep the better.

    `values` are centred, scaled to unit noise, and 0 where not `observed`. A row with nothing
    observed does not count, and gets any label.
    """

    def hop(best: tuple[Array, Array, Array], key: Array) -> tuple[Any, None]:
        labels, score, misfits = best
        pick_key, anneal_key = jax.random.split(key)
        uniforms = random.uniform(pick_key, (4,))
        component, other = random.choose(uniforms[:2], jnp.zeros((2, len(mask))), mask)
        seed = random.choose(uniforms[2], 2 * jnp.log(misfits + 1e-6), observed.max(axis=1) > 0)
        labels = jnp.where(labels == component, other, labels)
        labels = jnp.where(jnp.arange(len(labels)) == seed, component, labels)
        heat = _HIGHEST_TEMPERATURE * uniforms[3]
        found = _anneal(anneal_key, values, observed, mask, labels, heat)
        return select(found[1] > score, found, best), None

    hops = _WORK // (_PASSES * values.size * len(mask))
    hops = min(max(hops, _HOPS_PER_COMPONENT[0] * len(mask)), _HOPS_PER_COMPONENT[1] * len(mask))
    start = jnp.zeros(len(values), jnp.int32), jnp.full((), -jnp.inf), jnp.sum(values**2, axis=1)
    return lax.scan(hop, start, jax.random.split(key, hops))[0][0]
