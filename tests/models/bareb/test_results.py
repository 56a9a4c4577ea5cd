from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from jaxclust.errors import InputError
from jaxclust.fit import load
from jaxclust.models.bareb.model import BAREB
from jaxclust.partitions.overlap import adjusted_rand_index
from tests.models.bareb.handmade import fit_around

TRUTH = BAREB.simulate(n_patients=30)


def make_fit(truth=TRUTH, *, jitter=0.0, draws=20, **options):
    model = BAREB(truth.y, truth.x, truth.z, **{"n_clusters": len(truth.beta)} | options)
    return fit_around(model, truth, jitter=jitter, draws=draws)


def true_clusters(fit):
    """The true cluster behind each estimated one."""
    return TRUTH.patient_labels[np.unique(fit.partition(), return_index=True)[1]]


@pytest.fixture(scope="module")
def fit():
    return make_fit()


@pytest.mark.parametrize("loss", ["squares", "vi"])
def test_site_partition_undoes_label_switching_at_both_levels(fit, loss):
    table = fit.site_partition(loss=loss)
    assert table.columns.equals(fit.model.study.sites)
    for row, cluster in zip(table.to_numpy(), true_clusters(fit), strict=True):
        assert adjusted_rand_index(row, TRUTH.site_labels[cluster]) == 1
        assert (np.diff(np.bincount(row)) <= 0).all()


def test_a_wandering_site_shows_in_coclustering_but_not_in_gamma():
    fit, clean = make_fit(), make_fit()
    stranger = np.flatnonzero((TRUTH.site_labels != TRUTH.site_labels[:, :1]).all(axis=0))[0]
    labels = fit.draws["site_labels"]
    labels[:, :5, :, 0] = labels[:, :5, :, stranger]
    for cluster, true in enumerate(true_clusters(fit)):
        sites = TRUTH.site_labels[true]
        expected = 0.75 * (sites == sites[0]) + 0.25 * (sites == sites[stranger])
        np.testing.assert_allclose(fit.site_coclustering(cluster).iloc[0, 1:], expected[1:])
    assert fit.results.posterior()["gamma"].equals(clean.results.posterior()["gamma"])


def test_posterior_holds_the_truth_and_no_padding(fit):
    posterior, clusters = fit.results.posterior(), true_clusters(fit)
    assert all(np.isfinite(variable).all() for variable in posterior.values())
    assert (posterior["beta"] == TRUTH.beta[clusters]).all()
    assert (posterior["n_site_clusters"] == np.array([2, 3, 4])[clusters]).all()
    assert (posterior["theta_gamma"] == 1 + clusters).all()
    assert (posterior["c"].sel(probit="slope") == -0.2).all()
    assert posterior.sizes["bicluster"] == 9
    sites = fit.site_partition().to_numpy()
    for name in posterior["bicluster"].to_numpy():
        gamma = posterior["gamma"].sel(bicluster=name)
        cluster, site_cluster = int(gamma["patient_cluster"]), int(gamma["site_cluster"])
        assert name == f"{cluster}.{site_cluster}"
        true = clusters[cluster]
        atom = TRUTH.site_labels[true, np.argmax(sites[cluster] == site_cluster)]
        assert (gamma == TRUTH.gamma[true][atom]).all()


def test_parts_that_are_off_are_absent(tmp_path):
    truth = replace(TRUTH, x=None, beta=np.empty((3, 0)))
    make_fit(truth, spatial=False, missingness=False, repulsive=False).save(tmp_path / "fit.nc")
    fit = load(tmp_path / "fit.nc")
    assert set(fit.results.posterior()) == {"weights", "gamma", "n_site_clusters", "sigma2"}
    assert fit.results.cluster_profiles().shape == (2, 20, 3, 168)
    table = fit.predict(pd.DataFrame(index=["a", "b"]))
    assert list(table) == ["mean", "lower", "upper", "none", "slight", "moderate", "severe"]
    np.testing.assert_allclose(table.iloc[:, 3:].sum(axis=1), 1)
    assert fit.posterior_predictive(draws=2)["y"].notnull().all()


