import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import linalg

from jaxclust.numerics.ordering import block_order, diagonal_blocks, upper_band
from tests.geweke import SEED


def paths(*lengths):
    parts = [abs(np.subtract.outer(np.arange(n), np.arange(n))) <= 1 for n in lengths]
    return linalg.block_diag(*parts).astype(bool)


@pytest.mark.parametrize("density", [0.0, 0.03, 0.1, 0.5])
def test_every_link_lies_within_a_block_and_the_band(density):
    rng = np.random.default_rng(SEED)
    for size in range(1, 25):
        links = rng.random((size, size)) < density
        links |= links.T | np.eye(size, dtype=bool)
        order, width = block_order(links)
        assert sorted(order.ravel()) == list(range(size))
        blocks = diagonal_blocks(links, order)
        assert blocks.sum() == links.sum()
        band = upper_band(blocks, width)
        assert band.sum() == np.triu(links).sum()
        assert band[..., width].any()


@pytest.mark.parametrize(
    ("lengths", "shape"),
    [((4, 4, 4), (3, 4)), ((4, 3, 1), (2, 4)), ((1, 3, 4), (2, 4)), ((3, 5), (1, 8))],
)
def test_blocks_are_as_small_as_the_parts_allow_and_a_narrow_order_is_kept(lengths, shape):
    order, width = block_order(paths(*lengths))
    assert_array_equal(order, np.arange(sum(lengths)).reshape(shape))
    assert width == 1


def test_scrambled_paths_are_untangled():
    shuffle = np.random.default_rng(SEED).permutation(40)
    order, width = block_order(paths(20, 20)[np.ix_(shuffle, shuffle)])
    assert order.shape == (2, 20)
    assert width <= 2


def test_upper_band_is_zero_beyond_the_block():
    band = upper_band(np.arange(1, 10).reshape(1, 3, 3), 3)
    assert_array_equal(band, [[[1, 2, 3, 0], [5, 6, 0, 0], [9, 0, 0, 0]]])
