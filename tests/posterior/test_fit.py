import copy
import subprocess
import sys

import numpy as np
import pytest

from jaxclust.errors import InputError
from tests.posterior.toy import FreeToy, ToyResults, toy_fit

TRUTH = np.repeat([0, 1, 2], [30, 20, 10])


@pytest.fixture(scope="module")
def fit():
    return toy_fit()


@pytest.mark.parametrize("loss", ["vi", "squares"])
def test_partition_has_the_users_ids(fit, loss):
    partition = fit.partition(loss)
    assert partition.index.equals(fit.model.ids)
    partition.iloc[0] = 9
    np.testing.assert_array_equal(fit.partition(loss), TRUTH)


def test_relabelling_undoes_switching_and_leaves_the_raw_draws(fit):
    draws = fit.results.draws
    assert np.abs(draws["beta"][..., 0] - [0, 4, 8]).max() < 1
    before = np.take_along_axis(fit.draws["beta"][..., 0], fit.draws["labels"], axis=2)
    np.testing.assert_array_equal(
        np.take_along_axis(draws["beta"][..., 0], draws["labels"], axis=2), before
    )
    assert draws["log_likelihood"] is fit.draws["log_likelihood"]
    np.testing.assert_array_equal(fit.draws["labels"], toy_fit().draws["labels"])


@pytest.mark.versions
def test_summary(fit):
    table = fit.summary(["sigma", "beta"], probability=0.5)
    assert list(table.index[:3]) == ["sigma", "beta[0, Intercept]", "beta[0, Age]"]
    values = fit.results.draws["beta"][:, :, 2, 0]
    np.testing.assert_allclose(
        table.loc["beta[2, Intercept]", ["mean", "sd", "lower", "upper"]],
        [values.mean(), values.std(ddof=1), *np.quantile(values, [0.25, 0.75])],
    )
    assert len(fit.summary()) == 8
    assert list(fit.summary("sigma").index) == ["sigma"]


def test_membership(fit):
    expected = (fit.results.draws["labels"][..., None] == np.arange(3)).mean(axis=(0, 1))
    np.testing.assert_allclose(fit.membership(), expected)


def test_a_surplus_cluster_counts_for_the_one_it_split_from():
    fit = toy_fit(n_slots=4, noise=0, model=FreeToy)
    fit.draws["labels"][:] = TRUTH
    fit.draws["labels"][:, :20, 30:35] = 3
    np.testing.assert_array_equal(fit.membership(), np.eye(3)[TRUTH])


@pytest.mark.versions
def test_coclustering_of_chosen_items(fit):
    labels, items = fit.draws["labels"], ["p040", "p002"]
    table = fit.coclustering(items)
    assert table.loc["p040", "p002"] == (labels[..., 40] == labels[..., 2]).mean()
    assert table.equals(fit.coclustering().loc[items, items])


def test_a_huge_coclustering_matrix_is_refused():
    fit = toy_fit(sizes=(6000,), chains=1, draws=2)
    with pytest.raises(InputError, match="6,000 patients.*items="):
        fit.coclustering()
    assert fit.coclustering(items=["p001", "p002"]).shape == (2, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.partition("dahl"), "squares"),
        (lambda fit: fit.summary("bta"), "'bta'.*beta"),
        (lambda fit: fit.summary(probability=95), "between 0 and 1"),
        (lambda fit: fit.coclustering(["p001", 7]), "no patient 7"),
        (lambda fit: fit.coclustering([]), "empty"),
    ],
)
def test_bad_arguments(fit, call, message):
    with pytest.raises(InputError, match=message):
        call(fit)


def test_the_models_methods_are_the_fits(fit):
    assert "centres" in dir(fit)
    np.testing.assert_allclose(copy.copy(fit).centres(), [0, 4, 8], atol=0.05)
    np.testing.assert_allclose(fit.predict(shift=1)["mean"], 4 * TRUTH + 1, atol=0.05)
    assert fit.posterior_predictive(draws=7).sizes["sample"] == 7
    assert not hasattr(fit, "observed")


def test_an_attribute_error_in_a_model_is_not_hidden(monkeypatch):
    monkeypatch.setattr(ToyResults, "__init__", lambda self, *_: self.mistyped)
    with pytest.raises(AttributeError, match="mistyped"):
        toy_fit(draws=2).centres()


def test_acceptance(fit):
    np.testing.assert_allclose(fit.acceptance().loc["sigma"], fit.stats["sigma"].mean(axis=1))
    gibbs = toy_fit(draws=2)
    gibbs.stats.clear()
    assert gibbs.acceptance().shape == (0, 4)


def test_printing():
    fit = toy_fit()
    fit.draws["extra"] = np.zeros((4, 200, 50))
    text = repr(fit)
    for part in ["60 patients", "4 chains of 200", "30, 20, 10", "sigma", "42 more", "have mixed"]:
        assert part in text


def test_heavy_libraries_are_imported_only_when_needed():
    script = (
        "import gc, sys, jaxclust.fit\n"
        "assert gc.isenabled() and gc.get_freeze_count() < 1000\n"
        "assert not {'arviz', 'xarray', 'h5py'} & set(sys.modules)\n"
        "from tests.posterior.toy import toy_fit\n"
        "repr(toy_fit(draws=30))\n"
        "assert 'arviz' not in sys.modules"
    )
    root = __file__.rpartition("tests")[0]
    subprocess.run([sys.executable, "-c", script], check=True, cwd=root)
