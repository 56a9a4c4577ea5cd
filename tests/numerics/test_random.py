"""Each statistical check has a false alarm rate of at most ALARM, whatever the seed."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxclust.numerics import counter, random, transforms

pytestmark = pytest.mark.versions

ALARM = 1e-6
SEED = int(os.environ.get("JAXCLUST_TEST_SEED", "0"))
DRAWS = 100_003


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def key():
    return jax.random.key(SEED)


def assert_counts(counts, total, probabilities):
    tail = np.minimum(
        stats.binom.cdf(counts, total, probabilities),
        stats.binom.sf(counts - 1, total, probabilities),
    )
    assert tail.min() > ALARM / (2 * tail.size), (counts / total, probabilities)


def assert_follows(draws, cdf):
    """Compare the distribution functions in the body and both tails, allowing for rounding."""
    draws = np.sort(np.ravel(draws))
    assert np.isfinite(draws).all()
    size = draws.size
    tail = np.array([1, 3, 10, 30, 100, 300])
    ranks = np.concatenate([tail, np.linspace(0.02 * size, 0.98 * size, 25).astype(int)])
    ranks = np.concatenate([ranks, size + 1 - tail])
    # The r-th smallest of n uniforms is Beta(r, n + 1 - r).
    order = stats.beta(ranks, size + 1 - ranks)
    level = ALARM / (2 * ranks.size)
    values = draws[ranks - 1].astype(float)
    slack = 2 * np.spacing(np.abs(draws[ranks - 1])).astype(float)
    assert (cdf(values + slack) >= order.ppf(level)).all()
    assert (cdf(values - slack) <= order.isf(level)).all()


def assert_independent(first, second):
    """Compare the counts in a 4 x 4 table of pairs of uniforms with equal shares."""
    cells = 4 * (4 * np.ravel(first)).astype(int) + (4 * np.ravel(second)).astype(int)
    assert_counts(np.bincount(cells, minlength=16), cells.size, 1 / 16)


def log_gamma_cdf(a):
    def cdf(x):
        # The leading term of the series, for where exp(x) underflows.
        leading = np.exp(a * np.minimum(x, -100) - special.gammaln(a + 1))
        return np.where(x < -100, leading, special.gammainc(a, np.exp(x)))

    return cdf


def test_the_distribution_check_sees_a_small_error():
    draws = np.random.default_rng(SEED).normal(size=DRAWS)
    for wrong in (draws + 0.05, draws * 1.05, np.clip(draws, -3, 3)):
        with pytest.raises(AssertionError):
            assert_follows(wrong, special.ndtr)


def test_threefry_equals_that_of_jax():
    rng = np.random.default_rng(SEED)
    words, counters = (jnp.asarray(rng.integers(2**32, size=s, dtype="u4")) for s in (2, (2, 50)))
    np.testing.assert_array_equal(
        jax.jit(counter.threefry)(words, *counters), threefry_2x32(words, counters)
    )


def test_extreme_bits_stay_inside_the_interval(dtype):
    bits = jnp.array([0, 2**32 - 1], jnp.uint32)
    ends = jax.jit(counter.to_open_interval, static_argnums=2)(bits, bits, dtype)
    half_cell = np.finfo(dtype).eps / 2
    np.testing.assert_array_equal(ends, [half_cell, 1 - half_cell])


def test_too_many_values_are_refused(key):
    with pytest.raises(ValueError, match="split the key"):
        random.uniform(key, (2**17, 2**16))


def test_transforms_are_accurate_to_rounding(dtype):
    info = np.finfo(dtype)
    small = np.geomspace(float(info.tiny) * 4, 0.5, 2000)
    near_one = 1 - np.geomspace(float(info.eps) / 2, 0.5, 2000)
    p = np.concatenate([small, near_one, np.linspace(0.001, 0.999, 2000)]).astype(dtype)
    exact = special.ndtri(p.astype(float))
    np.testing.assert_allclose(transforms.normal_quantile(p), exact, rtol=16 * info.eps)
    x = np.concatenate([p, 1 / p])
    np.testing.assert_allclose(
        transforms.positive_log(x), np.log(x.astype(float)), rtol=4 * info.eps
    )


def test_uniform_and_normal(key, dtype):
    u, z = random.uniform(key, (1000, 1000)), random.normal(key, (1000, 1000))
    assert u.dtype == z.dtype == dtype
    assert_follows(u, lambda x: x)
    assert_follows(z, special.ndtr)
    u = np.asarray(u)
    assert_independent(u[:, ::2], u[:, 1::2])
    assert_independent(u, random.uniform(jax.random.fold_in(key, 1), u.shape))


@pytest.mark.parametrize("a", [1e-4, 0.02, 0.5, 0.999, 1, 1.5, 4, 30, 1e3, 1e5, 1e7])
def test_log_gamma(key, dtype, a):
    draws = random.log_gamma(key, np.full(DRAWS, a, dtype))
    assert draws.dtype == dtype
    assert_follows(draws, log_gamma_cdf(a))


def test_gamma_gives_each_element_its_own_shape(key, dtype):
    shapes = np.array([0.3, 1, 1e7, 2.5, 200], dtype)
    draws = np.asarray(random.gamma(key, np.tile(shapes, (DRAWS, 1))))
    for a, column in zip(shapes.astype(float), draws.T, strict=True):
        assert_follows(column, stats.gamma(a).cdf)


def test_gamma_retries_are_independent(key, x64):
    draws = np.asarray(random.log_gamma(key, np.ones(DRAWS)))
    u = log_gamma_cdf(1)(draws)
    assert_independent(u[:-1:2], u[1::2])
    assert np.unique(draws).size > DRAWS - 2


@pytest.mark.parametrize("shape", [(), (5000,)], ids=["scalar", "grouped"])
def test_gamma_under_vmap(key, shape):
    keys = jax.random.split(key, 200_000 // int(np.prod(shape)))
    draws = jax.vmap(lambda key: random.gamma(key, np.ones(shape, int)))(keys)
    assert_follows(draws, stats.expon.cdf)


def test_gamma_ends_on_degenerate_shapes(key, dtype):
    draws = random.log_gamma(key, np.resize([0, np.inf, -1, np.nan], DRAWS).astype(dtype))
    np.testing.assert_array_equal(draws[:4], [-np.inf, np.inf, np.nan, np.nan])


def test_log_dirichlet(key, dtype):
    concentration = np.tile(np.array([0.02, np.nan, 0.5, 3, 0], dtype), (20_000, 1))
    mask = np.tile([True, False, True, True, False], (20_000, 1))
    mask[0] = False
    draws = np.asarray(random.log_dirichlet(key, concentration, mask))
    assert (draws[~mask] == -np.inf).all()
    np.testing.assert_allclose(np.exp(draws[1:]).sum(axis=1), 1, rtol=16 * np.finfo(dtype).eps)
    for component, a in [(0, 0.02), (2, 0.5)]:
        # Near zero the distribution function is a power, which avoids underflow.
        def cdf(x, a=a):
            floor = np.maximum(x, -100)
            return stats.beta(a, 3.52 - a).cdf(np.exp(floor)) * np.exp(a * (x - floor))

        assert_follows(draws[1:, component], cdf)


@pytest.mark.parametrize("lower", [-np.inf, -40, -3, 0, 1, 4, 8, 10, 10.01, 15, 40, 200])
def test_truncated_normal(key, dtype, lower):
    bound = dtype(lower)
    draws = np.asarray(random.truncated_normal(key, np.full(DRAWS, bound)))
    assert draws.dtype == dtype
    assert draws.min() >= bound
    log_mass = special.log_ndtr(-float(bound))
    assert_follows(draws, lambda x: -np.expm1(special.log_ndtr(-x) - log_mass))


def test_truncated_normal_at_extreme_bounds(key, dtype):
    lower = np.resize([1e30, np.finfo(dtype).max, np.inf, np.nan], DRAWS).astype(dtype)
    np.testing.assert_array_equal(random.truncated_normal(key, lower), lower)


@pytest.mark.parametrize("n_components", [2, 7, 64, 100])
def test_categorical(key, dtype, n_components):
    rng = np.random.default_rng(SEED)
    logits = (1000 + 2 * rng.normal(size=n_components)).astype(dtype)
    mask = np.arange(n_components) % 3 != 2
    draws = random.categorical(key, np.tile(logits, (30_000, 1)), mask)
    assert draws.dtype == np.int32
    expected = special.softmax(np.where(mask, logits.astype(float), -np.inf))
    assert_counts(np.bincount(draws, minlength=n_components), draws.size, expected)


def test_choose_in_a_scan_inverts_the_distribution_function(dtype):
    rng = np.random.default_rng(SEED)
    weights = 0.1 + rng.random((200, 9))
    expected = rng.integers(9, size=200)
    midpoints = (weights.cumsum(axis=1) - weights / 2) / weights.sum(axis=1, keepdims=True)
    rows = midpoints[np.arange(200), expected].astype(dtype), np.log(weights).astype(dtype)
    np.testing.assert_array_equal(jax.lax.map(lambda row: random.choose(*row), rows), expected)


@pytest.mark.parametrize("n_components", [13, 100])
def test_an_excluded_slot_never_wins(dtype, n_components):
    rng = np.random.default_rng(SEED)
    logits = (5 * rng.normal(size=(2000, n_components))).astype(dtype)
    logits[rng.random(logits.shape) < 0.3] = -np.inf
    logits[rng.random(logits.shape) < 0.1] = np.nan
    mask = rng.random(logits.shape) < 0.6
    logits[:, 5], mask[:, 5] = 0, True
    eps = np.finfo(dtype).eps
    u = np.array([0, eps / 2, 0.5, 1 - eps / 2, 1], dtype)
    chosen = np.asarray(random.choose(u[:, None], logits, mask))
    assert (mask & np.isfinite(logits))[np.arange(2000), chosen].all()


@pytest.mark.parametrize(
    ("logits", "mask", "expected"),
    [
        ([0, 0, 0, 0], [1, 1, 1, 1], [0, 1, 3]),
        ([0, -np.inf, 0, -np.inf], [0, 1, 0, 1], [1, 1, 3]),
        ([0, np.nan, np.nan, 0], [0, 1, 1, 0], [1, 1, 2]),
        ([np.inf, 0, np.inf, 0], [0, 1, 1, 1], [2, 2, 2]),
        ([0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0]),
    ],
)
def test_choose_on_degenerate_rows(logits, mask, expected):
    chosen = random.choose(np.array([0.01, 0.4, 0.99]), np.array(logits, float), np.array(mask))
    np.testing.assert_array_equal(chosen, expected)


def test_key_kinds():
    typed = random.uniform(jax.random.key(SEED), (1000, 100))
    np.testing.assert_array_equal(typed, random.uniform(jax.random.PRNGKey(SEED), (1000, 100)))
    assert_follows(random.uniform(jax.random.key(SEED, impl="rbg"), (1000, 100)), lambda x: x)


def test_samplers_keep_float32_and_lower_for_cuda_in_a_scan(key, x64):
    def step(values, key):
        values = random.gamma(key, values) + random.truncated_normal(key, values)
        values = random.log_dirichlet(key, values)
        return jnp.exp(values), random.categorical(key, values)

    run = jax.jit(lambda key: jax.lax.scan(step, jnp.ones(5000, "f4"), jax.random.split(key, 3)))
    exported = jax.export.export(run, platforms=["cuda"])(key)
    assert [value.dtype for value in exported.out_avals] == [np.float32, np.int32]
