"""Banded systems as batches of dense matrices: an accelerator's version of `banded`.

Each function is a few library calls, where the recurrences would take a step for every row.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxclust.numerics import lapack

Vectors = Float[Array, "blocks rows sides batch"]

# The dense matrices of one chain hold at most this many numbers at a time.
_MOST_ENTRIES = 2**24


class BandFactor(NamedTuple):
    """The Cholesky factor L of each matrix in a batch.

    `columns[:, width + j, k]` is L[j + k, j], except that k = 0 holds the reciprocal 1 / L[j, j].
    """

    columns: Float[Array, "blocks width+rows width+1 batch"]

    @property
    def width(self) -> int:
        return self.columns.shape[2] - 1

    @property
    def rows(self) -> int:
        return self.columns.shape[1] - self.width


def to_dense(band: Float[Array, "blocks rows width+1"]) -> Float[Array, "blocks rows rows"]:
    """The symmetric matrices with this upper band."""
    row, column = np.ogrid[: band.shape[1], : band.shape[1]]
    offset = np.minimum(abs(row - column), band.shape[2])
    return jnp.pad(band, ((0, 0), (0, 0), (0, 1)))[:, np.minimum(row, column), offset]


def to_band(matrices: Float[Array, "blocks rows rows"], width: int) -> Array:
    row, offset = np.ogrid[: matrices.shape[1], : width + 1]
    return jnp.pad(matrices, ((0, 0), (0, 0), (0, width)))[:, row, row + offset]


def inverse(root: Float[Array, "blocks rows rows"]) -> Float[Array, "blocks rows rows"]:
    """Return (L Lᵀ)⁻¹, where L is `root`."""
    identity = jnp.broadcast_to(jnp.eye(root.shape[-1], dtype=root.dtype), root.shape)
    return lapack.solve_factored(root, identity)


def _with_reciprocals(band: Array) -> Array:
    return jnp.concatenate([1 / band[..., :1], band[..., 1:]], axis=-1)


def _root(columns: Float[Array, "blocks width+rows width+1"]) -> Float[Array, "blocks rows rows"]:
    return jnp.tril(to_dense(_with_reciprocals(columns[:, columns.shape[2] - 1 :])))


def _chunk_size(blocks: int, rows: int) -> int:
    return max(_MOST_ENTRIES // (blocks * rows**2), 1)


def _map_batch(function: Callable[..., Array], *arrays: Array) -> Array:
    size = _chunk_size(*arrays[0].shape[:2])
    if arrays[0].shape[-1] <= size:
        return jax.vmap(function, -1, -1)(*arrays)
    batch_first = [jnp.moveaxis(array, -1, 0) for array in arrays]
    return jnp.moveaxis(lax.map(lambda own: function(*own), batch_first, batch_size=size), 0, -1)


def factorise(shared: Array, diagonal: Array, weighted: tuple | None = None) -> BandFactor:
    width = shared.shape[-1] - 1
    band = shared[..., None] + jnp.pad(diagonal[:, :, None], ((0, 0), (0, 0), (0, width), (0, 0)))
    if weighted is not None:
        band += weighted[0][..., None] * weighted[1][:, :, None]

    def factor(band: Array) -> Array:
        columns = _with_reciprocals(to_band(lapack.cholesky(to_dense(band)).mT, width))
        return jnp.pad(columns, ((0, 0), (width, 0), (0, 0)))

    return BandFactor(_map_batch(factor, band))


def solve_lower(factor: BandFactor, vectors: Vectors, *, transposed: bool = False) -> Vectors:
    def solve(columns: Array, vectors: Array) -> Array:
        return lapack.solve_lower(_root(columns), vectors, transposed=transposed)

    return _map_batch(solve, factor.columns, vectors)


def solve_upper(factor: BandFactor, vectors: Vectors) -> Vectors:
    return solve_lower(factor, vectors, transposed=True)


def inverse_band(factor: BandFactor) -> Float[Array, "blocks rows width+1 batch"]:
    return _map_batch(lambda own: to_band(inverse(_root(own)), factor.width), factor.columns)


def summed_inverses(
    factor: BandFactor, groups: Int[Array, " batch"], n_groups: int, weights: Array | None = None
) -> Float[Array, "groups blocks rows rows"]:
    columns = jnp.moveaxis(factor.columns, -1, 0)
    members = jax.nn.one_hot(groups, n_groups, dtype=columns.dtype)
    members *= 1 if weights is None else weights[:, None]
    count = -(-len(groups) // _chunk_size(columns.shape[1], factor.rows))
    chunks = jnp.arange(len(groups) + -len(groups) % count).reshape(count, -1)

    def add(total: Array, chunk: Array) -> tuple[Array, None]:
        # The last chunk is padded with a repeated matrix of weight 0.
        inverses = jax.vmap(lambda own: inverse(_root(own)))(columns.at[chunk].get(mode="clip"))
        shares = members.at[chunk].get(mode="fill", fill_value=0)
        return total + jnp.tensordot(shares, inverses, (0, 0), precision="highest"), None

    empty = jnp.zeros((n_groups, columns.shape[1], factor.rows, factor.rows), columns.dtype)
    return lax.scan(add, empty, chunks)[0]


def inner_products(left: Vectors, right: Vectors) -> Float[Array, "left right batch"]:
    return jnp.sum(left[:, :, :, None] * right[:, :, None], axis=(0, 1))


def traces(matrices: Array, band: Array, vectors: Array) -> Float[Array, "many batch"]:
    rows, size = band.shape[1:3]
    row, offset = np.ogrid[:rows, :size]
    windows = jnp.pad(vectors, ((0, 0), (0, size), (0, 0)))[:, row + offset]
    entries = (band + vectors[:, :, None] * windows) * (1 + (offset.T > 0)).astype(band.dtype)
    return jnp.einsum("brkm,brkl->ml", matrices, entries, precision="highest")
