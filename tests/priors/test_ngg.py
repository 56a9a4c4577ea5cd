import numpy as np
import pytest

from jaxclust.errors import InputError
from jaxclust.priors.ngg import cluster_count_prior, kappa_for_mean


def moments(*arguments):
    probabilities = cluster_count_prior(*arguments)
    counts = np.arange(1, len(probabilities) + 1)
    mean = probabilities @ counts
    return probabilities.sum(), mean, probabilities @ (counts - mean) ** 2


@pytest.mark.parametrize(
    ("kappa", "mean", "variance"), [(0.3, 5.935, 7.734), (0.001, 3.152, 5.752)]
)
def test_the_published_moments(kappa, mean, variance):
    np.testing.assert_allclose(moments(200, kappa, 0.2), (1, mean, variance), atol=6e-4)


@pytest.mark.parametrize("sigma", [0, 1e-6])
def test_the_dirichlet_process_is_the_limit(sigma):
    expected = np.sum(2 / (2 + np.arange(300)))
    np.testing.assert_allclose(moments(300, 2.0, sigma)[:2], (1, expected), rtol=1e-4)


def test_many_clusters_still_add_up():
    total, mean, _ = moments(1000, 5.0, 0.6)
    assert total == pytest.approx(1, abs=1e-6)
    assert mean > 100


@pytest.mark.parametrize("sigma", [0, 0.2])
def test_kappa_gives_the_wanted_mean(sigma):
    assert moments(100, kappa_for_mean(7, 100, sigma), sigma)[1] == pytest.approx(7, abs=1e-5)


def test_a_mean_that_sigma_rules_out_is_explained():
    with pytest.raises(InputError, match="however small kappa"):
        kappa_for_mean(2, 200, 0.2)
