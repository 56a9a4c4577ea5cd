"""Sums whose cost on a CPU is proportional to the number of terms that a mask selects.

A loop that skips terms is fast only inside a fused CPU kernel. Everywhere else, these functions
compute all terms at once and mask them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Bool, Float, Int

from jaxclust.numerics import random
from jaxclust.numerics.fusion import is_fusing
from jaxclust.numerics.segments import segment_sum, tally

_WORD, _CHUNK = 32, 2048


def masked_sum(term: Callable[..., Array], mask: Bool[Array, " rows"], *arrays: Array) -> Array:
    """The sum of `term` over the rows of `arrays` where `mask` is true."""
    if not is_fusing():
        terms = jax.vmap(term, out_axes=-1)(*arrays)
        return jnp.sum(terms, axis=-1, where=mask)

    def add(row: Array, total: Array) -> Array:
        return lax.cond(
            mask[row], lambda: total + term(*(_at(array, row) for array in arrays)), lambda: total
        )

    result = jax.eval_shape(term, *(array[0] for array in arrays))
    return lax.fori_loop(0, len(mask), add, jnp.zeros(result.shape, result.dtype))


def tally_draws(
    uniforms: Float[Array, " draws"],
    table: Float[Array, "rows categories"],
    rows: Int[Array, " draws"],
    mask: Bool[Array, " draws"],
    weights: Float[Array, " draws"] | None = None,
) -> Array:
    """Make the categorical draws that `mask` selects, and count them by row and category.

    Parameters
    ----------
    uniforms
        One uniform variate for each draw.
    table
        Unnormalised probabilities of the categories.
    rows
        The row of `table` from which each draw is made.
    mask
        True for the draws that are made.
    weights
        What each draw adds to its count. By default the counts are integers.
    """
    choose = random.row_sampler(table)

    def count(uniforms: Array, rows: Array, weights: Array | None, mask: Array) -> Array:
        places = jnp.where(mask, rows * table.shape[1] + choose(uniforms, rows), table.size)
        size = table.size + 1
        counts = tally(places, size) if weights is None else segment_sum(weights, places, size)
        return counts[:-1].reshape(table.shape)

    if not is_fusing() or len(mask) <= _CHUNK:
        return count(uniforms, rows, weights, mask)
    positions, n_selected = _positions_of(jnp.pad(mask, (0, -len(mask) % _CHUNK)))

    def add(chunk: Array, counts: Array) -> Array:
        own = lax.dynamic_slice_in_dim(positions, chunk * _CHUNK, _CHUNK)
        inputs: tuple[Array, Array, Array | None] = jax.tree.map(
            lambda values: values.at[own].get(mode="clip"), (uniforms, rows, weights)
        )
        return counts + count(*inputs, chunk * _CHUNK + jnp.arange(_CHUNK) < n_selected)

    empty = jnp.zeros(table.shape, jnp.int32 if weights is None else weights.dtype)
    return lax.fori_loop(0, -(-n_selected // _CHUNK), add, empty)


def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


# A batch is taken in turn, because vmap would turn the updates into scatters.
@sequential_vmap
def _positions_of(mask: Array) -> tuple[Array, Array]:
    """The positions where `mask` is true, followed by zeros, and their number."""

    def append(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        first, bits, positions, count = carry
        position = first + lax.population_count(~bits & (bits - 1))
        positions = lax.dynamic_update_index_in_dim(
            positions, position, count, 0, allow_negative_indices=False
        )
        return first, bits & (bits - 1), positions, count + 1

    def append_word(found: tuple[Array, ...], word: tuple[Array, ...]) -> tuple[Any, None]:
        return lax.while_loop(lambda carry: carry[1] != 0, append, (*word, *found))[2:], None

    # The mask is packed into words, so that the loop visits only the bits that are set.
    flags = mask.reshape(-1, _WORD).astype(jnp.int32) << jnp.arange(_WORD, dtype=jnp.int32)
    words = _WORD * jnp.arange(len(flags), dtype=jnp.int32), flags.sum(axis=1, dtype=jnp.int32)
    return lax.scan(append_word, (jnp.zeros(len(mask), jnp.int32), jnp.int32(0)), words)[0]
