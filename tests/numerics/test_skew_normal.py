import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxclust.numerics import fusion, skew_normal
from jaxclust.numerics.segments import segment_sum

HEIGHTS = [-30, -6, -2.6, -1, -0.01, 0, 0.01, 0.4, 1, 2.4, 2.6, 6, 30]
SLANTS = [-40, -5, -1.01, -0.99, -0.1, 0, 0.1, 0.99, 1.01, 5, 40]


def log_density(z, slant):
    return np.log(2) + stats.norm.logpdf(z) + special.log_ndtr(slant * z)


def log_survival(z, slant):
    """By quadrature over the smaller side, scaled so that nothing underflows."""
    if z < 0:
        return np.log1p(-np.exp(log_survival(-z, -slant)))
    width = 1 / (1 + z * (1 + min(slant, 0) ** 2))
    top = log_density(z, slant)
    area = integrate.quad(
        lambda t: np.exp(log_density(z + t * width, slant) - top), 0, 60, points=[0.05, 0.3, 2]
    )
    return top + np.log(area[0] * width)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 2e-4)])
def test_survival_is_right_far_into_both_tails(x64, dtype, tolerance):
    z, slant = (grid.astype(dtype) for grid in np.meshgrid(HEIGHTS, SLANTS))
    expected = np.vectorize(log_survival)(z.astype(float), slant.astype(float))
    found = jax.jit(skew_normal.log_survival)(z, slant)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def test_draws_above_a_bound_follow_the_truncated_law(x64):
    cases = np.array([(-5, 3), (-0.3, -8), (0.5, -8), (0, 0), (2, 1), (25, 4), (12, -2)], float)
    lower, slant = (jnp.repeat(column[:, None], 20_000, axis=1) for column in cases.T)
    draws = jax.jit(skew_normal.draw_above)(jax.random.key(0), lower, slant)
    survival = jax.jit(skew_normal.log_survival)
    for levels in np.exp(survival(draws, slant) - survival(lower, slant)):
        assert stats.kstest(levels, "uniform").pvalue > 1e-6


@pytest.mark.versions
def test_segment_sums_are_the_same_fused_and_under_vmap():
    rng = np.random.default_rng(0)
    values, groups = rng.normal(size=(50, 3)), rng.integers(4, size=(2, 50))
    found = fusion.jit(jax.vmap(lambda own: segment_sum(jnp.asarray(values), own, 5)))(groups)
    np.testing.assert_allclose(found, np.eye(5)[groups].mT @ values, atol=1e-5)
