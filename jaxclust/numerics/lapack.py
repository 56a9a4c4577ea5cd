"""Cholesky factors and triangular solves that are safe in concurrent chains.

On a CPU, jaxlib shares a batch of matrices among the threads of XLA's pool, and waits for them on
one of those threads. Once each thread waits like that for a chain of its own, none is left to do
the work. So on a CPU the matrices go to LAPACK one at a time, under vmap too.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from jax import Array, lax
from jax.custom_batching import sequential_vmap


def _unbatched(function: Callable[..., Array], *matrices: Array) -> Array:
    def in_turn(*matrices: Array) -> Array:
        if matrices[0].ndim == 2:
            return sequential_vmap(function)(*matrices)
        return lax.map(lambda each: in_turn(*each), matrices)

    return lax.platform_dependent(*matrices, cpu=in_turn, default=function)


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor. Only the lower triangle of `matrix` is read."""
    return _unbatched(lambda one: lax.linalg.cholesky(one, symmetrize_input=False), matrix)


def solve_lower(root: Array, right: Array, *, transposed: bool = False) -> Array:
    """L⁻¹ or L⁻ᵀ times `right`, which holds a matrix or a vector for each L."""
    if right.ndim < root.ndim:
        return solve_lower(root, right[..., None], transposed=transposed)[..., 0]
    solve = partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transposed)
    return _unbatched(lambda a, b: solve(a, b), root, right)


def solve_factored(root: Array, right: Array) -> Array:
    """(L Lᵀ)⁻¹ `right`."""
    return solve_lower(root, solve_lower(root, right), transposed=True)
