import numpy as np
import pytest

from jaxclust.errors import ConvergenceWarning
from tests.posterior.toy import FreeToy, Toy, autoregressive, toy_fit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": 0},
        {"noise": 0.2},
        {"chains": 1, "draws": 600},
        {"chains": 16, "draws": 50},
        {"sizes": (20,)},
        {"n_slots": 64, "model": FreeToy},
    ],
    ids=str,
)
def test_sound_draws_raise_no_alarm(options):
    report = toy_fit(**options).diagnose()
    assert report.problems == []
    assert report.converged


def test_thousands_of_parameters_raise_no_alarm_and_hide_no_bad_one():
    extra = autoregressive(np.random.default_rng(0), (4, 400, 3000), 0.6)
    sound, stuck = toy_fit(draws=400), toy_fit(draws=400)
    sound.draws["extra"] = stuck.draws["extra"] = extra
    assert sound.diagnose().problems == []
    extra[0, :, 1234] += 2
    (problem,) = stuck.diagnose().problems
    assert "disagree on extra[1234]:" in problem
    assert not stuck.diagnose().converged


def test_a_rare_value_is_no_alarm_but_a_chain_stuck_at_one_is():
    rare, stuck = toy_fit(), toy_fit()
    for fit, length in [(rare, 20), (stuck, 200)]:
        fit.draws["extra"] = np.full((4, 200, 1), 3)
        fit.draws["extra"][1, :length] = 4
    assert rare.diagnose().table.loc["extra[0]", "r_hat"] > 1.05
    assert rare.diagnose().converged
    assert "extra[0]" in stuck.diagnose().problems[0]


def test_slow_mixing_is_reported_where_r_hat_is_fine():
    fit = toy_fit()
    fit.draws["extra"] = np.tile(np.sin(np.arange(200) * np.pi / 50)[:, None], (4, 1, 1))
    (problem,) = fit.diagnose().problems
    assert "extra[0] are imprecise" in problem


def test_chains_in_different_modes_with_the_same_sizes():
    fit = toy_fit()
    fit.draws["labels"][3] = np.roll(fit.draws["labels"][3], 8, axis=-1)
    report = fit.diagnose()
    assert "and 3 found different partitions" in report.problems[0]
    assert "3 of the 6 pairs" in report.problems[0]
    assert report.agreement.loc[0, 3] < 0.5 < report.agreement.loc[0, 1]
    assert not report.converged


def test_an_empty_cluster_is_reported_and_its_parameters_are_not_judged():
    report = toy_fit(n_slots=4).diagnose()
    assert report.empty_clusters == [3]
    assert "beta[2, Age]" in report.table.index
    assert "beta[3, Age]" not in report.table.index
    assert report.converged
    with pytest.warns(ConvergenceWarning, match="1 of the 4 clusters is empty") as caught:
        report.warn()
    assert caught[0].filename == __file__


@pytest.mark.parametrize("model", [Toy, FreeToy])
def test_uncertain_clusters_are_neither_empty_nor_a_disagreement(model):
    fit = toy_fit(noise=0.5, model=model)
    report = fit.diagnose()
    assert list(fit.partition().value_counts()) == [30, 20, 10]
    assert not report.problems and all(report.trusted.values())
    assert "The partition is uncertain" in report.remarks[0]
    assert report.agreement.loc[0, 1] < 0.4
    assert report.converged


def test_near_duplicates():
    report = toy_fit(gap=0.2).diagnose()
    assert report.near_duplicates == [(0, 1), (1, 2)]
    assert "0 and 1; 1 and 2" in report.problems[0]


def test_the_models_concerns_are_passed_on():
    fit = toy_fit()
    fit.draws["sigma"] *= 1000
    assert fit.diagnose().problems == ["The noise is huge. Rescale."]


def test_draws_that_are_not_finite():
    fit = toy_fit()
    fit.draws["log_likelihood"][0, 5, 0] = np.nan
    assert "total log likelihood are not finite" in fit.diagnose().problems[0]


@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (2, 3), (4, 5)])
def test_very_few_draws(chains, draws):
    fit = toy_fit(chains=chains, draws=draws)
    assert not fit.diagnose().converged
    assert "cannot be judged" in repr(fit)
    assert np.isfinite([fit.waic().waic, fit.loo().loo, *fit.summary()["mean"]]).all()
