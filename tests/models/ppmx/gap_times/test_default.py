"""The default model's priors, and its reported numbers where the truth is known."""

import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxclust as jc
from jaxclust.inference.job import group_by_program
from jaxclust.models.ppmx.gap_times.study.censored import censored_moments
from tests.fixtures.release2.make_gap_times import DRAWS, FOLDER, RUN

pytestmark = pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")
COLUMNS = {"subject": "id", "gap": "gap", "event": "event"}


def one_gap_each(log_times, follow_up, **covariates):
    times = np.exp(log_times)
    columns = {"id": range(len(times)), "gap": np.minimum(times, follow_up)}
    return pd.DataFrame({**columns, "event": times <= follow_up, **covariates})


def test_the_priors_scale_is_that_of_a_censored_normal():
    rng = np.random.default_rng(0)
    values, ends = rng.normal(9, 1.5, 20_000), rng.uniform(5, 7, 20_000)
    seen, censored = np.minimum(values, ends), values > ends
    expected = stats.norm.fit(stats.CensoredData.right_censored(seen, censored))
    assert censored_moments(seen, censored) == pytest.approx(expected, rel=5e-3)
    assert censored_moments(values, values < 0) == (values.mean(), values.std())
    # The likelihood alone has no maximum if the one event is the last time.
    assert 0.1 < censored_moments(np.array([1.0, 1, 1]), np.array([True, True, False]))[1] < 2


def test_rare_events_give_the_true_effect_and_survival():
    rng, arm = np.random.default_rng(0), np.arange(2000) % 2
    frame = one_gap_each(rng.normal(8.6 + arm, 1.5), 365, arm=arm)
    model = jc.GapTimes.from_frame(frame, **COLUMNS, covariates=["arm"], max_clusters=4)
    fit = jc.sample(model, chains=2, warmup=200, draws=300, progress=False)
    effect = fit.effects(probability=0.99).loc["arm"]
    assert 1 < effect["lower"] < np.e < effect["upper"]
    with pytest.warns(jc.DataWarning, match="extrapolation"):
        curve = fit.survival(pd.DataFrame({"arm": [0]}), times=[365, 730])[0]
    # The share of 1,000 subjects with an event in a year has a standard error of 0.006.
    truth = stats.norm.sf(np.log([365, 730]), 8.6, 1.5)
    assert (np.abs(curve - truth) < [0.024, 0.06]).all()
    assert fit.predict(frame[:3])["extrapolated"].all()
    assert any("extrapolation" in note for note in fit.results.notes())


@pytest.mark.parametrize("column", ["number", "binary", "boolean", "category"])
def test_missing_values_make_no_clusters(column):
    rng, n = np.random.default_rng(0), 400
    x = pd.DataFrame({"number": rng.normal(size=n), "binary": rng.integers(2, size=n)})
    x = x.assign(boolean=rng.random(n) < 0.5, category=rng.choice(["a", "b"], n))
    level = 4 + 0.5 * x["number"] + x["binary"] - x["boolean"] + (x["category"] == "b")
    frame = one_gap_each(rng.normal(level, 0.4), 400, **x.convert_dtypes())
    frame.loc[:19, column] = pd.NA
    model = jc.GapTimes.from_frame(frame, **COLUMNS, covariates=list(x), max_clusters=4)
    fit = jc.sample(model, chains=2, warmup=60, draws=60, progress=False)
    assert fit.partition().value_counts().iloc[0] > 0.97 * n
    effects = fit.effects()
    assert (np.abs(effects["mean"] - np.exp([0.5, 1, -1, 1])) < 4 * effects["sd"]).all()


def test_chains_start_apart():
    model = jc.GapTimes.from_frame(jc.GapTimes.simulate(n_subjects=60).frame, **COLUMNS)
    starts = jax.jit(jax.vmap(model.initial_state))(jax.random.split(jax.random.key(0), 40))
    assert len({len(np.unique(labels)) for labels in np.asarray(starts.labels)}) > 1
    assert starts.psi.min() < 0 < starts.psi.max()


def test_the_default_priors_can_be_set_and_the_papers_warn():
    frame = jc.GapTimes.simulate(n_subjects=20).frame
    model = jc.GapTimes.from_frame(frame, **COLUMNS, covariates=["age"], log_gap_moments=(4, 2))
    changed = model.replace(beta_scale=3, sigma2_scale=5, sigma2_shape=4, kappa_prior=(2, 1))
    assert changed.settings["similarity"] == "model" and changed.priors.sigma2.shape == 4
    assert changed.priors.beta.scale == pytest.approx(3 * 2 / model.study.x.std())
    assert changed.priors.hyperprior.mean_sd.tolist() == [12, 12]
    assert changed.priors.hyperprior.scale == pytest.approx(10 * model.priors.hyperprior.scale)
    with pytest.warns(jc.DataWarning, match='beta_prior selects the paper.*similarity="C"'):
        assert "similarity='C'" in repr(model.replace(beta_prior=(0, 1)))


