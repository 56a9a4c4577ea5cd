import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxclust.numerics.dense import Gaussian, pivots, product
from tests.geweke import SEED, by_platform, each_platform, quick_jit

pytestmark = pytest.mark.usefixtures("x64")


@functools.partial(by_platform, cpu=quick_jit)
def evaluate(precision, information, vector):
    gaussian = Gaussian.from_information(precision, information)
    return {
        "pivots": pivots(precision),
        "product": product(precision, vector),
        "root": gaussian.root,
        "mean": gaussian.transform(0.0),
        "draw": gaussian.transform(vector),
        "log density": gaussian.log_density(vector),
    }


@pytest.mark.parametrize(("batch", "size"), [((), 1), ((), 7), ((2, 3), 4)])
@each_platform
def test_against_lapack(batch, size, platform):
    rng = np.random.default_rng(SEED)
    design = rng.normal(size=(*batch, size, size + 2))
    precisions = design @ design.mT + 0.1 * np.eye(size)
    informations, vectors = rng.normal(size=(2, *batch, size))
    found = evaluate[platform](precisions, informations, vectors)
    for index in np.ndindex(batch):
        precision, vector = precisions[index], vectors[index]
        root, mean = (
            np.linalg.cholesky(precision).T,
            np.linalg.solve(precision, informations[index]),
        )
        expected = {
            "pivots": np.diag(root) ** 2,
            "product": precision @ vector,
            "root": root,
            "mean": mean,
            "draw": mean + np.linalg.solve(root, vector),
            "log density": stats.multivariate_normal.logpdf(vector, mean, np.linalg.inv(precision)),
        }
        for name, values in expected.items():
            assert_allclose(np.asarray(found[name])[index], values, atol=1e-10, err_msg=name)


@each_platform
def test_a_gaussian_may_have_no_dimensions(platform):
    found = evaluate[platform](np.zeros((3, 0, 0)), np.zeros((3, 0)), np.zeros((3, 0)))
    assert found["draw"].shape == (3, 0)
    assert_allclose(found["log density"], np.zeros(3))
