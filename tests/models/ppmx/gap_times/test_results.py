"""Hand-made draws, against sums over draws and components that are written out with SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from jaxclust.errors import DataWarning, InputError
from jaxclust.fit import Fit, load
from jaxclust.models.ppmx import allocation
from jaxclust.models.ppmx.gap_times.model import GapTimes
from jaxclust.models.ppmx.gap_times.results import predict
from jaxclust.models.ppmx.gap_times.results.mixture import Components, Mixture

GROUPS = np.repeat([0, 1], [7, 5])
# (alpha, psi, sigma2) of two clusters, of a surplus one and of an empty component.
N_COMPONENTS = np.array([[4.0, 0.5, 0.04], [5.5, -0.6, 0.09], [4.8, 0.1, 0.2], [5.0, -1.0, 1.5]])
# Subject i has i % 4 events, and then a censored gap unless i is 3 or 7.
ROWS = [(i, t) for i in range(12) for t in range(i % 4 + (i not in (3, 7)))]
FRAME = pd.DataFrame(
    {
        "id": 100 + i,
        "gap": 60.0 + 90 * GROUPS[i] + 7 * t + i,
        "event": int(t < i % 4),
        "age": i / 4,
        "sex": "fm"[i % 3 == 0 or i > 9],
        "dose": np.cos(i + 2 * t),
    }
    for i, t in ROWS
)
NEW = pd.DataFrame({"age": [2.5, 0.2], "sex": ["m", "f"], "dose": [1.0, -0.5]}, ["q", "p"])
HELD_OUT = FRAME[FRAME["id"].isin([100, 103, 111])]


def make_fit(n_draws=4, **options):
    """Components are shuffled in each draw. In every fourth, the last subject is alone."""
    options = {"covariates": ["age", "sex"], "time_varying": "dose", "kappa": 2, **options}
    columns = {"subject": "id", "gap": "gap", "event": "event"}
    model = GapTimes.from_frame(
        FRAME, **columns, similarity="C", max_clusters=4, distinct_gaps=3, **options
    )
    rng, draws = np.random.default_rng(), []
    n_fixed, n_varying = len(model.study.x_names), len(model.study.w_names)
    for draw in range(2 * n_draws):
        order, groups = rng.permutation(4), GROUPS.copy()
        groups[-1] += draw % 4 == 0
        values = N_COMPONENTS[np.argsort(order)] * rng.uniform(0.99, 1.01, N_COMPONENTS.shape)
        draws.append(
            {
                **dict(zip(("alpha", "psi", "sigma2"), values.T, strict=True)),
                "beta": (np.array([0.1, -0.3]) + rng.uniform(-0.02, 0.02, 2))[:n_fixed],
                "beta_gap": np.array([[0.2], [-0.3], [0.4]])[:, :n_varying] * rng.uniform(0.9, 1.1),
                "xi2": rng.uniform(1, 2, n_varying),
                "labels": order[groups].astype(np.int8),
                "log_likelihood": rng.normal(-1, 0.1, 12),
                "n_clusters": groups.max() + 1,
                "log_u": rng.uniform(0, 3),
            }
        )
    stacked = {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
    shaped = {name: v.reshape(2, n_draws, *v.shape[1:]) for name, v in stacked.items()}
    return Fit(model, shaped, {}, {})


@pytest.fixture(scope="module")
def fit():
    return make_fit()


def pooled(fit, name):
    return np.concatenate(fit.draws[name])


def law(fit, row, number):
    """The log gap's distribution in each (draw, component), for a row of covariates."""
    offset = pooled(fit, "beta") @ [row["age"], row["sex"] == "m"]
    offset += pooled(fit, "beta_gap")[:, min(number, 2), 0] * row["dose"]
    psi, sd = pooled(fit, "psi"), np.sqrt(pooled(fit, "sigma2"))
    return stats.skewnorm(psi / sd, pooled(fit, "alpha") + offset[:, None], np.hypot(psi, sd))


