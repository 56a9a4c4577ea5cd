"""The spread D, the similarities and the calibration of λ, against their definitions."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxclust.models.ppmx.study.covariates import CovariateTable
from jaxclust.priors.similarity import DISTANCES, KINDS, Covariates, Similarity, calibrate
from tests import geweke
from tests.models.ppmx import reference
from tests.models.ppmx.reference import PARTITIONS, N, Prior

pytestmark = pytest.mark.usefixtures("x64")
every_distance = pytest.mark.parametrize("distance", DISTANCES)

TABLE = CovariateTable.from_frame(reference.FRAME, reference.SIMILARITY_COLUMNS)
COVARIATES = Covariates(*TABLE.coordinates(TABLE.values))


def exact_spreads(members, distance):
    """D of each set, given as a mask over the last axis."""
    table = np.zeros(2**N)
    for rows in reference.subsets(N):
        table[sum(2**row for row in rows)] = reference.spread(rows, distance)
    return table[members @ 2 ** np.arange(N)]


@every_distance
def test_spreads_of_every_partition_and_of_every_move_from_it(distance):
    similarity, n_components, item = Similarity("C", distance, 2, 2, 3), np.arange(N), 2

    def spreads(labels):
        geometry = similarity.measure(COVARIATES, labels, N)
        place, own = geweke.take(COVARIATES, item), labels[item] == n_components
        toggled = similarity.toggle(
            geometry, place, own, (COVARIATES, labels, n_components != item)
        )
        moved = similarity.move(geometry, place, 1.0 * (n_components == 1) - own, toggled)
        afresh = similarity.measure(COVARIATES, labels.at[item].set(1), N)
        present = similarity.spread(geometry.distances, geometry.mismatches)
        return present, similarity.spread(*toggled), moved, afresh

    present, toggled, moved, afresh = geweke.quick_jit(jax.vmap(spreads))(PARTITIONS)
    members = PARTITIONS[:, None] == n_components[:, None]
    np.testing.assert_allclose(present, exact_spreads(members, distance), atol=1e-7)
    members ^= np.arange(N) == item
    np.testing.assert_allclose(toggled, exact_spreads(members, distance), atol=1e-7)
    for running, exact in zip(moved, afresh, strict=True):
        np.testing.assert_allclose(running, exact, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_log_g(kind):
    prior, sets = Prior(kind, similarity_power=0.6), reference.subsets(N)
    t = prior.lam * np.array([reference.spread(rows, "squared") for rows in sets])
    log_g = geweke.quick_jit(Similarity(kind, "squared", 2, 2, 3).log_g)
    # Running sums can leave a spread just below 0.
    found = log_g(np.where(t == 0, -1e-15, t), prior.similarity_power)
    np.testing.assert_allclose(found, [prior.log_g(rows) for rows in sets], atol=1e-12)


@every_distance
def test_calibration_against_all_subsets(distance):
    growths = {size: [] for size in range(2, N + 1)}
    for rows in reference.subsets(N)[N:]:
        for place in range(len(rows)):
            before = reference.spread(rows[:place] + rows[place + 1 :], distance)
            growths[len(rows)].append(reference.spread(rows, distance) - before)
    mean, square = (np.mean([np.mean(np.power(g, k)) for g in growths.values()]) for k in (1, 2))
    error = np.sqrt((square - mean**2) / 2000)
    lam = calibrate(Similarity("C", distance, 2, 2, 3), *COVARIATES, 0.1)
    assert abs(0.1 / lam - mean) < stats.norm.isf(geweke.ALARM / 2) * error
