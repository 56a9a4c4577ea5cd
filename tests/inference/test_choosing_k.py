"""A sweep over the number of components of a mixture of experts, and the stability criterion."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxclust as jc
from jaxclust.inference import comparison, program, stability
from jaxclust.inference.folds import Folds
from tests.inference.mixture import two_groups
from tests.models.experts import planted

RUN = {"criterion": "loo", "chains": 2, "warmup": 300, "draws": 500, "progress": False}


def test_groups_are_found_on_one_program_with_a_verdict_on_their_slopes():
    advance = program.ADVANCE
    before = advance.compilations
    levels = jc.sweep(planted(n=401)[0], n_clusters=range(1, 4), **RUN)
    crossing = planted(slopes=(2, -2), intercepts=(0, 0), log_odds=0, n=401)[0]
    slopes = jc.sweep(crossing, n_clusters=range(1, 4), **RUN)
    assert levels.best_params == slopes.best_params == {"n_clusters": 2}
    assert (levels.slopes_differ, slopes.slopes_differ) == (False, True)
    assert "no evidence that the clusters' slopes differ" in repr(levels)
    assert advance.compilations == before + 1


def test_one_cluster_is_a_proper_answer():
    result = jc.sweep(planted(intercepts=(0, 0), n=401)[0], n_clusters=range(1, 4), **RUN)
    assert result.best_params == {"n_clusters": 1} and result.slopes_differ is None
    assert "The data show no subgroups" in repr(result)
    assert all(result.best.diagnose().trusted.values()) and not result.best.diagnose().problems
    assert result.best.membership_effects().empty


def test_a_better_fit_whose_chains_disagree_is_named_and_not_chosen():
    grid = [{"n_clusters": k} for k in (1, 2, 3)]
    pointwise = np.random.default_rng(0).normal(0, 0.1, (3, 200)) + [[3.0], [2.0], [1.0]]
    table = pd.DataFrame(grid).assign(
        loo=pointwise.sum(axis=1), occupied=[1, 2, 3], _components=[1, 2, 3], _variance=0.0
    )
    table["agree"] = [True, True, False]
    assert comparison.choose(table, pointwise, "loo") == 1
    (remark,) = comparison.remarks(table, grid, 2, "loo")
    assert "n_clusters=3" in remark and "would not repeat" in remark


def test_only_sizes_that_could_be_chosen_are_undecided():
    table = pd.DataFrame({"chosen": [False, True, False, False, False], "agree": True})
    table["converged"], table["within_noise"] = False, [True, True, True, False, True]
    assert comparison.undecided(table, [5, 4, 3, 2, 1]) == [4, 2, 1]
    assert comparison.undecided(table.assign(converged=True), [5, 4, 3, 2, 1]) == []
    assert comparison.undecided(table.drop(columns="agree"), [5, 4, 3, 2, 1]) == []


@pytest.mark.parametrize(("converges", "chosen"), [(True, 2), (False, 1)])
def test_an_undecided_choice_gets_more_draws_and_must_then_converge(monkeypatch, converges, chosen):
    assess = comparison.assess

    def slow_to_converge(fit, criterion, *, final=False):
        if fit.model.n_slots == 2:
            longer = fit.settings["draws"] > 1000
            report = dataclasses.replace(fit.diagnose(), converged=converges and longer)
            monkeypatch.setattr(fit, "diagnose", lambda: report)
        return assess(fit, criterion, final=final)

    monkeypatch.setattr(comparison, "assess", slow_to_converge)
    options = {name: value for name, value in RUN.items() if name != "draws"}
    result = jc.sweep(planted(n=401)[0], n_clusters=range(1, 3), max_clusters=3, **options)
    assert [fit.settings["draws"] for fit in result.fits] == [1000, 4000]
    assert result.best_params == {"n_clusters": chosen} and result.best.diagnose().converged
    assert ("would not repeat" in repr(result)) != converges


def noisy_labels(rng, chains, wrong):
    """Each pair of chains shares a training set, and so its share of wrongly placed items."""
    truth = np.arange(300) % 3
    shares = np.repeat(rng.uniform(0, 2 * wrong, chains // 2), 2)[:, None]
    labels = np.where(
        rng.random((chains, 300)) < shares, rng.integers(3, size=(chains, 300)), truth
    )
    return np.take_along_axis(rng.random((chains, 3)).argsort(), labels, axis=1)


def test_the_error_of_the_agreement_is_its_spread_over_seeds():
    rng, samples = np.random.default_rng(0), np.arange(20) // 2
    found = [stability.measure(noisy_labels(rng, 20, 0.1), samples, 3) for _ in range(60)]
    spread = np.std([min(one.chain_agreement, one.resample_agreement) for one in found])
    assert np.mean([one.se_agreement for one in found]) == pytest.approx(spread, rel=0.35)


@pytest.mark.parametrize(("agreement", "chains"), [(0.95, 10), (0.83, 20), (0.76, 40)])
def test_models_near_the_threshold_get_further_chains(monkeypatch, agreement, chains):
    def fit_folds(models, *_):
        return np.zeros((len(models), 60)), np.zeros((len(models), 10, 60), int)

    def measure(labels, _, k):
        error = 0.05 / np.sqrt(len(labels) / 10)
        return stability.Stability(k, 1.0, {2: 0.76, 3: 0.99, 4: agreement}[k], error, len(labels))

    monkeypatch.setattr(stability, "_fit_folds", fit_folds)
    monkeypatch.setattr(stability, "measure", measure)
    models, grid = [two_groups(n_clusters=k) for k in (2, 3, 4)], [{"k": k} for k in (2, 3, 4)]
    table, best, caution = stability.rank(models, grid, Folds.of(models[0], 5, 0), {}, 5)
    # Two clusters are near the threshold too, but cannot change the choice.
    assert list(table["chains"]) == [10, 10, chains] and best == 2
    assert ("not firm: for k=4" in caution) == (chains == 40)
