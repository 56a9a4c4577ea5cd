import jax
import numpy as np
import pytest

from jaxclust.numerics.segments import differentiable_segment_sum, segment_sum
from tests import geweke


@pytest.mark.parametrize("n_groups", [5, 100], ids=["masks", "sorted"])
@geweke.each_platform
def test_an_infinite_value_stays_in_its_own_group(x64, n_groups, platform):
    rng = np.random.default_rng(geweke.SEED)
    values, groups = rng.normal(size=(301, 2, 3)), rng.integers(1, n_groups - 1, 301)
    values[7, 0] = -np.inf
    expected = np.zeros((n_groups, 2, 3))
    np.add.at(expected, groups, values)
    add = geweke.by_platform(segment_sum, static_argnums=2)[platform]
    np.testing.assert_allclose(add(values, groups, n_groups), expected, atol=1e-12)


@geweke.each_platform
@pytest.mark.parametrize("n_groups", [3, 70])
def test_a_sum_has_both_derivatives(platform, n_groups):
    values, groups = np.arange(12, dtype=np.float32).reshape(6, 2), np.array([2, 0, 2, 1, 0, 2])

    def derivatives(total):
        def squares(values):
            return total(values, groups, n_groups) ** 2

        return lambda values: (jax.jacfwd(squares)(values), jax.jacrev(squares)(values))

    found = geweke.by_platform(derivatives(differentiable_segment_sum))[platform](values)
    np.testing.assert_allclose(found, derivatives(jax.ops.segment_sum)(values))
