import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxclust.numerics import fusion, products
from jaxclust.numerics.platforms import as_accelerator

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("x64")]


@pytest.mark.parametrize("batch", [1, 3])
def test_a_kernel_gives_the_needed_rows_and_their_gradient(batch):
    rng = np.random.default_rng(0)
    rows, matrix = rng.normal(size=(batch, 4, 30)), rng.normal(size=(30, 700))
    stops = np.array([3, 4, 2])[:batch]

    def total(rows, matrix, stop):
        needed = (jnp.arange(4) >= 1) & (jnp.arange(4) < stop)
        table = products.rows_times(rows, matrix, 1, stop) + products.vector_times(rows[0], matrix)
        return jnp.sum(jnp.where(needed[:, None], jnp.sin(table), 0))

    both = jax.value_and_grad(total)
    found = fusion.jit(jax.vmap(fusion.fused(both), (0, None, 0)))(rows, matrix, stops)
    expected = jax.jit(jax.vmap(both, (0, None, 0)))(rows, matrix, stops)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-9)


def test_weighted_grams_are_alike_on_both_platforms():
    rng = np.random.default_rng(0)
    weights, x = rng.random((3, 50)) * [[1], [1], [0]], rng.normal(size=(50, 4))
    expected = np.einsum("ki,ia,ib->kab", weights, x, x)
    np.testing.assert_allclose(jax.jit(products.weighted_grams)(weights, x, 2), expected)
    with as_accelerator():
        np.testing.assert_allclose(products.weighted_grams(weights, x, 2), expected)
