"""Sums of rows by group."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxclust.numerics.fusion import fused, is_fusing


def segment_sum(values: Array, groups: Array, n_groups: int) -> Array:
    """`jax.ops.segment_sum` for groups that are all in range, which may stand in a fused kernel."""
    return _sum_terms(lambda row: row, values, groups, n_groups)


def summed_products(rows: Array, groups: Array, n_groups: int) -> Array:
    """Each group's Σ v vᵀ over its rows v."""
    return _sum_terms(lambda row: row[:, None] * row, rows, groups, n_groups)


def masked_products(rows: Array, masks: Array) -> Array:
    """Σ v vᵀ over the rows of each of a few masks, as one matrix product."""
    own = jnp.where(masks[:, None], rows.T, 0).reshape(-1, len(rows))
    return jnp.matmul(own, rows, precision=lax.Precision.HIGHEST).reshape(
        len(masks), -1, rows.shape[1]
    )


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
    return segment_sum(jnp.ones(groups.shape, jnp.int32), groups, n_groups)
