"""Draws for many rows or columns at once, and of a pair."""

import functools

import jax
import numpy as np
import pytest
from scipy import special

from jaxclust.numerics import random
from tests import geweke

BINS = 8


def inversion_cases(n_components, dtype):
    """Weights of many scales with zeros among them, and uniforms with the slots that they pick.

    The uniforms are the two extremes and the middle of each slot's interval.
    """
    rng = np.random.default_rng(geweke.SEED)
    weights = rng.uniform(0.1, 1, (200, n_components)) * (rng.random((200, n_components)) < 0.6)
    weights[np.arange(200), rng.integers(n_components, size=200)] = 0.7
    weights = (weights * 10 ** rng.uniform(-20, 20, (200, 1))).astype(dtype)
    shares = weights / weights.sum(axis=1, keepdims=True, dtype=float)
    rows, expected = np.nonzero(weights)
    middles = (shares.cumsum(axis=1) - shares / 2)[rows, expected]
    edge, every = np.full(200, np.finfo(dtype).eps / 2), np.arange(200)
    first, last = (
        (weights > 0).argmax(axis=1),
        n_components - 1 - (weights[:, ::-1] > 0).argmax(axis=1),
    )
    uniforms = np.concatenate([middles, edge, 1 - edge]).astype(dtype)
    return weights, np.r_[rows, every, every], uniforms, np.r_[expected, first, last]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_components", [1, 8, 50])
@geweke.each_platform
def test_choices_invert_the_distribution_function_and_skip_zero_weights(
    n_components, dtype, platform
):
    weights, rows, uniforms, expected = inversion_cases(n_components, dtype)

    @functools.partial(geweke.by_platform, cpu=geweke.quick_jit)
    def choose(uniforms, weights, rows):
        in_rows = random.choose_in_rows(uniforms, weights, rows)
        return in_rows, *random.choose_in_columns(uniforms, weights[rows].T)

    with jax.enable_x64(dtype == np.float64):
        in_rows, in_columns, totals = choose[platform](uniforms, weights, rows)
    np.testing.assert_array_equal(in_rows, expected)
    np.testing.assert_array_equal(in_columns, expected)
    np.testing.assert_allclose(
        totals, weights.sum(axis=1)[rows], rtol=n_components * np.finfo(dtype).eps
    )
    assert in_rows.dtype == in_columns.dtype == np.int32


dirichlet_rows = geweke.by_platform(random.dirichlet_rows, cpu=geweke.quick_jit)


def draw_rows(prior, platform):
    """Two rows without counts and one with, on items of 2 and 4 levels; replicates come first."""
    mask = np.array([[1, 1], [1, 1], [0, 1], [0, 1]], bool)
    counts = np.zeros((3, 4, 2), np.int32)
    counts[1] = [[3, 0], [0, 40], [0, 1], [0, 0]]
    key = jax.random.key(geweke.SEED)
    with jax.enable_x64(False):
        drawn = dirichlet_rows[platform](
            key, np.float32(prior), np.tile(counts, 4000), np.tile(mask, 4000)
        )
    assert drawn.dtype == np.float32
    drawn = np.moveaxis(np.reshape(np.asarray(drawn), (3, 4, -1, 2)), 2, 0)
    np.testing.assert_allclose(drawn.sum(axis=2), 1, rtol=1e-6)
    assert not drawn[:, :, ~mask].any()
    return drawn, mask * (prior + counts)


@pytest.mark.parametrize("prior", [1.0, 0.4, 2.5])
@geweke.each_platform
def test_dirichlet_rows_have_beta_margins_and_are_independent(prior, platform):
    drawn, concentration = draw_rows(prior, platform)
    exists, rest = concentration > 0, concentration.sum(axis=1, keepdims=True) - concentration
    quantiles = special.betainc(concentration[exists], rest[exists], drawn[:, exists])
    cells = np.minimum(quantiles * BINS, BINS - 1).astype(int)
    for column in cells.T:
        assert not geweke.misfits(column, [1 / BINS] * BINS)
    # The same share in the two rows without counts.
    pairs = cells[:, 0] * BINS + cells[:, exists[:2].sum()]
    assert not geweke.misfits(pairs, [1 / BINS**2] * BINS**2)


@geweke.each_platform
def test_dirichlet_rows_add_up_where_every_gamma_would_underflow(platform):
    drawn, _ = draw_rows(1e-4, platform)
    assert not geweke.misfits(drawn[:, 0, :, 1].argmax(axis=1), [1 / 4] * 4)


@pytest.mark.parametrize("count", [2, 5])
def test_every_ordered_pair_is_equally_likely(count):
    keys = jax.random.split(jax.random.key(geweke.SEED), 10_000)
    one, other = geweke.quick_jit(jax.vmap(lambda key: random.distinct_pair(key, count)))(keys)
    chances = (1 - np.eye(count)) / (count * (count - 1))
    assert not geweke.misfits(np.asarray(one) * count + np.asarray(other), chances.ravel())
