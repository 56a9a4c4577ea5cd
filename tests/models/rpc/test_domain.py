"""A row of weight 0 counts for the sampling design, and for nothing else."""

import shutil
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxclust as jc
from jaxclust.inference.job import group_by_program
from jaxclust.models.migrations import before_masks
from tests.fixtures.release2 import make_rpc
from tests.geweke import SEED

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxclust.ConvergenceWarning", "ignore::jaxclust.DataWarning"
)

ITEMS, INSIDE = [f"q{j}" for j in range(8)], np.arange(600) % 3 == 0
DESIGN = {"weights": "w", "strata": "s", "psu": "p"}
OUTCOME = {"outcome": "y", "covariates": ["age", "school"]}


def survey():
    rng = np.random.default_rng(SEED)
    kind, age = (rng.random(600) < 0.33).astype(int), rng.integers(12, 20, 600)
    answers = np.where(rng.random((600, 8)) < 0.85, 2 * kind[:, None], rng.integers(0, 3, (600, 8)))
    return pd.DataFrame(answers + 1, columns=ITEMS).assign(
        kind=kind,
        s=np.repeat(np.arange(15), 40),
        p=np.tile(np.repeat([1, 2], 20), 15),
        w=INSIDE * rng.uniform(1000, 3000, 600),
        age=age,
        school=rng.choice(["high", "low"], 600),
        site=rng.choice(["north", "south"], 600),
        y=np.where(rng.normal(size=600) < kind - 0.5 + 0.3 * (age - 15.5), "yes", "no"),
    )


def outside(value, frame=None):
    frame = survey() if frame is None else frame
    for column in [*ITEMS, "age", "school", "site", "y"]:
        frame[column] = frame[column].astype(object).where(INSIDE, value)
    return frame


def make(frame, **options):
    return jc.RPC.from_frame(frame, items=ITEMS, max_clusters=5, **DESIGN | OUTCOME | options)


@pytest.fixture(scope="module")
def fits():
    run = {"chains": 1, "warmup": 150, "draws": 200, "progress": False}
    return [jc.sample(make(frame), **run) for frame in (outside(np.nan), survey(), outside(77))]


def test_what_such_rows_hold_changes_no_result(fits):
    blank = fits[0]
    for fit in fits[1:]:
        pd.testing.assert_frame_equal(fit.summary(), blank.summary())
        pd.testing.assert_frame_equal(fit.outcome_table(), blank.outcome_table())
        pd.testing.assert_frame_equal(fit.predict()[INSIDE], blank.predict()[INSIDE])
        assert fit.partition()[INSIDE].equals(blank.partition()[INSIDE])
        assert fit.results.observed().equals(blank.results.observed())
        assert repr(fit) == repr(blank)
    assert not blank.draws["log_likelihood"][..., ~INSIDE].any()


def test_the_domains_patterns_and_slope_are_found(fits):
    sizes = np.bincount(survey()["kind"][INSIDE])
    np.testing.assert_allclose(fits[0].results.sizes[:2], sizes, atol=4)
    slope = fits[0].summary("gamma").loc["gamma[age]"]
    assert abs(slope["mean"] - 0.3) < 4.5 * slope["sd"]


def test_the_fitted_table_can_be_predicted_scored_and_reported(fits, tmp_path):
    fit, frame = fits[2], outside(77)
    pd.testing.assert_frame_equal(fit.predict(frame), fit.predict())
    assert np.isfinite(fit.predict()).all(axis=None) and not fit.score(frame)[~INSIDE].any()
    with pytest.raises(jc.InputError, match="did not have"):
        fit.predict(frame.drop(columns="w"))
    fit.save(tmp_path / "fit.nc")
    loaded, own = jc.load(tmp_path / "fit.nc").summary(), fit.summary()
    # The two central draws tie in their distance from the median, so the last bit moves R-hat.
    np.testing.assert_allclose(loaded.pop("r_hat"), own.pop("r_hat"), atol=1e-3)
    pd.testing.assert_frame_equal(loaded, own)
    assert "200 subjects" in fit.report(tmp_path / "page.html").read_text("utf-8")


