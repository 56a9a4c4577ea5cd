"""Cholesky factors, solves and inverses for a batch of banded positive definite matrices.

Each matrix is block diagonal with blocks of equal size. The batch is the last axis, so vectors have
the shape (blocks, rows, ..., batch). The recurrences run along the rows and vectorise over the
other axes. An accelerator uses the dense algorithms of `band_matrices` instead.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float, Int, Shaped

from jaxclust.numerics import band_matrices, lapack
from jaxclust.numerics.band_matrices import BandFactor, Vectors, to_band, to_dense
from jaxclust.numerics.fusion import fused, is_fusing
from jaxclust.numerics.platforms import on_accelerator
from jaxclust.numerics.transforms import positive_log

# The inverses of this many matrices stay in the processor's cache while they are summed.
_CHUNK_SIZE = 4
# The code of the recurrence for the inverse grows as the square of the bandwidth.
_WIDEST_RECURRENCE = 12


def _cut(array: Array, start: Array, count: int, axis: int = 1) -> Array:
    return lax.dynamic_slice_in_dim(array, start, count, axis, allow_negative_indices=False)


def _put(array: Array, entry: Array, position: Array, axis: int = 1) -> Array:
    return lax.dynamic_update_index_in_dim(
        array, entry, position, axis, allow_negative_indices=False
    )


def _padded(array: Array, before: int, after: int) -> Array:
    return jnp.pad(array, [(0, 0), (before, after)] + [(0, 0)] * (array.ndim - 2))


@on_accelerator(band_matrices.factorise)
@fused
def factorise(
    shared: Float[Array, "blocks rows width+1"],
    diagonal: Float[Array, "blocks rows batch"],
    weighted: tuple[Float[Array, "blocks rows width+1"], Float[Array, "blocks rows batch"]]
    | None = None,
) -> BandFactor:
    """Factorise A + diag(`diagonal`) across the batch, where `shared[:, j, k]` is A[j, j + k].

    `weighted` adds a second banded matrix, whose rows have separate weights across the batch.
    """
    blocks, rows, batch = diagonal.shape
    width = shared.shape[-1] - 1
    on_diagonal = jnp.arange(width + 1)[:, None] == 0

    def reduced(j: Array, earlier: Array, count: int) -> Array:
        """The first `count` entries of column j, less what the earlier columns explain."""
        column = _cut(shared, j, 1)[:, 0, :count, None]
        column += jnp.where(on_diagonal[:count], _cut(diagonal, j, 1), 0)
        if weighted is not None:
            column += _cut(weighted[0], j, 1)[:, 0, :count, None] * _cut(weighted[1], j, 1)
        for k in range(1, width + 1):
            overlap = earlier[:, width - k, k : k + count]
            column -= _padded(overlap * overlap[:, :1], 0, count - overlap.shape[1])
        return column

    def eliminate(j: Array, columns: Array) -> Array:
        earlier = _cut(columns, j, width)
        # A quotient, which XLA computes once and not anew for each entry of the column.
        reciprocal = 1 / jnp.sqrt(reduced(j, earlier, 1))
        column = jnp.where(on_diagonal, 1, reduced(j, earlier, width + 1))
        return _put(columns, column * reciprocal, j + width)

    empty = jnp.zeros((blocks, width + rows, width + 1, batch), diagonal.dtype)
    return BandFactor(lax.fori_loop(0, rows, eliminate, empty))


@on_accelerator(band_matrices.solve_lower)
@fused
def solve_lower(factor: BandFactor, vectors: Vectors) -> Vectors:
    """Return L⁻¹ `vectors`, by forward substitution."""
    rows, width = factor.rows, factor.width

    def substitute(j: Array, solved: Array) -> Array:
        window, columns = _cut(solved, j, width), _cut(factor.columns, j, width + 1)[..., None, :]
        row = _cut(vectors, j, 1)[:, 0]
        for k in range(width):
            row -= columns[:, k, width - k] * window[:, k]
        return _put(solved, row * columns[:, width, 0], j + width)

    return lax.fori_loop(0, rows, substitute, _padded(jnp.zeros_like(vectors), width, 0))[:, width:]


@on_accelerator(band_matrices.solve_upper)
@fused
def solve_upper(factor: BandFactor, vectors: Vectors) -> Vectors:
    """Return L⁻ᵀ `vectors`, by back substitution."""
    rows, width = factor.rows, factor.width

    def substitute(step: Array, solved: Array) -> Array:
        j = rows - 1 - step
        window, column = _cut(solved, j + 1, width), _cut(factor.columns, j + width, 1)
        row = _cut(vectors, j, 1)[:, 0]
        for k in range(width):
            row -= column[:, :, k + 1] * window[:, k]
        return _put(solved, row * column[:, :, 0], j)

    return lax.fori_loop(0, rows, substitute, _padded(jnp.zeros_like(vectors), 0, width))[:, :rows]


def solve(factor: BandFactor, vectors: Vectors, noise: Vectors | float = 0.0) -> Vectors:
    """Return Q⁻¹ `vectors`. Standard normal `noise` makes it a draw with precision Q."""
    return solve_upper(factor, solve_lower(factor, vectors) + noise)


@on_accelerator(band_matrices.inner_products)
@fused
def inner_products(left: Vectors, right: Vectors) -> Float[Array, "left right batch"]:
    """The inner product of each vector in `left` with each vector in `right`."""

    def add(j: Array, total: Array) -> Array:
        products = _cut(left, j, 1)[:, 0, :, None] * _cut(right, j, 1)[:, 0, None]
        return total + products

    batch = max(left.shape[-1], right.shape[-1])
    empty = jnp.zeros((len(left), left.shape[2], right.shape[2], batch), left.dtype)
    return lax.fori_loop(0, left.shape[1], add, empty).sum(axis=0)


@jax.custom_jvp
def single_log_determinant(band: Float[Array, "blocks rows width+1"]) -> Float[Array, ""]:
    """The log determinant of one small matrix, given its upper band. It is differentiable."""
    return _root_log_determinant(lapack.cholesky(to_dense(band)))


def _root_log_determinant(root: Array) -> Array:
    return 2 * jnp.log(jnp.diagonal(root, 0, 1, 2)).sum()


@single_log_determinant.defjvp
def _single_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # One inverse serves every direction.
    size, root = primals[0].shape[2], lapack.cholesky(to_dense(*primals))
    band = to_band(band_matrices.inverse(root), size - 1)
    counted = 1 + (np.arange(size) > 0)
    return _root_log_determinant(root), jnp.sum(counted * band * tangents[0])


@on_accelerator(band_matrices.traces)
@fused
def traces(
    matrices: Float[Array, "blocks rows width+1 many"],
    band: Float[Array, "blocks rows width+1 batch"],
    vectors: Float[Array, "blocks rows batch"],
) -> Float[Array, "many batch"]:
    """tr(A (B + v vᵀ)) for each A of `matrices`. A and B are symmetric, given by upper bands."""
    blocks, rows, size, batch = band.shape
    padded = _padded(vectors, 0, size - 1)

    def add(j: Array, total: Array) -> Array:
        weights, window = _cut(matrices, j, 1)[:, 0, :, :, None], _cut(padded, j, size)
        entries = _cut(band, j, 1)[:, 0] + window[:, :1] * window
        return total + sum((1 + (k > 0)) * weights[:, k] * entries[:, k, None] for k in range(size))

    empty = jnp.zeros((blocks, matrices.shape[-1], batch), band.dtype)
    return lax.fori_loop(0, rows, add, empty).sum(axis=0)


def row_sums(band: Float[Array, "blocks rows width+1 batch"]) -> Float[Array, "blocks rows batch"]:
    """The row sums of symmetric matrices, given their upper bands."""
    rows = band.shape[1]
    below = (_padded(band[:, :, k], k, 0)[:, :rows] for k in range(1, band.shape[2]))
    return band.sum(axis=2) + sum(below)


@fused
def log_determinant(factor: BandFactor) -> Float[Array, " batch"]:
    """The log determinant of each factorised matrix."""
    reciprocals = factor.columns[:, factor.width :, 0]
    # Adding 0 × the value lets a NaN through, which the quick logarithm does not.
    return -2 * jnp.sum(positive_log(reciprocals) + 0 * reciprocals, axis=(0, 1))


@on_accelerator(band_matrices.summed_inverses)
def summed_inverses(
    factor: BandFactor,
    groups: Int[Array, " batch"],
    n_groups: int,
    weights: Float[Array, " batch"] | None = None,
) -> Float[Array, "groups blocks rows rows"]:
    """The weighted sum of Q⁻¹ within each group, in memory that does not grow with the batch."""
    rows, width = factor.rows, factor.width
    chunks = _chunks(groups, n_groups)
    if weights is not None:
        chunks = chunks._replace(filled=chunks.filled * weights[chunks.indices])
    if width > _WIDEST_RECURRENCE:

        def by_solving(weights: Array, columns: Array) -> Array:
            shape = (len(columns), rows, rows, len(weights))
            identity = jnp.broadcast_to(jnp.eye(rows, dtype=columns.dtype)[..., None], shape)
            return solve(BandFactor(columns), identity) @ weights.astype(columns.dtype)

        return _sum_over_chunks(by_solving, chunks, n_groups, factor.columns)

    upper = _summed_rows(factor, chunks, n_groups=n_groups)
    row, column = jnp.ogrid[:rows, :rows]
    return upper.swapaxes(1, 2)[:, :, jnp.minimum(row, column), abs(row - column)]


class _Chunks(NamedTuple):
    """The batch, cut into chunks that each lie in one group. The first `n_used` are in use."""

    indices: Int[Array, "chunks size"]
    filled: Shaped[Array, "chunks size"]
    groups: Int[Array, " chunks"]
    n_used: Int[Array, ""]


def _chunks(groups: Array, n_groups: int) -> _Chunks:
    size = _CHUNK_SIZE
    sizes = jnp.sum(groups[:, None] == jnp.arange(n_groups), axis=0)
    needed = -(-sizes // size)
    ends, numbers = jnp.cumsum(needed), jnp.arange(len(groups) // size + n_groups)
    group = jnp.sum(numbers[:, None] >= ends[:-1], axis=1)
    within = (numbers - (ends - needed)[group])[:, None] * size + jnp.arange(size)
    places = jnp.minimum((jnp.cumsum(sizes) - sizes)[group, None] + within, len(groups) - 1)
    return _Chunks(jnp.argsort(groups)[places], within < sizes[group, None], group, ends[-1])


def _sum_over_chunks(
    function: Callable[..., Any], chunks: _Chunks, n_groups: int, *arrays: Array
) -> Any:
    """Sum `function(weights, *arrays)` over each group's chunks of the batch."""

    def part(chunks: _Chunks, arrays: Any, number: Array | int) -> Any:
        return function(chunks.filled[number], *(a[..., chunks.indices[number]] for a in arrays))

    def total(chunks: _Chunks, arrays: Any) -> Any:
        def add(number: Array, sums: Any) -> Any:
            group = chunks.groups[number]
            return jax.tree.map(
                lambda old, new: _put(old, _cut(old, group, 1, 0)[0] + new, group, 0),
                sums,
                part(chunks, arrays, number),
            )

        shapes = jax.eval_shape(part, chunks, arrays, 0)
        empty = jax.tree.map(lambda s: jnp.zeros((n_groups, *s.shape), s.dtype), shapes)
        return lax.fori_loop(0, chunks.n_used, add, empty)

    # Under vmap the update would be a scatter, which a fused kernel cannot hold.
    return (sequential_vmap(total) if is_fusing() else total)(chunks, arrays)


