"""Weights, the design's adjustment and an outcome, as a survey analyst meets them."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxclust as jc
from jaxclust.inference.folds import Folds
from jaxclust.models.rpc.results import adjustment
from jaxclust.models.rpc.results import warnings as fit_warnings
from jaxclust.models.rpc.sampler.conditionals import count_answers
from jaxclust.models.rpc.simulate import simulate_sample
from jaxclust.models.rpc.study.design import Design
from jaxclust.partitions.overlap import adjusted_rand_index
from tests.geweke import SEED

pytestmark = pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")

SAMPLE = simulate_sample(seed=SEED)
DESIGN = {"weights": "weight", "strata": "stratum", "psu": "unit"}


def make(frame=SAMPLE.frame, **options):
    return jc.RPC.from_frame(frame, items=SAMPLE.items, **{"max_clusters": 3} | DESIGN | options)


@pytest.fixture(scope="module")
def fit():
    model = make(outcome="outcome", covariates=["x1"])
    return jc.sample(model, chains=1, warmup=100, draws=600, progress=False)


def linearised(values):
    """The weighted mean and its standard error, as survey packages compute them."""
    frame = SAMPLE.frame
    mean = np.average(values, weights=frame["weight"])
    terms = frame["weight"] * (values - mean) / frame["weight"].sum()
    totals = terms.groupby([frame["stratum"], frame["unit"]]).sum()
    return mean, np.sqrt(3 * totals.groupby("stratum").var().sum())


def test_shares_have_the_designs_mean_and_standard_error(fit):
    partition, table = fit.partition().to_numpy(), fit.summary("pi")
    assert adjusted_rand_index(partition, SAMPLE.labels) > 0.97
    for cluster, row in enumerate(table.itertuples()):
        mean, error = linearised(partition == cluster)
        assert row.mean == pytest.approx(mean, abs=0.01)
        assert row.sd == pytest.approx(error * stats.t.ppf(0.975, 30) / 1.96, rel=0.15)
    assert (table["sd"].to_numpy() > 1.2 * fit.results.by_cluster("pi").std(axis=(0, 1))).all()
    posterior = fit.results.posterior()
    np.testing.assert_allclose(posterior["pi"].sum("cluster"), 1)
    np.testing.assert_allclose(posterior["theta_global"].sum("level"), 1, atol=1e-5)
    assert "45 sampling units in 15 strata" in " ".join(repr(fit).split())


def test_the_outcome_is_recovered_and_predicted_without_its_value(fit):
    home = pd.crosstab(fit.partition().to_numpy(), SAMPLE.labels).to_numpy().argmax(axis=1)
    truth = {"xi": SAMPLE.xi[home], "gamma": SAMPLE.gamma}
    truth["outcome_probability"] = stats.norm.cdf(SAMPLE.xi[home] / np.hypot(1, 0.3))
    for name, values in truth.items():
        table = fit.summary(name)
        assert (abs(table["mean"] - values) < 4.5 * table["sd"]).all()
    means = fit.outcome_table()["mean"]
    assert fit.outcome_contrasts().loc[(2, 0), "mean"] == pytest.approx(means[2] - means[0])
    new = SAMPLE.frame.drop(columns=["outcome", "weight"])
    risks = fit.predict(new)["outcome"]
    exact = stats.norm.cdf(SAMPLE.xi[SAMPLE.labels] + 0.3 * new["x1"])
    assert np.corrcoef(risks, exact)[0, 1] > 0.9 and risks.equals(fit.predict()["outcome"])
    known = fit.score(SAMPLE.frame) / fit.model.study.weights - fit.score(new)
    expected = np.log(np.where(SAMPLE.frame["outcome"], risks, 1 - risks))
    assert np.abs(known - expected).mean() < 0.03


def test_the_adjusted_draws_reach_the_file_arviz_and_the_report(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    # A loaded fit must not make the adjustment again.
    monkeypatch.delattr(adjustment, "adjust")
    loaded, adjusted = jc.load(tmp_path / "fit.nc"), fit.results.posterior()["pi"]
    np.testing.assert_allclose(loaded.to_arviz().posterior["pi"], adjusted)
    pd.testing.assert_frame_equal(loaded.effects(), fit.effects())
    page = loaded.report(tmp_path / "page.html").read_text("utf-8")
    assert "sampling units" in page and "Probability of outcome = 1" in page


@pytest.mark.filterwarnings("ignore::jaxclust.DataWarning")
@pytest.mark.parametrize(("size", "columns"), [(7, 3), (50, 3), (50, 80), (5000, 3)])
@pytest.mark.parametrize("psu", ["unit", None])
def test_the_variance_in_blocks_is_that_of_all_units_at_once(psu, size, columns):
    frame = changed("weight", 0, SAMPLE.frame.query("stratum == 2 and unit != 1").index)
    frame = frame.sample(frac=1, random_state=SEED)
    design = Design.from_frame(frame, "weight", "stratum", psu)
    values = np.random.default_rng(SEED).normal(1, size=(len(frame), columns))
    values *= design.weights[:, None]
    totals = pd.DataFrame(values).groupby(design.unit).sum()
    exact = sum(len(own) * own.cov() for _, own in totals.groupby(design.stratum))
    root = design.variance_root(
        (design.unit[rows] == np.array(units)[:, None]) @ values[rows]
        for units, rows in design.blocks(size)
    )
    np.testing.assert_allclose(root.T @ root, exact, atol=1e-6)
    assert len(root) <= columns


def test_without_psu_the_adjustment_holds_no_row_for_each_subject_and_shows_progress(capsys):
    survey = jc.RPC.simulate(n_subjects=40_000, n_items=10, n_subpopulations=1)
    frame = survey.frame.assign(w=1.0 + survey.frame.index % 3)
    model, rng = jc.RPC.from_frame(frame, items=survey.items, weights="w"), np.random.default_rng(0)
    theta = rng.gamma(1e4 * survey.theta_global, size=(1, 10, *survey.theta_global.shape))
    draws = {
        "labels": np.tile(survey.labels.astype(np.int8), (1, 10, 1)),
        "pi": rng.dirichlet(1e4 * survey.pi, (1, 10)),
        "theta_global": theta / theta.sum(axis=-1, keepdims=True),
    }
    results = model.results(draws, survey.labels)
    results.progress = True
    tracemalloc.start()
    try:
        results.derived()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * len(frame) * survey.theta_global.size
    assert "adjusting for the design" in capsys.readouterr().err


def test_a_level_that_was_declared_but_not_seen_may_come_in_new_data(fit):
    declared = pd.CategoricalDtype([1, 2, 3, 4, 5])
    frame = SAMPLE.frame.astype({"item1": declared})
    new = make(frame).study.read_new(SAMPLE.frame[:2].assign(item1=5))
    assert new.answers[:, 0].tolist() == [4, 4]
    pd.testing.assert_frame_equal(fit.predict(frame[:9]), fit.predict(SAMPLE.frame[:9]))


def test_whole_weights_count_as_repeated_rows():
    survey = jc.RPC.simulate(n_subjects=30, n_items=4, n_subpopulations=2)
    frame = survey.frame.assign(w=[1, 2, 3] * 10)
    columns = {"items": survey.items, "subpopulation": "subpopulation", "max_clusters": 13}
    weighted = jc.RPC.from_frame(frame, weights="w", **columns).as_jax()
    repeated = jc.RPC.from_frame(frame.loc[frame.index.repeat(frame["w"])].reset_index(), **columns)
    labels = np.arange(30, dtype=np.int32) % 2
    counts = count_answers(repeated.as_jax(), labels.repeat(frame["w"]), 2)
    np.testing.assert_allclose(2 * count_answers(weighted, labels, 2), counts)
    np.testing.assert_allclose(2 * weighted.data.answered, repeated.data.answered)


def changed(column, value, rows=(4, 9)):
    frame = SAMPLE.frame.astype({column: float})
    frame.loc[list(rows), column] = value
    return frame


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (changed("weight", -1), {}, "negative in .*4, 9|negative in .*4 and 9"),
        (changed("weight", np.nan), {}, "missing in .*4"),
        (SAMPLE.frame.assign(weight=0), {}, "0 in all rows"),
        (changed("stratum", 99, [4]), {}, "Stratum 99.* single sampling unit.* weight of 0"),
        (SAMPLE.frame, {"weights": None}, "need weights="),
        (SAMPLE.frame, {"split_merge": 1}, "do not hold with weights"),
        (SAMPLE.frame, {"outcome": "unit"}, "must take two values"),
        (SAMPLE.frame, {"outcome": "item1"}, "as outcome and as an item"),
        (SAMPLE.frame, {"covariates": ["x1"]}, "Give outcome="),
        (SAMPLE.frame, {"local_clusters": "subject"}, "give a subpopulation"),
    ],
)
def test_bad_input_is_named(frame, options, message):
    with pytest.raises(jc.InputError, match=message):
        make(frame, **options)


def test_rows_of_zero_weight_are_reported_and_keep_their_units():
    first = SAMPLE.frame.query("stratum == 0 and unit != 1").index
    with pytest.warns(jc.DataWarning, match=f"is 0 for {len(first)} subjects"):
        design = make(changed("weight", 0, first)).study.design
    assert design.degrees_of_freedom == 30 and design.weights[
        design.weights > 0
    ].mean() == pytest.approx(1)


def test_folds_keep_each_unit_whole():
    folds = Folds.of(make(), 5, SEED)
    by_unit = folds.labels.groupby([SAMPLE.frame["stratum"], SAMPLE.frame["unit"]])
    assert (by_unit.nunique() == 1).all() and folds.labels.nunique() == 5


def test_near_copies_of_an_item_are_named():
    with warnings.catch_warnings(action="error"):
        make()
    with pytest.warns(jc.DataWarning, match="'item2' and 'item7'"):
        make(SAMPLE.frame.assign(item7=5 - SAMPLE.frame["item2"]))


def test_clusters_within_subpopulations_name_the_other_local_model():
    groups = np.arange(300) % 3
    assert 'local_clusters="subject"' in fit_warnings.nested_clusters(groups, groups)[0]
    assert not fit_warnings.nested_clusters(np.arange(300) // 100, groups)


def test_chains_that_disagree_name_what_they_share():
    one = np.arange(300) // 100
    other = np.where(one > 0, 1 + np.arange(300) % 2, 0)
    (found,) = fit_warnings.unshared_patterns(np.stack([[one], [other]]), one, 10)
    assert "only the clusters 0;" in found and '"stability"' in found
    assert not fit_warnings.unshared_patterns(np.stack([[one], [one]]), one, 10)


def test_weights_beside_arrays_are_matched_by_their_labels():
    frame = SAMPLE.frame.set_axis([f"s{row}" for row in SAMPLE.frame.index])
    model = jc.RPC(frame[SAMPLE.items], weights=frame["weight"].sort_values())
    np.testing.assert_allclose(model.study.weights, frame["weight"] / frame["weight"].mean())
