"""Summaries of patient clusters and site clusters describe what their labels say."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxclust as jc
from jaxclust.fit import Fit
from jaxclust.models.bareb.results.results import BAREBResults
from jaxclust.partitions.overlap import adjusted_rand_index, point_estimate
from tests.geweke import SEED

SHAPE, N_PATIENTS, N_SITES = (4, 150), 12, 60
HALVES = np.arange(N_SITES) // 30


@pytest.fixture
def rng():
    return np.random.default_rng(SEED)


def handmade(rng, site_labels, atoms, labels=0):
    """A model and its draws, from site labels and atoms that broadcast over (chain, draw)."""
    count = np.shape(atoms)[-2]
    y, x = rng.normal(size=(N_PATIENTS, N_SITES)), np.linspace(-1, 3, N_PATIENTS)
    model = jc.BAREB(y, x, n_clusters=count, repulsive=False)
    gamma = np.full((*SHAPE, count, 10, 1), np.nan)
    gamma[:, :, :, : np.shape(atoms)[-1], 0] = atoms
    draws = {
        "labels": np.broadcast_to(labels, (*SHAPE, N_PATIENTS)).astype(np.int8),
        "log_likelihood": rng.normal(-100, 0.1, (*SHAPE, N_PATIENTS)),
        "weights": np.full((*SHAPE, count), 1 / count),
        "beta": np.broadcast_to(1.0 + np.arange(count)[:, None], (*SHAPE, count, 1)),
        "gamma": gamma,
        "site_labels": np.broadcast_to(site_labels, (*SHAPE, count, N_SITES)).astype(np.int8),
        "n_site_clusters": np.full((*SHAPE, count), np.shape(atoms)[-1]),
        "sigma2": rng.gamma(100, 0.01, SHAPE),
    }
    return model, draws


def test_overlapping_site_clusters_are_reported_with_their_own_coefficients(rng):
    labels = HALVES ^ (rng.random((*SHAPE, 1, N_SITES)) < 0.25)
    assert point_estimate(labels.reshape(-1, N_SITES), "vi").max() == 0
    fit = Fit(*handmade(rng, labels, [[0.0, 2.0]]), {}, {"seed": 0})
    for loss in ("squares", "vi"):
        assert adjusted_rand_index(fit.site_partition(loss=loss).loc[0], HALVES) == 1
    table = fit.summary("gamma")
    assert_allclose(table["mean"], [0, 2])
    assert table.attrs["pooled_biclusters"] == []


def test_a_pool_of_sites_has_their_average_and_is_marked(rng):
    # In each draw, another fifth of the second half has a component of its own.
    split = rng.permuted(np.tile(np.arange(30) < 6, (*SHAPE, 1, 1)), axis=-1)
    labels = np.concatenate([0 * split, 1 + split], axis=-1)
    fit = Fit(*handmade(rng, labels, [[0.0, 2.0, 7.0]]), {}, {"seed": 0})
    table = fit.summary("gamma")
    assert_allclose(table["mean"], [0, 0.8 * 2 + 0.2 * 7])
    assert table.attrs["pooled_biclusters"] == ["0.1"]
    assert "pooled bicluster: 0.1" in table.to_string()
    assert "among the biclusters: 0.1" in " ".join(repr(fit).split())
    for figure, mark in (
        (fit.plot.biclusters(), "B*"),
        (fit.plot.coefficients(variables="gamma"), "0.1 (pool)"),
    ):
        ticks = [t for a in figure.axes for t in (*a.get_xticklabels(), *a.get_yticklabels())]
        assert mark in [tick.get_text() for tick in ticks]


def test_a_pool_of_patients_has_its_members_average_at_both_levels(rng):
    thirds, labels = (np.arange(N_SITES) < 20).astype(int), (np.arange(N_PATIENTS) >= 9).astype(int)
    atoms = np.array([[0.0, 2.0], [10.0, 4.0]])
    model, draws = handmade(rng, [HALVES, thirds], atoms, labels)
    results = BAREBResults(model, draws, np.zeros(N_PATIENTS, int))
    posterior, shares = results.posterior(), np.array([0.75, 0.25])
    assert_allclose(posterior["weights"], 1)
    assert_allclose(posterior["beta"], shares @ [1, 2])
    sites = shares @ [atoms[0, HALVES], atoms[1, thirds]]
    fit = jc.Fit(model, draws, {}, {})
    fit.results = results
    assert (fit.site_partition().loc[0] == HALVES).all()
    assert_allclose(posterior["gamma"][0, 0, :, 0], [sites[:30].mean(), sites[30:].mean()])
    together = [own[:, None] == own for own in (HALVES, thirds)]
    assert_allclose(fit.site_coclustering(0), np.tensordot(shares, together, 1))
    level = np.mean(model.study.x[:, 0] * (1 + labels))
    assert_allclose(results.expected_values()[0], sites + level)
    assert results.pooled_biclusters == ["0.0", "0.1"]


def test_the_number_of_site_clusters_condemns_only_the_clusters(rng):
    model, draws = handmade(rng, HALVES, rng.normal([[0.0, 2.0]], 0.1, (*SHAPE, 1, 2)))
    assert all(Fit(model, draws, {}, {"seed": 0}).diagnose().trusted.values())
    draws["n_site_clusters"] = 2 + rng.poisson([[[0.1]], [[0.1]], [[0.1]], [[3.0]]], (*SHAPE, 1))
    checks = Fit(model, draws, {}, {"seed": 0}).diagnose()
    assert checks.trusted == {"predictions": True, "parameters": True, "clusters": False}
    assert not checks.converged and checks.table.loc["n_site_clusters[0]", "r_hat"] > 1.2
    assert repr(checks).count("n_site_clusters") == 1


@pytest.mark.parametrize("level", ["Patient", "Site"])
def test_the_verdict_says_which_level_is_in_doubt(rng, level):
    labels = np.tile(np.arange(N_PATIENTS) // 6, (*SHAPE, 1))
    atoms = rng.normal([[0.0, 2.0], [5.0, 9.0]], 0.1, (*SHAPE, 2, 2))
    if level == "Patient":
        labels[0] = np.arange(N_PATIENTS) % 2
    model, draws = handmade(rng, HALVES, atoms, labels)
    draws["n_site_clusters"][0] += level == "Site"
    checks = Fit(model, draws, {}, {"seed": 0}).diagnose()
    doubt = checks.doubts["clusters"]
    assert doubt.startswith("Patient clusters: trusted. Site clusters: ") == (level == "Site")
    assert doubt.endswith("share that doubt.") == (level == "Patient")
    assert checks.problems.count(doubt) == 1


def test_chains_that_partition_the_sites_differently_are_in_doubt(rng):
    labels = np.tile(HALVES, (*SHAPE, 1, 1)) ^ (rng.random((*SHAPE, 1, N_SITES)) < 0.02)
    labels[0, ..., :8] ^= 1
    model, draws = handmade(rng, labels, rng.normal([[0.0, 2.0]], 0.1, (*SHAPE, 1, 2)))
    assert not Fit(model, draws, {}, {"seed": 0}).diagnose().trusted["clusters"]


@pytest.mark.parametrize(
    "column", [[1.0, np.nan, 3, 4], ["a", None, "b", "a"], [True, None, False, True]]
)
def test_a_missing_covariate_is_refused_and_so_makes_no_cluster(rng, column):
    with pytest.raises(jc.InputError, match="'dose'.*missing"):
        jc.BAREB(rng.normal(size=(4, 5)), pd.DataFrame({"dose": column}), n_clusters=2)


def test_default_priors_see_only_observed_values(rng):
    y = np.round(rng.gamma(3, size=(20, 6)))
    options = {"n_clusters": 2, "robust": True, "shift": 2, "missingness": False}
    whole = jc.BAREB(y, **options)
    wider = jc.BAREB(np.hstack([y, np.full_like(y, np.nan)]), **options)
    for name in ("gamma_prior", "sigma2_prior", "c_prior", "site_effect_scale"):
        assert_allclose(wider.settings[name], whole.settings[name])
