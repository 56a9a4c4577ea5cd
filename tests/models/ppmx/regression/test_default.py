"""The default regression as a user meets it: its hazards, missing covariates and levels."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxclust as jc
from jaxclust.partitions.overlap import adjusted_rand_index
from tests.geweke import SEED

pytestmark = pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")

RUN = {"chains": 1, "warmup": 150, "draws": 150, "progress": False}
COVARIATES = ["x1", "x2", "x3", "x4"]


def hazard(name, n=400, p=20):
    """Covariates, a response and its true clusters, all of one shape."""
    rng = np.random.default_rng(SEED)
    normal, noise, groups = rng.normal(size=(n, p)), rng.normal(0, 0.5, n), rng.integers(2, size=n)
    clustered = normal + 2 * rng.integers(3, size=(n, 1)) * (np.arange(p) > 0)
    x = {
        "normal": normal,
        "skewed": np.exp(normal),
        "correlated": normal + rng.normal(size=(n, 1)),
        "clustered": clustered,
        "outvoted": clustered,
    }[name]
    groups *= name == "outvoted"
    return x, x[:, 0] + 5 * groups + noise, groups


@pytest.mark.parametrize("name", ["normal", "skewed", "correlated", "clustered", "outvoted"])
def test_only_the_response_makes_clusters(name):
    x, y, groups = hazard(name)
    found = jc.sample(jc.PPMx(y, x), **RUN).partition().to_numpy()
    if groups.any():
        assert adjusted_rand_index(found, groups) > 0.95
    else:
        assert np.mean(found == 0) > 0.99


@pytest.fixture(scope="module")
def incomplete():
    study, rng = jc.PPMx.simulate(seed=SEED, n=400), np.random.default_rng(SEED)
    frame = study.frame.assign(x4=study.frame["x4"].map({0: "no", 1: "yes"}))
    frame[["x1", "x4"]] = frame[["x1", "x4"]].mask(rng.random((400, 2)) < 0.2)
    return (
        study,
        frame,
        jc.sample(jc.PPMx.from_frame(frame, response="y", covariates=COVARIATES), **RUN),
    )


def test_rows_with_missing_covariates_are_kept_and_counted(incomplete, tmp_path):
    study, frame, fit = incomplete
    assert adjusted_rand_index(fit.partition().to_numpy(), study.labels) > 0.85
    assert f"Kept {frame.isna().any(axis=1).sum()} items with" in repr(fit)
    beta = fit.results.posterior()["beta"].sel(cluster=fit.partition().iloc[-1])
    assert (
        abs(beta.mean(("chain", "draw")) - study.beta[2]) < 5 * beta.std(("chain", "draw"))
    ).all()
    fit.save(tmp_path / "fit.nc")
    assert jc.load(tmp_path / "fit.nc").predict(frame[:20]).equals(fit.predict(frame[:20]))
    assert "missing covariate values" in fit.report(tmp_path / "page.html").read_text("utf-8")


def test_the_fast_mean_is_that_of_the_components(incomplete):
    response, rows = incomplete[2].results.mean_response(), np.arange(0, 400, 2)
    frame, kept = response.covariates.iloc[rows], (np.zeros(150, int), np.arange(150))
    frame = frame.assign(x1=frame["x1"] + 0.3)
    expected = response.components(frame, rows, kept).mean()
    np.testing.assert_allclose(response.mean(frame, rows, kept), expected, atol=1e-3)


@pytest.mark.parametrize("column", ["x1", "x2"], ids=["seen missing", "never seen missing"])
def test_a_missing_value_in_new_rows_widens_their_intervals_honestly(incomplete, column):
    new, fit = jc.PPMx.simulate(seed=SEED + 1, n=400).frame, incomplete[2]
    new["x4"] = new["x4"].map({0: "no", 1: "yes"})
    whole, lacking = (fit.predict(rows, draws=40) for rows in (new, new.assign(**{column: np.nan})))
    assert new["y"].between(lacking["lower"], lacking["upper"]).mean() > 0.9
    assert (lacking["upper"] - lacking["lower"]).median() > 1.5 * (
        whole["upper"] - whole["lower"]
    ).median()


def graded(n, seed):
    rng = np.random.default_rng(seed)
    x, cuts = rng.normal(size=n), np.array([-np.inf, 0, 1.2, np.inf])
    codes = np.digitize(0.5 + x + rng.normal(size=n), cuts[1:-1])
    grade = pd.Categorical.from_codes(codes, ["low", "mid", "=high"], ordered=True)
    return pd.DataFrame({"x": x, "grade": grade}), np.diff(stats.norm.cdf(cuts - 0.5 - x[:, None]))


def test_an_ordinal_fit_gives_each_levels_probability(tmp_path):
    (frame, _), (new, truth) = graded(600, SEED), graded(200, SEED + 1)
    model = jc.PPMx.from_frame(frame, response="grade", covariates=["x"], family="ordinal")
    fit = jc.sample(model, **RUN)
    found = fit.predict(new)
    assert list(found) == ["low", "mid", "=high"] and np.abs(found - truth).mean(axis=None) < 0.05
    np.testing.assert_allclose(found.sum(axis=1), 1)
    band = fit.predict(new, interval="mean", probability=0.9999)
    np.testing.assert_allclose(band["mean"], found.to_numpy().ravel())
    assert (band["upper"] - band["lower"]).median() < 0.2
    assert (abs(band["mean"] - truth.ravel()) < band["upper"] - band["lower"] + 0.01).all()
    slopes = -np.diff(stats.norm.pdf([-np.inf, -0.5, 0.7, np.inf], scale=2**0.5))
    np.testing.assert_allclose(fit.effects()["mean"], slopes, atol=0.06)
    own = found.to_numpy()[range(200), new["grade"].cat.codes]
    np.testing.assert_allclose(fit.score(new), np.log(own))
    assert fit.summary().index.name == "probit of grade, rising from 'low' to '=high'"
    assert "'low' < 'mid' < '=high'" in " ".join(repr(fit).split())
    np.testing.assert_allclose(fit.results.prediction_draws().sum(axis=2), 50)
    assert fit.summary().loc["cutpoints[mid]", "mean"] == pytest.approx(1.2, abs=0.35)
    shares = np.bincount(fit.posterior_predictive()["y"].to_numpy().astype(int).ravel()) / 60_000
    np.testing.assert_allclose(shares, fit.cluster_table().iloc[-1, -3:], atol=0.03)
    fit.save(tmp_path / "fit.nc")
    assert jc.load(tmp_path / "fit.nc").predict().equals(fit.predict())
    assert "grade[=high]" in fit.report(tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("values", "levels"),
    [([True, False], (False, True)), ([1, 0], (0, 1)), (["Yes", "No"], ("No", "Yes"))],
)
def test_two_levels_need_no_order(values, levels):
    study = jc.PPMx(pd.Series(values * 5), np.arange(10.0), family="ordinal").study
    assert study.levels == levels and study.y[:2].tolist() == [1, 0]


def test_unordered_text_is_refused_with_the_remedy():
    y, x = pd.Series(["low", "high", "mid"] * 4), np.arange(12.0)
    with pytest.raises(jc.InputError, match=r"3 levels with no order.*levels=\["):
        jc.PPMx(y, x, family="ordinal")
    assert jc.PPMx(y, x, family="ordinal", levels=["low", "mid", "high"]).study.y[1] == 2
    with pytest.raises(jc.InputError, match='family="ordinal"'):
        jc.PPMx(y, x)


def test_a_binary_response_under_the_gaussian_family_warns():
    with pytest.warns(jc.DataWarning, match='family="ordinal"'):
        model = jc.PPMx(np.arange(10) % 2, np.arange(10.0))
    with warnings.catch_warnings(action="error"):
        assert model.replace(family="ordinal").study.levels == (0, 1)


def test_only_warm_up_changes_the_number_of_rounds():
    x, y, _ = hazard("normal")
    fit = jc.sample(jc.PPMx(y + np.abs(x[:, 1]), x), **RUN)
    assert fit.final_state["unrest"] > 0
    longer = jc.extend(fit, draws=20, progress=False)
    assert longer.final_state["unrest"] == fit.final_state["unrest"]


def test_an_interaction_reaches_coefficients_effects_and_predictions(tmp_path):
    rng = np.random.default_rng(SEED)
    frame = pd.DataFrame({"arm": rng.choice(["C", "T"], 400), "age": rng.normal(50, 10, 400)})
    frame["y"] = rng.normal((frame["arm"] == "T") * (frame["age"] - 40) / 10, 0.5)
    terms = ["arm", "age", "arm:age"]
    model = jc.PPMx.from_frame(frame, response="y", covariates=terms)
    assert model.study.similarity_x.encoder.columns == ("arm", "age")
    jc.sample(model, **RUN).save(tmp_path / "fit.nc")
    fit = jc.load(tmp_path / "fit.nc")
    assert fit.summary().loc["beta[0, arm[T]:age]", "mean"] == pytest.approx(0.1, abs=0.025)
    effects = fit.effects(by="arm")["mean"]
    np.testing.assert_allclose([effects["C", "age"], effects["T", "age"]], [0, 0.1], atol=0.02)
    found = fit.predict(pd.DataFrame({"arm": ["C", "T"], "age": 60}), interval="mean")
    np.testing.assert_allclose(found["mean"], [0, 2], atol=0.25)
    # Least squares has a standard error of 0.05 here.
    assert (found["upper"] - found["lower"]).between(0.12, 0.35).all()
    text = " ".join(fit.results.methods())
    assert "arm, age and arm × age" in text and "κ ~ Gamma(1, rate 2)" in text
    with pytest.raises(jc.InputError, match="similarity_covariates takes no interactions"):
        jc.PPMx.from_frame(frame, response="y", covariates=terms, similarity_covariates=terms)
