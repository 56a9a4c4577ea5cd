"""Table 1: its figures, and which rows they come from."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxclust as jc
from jaxclust import InputError
from tests.posterior.toy import ToyResults, toy_fit
from tests.report import fits

IDS = [f"p{i:03}" for i in range(8)]


def small_fit(ids=None):
    """Five patients in cluster 0, and then three in cluster 1."""
    fit = toy_fit(sizes=(5, 3), chains=1, draws=4, noise=0)
    return fit if ids is None else with_ids(fit, ids)


def with_ids(fit, ids):
    model = fit.model.assemble(fit.model.data, (), fit.model.n_slots, ids)
    return jc.Fit(model, fit.draws, {}, {})


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "id": IDS,
            "age": [20, 30, 40, 50, np.nan, 61, 62, 66],
            "cost": [1.0, 2, 3, 4, 5, 6, 7, 900],
            "arm": ["b", "a", "a", None, "a", "b", "b", "b"],
            "smoker": [1, 0, 0, 0, 0, 1, 1, 0],
        }
    )


def rows(table):
    return {key: list(cells) for key, *cells in table.itertuples(name=None)}


def test_each_kind_of_column_by_cluster_and_overall(frame):
    table = small_fit().describe(frame)
    assert list(table.columns) == [0, 1, "all"]
    assert rows(table) == {
        ("patients", "n (%)"): ["5 (62.5%)", "3 (37.5%)", "8 (100.0%)"],
        ("age", "mean (sd)"): ["35.0 (12.9)", "63.0 (2.6)", "47.0 (17.6)"],
        ("age", "missing, n"): ["1", "0", "1"],
        ("cost", "median (Q1, Q3)"): ["3.0 (2.0, 4.0)", "7.0 (6.5, 453.5)", "4.5 (2.8, 6.2)"],
        ("arm", "a, n (%)"): ["3 (75.0%)", "0 (0.0%)", "3 (42.9%)"],
        ("arm", "b, n (%)"): ["1 (25.0%)", "3 (100.0%)", "4 (57.1%)"],
        ("arm", "missing, n"): ["1", "0", "1"],
        ("smoker", "0, n (%)"): ["4 (80.0%)", "1 (33.3%)", "5 (62.5%)"],
        ("smoker", "1, n (%)"): ["1 (20.0%)", "2 (66.7%)", "3 (37.5%)"],
    }


def test_the_statistic_can_be_chosen(frame):
    fit = small_fit()
    found = rows(fit.describe(frame, statistics={"age": "count", "smoker": "mean"}))
    assert found["age", "61, n (%)"][1] == "1 (33.3%)"
    assert found["smoker", "mean (sd)"][0] == "0.20 (0.45)"
    found = rows(fit.describe(frame, ["age", "arm"], statistics="median"))
    assert (
        found["age", "median (Q1, Q3)"][1] == "62.0 (61.5, 64.0)" and ("arm", "a, n (%)") in found
    )


def test_survey_weights_give_what_the_r_package_survey_gives(frame, monkeypatch):
    """The figures are those of svymean, svyvar and svyquantile."""
    monkeypatch.setattr(ToyResults, "item_weights", np.array([1.0, 1, 1, 7, 3, 2, 1, 1]))
    table = small_fit().describe(frame)
    found = rows(table)
    assert found["patients", "n (%)"][0] == "5 (76.5%)"
    assert found["age", "mean (sd)"] == ["44.0 (11.8)", "62.5 (2.5)", "49.3 (13.0)"]
    assert found["cost", "median (Q1, Q3)"][2] == "4.0 (4.0, 5.0)"
    assert found["arm", "a, n (%)"][0] == "3 (83.3%)"
    assert "survey weights" in table.attrs["note"]


def test_rows_that_do_not_count_are_left_out_and_need_not_be_there():
    fit = fits.masked_fit()
    frame = pd.DataFrame({"x": np.where(fit.results.counted, np.arange(60), "?")}, fit.model.ids)
    found = rows(fit.describe(frame, "x"))
    assert found["x", "mean (sd)"] == ["17.0 (7.4)", "37.0 (4.5)", "24.5 (11.7)"]
    assert rows(fit.describe(frame[5:45], "x")) == found


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda f: f.sample(frac=1, random_state=0).reset_index(drop=True), {}),
        (lambda f: f[::-1].set_index("id"), {}),
        (lambda f: f[::-1].set_index("id").rename_axis(None), {}),
        (lambda f: f[::-1].rename(columns={"id": "code"}), {"id": "code"}),
        (lambda f: pd.concat([f[:2].assign(age=np.nan), f, f[6:]], ignore_index=True), {}),
        (lambda f: pd.concat([f, f], keys=[1, 2]).droplevel(1).set_index("id", append=True), {}),
        (
            lambda f: pl.DataFrame(f.astype(object).where(f.notna(), None).to_dict("list")).lazy(),
            {},
        ),
    ],
    ids=["shuffled", "index", "unnamed index", "renamed", "long", "index level", "polars"],
)
def test_rows_are_matched_by_id(frame, change, options):
    fit = small_fit()
    assert rows(fit.describe(change(frame), **options)) == rows(fit.describe(frame))


def test_a_subject_counts_once_however_many_rows_it_has(frame):
    long = pd.concat([frame, frame[:1].assign(cost=11.0, arm="a")], ignore_index=True)
    table = small_fit().describe(long, "cost", statistics="mean")
    assert rows(table)["cost", "mean (sd) of patients' means"][0] == "4 (2)"
    table = small_fit().describe(long)
    assert "cost" not in table.index and "'cost' and 'arm'" in table.attrs["note"]
    with pytest.raises(InputError, match="'arm' varies within patient 'p000'"):
        small_fit().describe(long, "arm")


def test_a_bootstrap_sample_counts_each_copy(frame):
    sample = frame.iloc[[0, 0, 1, 2, 3, 5, 5, 7]]
    fit = small_fit(sample.index)
    assert rows(fit.describe(sample, "age"))["age", "mean (sd)"][0] == "32.0 (13.0)"
    with pytest.warns(jc.DataWarning, match="2 ids that this fit lacks: 4 and 6"):
        assert rows(fit.describe(frame, "age")) == rows(fit.describe(sample, "age"))


@pytest.mark.parametrize(
    ("ids", "change", "options", "message"),
    [
        (None, lambda f: f[2:], {}, "lacks 2 of the 8 patients of this fit: 'p000' and 'p001'"),
        (None, lambda f: f.drop(columns="id"), {}, "The ids in its index are 0, 1"),
        (None, lambda f: f, {"columns": ["agee"]}, "no column 'agee'. Did you mean 'age'"),
        (None, lambda f: f, {"id": "code"}, "no column 'code'"),
        (None, lambda f: f, {"columns": ["id"]}, "'id' holds the ids"),
        (None, lambda f: f, {"columns": []}, "columns= is empty"),
        (None, lambda f: f, {"statistics": {"age": "mode"}}, "statistics must be"),
        (None, lambda f: f, {"statistics": {"arm": "mean"}}, "'arm' holds categories"),
        (None, lambda f: f.to_numpy(), {}, "frame must be a pandas or Polars"),
        (
            pd.Index(range(8), name="id"),
            lambda f: f.assign(id=list("01234567")),
            {},
            "another type",
        ),
        (pd.Index(range(7, -1, -1), name="no"), lambda f: f, {}, "knows its patients by 'no'"),
        (pd.RangeIndex(8), lambda f: pd.concat([f, f], ignore_index=True), {}, "row numbers"),
    ],
)
def test_bad_input_is_named(frame, ids, change, options, message):
    with pytest.raises(InputError, match=message):
        small_fit(ids).describe(change(frame), **options)


@pytest.mark.parametrize("column", ["age", "arm"])
def test_a_table_that_was_sorted_and_numbered_anew_is_refused(column):
    fit, frame = fits.effects_fit(), fits.trial()
    fit = with_ids(fit, frame.index)
    assert fit.describe(frame[::-1]).equals(fit.describe(frame))
    with pytest.raises(InputError, match=f"'{column}' has the fitted values in other rows"):
        fit.describe(frame[[column]].sort_values(column, ignore_index=True))


@pytest.mark.parametrize("make", [fits.bareb_fit, fits.ppmx_fit, fits.gap_times_fit, fits.rpc_fit])
def test_every_model_is_described(make):
    frame = fits.people()[::-1].assign(x=lambda people: people["id"])
    assert rows(make().describe(frame, "x"))["x", "mean (sd)"][:2] == ["5.5 (3.6)", "15.5 (2.4)"]


def test_a_pool_is_marked():
    fit = fits.pooled_fit()
    table = fit.describe(pd.DataFrame({"x": range(60)}, fit.model.ids))
    assert "pooled cluster: 0" in table.to_string()
