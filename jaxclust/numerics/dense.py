"""Small dense linear algebra as plain loops, which fuse where a LAPACK call cannot.

An accelerator gets one batched library call in the place of each loop.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxclust.numerics import lapack
from jaxclust.numerics.fusion import computed_once, fused, is_fusing
from jaxclust.numerics.platforms import on_accelerator

Matrix = Float[Array, "*batch size size"]
Vector = Float[Array, "*batch size"]

_UNROLLED = 4


def _take(array: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _eliminate(matrix: Float[Array, "*batch size columns"]) -> Float[Array, "*batch size columns"]:
    """Gaussian elimination without pivoting of a positive definite matrix and further columns.

    The pivots are on the diagonal of the result. What lies below the diagonal is scratch.
    """
    size = matrix.shape[-2]

    def step(j: Array, matrix: Array) -> Array:
        row = _take(matrix, j, -2)
        # By symmetry the pivot's row is its column too.
        multipliers = jnp.where(jnp.arange(size) > j, row[..., :size], 0)
        multipliers /= _take(row, j, -1)[..., None]
        return matrix - multipliers[..., :, None] * row[..., None, :]

    return lax.fori_loop(0, size - 1, step, matrix) if size > 1 else matrix


def diagonal(matrix: Float[Array, "*batch size columns"]) -> Vector:
    return jnp.sum(
        jnp.where(jnp.eye(matrix.shape[-2], matrix.shape[-1], dtype=bool), matrix, 0), axis=-1
    )


@jax.custom_jvp
@on_accelerator(lambda matrix: diagonal(lapack.cholesky(matrix)) ** 2)
def pivots(matrix: Matrix) -> Vector:
    """Whose product is the determinant. Unless it is positive definite, one is NaN or at most 0."""
    return diagonal(_eliminate(matrix))


@pivots.defjvp
def _pivots_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Vector, Vector]:
    # `lapack` has no reverse mode, which the gradient of a log density needs.
    return jax.jvp(lambda matrix: diagonal(_eliminate(matrix)), primals, tangents)


def lane_product(
    matrices: Float[Array, "size ... lanes"], vector: Float[Array, " size"]
) -> Float[Array, "... lanes"]:
    """Σ_k `matrices[k]` `vector[k]` for a few k, written out so that it vectorises over lanes."""
    return computed_once(jnp.asarray(sum(row * x for row, x in zip(matrices, vector, strict=True))))


def product(matrix: Float[Array, "*batch rows size"], vector: Vector) -> Array:
    """A matrix times a vector."""
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


@fused
def row_products(
    few: Float[Array, "groups size"], many: Float[Array, "items size"], offsets: Array
) -> Float[Array, "groups items"]:
    """`few` times the transpose of `many`, plus an offset for each group."""
    start = jnp.broadcast_to(offsets[:, None], (len(few), len(many)))
    if not is_fusing() or not few.size:
        return start + jnp.matmul(few, many.T, precision=lax.Precision.HIGHEST)

    # A loop vectorises over the items, and keeps XLA from working `few` out anew for each.
    def add(total: Array, columns: tuple[Array, ...]) -> tuple[Array, None]:
        return total + sum(columns[0][k, :, None] * columns[1][k] for k in range(_UNROLLED)), None

    padding = (0, -few.shape[1] % _UNROLLED), (0, 0)
    parts = tuple(jnp.pad(a.T, padding).reshape(-1, _UNROLLED, len(a)) for a in (few, many))
    return lax.scan(add, start, parts)[0]


def symmetric_product(matrix: Matrix, vector: Vector) -> Vector:
    """`product` for a large symmetric matrix: a sum of rows, which a fused kernel vectorises."""
    size = matrix.shape[-1]
    step = max(divisor for divisor in range(1, 9) if size % divisor == 0)
    if not is_fusing() or size == step:
        return product(matrix, vector)

    def add(start: Array, total: Array) -> Array:
        rows, weights = (
            lax.dynamic_slice_in_dim(array, start * step, step, axis, allow_negative_indices=False)
            for array, axis in ((matrix, -2), (vector, -1))
        )
        return total + sum(rows[..., k, :] * weights[..., k, None] for k in range(step))

    return lax.fori_loop(0, size // step, add, jnp.zeros_like(vector))


def _factor_by_library(precision: Matrix, information: Vector) -> tuple[Matrix, Vector]:
    lower = lapack.cholesky(precision.mT)
    return lower.mT, lapack.solve_lower(lower, information)


@on_accelerator(_factor_by_library)
def _factor(precision: Matrix, information: Vector) -> tuple[Matrix, Vector]:
    reduced = _eliminate(jnp.concatenate([precision, information[..., None]], axis=-1))
    scaled = reduced * lax.rsqrt(diagonal(reduced))[..., None]
    return jnp.triu(scaled[..., :-1]), scaled[..., -1]


def _solve_by_library(root: Matrix, target: Vector) -> Vector:
    lower = jnp.broadcast_to(root.mT, (*target.shape, target.shape[-1]))
    return lapack.solve_lower(lower, target, transposed=True)


@on_accelerator(_solve_by_library)
def _solve_upper(root: Matrix, target: Vector) -> Vector:
    size = root.shape[-1]

    def step(count: Array, solved: Array) -> Array:
        j = size - 1 - count
        row = _take(root, j, -2)
        value = (_take(target, j, -1) - jnp.sum(row * solved, axis=-1)) / _take(row, j, -1)
        return jnp.where(jnp.arange(size) == j, value[..., None], solved)

    return lax.fori_loop(0, size, step, jnp.zeros_like(target))


class Gaussian(NamedTuple):
    """A normal distribution with precision UᵀU and mean U⁻¹ `whitened`; U is `root`."""

    root: Matrix
    whitened: Vector

    @classmethod
    def from_information(cls, precision: Matrix, information: Vector) -> Gaussian:
        """The density proportional to exp(−½ xᵀ precision x + informationᵀ x)."""
        return cls(*_factor(precision, information))

    def transform(self, noise: Vector | float) -> Vector:
        """The draw that belongs to standard normal `noise`; 0 gives the mean."""
        target = self.whitened + noise
        return _solve_upper(self.root, target) if target.size else target

    def half_log_determinant(self) -> Float[Array, "*batch"]:
        """Half of the log determinant of the precision."""
        return jnp.sum(jnp.log(diagonal(self.root)), axis=-1)

    def log_density(self, value: Vector) -> Float[Array, "*batch"]:
        standard = product(self.root, value) - self.whitened
        squares = jnp.sum(standard**2 + jnp.log(2 * jnp.pi), axis=-1)
        return self.half_log_determinant() - 0.5 * squares


@fused
def solve_gaussian(precision: Matrix, information: Vector, noise: Vector | float = 0.0) -> Vector:
    """The mean of `Gaussian.from_information`, or its draw for standard normal `noise`."""
    return Gaussian.from_information(precision, information).transform(noise)