def joint(fit, rows):
    """Prior times likelihood in each (draw, component), for one new subject's rows."""
    values = fit.model.study.similarity_x.read(rows[:1])
    terms = fit.model.allocation_weights(pooled(fit, "labels"), pooled(fit, "log_u"), values)[:, 0]
    for number, row in enumerate(rows.to_dict("records") if "gap" in rows else []):
        gap = law(fit, row, number)
        terms = terms * (gap.pdf if row["event"] else gap.sf)(np.log(row["gap"]))
    return terms / len(terms)


def check(row, gap, weights, *, horizon=30, limit=300, tolerance=1e-4):
    """`weights` are those from before the wait."""
    mass = np.sum(weights * gap.sf(np.log(max(row["waited"], 1e-9))))

    def lasting(time):
        return np.sum(weights * gap.sf(np.log(time))) / mass

    found = [lasting(row[name]) for name in ("lower", "median", "upper")]
    assert found == pytest.approx([0.975, 0.5, 0.025], abs=tolerance)
    assert row["probability"] == pytest.approx(1 - lasting(row["waited"] + horizon), abs=tolerance)
    grid = np.linspace(np.log(max(row["waited"], 0.1)), np.log(limit), 301)
    density = np.sum(weights * gap.pdf(grid[:, None, None]), axis=(1, 2)) / mass
    mean = integrate.simpson(np.exp(grid) * density, x=grid) + limit * lasting(limit)
    assert row["mean"] == pytest.approx(mean, rel=max(tolerance, 1e-3))


@pytest.mark.parametrize("waited", [None, 0, 220])
def test_next_gap_of_fitted_subjects(fit, waited):
    table = fit.predict(horizon=30, limit=300, waited=waited)
    assert list(table) == [
        "mean",
        "median",
        "lower",
        "upper",
        "waited",
        "probability",
        "extrapolated",
    ]
    for subject in (0, 3, 11):
        rows, row = FRAME[FRAME["id"] == 100 + subject], table.loc[100 + subject]
        last = rows.iloc[-1]
        seen, gap = last["gap"] * (1 - last["event"]), law(fit, last, rows["event"].sum())
        assert row["waited"] == (seen if waited is None else waited)
        own = pooled(fit, "labels")[:, subject, None] == np.arange(4)
        check(row, gap, own / gap.sf(np.log(max(min(seen, row["waited"]), 1e-9))))


@pytest.mark.parametrize(("gap_number", "waited"), [(None, None), (2, 150), (9, None)])
def test_gap_of_new_subjects(fit, gap_number, waited):
    table = fit.predict(NEW, horizon=30, limit=300, gap_number=gap_number, waited=waited)
    for name, row in NEW.iterrows():
        check(table.loc[name], law(fit, row, (gap_number or 1) - 1), joint(fit, NEW.loc[[name]]))


def test_histories_are_scored_classified_and_conditioned_on(fit):
    table = fit.predict(HELD_OUT, horizon=30, limit=300)
    scores, classes = fit.score(HELD_OUT), fit.classify(HELD_OUT)
    owners = np.full((8, 4), 2)
    np.put_along_axis(owners, pooled(fit, "labels"), GROUPS[None], axis=1)
    assert list(classes) == [0, 1, "new"]
    for name, rows in HELD_OUT.groupby("id"):
        terms = joint(fit, rows)
        assert scores[name] == pytest.approx(np.log(terms.sum()), abs=1e-6)
        shares = np.bincount(owners.ravel(), terms.ravel()) / terms.sum()
        np.testing.assert_allclose(classes.loc[name], shares, atol=1e-6)
        complete = rows[rows["event"] == 1] if rows["event"].any() else rows[list(NEW)]
        check(table.loc[name], law(fit, rows.iloc[-1], rows["event"].sum()), joint(fit, complete))


def test_condensed_mixture_is_close_to_the_whole():
    fit = make_fit(60)
    row = fit.predict(NEW, horizon=30, limit=300, draws=120).loc["q"]
    check(row, law(fit, NEW.loc["q"], 0), joint(fit, NEW[:1]), tolerance=0.02)


