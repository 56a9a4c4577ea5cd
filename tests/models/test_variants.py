"""Every model, with and without each optional part, from the pure layer to ArviZ.

The draws are made up in the shapes that each model records, so that no sampler is compiled.
"""

import contextlib
import functools

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxclust as jc
from jaxclust.models.bareb.study import mouth

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
N, RUN = 12, (2, 30)
ROWS = np.arange(N)
IDS = {
    "plain": pd.RangeIndex(N),
    "pairs": pd.MultiIndex.from_product([["N", "S"], range(N // 2)]),
    "zoned": pd.date_range("2024-01-01", periods=N, tz="Asia/Tokyo"),
    "repeated": pd.Index(ROWS // 2),
    "mixed": pd.Index([*range(N - 1), "last"]),
    "periods": pd.period_range("2024-01", periods=N, freq="M"),
}
PEOPLE = pd.DataFrame(
    {"y": np.sin(ROWS), "grade": ROWS % 3, "age": 30.0 + ROWS, "sex": ["f", "m", "m"] * 4}
).assign(bmi=np.where(ROWS == 4, np.nan, np.cos(ROWS)), ill=ROWS % 2 == 0)
BOTH = ["age", "sex"]


def bareb(ids, sites, covariates, **options):
    y = np.abs(np.sin(np.arange(N * sites))).reshape(N, sites)
    z = None
    if sites == mouth.N_SITES:
        y[0, :6], z = np.nan, mouth.site_indicators()[["jaw"]].assign(one=1)
    y = pd.DataFrame(y, IDS[ids])
    x = PEOPLE[covariates].set_axis(IDS[ids]) if covariates else None
    return jc.BAREB(y, x, z, n_clusters=2, max_site_clusters=2, **options), (y, x)


def ppmx(ids, covariates, response="y", **options):
    table = PEOPLE.set_axis(IDS[ids])
    options |= {"response": response, "covariates": covariates, "max_clusters": 3}
    return jc.PPMx.from_frame(table, **options), table


def gap_times(ids, **options):
    table = pd.concat([PEOPLE.assign(id=IDS[ids], event=event) for event in (1, 0)])
    table = table.assign(days=20.0 + np.arange(2 * N), dose=np.cos(np.arange(2 * N)))
    return jc.GapTimes.from_frame(table, subject="id", gap="days", max_clusters=3, **options), table


def rpc(ids, items, **options):
    bands = {"band": pd.cut(ROWS, 3), "class": pd.cut(ROWS[::-1], 3), "well": ~PEOPLE["ill"]}
    table = PEOPLE.assign(**bands).set_axis(IDS[ids])
    return jc.RPC.from_frame(table, items=items, max_clusters=3, **options), table


VARIANTS = {
    "BAREB bare": lambda: bareb("repeated", 4, [], repulsive=False),
    "BAREB mouth": lambda: bareb("zoned", 168, BOTH),
    "BAREB robust bare": lambda: bareb("pairs", 4, [], robust=True),
    "PPMx bare": lambda: ppmx("mixed", []),
    "PPMx gaps": lambda: ppmx("repeated", [*BOTH, "bmi"]),
    "PPMx ordinal": lambda: ppmx("pairs", BOTH, "grade", family="ordinal"),
    "PPMx paper": lambda: ppmx("periods", [], similarity="C", similarity_covariates=BOTH),
    "GapTimes fixed": lambda: gap_times("mixed", event="event", covariates=[*BOTH, "bmi"]),
    "GapTimes paper fixed": lambda: gap_times("plain", covariates=BOTH, similarity="C"),
    "GapTimes paper varying": lambda: gap_times(
        "periods", event="event", time_varying="dose", similarity=None
    ),
    "RPC bare": lambda: rpc("repeated", ["band", "class"]),
    "RPC local": lambda: rpc("pairs", ["grade", "sex"], subpopulation="band"),
    "RPC outcome": lambda: rpc("plain", ["grade"], outcome="ill", covariates=["y"]),
    "RPC by subject": lambda: rpc(
        "mixed", ["grade"], subpopulation="sex", local_clusters="subject"
    ),
    "BAREB robust mouth": lambda: bareb("plain", 168, BOTH, robust=True),
    "PPMx binary": lambda: ppmx("zoned", BOTH, "ill", family="ordinal", similarity_covariates=[]),
    "GapTimes bare": lambda: gap_times("zoned"),
    "RPC booleans": lambda: rpc("zoned", ["ill", "well"]),
}
# These also go through ArviZ's own plots and comparisons, which are slow.
IN_FULL = {"BAREB bare", "PPMx paper", "GapTimes paper fixed", "RPC bare"}
STRICT = {
    "default_prng_impl": "rbg",
    "legacy_prng_key": "error",
    "numpy_rank_promotion": "raise",
    "numpy_dtype_promotion": "strict",
    "transfer_guard": "disallow",
}


@contextlib.contextmanager
def strict_settings():
    """For the whole process, as users set them, so that the sampler's threads have them too."""
    before = {name: getattr(jax.config, f"jax_{name}") for name in STRICT}
    try:
        for name, value in STRICT.items():
            jax.config.update(f"jax_{name}", value)
        yield
        assert {name: getattr(jax.config, f"jax_{name}") for name in STRICT} == STRICT
    finally:
        for name, value in before.items():
            jax.config.update(f"jax_{name}", value)


@functools.cache
def made(name):
    """A fit, new items for it, and the shape of a state."""
    model, new = VARIANTS[name]()
    with strict_settings():
        state = jax.eval_shape(lambda: model.algorithm().init(jax.random.key(0)))
        record = jax.eval_shape(model.record, state)
    rng, draws = np.random.default_rng(0), {}
    for field, like in record.items():
        shape = (*RUN, *like.shape)
        whole = {"labels": ROWS % 2, "n_clusters": 2, "site_labels": 0}.get(field, 1)
        values = rng.uniform(0.4, 0.5, shape) if like.dtype.kind == "f" else np.full(shape, whole)
        draws[field] = values.astype(like.dtype)
    if "cutpoints" in draws:
        draws["cutpoints"] = draws["cutpoints"].cumsum(axis=-1) - draws["cutpoints"][..., :1]
    if "df" in draws:
        draws["df"] += 4
    return jc.Fit(model, draws, {}, {"seed": 2**70}), new, state


def pure_marks(name):
    """This one calls both NumPyro and BlackJAX."""
    return [pytest.mark.floors] * (name == "GapTimes paper fixed")


@pytest.mark.parametrize("name", [pytest.param(n, marks=pure_marks(n)) for n in VARIANTS])
def test_pure_layer_prediction_and_files(name, tmp_path, quick_compile):
    fit, new, state = made(name)
    with strict_settings():
        key = jax.eval_shape(lambda: jax.random.key(0))
        assert jax.eval_shape(fit.model.algorithm().step, key, state)[0] == state
        assert jax.eval_shape(fit.model.log_joint, state).shape == ()
        fit.save(tmp_path / "fit.nc")
        loaded = jc.load(tmp_path / "fit.nc")
        predicted, scores = fit.predict(new, draws=4), fit.score(new, draws=4)
        pd.testing.assert_frame_equal(loaded.predict(new, draws=4), predicted)
    assert np.isfinite(scores).all() and list(scores.index) == list(fit.model.ids)


def arviz_marks(name):
    """The variants whose coordinates differ most are repeated on other versions."""
    if name == "RPC local":
        return [pytest.mark.versions, pytest.mark.floors]
    return [pytest.mark.versions] * (name in IN_FULL)


@pytest.mark.parametrize("name", [pytest.param(n, marks=arviz_marks(n)) for n in VARIANTS])
def test_arviz(name, tmp_path):
    fit = made(name)[0]
    exported = fit.to_arviz()
    exported.to_netcdf(str(tmp_path / "fit.nc"))
    data = az.from_netcdf(str(tmp_path / "fit.nc"))
    for group in ("posterior", "log_likelihood", "observed_data"):
        assert data[group].equals(exported[group])
    means = az.summary(data, kind="stats", round_to="none")["mean"]
    np.testing.assert_allclose(np.sort(means), np.sort(fit.summary()["mean"]), rtol=1e-5)
    assert az.loo(data, pointwise=True).pareto_k.size == N
    if name in IN_FULL:
        assert len(az.compare({"saved": data, "exported": exported})) == 2
        shown = list(data["posterior"].data_vars)
        az.plot_trace(data, var_names=shown[1:2])
        plt.close("all")


@pytest.mark.floors
def test_sampling_gives_the_same_draws_under_strict_settings(quick_compile):
    model, run = VARIANTS["RPC bare"]()[0], {"chains": 2, "warmup": 2, "draws": 3}
    with strict_settings():
        strict = jc.sample(model, **run, progress=False)
    np.testing.assert_equal(strict.draws, jc.sample(model, **run, progress=False).draws)


def test_waits_are_matched_to_subjects(quick_compile):
    fit, waits = made("GapTimes paper fixed")[0], pd.Series(10.0 * ROWS)
    expected = fit.predict(PEOPLE[BOTH], waited=waits.to_numpy(), draws=4)
    with pytest.warns(jc.DataWarning, match="by number"):
        found = fit.predict(PEOPLE[BOTH], waited=waits[::-1], draws=4)
    pd.testing.assert_frame_equal(found, expected)
