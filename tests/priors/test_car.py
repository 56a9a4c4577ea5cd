import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxclust.numerics.ordering import block_order, diagonal_blocks
from jaxclust.priors.car import CAR
from tests.geweke import SEED, quick_jit

pytestmark = pytest.mark.usefixtures("x64")

GRAPHS = {
    "two blocks and an isolated node": [(4, 0), (0, 6), (6, 2), (7, 1), (1, 5), (5, 7)],
    "ring": [(node, (node + 3) % 8) for node in range(8)],
    "complete": [(a, b) for a in range(8) for b in range(a)],
    "no links": [],
}


@quick_jit
def evaluate(car, rho, variance, vectors):
    return car.band(rho), car.multiply(rho, vectors), car.log_determinant(rho, variance)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("rho", [0.0, 0.6, 1 - 1e-6])
def test_against_the_dense_precision(graph, rho):
    adjacency = np.zeros((8, 8))
    for a, b in GRAPHS[graph]:
        adjacency[a, b] = adjacency[b, a] = 1
    precision = np.diag(np.maximum(adjacency.sum(axis=1), 1)) - rho * adjacency
    order, width = block_order(adjacency > 0)
    car = CAR.from_blocks(diagonal_blocks(adjacency, order), max(width, 1))
    vectors = np.random.default_rng(SEED).normal(size=(2, 8, 3))

    band, product, log_determinant = map(np.asarray, evaluate(car, rho, 0.7, vectors[:, order]))
    assert_allclose(product, (precision @ vectors)[:, order], atol=1e-12)
    assert_allclose(log_determinant, np.linalg.slogdet(precision / 0.7)[1], atol=1e-7)
    rows = order.shape[1]
    for k in range(band.shape[-1]):
        assert_allclose(band[:, : rows - k, k], precision[order[:, : rows - k], order[:, k:]])
        assert not band[:, rows - k :, k].any()