def test_blocks_do_not_change_the_answer(fit, monkeypatch):
    whole = fit.predict(), fit.score(FRAME)
    monkeypatch.setattr(predict, "_BUDGET", 4)
    monkeypatch.setattr(allocation, "_BUDGET", 5 * 32)
    np.testing.assert_allclose(fit.predict(), whole[0], rtol=1e-6)
    np.testing.assert_allclose(fit.score(FRAME), whole[1])


@pytest.mark.parametrize("slant", [-30, -2, 0, 30])
@pytest.mark.parametrize(("scale", "waited"), [(0.05, 0), (2.5, 0), (2.5, 40), (0.3, 5000)])
def test_steep_slants_and_long_waits(slant, scale, waited):
    parts = Components(*np.array([4.0, scale, slant]).reshape(3, 1, 1))
    mixture = Mixture(np.ones((1, 1)), parts, np.array([waited], float))
    low = np.log(waited) if waited else 4 - 9 * scale
    grid = low + np.append(0, np.geomspace(1e-9, 20 * scale, 100_000))
    terms = stats.skewnorm.logpdf(grid, slant, 4, scale)
    density = np.exp(terms - terms.max())
    below = integrate.cumulative_trapezoid(density, grid, initial=0)
    mean = integrate.trapezoid(np.minimum(np.exp(grid), 9000) * density, grid) / below[-1]
    assert mixture.restricted_mean(9000) - waited == pytest.approx(mean - waited, rel=5e-3)
    level = np.interp(np.log(mixture.quantile(0.9)), grid, below / below[-1])
    assert level == pytest.approx(0.9, abs=1e-3)


def test_default_limit_and_waits_by_id(fit):
    longest = FRAME.groupby("id")["gap"].sum().max()
    pd.testing.assert_frame_equal(fit.predict(NEW), fit.predict(NEW, limit=longest))
    table = fit.predict(NEW, waited=pd.Series({"p": 500, "q": 10}), limit=100)
    assert table["waited"].tolist() == [10, 500]
    assert table.loc["p", "mean"] == pytest.approx(500)


def test_survival_curves(fit):
    row = fit.predict().loc[109]
    curve = fit.survival(times=[0, *row[["waited", "median", "upper"]]])[109]
    np.testing.assert_allclose(curve, [1, 1, 0.5, 0.025], atol=1e-4)

    curves, first = fit.cluster_survival(times=[80, 200]), FRAME.groupby("id").first()
    bands = fit.cluster_survival(times=[80, 200], interval=True, probability=0.8)
    for cluster, sex in enumerate("fm"):
        typical = {**first.loc[cluster == GROUPS, ["age", "dose"]].mean(), "sex": sex}
        own = np.arange(8)[:, None], pooled(fit, "labels")[:, cluster == GROUPS]
        by_draw = [law(fit, typical, 0).sf(np.log(time))[own].mean(axis=1) for time in (80, 200)]
        np.testing.assert_allclose(curves[cluster], np.mean(by_draw, axis=1), atol=1e-6)
        ends = np.quantile(by_draw, [0.1, 0.9], axis=1).T
        np.testing.assert_allclose(bands.loc[cluster, ["lower", "upper"]], ends, atol=1e-6)
    assert curves.attrs["pools"] == [1] and "pooled cluster: 1" in str(bands)


def test_intervals_are_quantiles_of_each_draws_curve_and_mean():
    fit, times = make_fit(20), [60, 150]
    row = FRAME[FRAME["id"] == 103].iloc[-1]
    own = np.arange(40), pooled(fit, "labels")[:, 3]
    table = fit.survival(times=times, interval=True, probability=0.88)
    assert table.index.names == ["subject", "time"] and list(table) == ["mean", "lower", "upper"]
    np.testing.assert_allclose(table["mean"].unstack(0), fit.survival(times=times))
    curves = np.sort([law(fit, row, 3).sf(np.log(time))[own] for time in times])
    np.testing.assert_allclose(table.loc[103, ["lower", "upper"]], curves[:, [2, 37]], atol=1e-6)

    grid = np.linspace(-5, np.log(300), 2001)
    densities = law(fit, row, 3).pdf(grid[:, None, None])[:, *own]
    means = 300 - integrate.simpson((300 - np.exp(grid))[:, None] * densities, x=grid, axis=0)
    found = fit.predict(interval="mean", probability=0.88, limit=300)
    assert list(found) == list(fit.predict())
    expected = [means.mean(), *np.sort(means)[[2, 37]]]
    np.testing.assert_allclose(found.loc[103, ["mean", "lower", "upper"]], expected, rtol=2e-3)
    for new in (NEW, HELD_OUT):
        bands = fit.survival(new, times=[120, 250], interval=True)
        assert (bands["lower"] < bands["mean"]).any() and (bands["mean"] <= bands["upper"]).all()
        np.testing.assert_allclose(bands["mean"], fit.survival(new, times=[120, 250]).T.stack())


@pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")
def test_effects_are_ratios_of_time_and_differences_in_survival():
    fit = make_fit(covariates=["age", "sex"], similarity_covariates=[])
    ratios, first = fit.effects(), FRAME.groupby("id").first()
    slopes = np.column_stack([pooled(fit, "beta"), pooled(fit, "beta_gap")[:, 0]])
    assert list(ratios.index) == ["age", "sex[m]", "dose"] and ratios.attrs["ratio"]
    np.testing.assert_allclose(ratios["mean"], np.exp(slopes).mean(axis=0), rtol=1e-5)

    sizes = np.stack([np.bincount(labels, minlength=4) for labels in pooled(fit, "labels")])
    shares = np.maximum(sizes - fit.model.settings["sigma"], 0)
    changes = [
        law(fit, {**row, "sex": "m"}, 0).sf(np.log(90))
        - law(fit, {**row, "sex": "f"}, 0).sf(np.log(90))
        for row in first.to_dict("records")
    ]
    expected = np.average(np.mean(changes, axis=0), axis=1, weights=shares).mean()
    found = fit.effects(times=[90, 200]).loc[(90, "sex[m]"), "mean"]
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")
def test_times_beyond_the_longest_follow_up_are_marked(fit):
    longest = FRAME.groupby("id")["gap"].sum().max()
    for method in (fit.survival, fit.cluster_survival, fit.effects):
        with pytest.warns(DataWarning, match=f"longer than {longest:g}.*extrapolation"):
            assert method(times=[longest, longest + 1]).attrs["extrapolated"] == [longest + 1]
    assert fit.survival().attrs["extrapolated"] == []
    for options in ({"horizon": longest + 1}, {"limit": longest + 1}, {"waited": longest}):
        assert fit.predict(**options)["extrapolated"].all()
    table = fit.predict()
    assert table["extrapolated"].tolist() == (table["upper"] > longest).tolist()
    for times, marked in (([0, longest], False), ([0, 2 * longest], True)):
        texts = fit.plot.survival(times=times).axes[0].texts
        assert any("Extrapolation" in text.get_text() for text in texts) == marked


def test_a_default_grid_ends_with_the_slowest_curve(fit):
    longest, quick = FRAME.groupby("id")["gap"].sum().max(), NEW.assign(dose=-12.0)
    assert 0.004 < fit.survival(quick).iloc[-1].max() < 0.006
    assert fit.survival(quick).index[-1] < fit.survival(NEW.assign(dose=12.0)).index[-1] == longest
    curves = fit.cluster_survival()
    assert curves.iloc[-1].max() < 0.005 < curves.iloc[-8].max()


def test_the_verdict_watches_the_survival_of_new_subjects(fit):
    watched = fit.results.prediction_draws()
    times = np.quantile(FRAME.loc[FRAME["event"] == 1, "gap"], [0.2, 0.5, 0.9])
    new = FRAME.groupby("id").last()[list(NEW)]
    assert watched.shape == (2, 4, 36)
    np.testing.assert_allclose(
        watched.mean(axis=(0, 1)), fit.survival(new, times=times).T.stack(), atol=1e-5
    )


def test_the_coefficients_of_padded_gap_numbers_are_dropped(fit):
    beta_gap = np.pad(fit.draws["beta_gap"], ((0, 0), (0, 0), (0, 4), (0, 0)), constant_values=9)
    padded = Fit(fit.model, {**fit.draws, "beta_gap": beta_gap}, {}, {})
    pd.testing.assert_frame_equal(padded.summary(), fit.summary())
    pd.testing.assert_frame_equal(*(one.predict(NEW, gap_number=6) for one in (padded, fit)))


