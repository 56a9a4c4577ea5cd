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


def test_items_on_a_knife_edge_are_uncertain_and_put_nothing_in_doubt():
    fit, rng = toy_fit(sizes=(30, 30), noise=0, draws=400), np.random.default_rng(0)
    labels = fit.draws["labels"]
    # Six items go together to either cluster, in 45% of two chains and 55% of the others.
    chances = np.array([0.45, 0.45, 0.55, 0.55])[:, None]
    away = rng.permuted(np.arange(400) < 400 * chances, axis=1)
    labels[away, :6] = 1 - labels[away, :6]
    assert fit.diagnose().converged
    assert doubted(fit) == set()
    np.testing.assert_allclose(fit.membership()[:6], 0.5, atol=0.01)


def test_chains_that_differ_on_which_items_go_together_put_the_clusters_in_doubt():
    fit = toy_fit(sizes=(30, 30), noise=0.3, draws=400)
    labels = fit.draws["labels"]
    # Two items change places in two chains, which no size of a cluster shows.
    labels[:2, :, [0, 59]] = labels[:2, :, [59, 0]]
    assert doubted(fit) == {"clusters"}
    assert "jc.extend(fit, target_ess=400)" in fit.diagnose().doubts["clusters"]


@pytest.mark.parametrize("seed", range(5))
def test_independent_draws_from_a_diffuse_posterior_are_trusted(seed):
    assert "clusters" not in doubted(toy_fit(noise=0.9, model=FreeToy, seed=seed))


def test_frozen_chains_whose_probabilities_differ_are_in_doubt(monkeypatch):
    values = np.random.default_rng(0).normal(0.5, 1e-3, (4, 200, 30))
    monkeypatch.setattr(ToyResults, "prediction_draws", lambda self: values)
    assert doubted(toy_fit()) == set()
    values[:2] += 0.08
    assert doubted(toy_fit()) == {"predictions"}


def test_the_number_of_components_does_not_condemn_the_parameters(monkeypatch):
    fit = toy_fit()
    fit.draws["sigma"][0] += 1
    monkeypatch.setattr(ToyResults, "partition_variables", ("sigma", "wide"))
    assert doubted(fit) == {"clusters"}


def test_a_doubt_is_printed_once():
    assert repr(toy_fit(draws=10)).count("cannot be judged") == 1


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
