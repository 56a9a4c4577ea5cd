import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxclust.numerics import band_matrices, banded, fusion
from jaxclust.numerics.ordering import upper_band
from tests.geweke import SEED, accelerator_jit, quick_jit

# Blocks, rows, half-bandwidth and lanes.
SHAPES = {
    "single rows": (3, 1, 1, 1),
    "full band": (2, 3, 2, 8),
    "narrow": (2, 14, 5, 19),
    "wide": (2, 16, 13, 11),
}


def evaluate(shared, diagonal, vectors, noise, groups):
    factor = banded.factorise(shared, diagonal)
    return {
        "lower": banded.solve_lower(factor, vectors),
        "draw": banded.solve(factor, vectors, noise),
        "log determinant": banded.log_determinant(factor),
        "inverses": banded.summed_inverses(factor, groups.astype(int), 4),
        "weighted": banded.summed_inverses(factor, groups.astype(int), 4, diagonal[0, 0]),
        "band": banded.inverse_band(factor),
        "inner": banded.inner_products(vectors, noise),
        "traces": banded.traces(shared[..., None], banded.inverse_band(factor), vectors[:, :, 0]),
    }


def check(jit, shape, dtype=np.float64):
    blocks, rows, width, lanes = SHAPES[shape]
    rng = np.random.default_rng(SEED)
    root = np.triu(np.tril(rng.normal(size=(blocks, rows, rows))), -width) / np.sqrt(width)
    shared, diagonal = root @ root.mT, rng.uniform(0.2, 2, (blocks, rows, lanes))
    vectors, noise = rng.normal(size=(2, blocks, rows, 3, lanes))
    groups = rng.choice([0, 1, 3], lanes, p=[0.1, 0.7, 0.2])

    matrices = shared + np.moveaxis(diagonal, -1, 0)[..., None] * np.eye(rows)
    lower, inverse = np.linalg.inv(np.linalg.cholesky(matrices)), np.linalg.inv(matrices)

    def times(matrices, vectors):
        return np.einsum("lbrc,bcsl->brsl", matrices, vectors)

    expected = {
        "lower": times(lower, vectors),
        "draw": times(inverse, vectors) + times(lower.mT, noise),
        "log determinant": np.linalg.slogdet(matrices)[1].sum(axis=1),
        "inverses": np.einsum("ls,lbrc->sbrc", np.eye(4)[groups], inverse),
        "weighted": np.einsum("l,ls,lbrc->sbrc", diagonal[0, 0], np.eye(4)[groups], inverse),
        "band": np.stack([upper_band(lane, width) for lane in inverse], axis=-1),
        "inner": np.einsum("brpl,brql->pql", vectors, noise),
        "traces": np.einsum("brc,lbrc->l", shared, inverse)[None]
        + np.einsum("brc,brl,bcl->l", shared, vectors[:, :, 0], vectors[:, :, 0]),
    }
    inputs = upper_band(shared, width), diagonal, vectors, noise, groups
    with jax.enable_x64(dtype is np.float64):
        found = jit(evaluate)(*(array.astype(dtype) for array in inputs))
    tolerance = 2000 * np.finfo(dtype).eps
    for name, values in expected.items():
        assert found[name].dtype == dtype
        assert_allclose(found[name], values, rtol=tolerance, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("shape", SHAPES)
def test_against_dense_algebra(shape):
    check(quick_jit, shape)


@pytest.mark.versions
@pytest.mark.parametrize(("shape", "dtype"), [("narrow", np.float32), ("wide", np.float64)])
def test_as_fused_kernels(shape, dtype):
    check(fusion.jit, shape, dtype)


@pytest.mark.parametrize("shape", ["single rows", "narrow"])
def test_as_dense_matrices_a_few_lanes_at_a_time(shape, monkeypatch):
    monkeypatch.setattr(band_matrices, "_MOST_ENTRIES", 3000)
    check(accelerator_jit, shape)
