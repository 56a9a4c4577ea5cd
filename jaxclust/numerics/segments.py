"""Sums of rows by group."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxclust.numerics.fusion import fused, is_fusing


def segment_sum(values: Array, groups: Array, n_groups: int) -> Array:
    """`jax.ops.segment_sum` for groups that are all in range, which may stand in a fused kernel."""
    if not is_fusing() or not values.size:
        return jax.ops.segment_sum(values, groups, n_groups)

    # A batch is taken in turn, because vmap would turn the update into a scatter.
    @sequential_vmap
    def in_a_loop(values: Array, groups: Array) -> Array:
        def add(total: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
            row, group = entry
            row += lax.dynamic_index_in_dim(total, group, 0, False, allow_negative_indices=False)
            return lax.dynamic_update_index_in_dim(
                total, row, group, 0, allow_negative_indices=False
            ), None

        empty = jnp.zeros((n_groups, *values.shape[1:]), values.dtype)
        return lax.scan(add, empty, (values, groups))[0]

    return fused(in_a_loop)(values, groups)


def tally(groups: Array, n_groups: int) -> Array:
    """How often each group occurs."""
    return segment_sum(jnp.ones(groups.shape, jnp.int32), groups, n_groups)