@on_accelerator(band_matrices.inverse_band)
@fused
def inverse_band(factor: BandFactor) -> Float[Array, "blocks rows width+1 batch"]:
    """The upper band of Q⁻¹, whose entry [:, j, k] is Q⁻¹[j, j + k].

    The recurrence runs from the last row up (Takahashi, Fagan and Chen, 1973).
    """
    rows, width = factor.rows, factor.width
    if width > _WIDEST_RECURRENCE:
        return _wide_inverse_band(factor)

    def add_row(step: Array, band: Array) -> Array:
        j = rows - 1 - step
        column, later = _cut(factor.columns, j + width, 1)[:, 0], _cut(band, j + 1, width)
        beside = [
            -column[:, 0]
            * sum(column[:, a + 1] * later[:, min(a, k), abs(a - k)] for a in range(width))
            for k in range(width)
        ]
        centre = column[:, 0] - sum(column[:, k + 1] * beside[k] for k in range(width))
        return _put(band, jnp.stack([column[:, 0] * centre, *beside], axis=1), j)

    return lax.fori_loop(0, rows, add_row, jnp.zeros_like(factor.columns))[:, :rows]


def _wide_inverse_band(factor: BandFactor) -> Float[Array, "blocks rows width+1 batch"]:
    """The same recurrence on a dense window of Q⁻¹, in code that does not grow with the band."""
    width = factor.width

    def add_row(window: Array, column: Array) -> tuple[Array, Array]:
        pivot, below = column[:, :1], column[:, 1:]
        beside = -pivot * jnp.sum(below[:, :, None] * window, axis=1)
        centre = pivot * (pivot - jnp.sum(below * beside, axis=1, keepdims=True))
        row = jnp.concatenate([centre, beside], axis=1)
        rest = jnp.concatenate([beside[:, :, None], window], axis=2)
        return jnp.concatenate([row[:, None], rest], axis=1)[:, :width, :width], row

    columns = factor.columns[:, width:].swapaxes(0, 1)
    start = jnp.zeros((columns.shape[1], width, width, columns.shape[3]), columns.dtype)
    return lax.scan(add_row, start, columns, reverse=True)[1].swapaxes(0, 1)