def test_every_table_of_the_outcome_names_its_level(fits):
    fit = fits[0]
    tables = fit.outcome_table(), fit.outcome_contrasts(), fit.predict(), fit.summary("gamma"), fit
    assert all("y = yes" in str(table) for table in tables)
    assert "y = yes" in fit.plot.outcome().get_suptitle()


@pytest.mark.parametrize("value", [np.nan, "not asked", 2.5, np.inf])
@pytest.mark.parametrize("declared", [False, True])
def test_levels_and_scales_come_from_the_rows_that_count(value, declared):
    frame = outside(value)
    if declared:
        frame = frame.astype(dict.fromkeys([*ITEMS, "school", "site", "y"], "category"))
    frame.loc[1, "s"] = np.nan
    whole = make(frame, subpopulation="site")
    alone = make(survey()[INSIDE], subpopulation="site")
    assert whole.study.levels == alone.study.levels
    assert whole.study.design.degrees_of_freedom == 15
    part = whole.subset(np.flatnonzero(INSIDE)).data._replace(mask=None)
    jax.tree.map(np.testing.assert_allclose, part, alone.data)


def test_arrays_may_have_such_rows_too():
    frame = outside(np.nan)
    model = jc.RPC(frame[ITEMS], frame["site"], weights=frame["w"], outcome=frame["y"])
    np.testing.assert_array_equal(model.mask, INSIDE)


def test_padding_keeps_the_density_and_shares_a_program(fits, x64):
    model = fits[0].model
    parts = {k: model.subset(np.arange(size)) for k, size in enumerate((500, 530))}
    assert len(group_by_program(parts, 540)) == 1
    small = jc.RPC.from_frame(survey()[:30], items=ITEMS, start="prior", max_clusters=3, **OUTCOME)
    state = jax.jit(small.padded(37).algorithm().init)(jax.random.key(SEED))
    cut = state._replace(labels=state.labels[:30], log_likelihood=state.log_likelihood[:30])
    density = jax.jit(lambda model, state: model.log_joint(state))
    assert density(small.padded(37), state) == pytest.approx(density(small, cut))


@pytest.mark.parametrize(("heavy", "value"), [([7], 99999999), ([7, 8, 9], 99999999), ([7], 3e5)])
def test_weights_that_dominate_are_named(heavy, value):
    frame = survey().assign(w=np.random.default_rng(SEED).lognormal(7.5, 0.6, 600))
    with warnings.catch_warnings(action="error"):
        make(frame)
    frame.loc[heavy, "w"] = value
    with pytest.warns(jc.DataWarning, match=rf"'w' dominate the sample: {len(heavy)} rows? \(7"):
        make(frame)


def test_files_of_the_second_release_keep_their_levels_and_scales(tmp_path):
    (model, new), folder = make_rpc.domain(), make_rpc.FOLDER
    fit, expected = jc.load(folder / "rpc_domain.fit.nc"), folder / "rpc_domain.predictions.csv"
    assert (len(fit.model.study.levels[0]), len(model.study.levels[0])) == (3, 2)
    found = fit.predict(new)[["outcome"]].assign(
        score=fit.score(new), gamma=fit.summary("gamma")["mean"].iloc[0]
    )
    np.testing.assert_allclose(found, pd.read_csv(expected), rtol=1e-5)
    assert jc.extend(fit, draws=2, progress=False).draws["labels"].shape[1] == 6
    path = shutil.copy(folder / "rpc_domain.checkpoint.nc", tmp_path)
    resumed = jc.sample(model, draws=make_rpc.DRAWS, checkpoint=path, **make_rpc.RUN)
    np.testing.assert_array_equal(resumed.draws["gamma"][:, :2], fit.draws["gamma"][:, :2])
    assert resumed.model.study.levels == fit.model.study.levels
    # The checkpoint of a fold knows its data by these arrays.
    old, now = (one.subset(np.arange(32)).to_saved()[0] for one in (fit.model, before_masks(model)))
    np.testing.assert_equal(now, old)
