import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxclust.numerics.special import log_ndtr

GRID = np.concatenate([np.linspace(-40, 40, 4001), [-1e6, -1e3, 1e3]])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-6)])
def test_log_ndtr_matches_scipy(x64, dtype, tolerance):
    x = GRID.astype(dtype)
    expected = special.log_ndtr(x.astype(float))
    np.testing.assert_allclose(log_ndtr(jnp.asarray(x)), expected, tolerance, tolerance)


def test_log_ndtr_has_its_derivative_and_its_limits(x64):
    x = np.linspace(-20, 8, 57)
    expected = np.exp(stats.norm.logpdf(x) - special.log_ndtr(x))
    np.testing.assert_allclose(jax.vmap(jax.grad(log_ndtr))(x), expected, 1e-9)
    np.testing.assert_array_equal(
        log_ndtr(jnp.array([-np.inf, np.inf, np.nan])), [-np.inf, 0, np.nan]
    )