@pytest.mark.versions
def test_summary_print_and_arviz_use_the_names():
    fit = make_fit(jitter=0.01)
    assert {"beta[0, x0]", "gamma[2.1, intercept]", "c[slope]"} <= set(fit.summary().index)
    assert "sigma2_spatial" in repr(fit)
    observed = fit.to_arviz()["observed_data"]["y"]
    np.testing.assert_array_equal(observed.sel(site="2-DL"), TRUTH.y[:, 1])


def test_profiles_are_in_units_of_one_observation(fit):
    adjacency, cluster = fit.model.study.adjacency, true_clusters(fit)[0]
    variances = 1 + 4 * np.diag(np.linalg.inv(np.diag(adjacency.sum(axis=1)) - 0.96 * adjacency))
    beta, atoms = TRUTH.beta[cluster], TRUTH.gamma[cluster][TRUTH.site_labels[cluster]]
    means = (TRUTH.z * atoms).sum(axis=1) + TRUTH.x.mean(axis=0) @ beta
    expected = np.r_[means, beta * TRUTH.x.std(axis=0)] / np.sqrt(np.median(variances))
    np.testing.assert_allclose(fit.results.cluster_profiles()[1, 3, 0], expected)


def test_a_full_set_of_site_clusters_is_a_concern(fit):
    assert fit.results.concerns() == []
    crowded = make_fit()
    crowded.draws["n_site_clusters"][crowded.draws["n_site_clusters"] == 4] = 10
    (warning,) = crowded.results.concerns()
    assert f"cluster {list(true_clusters(crowded)).index(2)} reach max_site_clusters=10" in warning
    assert "jc.sample(fit.model.replace(max_site_clusters=20))" in warning


def test_a_limit_that_the_user_chose_is_only_noted():
    results = make_fit(max_site_clusters=4).results
    assert results.concerns() == []
    (note,) = results.notes()
    assert "reach max_site_clusters=4" in note


@pytest.mark.parametrize(
    ("bounds", "peak", "direction", "side"),
    [
        ((0.0, 0.9), 0.9, -1, "upper"),
        ((0.8, 1.0), 0.8, 1, "lower"),
        ((0.0, 1.0), 1.0, -1, None),
        ((0.0, 0.9), 0.89, -1, None),
    ],
)
def test_rho_against_a_chosen_bound_is_a_concern(bounds, peak, direction, side):
    fit = make_fit(rho_prior=bounds)
    exponential = -np.log((np.arange(40) + 0.5) / 40).reshape(2, 20)
    fit.draws["rho"] = peak + direction * 0.002 * exponential
    concerns = fit.results.concerns()
    assert [f"the {side} bound" in warning for warning in concerns] == [True] * bool(side)
    assert all("replace(rho_prior=(0, 1))" in warning for warning in concerns)


def test_predictions_survive_saving_and_follow_the_seed(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, new = load(tmp_path / "fit.nc"), (TRUTH.y[:2], TRUTH.x[:2])
    for call in (
        lambda fit, seed: fit.predict(new, draws=4, seed=seed),
        lambda fit, seed: fit.impute(draws=4, seed=seed),
        lambda fit, seed: fit.posterior_predictive(draws=4, seed=seed),
    ):
        assert call(fit, 1).equals(call(loaded, 1))
        assert not call(fit, 1).equals(call(fit, 2))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("site_partition", {"loss": "binder"}, "loss must be one of"),
        ("site_coclustering", {"cluster": 3}, "from 0 to 2"),
        ("predict", {"interval": "median"}, "interval must be one of"),
        ("predict", {"probability": 95}, "between 0 and 1"),
        ("predict", {"cutpoints": (3, 2, 1)}, "three increasing"),
        ("predict", {"cutpoints": (1, 2)}, "three increasing"),
        ("predict", {"cutpoints": "abc"}, "three increasing"),
        ("predict", {"cut_points": (1, 2, 3)}, "Did you mean 'cutpoints'"),
        ("predict", {"new": np.ones((2, 5))}, "3 columns"),
        ("classify", {"new": None}, "membership"),
        ("impute", {"draws": 0}, "draws must be"),
        ("impute", {"probability": "0.9"}, "probability must be"),
        ("posterior_predictive", {"seed": -1}, "seed must be"),
    ],
)
def test_bad_options_are_refused(fit, method, options, message):
    with pytest.raises(InputError, match=message):
        getattr(fit, method)(**options)
