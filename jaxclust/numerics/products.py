"""Products of a few rows with a wide matrix, one row for each mixture component.

On a CPU, the library call for a matrix product is slow for so few rows, and cannot stand inside a
fused kernel. XLA writes the code of a matrix-vector product itself, so a kernel loops over the
rows, and skips those of unused components.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float

from jaxclust.numerics.fusion import is_inside_kernel
from jaxclust.numerics.platforms import on_accelerator


def rows_times(
    rows: Float[Array, "few size"],
    matrix: Float[Array, "size items"],
    start: Array | int = 0,
    stop: Array | int | None = None,
) -> Float[Array, "few items"]:
    """Return `rows @ matrix`, which is differentiable in `rows` alone.

    Only the rows from `start` up to `stop` are needed. The others are finite, and may be 0.
    """
    if not is_inside_kernel():
        return jnp.matmul(rows, matrix, precision=lax.Precision.HIGHEST)
    if not rows.size:
        return jnp.zeros((len(rows), matrix.shape[1]), rows.dtype)
    return _forward(rows, matrix, jnp.int32(start), jnp.int32(len(rows) if stop is None else stop))


def vector_times(vector: Float[Array, " size"], matrix: Float[Array, "size items"]) -> Array:
    """Return `vector @ matrix`, as `rows_times` does."""
    return rows_times(vector[None], matrix)[0]


def _row_by_row(rows: Array, matrix: Array, start: Array, stop: Array, axis: int) -> Array:
    """Contract each row with this axis of the matrix."""

    # Batched, the products would become library calls again.
    @sequential_vmap
    def run(rows: Array, matrix: Array, start: Array, stop: Array) -> Array:
        def times(row: Array) -> Array:
            return matrix @ row if axis else row @ matrix

        def add_row(place: Array, result: Array) -> Array:
            row = lax.dynamic_index_in_dim(rows, place, 0, False, allow_negative_indices=False)
            return lax.dynamic_update_index_in_dim(
                result, times(row), place, 0, allow_negative_indices=False
            )

        if len(rows) == 1:
            return times(rows[0])[None]
        blank = jnp.zeros((len(rows), matrix.shape[1 - axis]), rows.dtype)
        return lax.fori_loop(start, stop, add_row, blank)

    return run(rows, matrix, start, stop)


@jax.custom_vjp
def _forward(rows: Array, matrix: Array, start: Array, stop: Array) -> Array:
    return _row_by_row(rows, matrix, start, stop, axis=0)


def _backward(saved: tuple[Array, Array, Array], weights: Array) -> tuple[Array, None, None, None]:
    return _row_by_row(weights, *saved, axis=1), None, None, None


_forward.defvjp(lambda rows, *others: (_forward(rows, *others), others), _backward)


def _grams_at_once(weights: Array, x: Array, _: Array) -> Array:
    return jnp.einsum("ki,ia,ib->kab", weights, x, x, precision=lax.Precision.HIGHEST)


@on_accelerator(_grams_at_once)
def weighted_grams(
    weights: Float[Array, "components items"], x: Float[Array, "items size"], n_used: Array
) -> Float[Array, "components size size"]:
    """Return xᵀ diag(w) x for each row w of `weights`. Only the first `n_used` may be nonzero."""

    # One at a time, the weighted rows stay in the processor's cache.
    def add_gram(place: Array, grams: Array) -> Array:
        return grams.at[place].set((columns * weights[place]) @ x)

    columns, blank = x.T, jnp.zeros((len(weights), x.shape[1], x.shape[1]), x.dtype)
    return lax.fori_loop(0, n_used, add_gram, blank)


@on_accelerator(lambda function, runs: jax.vmap(function)(runs))
def map_runs(function: Callable[[Any], Any], runs: Any) -> Any:
    """Apply `function` along the leading axis: in turn on a CPU, whose cache holds only one run."""
    return lax.map(function, runs)
