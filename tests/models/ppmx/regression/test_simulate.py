import numpy as np
import pytest

from jaxclust.errors import InputError
from jaxclust.models.ppmx.regression.simulate import simulate


@pytest.mark.parametrize(("n", "sizes"), [(200, [75, 75, 50]), (3, [1, 1, 1]), (41, [16, 15, 10])])
def test_group_sizes(n, sizes):
    assert np.bincount(simulate(n=n).labels).tolist() == sizes


def test_the_groups_have_the_papers_moments():
    study = simulate(seed=np.random.default_rng().integers(2**31), n=80_000)
    assert study.beta.tolist() == [[1, 5, 2, 1, 0], [4, 2, -2, 1, -1], [-1, -5, -2, -1, 1]]
    for group, means in enumerate([(-3, 3, 0.1, 0.1), (0, 0, 0.5, 0.5), (3, 3, 0.9, 0.9)]):
        y, *x = study.frame[["y", "x1", "x2", "x3", "x4"]][study.labels == group].to_numpy().T
        values = np.vstack([y - study.beta[group, 0] - study.beta[group, 1:] @ x, x])
        binary = means[2] * (1 - means[2])
        # No standard error is above 0.005.
        np.testing.assert_allclose(values.mean(axis=1), [0, *means], atol=0.035)
        np.testing.assert_allclose(np.cov(values), np.diag([0.5] * 3 + [binary] * 2), atol=0.035)


def test_the_seed_decides_the_data():
    assert simulate(seed=1).frame.equals(simulate(seed=1).frame)
    assert not simulate(seed=1).frame.equals(simulate(seed=2).frame)


@pytest.mark.parametrize("options", [{"n": 2}, {"n": 20.5}, {"seed": -1}])
def test_bad_options(options):
    with pytest.raises(InputError, match=f"{next(iter(options))} must be an integer"):
        simulate(**options)
