import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxclust.numerics import intervals
from tests.geweke import ALARM, SEED

INF = np.inf
BOUNDS = np.array(
    [(-0.3, 0.2), (-INF, 1.5), (-2, INF), (2, 2.5), (-6, -5.9), (9, INF), (12, 12.05), (-INF, -35)]
).T


def test_moments(x64):
    found = intervals.moments(*BOUNDS)
    mean, variance = stats.truncnorm.stats(*BOUNDS)
    log_mass = stats.norm.logpdf(mean) - stats.truncnorm.logpdf(mean, *BOUNDS)
    assert_allclose(found.log_mass, log_mass, atol=1e-8)
    assert_allclose(found.mean, mean, atol=1e-8)
    assert_allclose(found.shrinkage, 1 - variance, atol=1e-6)
    assert_allclose(found.log_mass[1], special.log_ndtr(1.5), atol=1e-12)


@pytest.mark.parametrize("double", [True, False])
def test_draws_follow_the_truncated_normal_however_far_out(double):
    with jax.enable_x64(double):
        draws = np.asarray(
            intervals.draw(jax.random.key(SEED), *BOUNDS[:, :, None].repeat(20_000, 2))
        )
    for values, bounds in zip(draws, BOUNDS.T, strict=True):
        assert bounds[0] - 1e-5 <= values.min() and values.max() <= bounds[1] + 1e-5
        assert stats.kstest(values, stats.truncnorm(*bounds).cdf).pvalue > ALARM / len(draws)