def test_folds_of_any_size_share_a_program():
    frame = jc.GapTimes.simulate(n_subjects=20).frame
    frame.loc[frame["id"] == 3, "age"] = np.nan
    model = jc.GapTimes.from_frame(frame, **COLUMNS, covariates=["age"], time_varying=["dose"])
    folds = {0: model.subset(np.arange(13)), 1: model.subset(np.arange(6, 20))}
    assert len(group_by_program(folds, 14)) == 1
    assert folds[0].padded(14).mask.tolist() == [True] * 13 + [False]


@pytest.mark.parametrize("time_varying", [[], ["dose"]])
def test_like_studies_share_a_few_programs(time_varying):
    frames = (jc.GapTimes.simulate(seed=seed, n_subjects=300).frame for seed in range(25))
    columns = COLUMNS | {"covariates": ["age"], "time_varying": time_varying}
    models = {n: jc.GapTimes.from_frame(frame, **columns) for n, frame in enumerate(frames)}
    assert len(group_by_program(models, 320)) <= 3


def test_a_declared_level_that_no_subject_had_is_missing_in_new_subjects():
    frame = jc.GapTimes.simulate(n_subjects=20).frame
    frame["site"] = pd.Categorical.from_codes(frame["female"], ["a", "b", "c"])
    model = jc.GapTimes.from_frame(frame, **COLUMNS, covariates=["site"])
    study = jc.GapTimes.from_saved(*model.to_saved()).study
    with pytest.warns(jc.DataWarning, match="no fitted row had"):
        x = study.read_new(pd.DataFrame({"site": ["b", "c"]}), allow_missing=True).x
    np.testing.assert_array_equal(x, [[1], [np.nan]])
    assert "unseen" not in model.as_first_read().to_saved()[1]["study"]


def test_an_interaction_is_a_product_of_fixed_covariates():
    frame, terms = jc.GapTimes.simulate(n_subjects=20).frame, ["age", "female", "age:female"]
    model = jc.GapTimes.from_frame(frame, **COLUMNS, covariates=terms)
    for study in (model.study, jc.GapTimes.from_saved(*model.to_saved()).study):
        assert study.x_names == tuple(terms) and study.similarity_x.encoder.names == tuple(
            terms[:2]
        )
        x = study.read_new(frame).x
        np.testing.assert_array_equal(x[:, 2], x[:, 0] * x[:, 1])
    for columns, message in (
        ({"covariates": ["age", "age:dose"], "time_varying": ["dose"]}, "time-varying 'dose'"),
        ({"time_varying": ["dose", "age", "age:dose"]}, "takes no interactions"),
        ({"covariates": ["age", "age:sex"]}, "'age:sex' is unknown"),
    ):
        with pytest.raises(jc.InputError, match=message):
            jc.GapTimes.from_frame(frame, **COLUMNS, **columns)


def test_files_of_the_second_release_keep_their_priors(tmp_path, quick_compile):
    fit = jc.load(FOLDER / "gap_times.fit.nc")
    log_gaps = np.log(fit.model.study.gap)
    assert fit.model.priors.location.centre[0] == log_gaps.mean()
    assert fit.model.priors.hyperprior.scale == log_gaps.std() ** 2
    assert jc.extend(fit, draws=2, progress=False).draws["labels"].shape[1] == DRAWS + 2

    today = fit.model.replace()
    assert today.priors.location.centre[0] > log_gaps.mean()
    path = shutil.copy(FOLDER / "gap_times.checkpoint.nc", tmp_path)
    for name, value in {"n_clusters": 1, "log_gap_moments": (4, 1)}.items():
        with pytest.raises(jc.InputError, match=f"made with .*{name}"):
            jc.sample(today.replace(**{name: value}), draws=DRAWS, checkpoint=path, **RUN)
    for draws in (DRAWS, DRAWS + 1):
        with pytest.warns(jc.DataWarning, match="resumes with them"):
            resumed = jc.sample(today, draws=draws, checkpoint=path, **RUN)
    jax.tree.map(np.testing.assert_array_equal, resumed.model.priors, fit.model.priors)
    np.testing.assert_array_equal(resumed.draws["alpha"][:, :2], fit.draws["alpha"][:, :2])
