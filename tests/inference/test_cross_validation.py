import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxclust as jc
from jaxclust.inference import comparison, cross_validation, program
from jaxclust.inference.folds import Folds
from jaxclust.models import migrations
from jaxclust.models.results import Results
from tests.inference.mixture import Mixture, MixtureResults, two_groups
from tests.posterior.toy import Toy, toy_fit

pytestmark = pytest.mark.usefixtures("quick_compile")
QUIET = {"progress": False}


def test_scores_match_the_exact_predictive_density_without_the_fold():
    y = two_groups().data / 5
    y[:12] += 4
    labels = np.arange(60) // 12
    result = jc.cross_validate(Mixture(y, n_clusters=1), labels, draws=2000, **QUIET)

    def exact(seen):
        precision = seen.sum(axis=1) + 0.01
        return stats.norm.logpdf(y, seen @ y / precision, np.sqrt(1 + 1 / precision))

    # The Monte Carlo error of a mean is under 0.01, and a score's slope in it at most 5.
    np.testing.assert_allclose(result.pointwise, exact(labels[:, None] != labels), atol=0.2)
    assert np.abs(result.pointwise - exact(np.ones((60, 60)))).max() > 1
    assert result.total == pytest.approx(result.pointwise.sum())
    assert result.se == pytest.approx(60**0.5 * result.pointwise.std(ddof=0))
    assert "60 items in 5 folds" in repr(result)


def test_uneven_folds_share_one_program_in_any_batches(monkeypatch):
    advance, model = program.ADVANCE, Mixture(two_groups().data[:53])
    before = advance.compilations
    whole = jc.cross_validate(model, **QUIET)
    # Two folds in a wave, and so one alone in the last.
    monkeypatch.setattr(cross_validation, "_BATCH_BYTES", 600_000)
    batches = cross_validation._batches(
        [model], Folds.of(model, 5, 0), cross_validation.fold_plan({})
    )
    assert list(map(len, batches)) == [2, 2, 1]
    assert jc.cross_validate(model, whole.folds, **QUIET).pointwise.equals(whole.pointwise)
    assert advance.compilations == before + 1


def test_a_checkpoint_of_trimmed_folds_resumes(tmp_path, monkeypatch):
    model, run = Mixture(two_groups().data[:53]), {"checkpoint": tmp_path / "folds", **QUIET}
    with monkeypatch.context() as patch:
        patch.setattr(migrations, "predates_padding", lambda *_: True)
        begun = jc.cross_validate(model, **run)
    assert jc.cross_validate(model, **run).pointwise.equals(begun.pointwise)
    assert not jc.cross_validate(model, **QUIET).pointwise.equals(begun.pointwise)


def test_folds_depend_on_the_ids_and_the_seed_alone():
    model = Toy(np.zeros(23), 2)
    folds = Folds.of(model, 5, 1)
    assert sorted(np.concatenate(folds.held_out)) == list(range(23))
    for seen, unseen in zip(folds.training, folds.held_out, strict=True):
        assert sorted([*seen, *unseen]) == list(range(23))
    reversed_ = Toy.assemble(np.ones(23), (), 3, model.ids[::-1])
    assert Folds.of(reversed_, 5, 1).labels[::-1].equals(folds.labels)
    assert not Folds.of(model, 5, 2).labels.equals(folds.labels)
    assert Folds.of(model, folds.labels[::-1], 1).labels.equals(folds.labels)
    sites = Folds.of(model, ["a"] * 15 + ["b"] * 8, 0)
    assert list(map(len, sites.training)) == [8, 15]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 61}, r"more folds \(61\) than items \(60\)"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 2.5}, "integer"),
        ({"folds": [0, 1]}, "each of the 60 items"),
        ({"folds": [0] * 60}, "one fold"),
        ({"folds": [0] * 59 + [1]}, "leaves 1 item to train"),
        ({"folds": [0, 1, None] * 20}, "item 2 is missing"),
        ({"folds": pd.Series([0, 1] * 30, range(1, 61))}, "no label for item 0"),
        ({"draw": 3}, "Did you mean 'draws'"),
        ({"max_seconds": 3}, "takes no max_seconds"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.cross_validate(two_groups(), **options)


def test_a_model_without_the_hooks_is_told_which_it_lacks(monkeypatch):
    monkeypatch.setattr(MixtureResults, "held_out_scores", Results.held_out_scores)
    with pytest.raises(jc.InputError, match="no method held_out_scores"):
        jc.cross_validate(two_groups(), **QUIET)
    monkeypatch.setattr(Mixture, "subset", jc.Model.subset)
    with pytest.raises(jc.InputError, match="no method subset"):
        jc.cross_validate(two_groups(), **QUIET)


def test_a_sweep_chooses_on_held_out_items_and_fits_the_choice_to_all(tmp_path):
    model, advance = Mixture(two_groups().data[20:]), program.ADVANCE
    options = {"n_clusters": [4, 1, 2], "criterion": "cv", "checkpoint": tmp_path / "run"} | QUIET
    before = advance.compilations
    result = jc.sweep(model, **options)
    # One for all the folds of all the sizes, and one for all the data.
    assert advance.compilations == before + 2
    assert result.best_params == {"n_clusters": 2}
    assert result.fits == [None, None, result.best]
    plain = jc.sample(model, **QUIET)
    np.testing.assert_array_equal(result.best.draws["means"], plain.draws["means"])
    table = result.table
    np.testing.assert_allclose(table["difference"], 2 * (table["cv"].max() - table["cv"]))
    assert not table["within_noise"][1]
    assert "best CV" in repr(result)
    assert "higher is better" in result.plot().axes[0].get_ylabel()
    assert jc.sweep(model, **options).table.equals(table)


def test_unreliable_terms_are_counted_and_strays_pass():
    fit, rng = toy_fit(), np.random.default_rng(0)
    terms = fit.draws["log_likelihood"] = rng.uniform(-0.1, 0.1, (4, 200, 60))
    terms[..., :5] *= 20
    terms[..., 5:7] = -np.log1p(1e-3 / rng.random((4, 200, 2)) ** 1.5)
    terms[..., 7] = -1
    assert [comparison._count_unreliable(fit, name) for name in ("waic", "loo")] == [7, 2]
    grid = [{"k": 1}, {"k": 2}]
    assert comparison.caution("waic", grid, pd.Series([0, 3]), 60) == ""
    assert "for k=2: up to 7 of 60" in comparison.caution("waic", grid, pd.Series([3, 7]), 60)


def test_a_sweep_by_an_unreliable_criterion_names_cv():
    model = Mixture(10 * two_groups().data, scale=100)
    with pytest.warns(jc.ConvergenceWarning, match='WAIC is unreliable.*criterion="cv"'):
        result = jc.sweep(model, n_clusters=[1, 2], **QUIET)
    assert 'criterion="cv"' in repr(result)
    assert jc.sweep(two_groups(), scale=[10, 20], **QUIET).caution == ""
