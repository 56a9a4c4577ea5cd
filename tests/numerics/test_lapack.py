import re

import jax
import numpy as np
import pytest

from jaxclust.numerics import lapack

pytestmark = pytest.mark.versions


def test_batches_reach_lapack_one_matrix_at_a_time(x64):
    """A batched call can deadlock when several chains make one at once."""
    rng = np.random.default_rng(0)
    half, right = rng.normal(size=(3, 2, 5, 9)), rng.normal(size=(3, 2, 5))
    solve = jax.jit(jax.vmap(lambda a, b: lapack.solve_factored(lapack.cholesky(a), b)))
    expected = np.linalg.solve(half @ half.mT, right[..., None])[..., 0]
    np.testing.assert_allclose(solve(half @ half.mT, right), expected, atol=1e-9)
    calls = re.findall(
        r"custom_call @lapack.*: \(tensor<(\w+)>", solve.lower(half @ half.mT, right).as_text()
    )
    assert set(calls) == {"5x5xf64"}
