import numpy as np
import pytest
import xarray as xr

from jaxclust import InputError
from tests.posterior.toy import FreeToy, ToyResults, toy_fit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ALL = {"predictions", "parameters", "clusters"}


def doubted(fit):
    report = fit.diagnose()
    assert set(report.trusted) == ALL
    assert {name for name, good in report.trusted.items() if good is False} == set(report.doubts)
    return set(report.doubts)


@pytest.mark.parametrize(
    "options",
    [{}, {"chains": 2}, {"sizes": (20,)}, {"n_slots": 4}, {"n_slots": 64, "model": FreeToy}],
    ids=str,
)
def test_sound_draws_are_trusted(options):
    assert doubted(toy_fit(**options)) == set()


@pytest.mark.parametrize("options", [{"draws": 10}, {"chains": 1, "draws": 600}], ids=str)
def test_a_run_that_cannot_be_judged_is_not_trusted(options):
    assert doubted(toy_fit(**options)) == ALL


def test_predictions_are_trusted_while_the_clusters_are_not_and_the_print_opens_so():
    fit = toy_fit()
    fit.draws["labels"][3] = np.roll(fit.draws["labels"][3], 4, axis=-1)
    assert doubted(fit) == {"clusters"}
    lines = repr(fit).splitlines()
    assert lines[1:3] == ["Predictions: trusted.", "Parameters: trusted."]
    assert lines[3].startswith("Clusters: in doubt. Chains")


def test_a_stuck_parameter_leaves_the_rest_trusted():
    fit = toy_fit()
    fit.draws["sigma"][0] += 1
    assert doubted(fit) == {"parameters"}


@pytest.mark.parametrize(("items", "nats", "doubt"), [(60, 1, 1), (4, 5, 1), (60, 0.01, 0)])
def test_items_that_chains_predict_differently_count_even_if_the_total_hides_them(
    items, nats, doubt
):
    fit = toy_fit()
    terms = fit.draws["log_likelihood"] = np.random.default_rng(0).normal(0, 1e-3, (4, 200, 60))
    terms[0, :, :items] += nats * (-1) ** np.arange(items)
    assert doubted(fit) == ({"predictions"} if doubt else set())
    assert fit.diagnose().converged


def test_a_shift_of_all_items_counts_through_the_total():
    fit = toy_fit()
    fit.draws["log_likelihood"][0] += 0.1
    assert "total log likelihood" in fit.diagnose().doubts["predictions"]


def test_a_likelihood_that_is_not_finite():
    fit = toy_fit()
    fit.draws["log_likelihood"][0, 5, 0] = -np.inf
    assert "predictions" in doubted(fit)


def test_an_estimate_on_a_knife_edge_is_not_trusted_although_the_chains_converged():
    fit, rng = toy_fit(sizes=(30, 30), noise=0, draws=400), np.random.default_rng(0)
    labels = fit.draws["labels"]
    # Six items go together to either cluster, in 45% of two chains and 55% of the others.
    chances = np.array([0.45, 0.45, 0.55, 0.55])[:, None]
    away = rng.permuted(np.arange(400) < 400 * chances, axis=1)
    labels[away, :6] = 1 - labels[away, :6]
    assert fit.diagnose().converged
    assert doubted(fit) == {"clusters"}
    assert "half of the chains" in fit.diagnose().doubts["clusters"]


@pytest.mark.parametrize("question", sorted(ALL))
def test_a_model_adds_draws_to_one_question(question, monkeypatch):
    values = np.random.default_rng(0).normal(size=(4, 200))
    own = xr.DataArray(values, dims=("chain", "draw"), name="own")
    monkeypatch.setattr(ToyResults, "monitored", lambda self: {question: [own]})
    assert doubted(toy_fit()) == set()
    values[0] += 3
    assert doubted(toy_fit()) == {question}
    assert toy_fit().diagnose().converged


def test_a_misspelt_question_is_refused(monkeypatch):
    monkeypatch.setattr(ToyResults, "monitored", lambda self: {"cluster": []})
    with pytest.raises(InputError, match="Did you mean 'clusters'"):
        toy_fit().diagnose()
