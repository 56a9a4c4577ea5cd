"""The loops that skip masked terms give what the plain sums give."""

import jax
import numpy as np
import pytest

from jaxclust.numerics import fusion, sparse
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.segments import tally_levels
from tests import geweke

pytestmark = pytest.mark.usefixtures("x64")


@geweke.by_platform
def sums_and_counts(uniforms, table, rows, masks, weights):
    @fused
    def each(mask):
        total = sparse.masked_sum(lambda row: row**2, mask[: len(table)], table)
        return total, *(sparse.tally_draws(uniforms, table, rows, mask, w) for w in (None, weights))

    return jax.vmap(each)(masks)


@geweke.each_platform
def test_only_the_selected_terms_count(platform):
    # The size is a multiple neither of a word nor of a chunk.
    rng, size = np.random.default_rng(geweke.SEED), 5001
    table = rng.random((7, 5)) * (np.arange(5) != 2)
    uniforms, rows, weights = rng.random(size), rng.integers(7, size=size), rng.random(size)
    masks = rng.random(size) < np.array([0, 0.05, 0.6, 1])[:, None]
    found = sums_and_counts[platform](uniforms, table, rows.astype(np.int32), masks, weights)

    cdfs = table.cumsum(axis=1) / table.sum(axis=1, keepdims=True)
    places = rows * 5 + np.sum(cdfs[rows] < uniforms[:, None], axis=1)
    for mask, total, counts, weighted in zip(masks, *found, strict=True):
        np.testing.assert_allclose(total, np.sum(table[mask[:7]] ** 2, axis=0))
        np.testing.assert_array_equal(counts.ravel(), np.bincount(places[mask], minlength=35))
        np.testing.assert_allclose(weighted.ravel(), np.bincount(places, weights * mask, 35))


@pytest.mark.parametrize("n_levels", [3, 9])
def test_levels_are_counted_by_group_and_column(n_levels):
    rng = np.random.default_rng(geweke.SEED)
    codes = rng.integers(n_levels + 1, size=(7, 40), dtype=np.int16)
    groups = rng.integers(4, size=40, dtype=np.int32)
    found = fusion.jit(lambda *arrays: tally_levels(*arrays, n_levels, 4))(codes, groups)
    expected = np.einsum("jir,ig->grj", np.eye(n_levels + 1)[codes], np.eye(4)[groups])
    np.testing.assert_array_equal(found, expected[:, :-1])
