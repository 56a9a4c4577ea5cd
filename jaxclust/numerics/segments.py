"""Sums of rows by group.

An accelerator's scatter adds floats in no fixed order, so a seed would not fix the draws. There,
floats are summed under masks, or in sorted segments.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxclust.numerics.fusion import fused, is_fusing
from jaxclust.numerics.platforms import on_accelerator

# Beyond this number of groups, sorting is less work than a mask for each.
_MOST_MASKS = 64
# Up to this many levels, comparing a whole row with each level beats counting code by code.
_MOST_COMPARED_LEVELS = 5


def segment_sum(values: Array, groups: Array, n_groups: int) -> Array:
    """`jax.ops.segment_sum` for groups that are all in range, which may stand in a fused kernel."""
    return _sum_terms(lambda row: row, values, groups, n_groups)


def differentiable_segment_sum(values: Array, groups: Array, n_groups: int) -> Array:
    """`segment_sum` with forward and reverse derivatives that need no scatter either."""
    size = max(len(values), n_groups)

    def square(rows: Array) -> Array:
        return jnp.pad(rows, [(0, size - len(rows))] + [(0, 0)] * (rows.ndim - 1))

    # This is JAX's one way to state a linear map with its transpose that also works under vmap.
    # The map must be square, and the matrix that it is said to invert is never applied.
    return lax.custom_linear_solve(
        lambda rows: rows,
        square(values),
        lambda _, rows: square(segment_sum(rows[: len(values)], groups, n_groups)),
        lambda _, sums: square(sums[groups]),
    )[:n_groups]


def summed_products(rows: Array, groups: Array, n_groups: int) -> Array:
    """Each group's Σ v vᵀ over its rows v."""
    return _sum_terms(lambda row: row[:, None] * row, rows, groups, n_groups)


def masked_sums(rows: Array, masks: Array) -> Array:
    """The sum of the rows under each of a few masks."""
    # A fused kernel vectorises the product of a matrix with a vector, but not with a matrix.
    return jnp.stack([mask.astype(rows.dtype) @ rows for mask in masks])


@on_accelerator(lambda columns, masks: (masks[:, None] * columns) @ columns.T)
def masked_products(columns: Array, masks: Array) -> Array:
    """Σ v vᵀ over the columns v under each of a few masks."""
    size = len(columns)

    def product(number: Array) -> Array:
        return columns @ (masks[number // size] * columns[number % size])

    return lax.map(product, jnp.arange(len(masks) * size)).reshape(len(masks), size, size)


def _sum_in_fixed_order(
    term: Callable[[Array], Array], values: Array, groups: Array, n_groups: int
) -> Array:
    terms = jax.vmap(term)(values)
    if not terms.size or not jnp.issubdtype(terms.dtype, jnp.floating):
        return jax.ops.segment_sum(terms, groups, n_groups)
    flat, shape = terms.reshape(len(terms), -1), (n_groups, *terms.shape[1:])
    if n_groups > _MOST_MASKS:
        return _sum_sorted(flat, groups, n_groups).reshape(shape)
    masks = groups[:, None] == jnp.arange(n_groups)[:, None, None]
    return jnp.where(masks, flat, 0).sum(axis=1).reshape(shape)


@jax.jit(static_argnums=2)
def _sum_sorted(rows: Array, groups: Array, n_groups: int) -> Array:
    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0], later[1] + jnp.where(earlier[0] == later[0], earlier[1], 0)

    order, sizes = jnp.argsort(groups, stable=True), tally(groups, n_groups)[:, None]
    running = lax.associative_scan(join, (groups[order, None], rows[order]))[1]
    return jnp.where(sizes > 0, running[jnp.cumsum(sizes) - 1], 0)


@on_accelerator(_sum_in_fixed_order)
def _sum_terms(
    term: Callable[[Array], Array], values: Array, groups: Array, n_groups: int
) -> Array:
    if not is_fusing() or not values.size:
        return jax.ops.segment_sum(jax.vmap(term)(values), groups, n_groups)

    # A batch is taken in turn, because vmap would turn the update into a scatter.
    @sequential_vmap
    def in_a_loop(values: Array, groups: Array) -> Array:
        def add(total: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
            row, group = term(entry[0]), entry[1]
            row += lax.dynamic_index_in_dim(total, group, 0, False, allow_negative_indices=False)
            return lax.dynamic_update_index_in_dim(
                total, row, group, 0, allow_negative_indices=False
            ), None

        empty = jnp.zeros((n_groups, *term(values[0]).shape), values.dtype)
        return lax.scan(add, empty, (values, groups))[0]

    return fused(in_a_loop)(values, groups)


def tally(groups: Array, n_groups: int) -> Array:
    """How often each group occurs."""
    return _sum_terms(lambda _: jnp.int32(1), groups, groups, n_groups)


def tally_levels(codes: Array, groups: Array, n_levels: int, n_groups: int) -> Array:
    """Count a (columns, rows) table of codes by the rows' groups, as (groups, levels, columns).

    The code `n_levels` is left out.
    """
    if is_fusing() and n_levels <= _MOST_COMPARED_LEVELS:

        def indicators(row: Array) -> Array:
            # Made here, since a term that closes over an array cannot be vmapped inside a kernel.
            levels = jnp.arange(n_levels, dtype=jnp.int32)[:, None]
            return (row == levels).astype(jnp.int32)

        return _sum_terms(indicators, codes.T.astype(jnp.int32), groups, n_groups)
    places = (groups * (n_levels + 1) + codes) * len(codes)
    places += jnp.arange(len(codes), dtype=places.dtype)[:, None]
    counts = tally(places.ravel(), n_groups * (n_levels + 1) * len(codes))
    return counts.reshape(n_groups, n_levels + 1, len(codes))[:, :-1]