@fused
def _summed_rows(
    factor: BandFactor, chunks: _Chunks, *, n_groups: int
) -> Float[Array, "groups rows blocks offsets"]:
    """Sum the upper triangle of Q⁻¹ by group. Each row follows from the `width` rows below it."""
    rows, width = factor.rows, factor.width
    columns, far = factor.columns[:, width:], max(rows - width - 1, 0)

    def of_chunk(weights: Array, band: Array, multipliers: Array) -> Array:
        def advance(below: tuple[Array, ...], row: list[Array]) -> tuple[tuple[Array, ...], Array]:
            near, multipliers = row
            new = sum(
                multipliers[..., a, None] * below[-1 - a][..., width - a : width - a + far]
                for a in range(width)
            )
            newest = lax.dynamic_update_slice(below[0], jnp.asarray(new), (0, 0, width + 1))
            newest = lax.dynamic_update_slice(newest, near, (0, 0, 0))
            return (*below[1:], newest), jnp.asarray(sum(newest))

        # The recurrence is linear, so the weights need only enter where it starts.
        by_row = [a.transpose(1, 3, 0, 2) for a in (band * weights.astype(band.dtype), multipliers)]
        zeros = jnp.zeros((len(weights), len(band), width + 1 + far), band.dtype)
        # Unrolled by a whole turn of the buffers, which then need no copying.
        turn = width + 1
        return lax.scan(advance, (zeros,) * turn, by_row, reverse=True, unroll=turn)[1]

    multipliers = -columns[:, :, 1:] * columns[:, :, :1]
    return _sum_over_chunks(of_chunk, chunks, n_groups, inverse_band(factor), multipliers)