def test_the_methods_state_the_priors_in_force():
    text = " ".join(make_fit(sigma2_prior=(3, 0.25), beta_prior=(0, 7)).results.methods())
    for part in (
        "IG(3, 0.25)",
        "standard deviation 7",
        "κ = 2",
        "28 times, 10 were right-censored",
    ):
        assert part in text


def test_replicates_are_censored_at_the_end_of_follow_up(fit):
    replicates = fit.posterior_predictive(draws=4000)
    for place, (subject, number) in enumerate(ROWS):
        later = FRAME[place:][lambda rows, subject=subject: rows["id"] == 100 + subject]
        left = np.inf if subject in (3, 7) else later["gap"].sum()
        gap, event = (replicates[name].to_numpy()[:, place] for name in ("gap", "event"))
        np.testing.assert_allclose(gap[event == 0], left)
        time, own = min(left, 130), (np.arange(8), pooled(fit, "labels")[:, subject])
        expected = law(fit, FRAME.iloc[place], number).cdf(np.log(time))[own].mean()
        assert np.mean((gap <= time) & (event == 1)) == pytest.approx(expected, abs=0.05)


def test_posterior_and_cluster_table(fit):
    means = fit.summary()["mean"]
    # In a quarter of the draws, one of the second cluster's five members is in the third component.
    assert means[["alpha[0]", "psi[1]"]].tolist() == pytest.approx([4, -0.6 + 0.7 / 20], rel=0.011)
    assert means[["beta[sex[m]]", "beta_gap[3, dose]"]].tolist() == pytest.approx([-0.3, 0.4], 0.11)
    logs = np.log(FRAME[FRAME["event"] == 1].set_index("id")["gap"]).groupby("id").mean()
    expected = {"size": 5, "age": 2.25, "sex[f]": 0.4, "sex[m]": 0.6, "n_events": 1.8}
    expected["mean_log_gap"] = logs.loc[107:].mean()
    assert fit.cluster_table().loc[1].to_dict() == pytest.approx(expected)
    np.testing.assert_array_equal(fit.to_arviz()["observed_data"]["event"], FRAME["event"])


@pytest.mark.parametrize("bare", [False, True])
def test_after_save_and_load(fit, bare, tmp_path):
    if bare:
        fit = make_fit(covariates=(), time_varying=(), sigma=0)
        assert set(fit.results.posterior()) == {"n_clusters", "alpha", "psi", "sigma2"}
    fit.save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    calls = {"predict": [NEW], "classify": [HELD_OUT], "cluster_survival": [], "cluster_table": []}
    for name, new in calls.items():
        pd.testing.assert_frame_equal(getattr(loaded, name)(*new), getattr(fit, name)(*new))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("predict", {"horizn": 3}, "Did you mean 'horizon'"),
        ("predict", {"horizon": 0}, "horizon must be a positive"),
        ("predict", {"probability": 95}, "between 0 and 1"),
        ("predict", {"limit": np.inf}, "limit must be a finite"),
        ("predict", {"waited": -1}, "at least 0"),
        ("predict", {"waited": [1, 2]}, "each of the 12 subjects"),
        ("predict", {"gap_number": 2}, "without histories"),
        ("predict", {"new": NEW, "gap_number": 0}, "gap_number must be"),
        ("predict", {"interval": "median"}, "interval must be"),
        ("survival", {"times": "soon"}, "times must be"),
        ("survival", {"interval": "mean"}, "interval must be"),
        ("cluster_survival", {"interval": True, "probability": 95}, "between 0 and 1"),
        ("effects", {"times": [0, 30]}, "above 0"),
        ("score", {"new": NEW}, "needs the gaps"),
        ("classify", {"new": None}, "membership"),
    ],
)
def test_bad_options(fit, method, options, message):
    with pytest.raises(InputError, match=message):
        getattr(fit, method)(**options)
