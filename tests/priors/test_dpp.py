from decimal import Decimal, localcontext
from math import factorial, prod

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxclust.priors import dpp
from tests.geweke import ALARM, SEED, quick_jit

pytestmark = pytest.mark.usefixtures("x64")

DEGREE = 10
SCALES = np.array([2.0, 0.7])
FACTORIALS = np.array([factorial(n) for n in range(DEGREE + 1)])
log_determinant = quick_jit(dpp.log_determinant)


@quick_jit
def log_polynomials(scales, theta):
    return dpp.log_symmetric_polynomials(scales, theta, DEGREE)


def kernel(atoms, theta):
    return np.exp(-np.sum((atoms[..., None, :, :] - atoms[..., None, :]) ** 2, -1) / theta**2)


def by_newtons_identities(scales, theta):
    """With enough digits to survive their cancellation."""
    with localcontext(prec=600):
        spectra, b = [], 1 / Decimal(float(theta)) ** 2
        for scale in scales:
            a = 1 / (4 * Decimal(float(scale)) ** 2)
            total = a + b + (a * a + 2 * a * b).sqrt()
            spectra.append(((2 * a / total).sqrt(), b / total))
        sums = {
            n: prod(first**n / (1 - decay**n) for first, decay in spectra)
            for n in range(1, DEGREE + 1)
        }
        values = [Decimal(1)]
        for n in sums:
            values.append(sum(-((-1) ** k) * values[n - k] * sums[k] for k in range(1, n + 1)) / n)
    return np.array([float(value.ln()) for value in values])


def test_normalisers_have_their_known_values():
    normalisers = np.exp(log_polynomials(SCALES, 1.5)) * FACTORIALS
    assert_allclose(normalisers[:6], [1, 1, 0.84522, 0.60998, 0.37928, 0.20471], atol=5e-6)
    assert_allclose(normalisers[2], 1 - np.prod(1 + 8 * SCALES**2 / 1.5**2) ** -0.5, rtol=1e-12)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_normaliser_is_the_mean_determinant_under_the_base_measure(count):
    draws = 100_000
    atoms = np.random.default_rng(SEED).normal([3.0, -1.0], SCALES, (draws, count, 2))
    # Hoeffding's bound, as the determinants lie in [0, 1].
    limit = np.sqrt(np.log(2 / ALARM) / (2 * draws))
    normaliser = np.exp(log_polynomials(SCALES, 1.1))[count] * factorial(count)
    assert_allclose(np.linalg.det(kernel(atoms, 1.1)).mean(), normaliser, rtol=0, atol=limit)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 2e-5)])
@pytest.mark.parametrize("scales", [[1.0], [2.0, 0.7], [0.01, 1.0, 30.0, 1.0]], ids=len)
def test_normaliser_is_accurate_for_any_range_of_repulsion(scales, dtype, tolerance):
    scales = np.array(scales, dtype)
    for theta in np.array([1e-4, 0.3, 5.0, 100.0, 1e4], dtype):
        with jax.enable_x64(dtype is np.float64):
            found = log_polynomials(scales, theta)
        assert found.dtype == dtype
        assert_allclose(found, by_newtons_identities(scales, theta), rtol=tolerance, atol=tolerance)


def test_determinant_counts_only_the_active_atoms():
    atoms = np.random.default_rng(SEED).normal(size=(5, 3))
    atoms[1] = atoms[0]
    for active in np.array([[1, 0, 1, 1, 1], [0, 1, 0, 1, 0], [0, 0, 0, 0, 1]], bool):
        expected = np.linalg.slogdet(kernel(atoms[active], 1.3))[1]
        assert_allclose(log_determinant(atoms, active, 1.3), expected, atol=1e-9)


@pytest.mark.parametrize("gap", [0.0, 1e-8])
def test_atoms_that_coincide_up_to_rounding_are_impossible(gap):
    atoms = np.random.default_rng(SEED).normal(size=(5, 3))
    atoms[2] = atoms[0] + gap
    assert log_determinant(atoms, np.ones(5, bool), 1.3) == -np.inf


@pytest.mark.parametrize("free_count", [True, False])
def test_repulsion_is_normalised_for_a_fixed_or_a_free_count(free_count):
    atoms, active = np.random.default_rng(SEED).normal(size=(4, 2)), np.arange(4) != 1
    exact = by_newtons_identities(SCALES, 1.5)
    normaliser = special.logsumexp(exact[1:5]) if free_count else exact[3]
    found = quick_jit(lambda *given: dpp.log_repulsion(*given, free_count=free_count))(
        atoms, active, 1.5, SCALES
    )
    assert_allclose(found, np.linalg.slogdet(kernel(atoms[active], 1.5))[1] - normaliser, atol=1e-8)
