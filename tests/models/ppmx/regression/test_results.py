"""Hand-made draws, against sums over draws and clusters that are written out with SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from jaxclust.errors import DataWarning, InputError
from jaxclust.fit import Fit, load
from jaxclust.models.ppmx import allocation
from jaxclust.models.ppmx.regression.model import PPMx
from jaxclust.models.ppmx.regression.results import predict

GROUPS = np.repeat([0, 1], [12, 8])
BETA = np.array([[1.0, 2.0], [-6.0, -1.0], [3.0, 0.0]])
SIGMA2 = np.array([0.25, 1.0, 0.5])
N_COMPONENTS, KAPPA, SIGMA, LAM = 4, 2.0, 0.2, 0.3
MEAN, VARIANCE, SHAPE, SCALE = np.array([4.0, -2.0]), np.array([[9.0, 1], [1, 2]]), 1.5, 2.0
NEW = pd.DataFrame({"a": [-1, 0.3, 2], "s": [0, 2, 25], "out": [-1, -5, 3]}, list("pqr"))
NO_COVARIATES = {"covariates": (), "similarity_covariates": (), "beta_mean": 0, "beta_variance": 9}


def make_model(*, apart=4, **options):
    rng = np.random.default_rng()
    a = np.append(np.linspace(-2, 2, 12), np.linspace(-2, 2, 8))
    frame = pd.DataFrame(
        {
            "a": a,
            "s": apart * GROUPS + np.tile([-1, -0.5, 0.5, 1], 5),
            "out": rng.normal(BETA[GROUPS, 0] + BETA[GROUPS, 1] * a),
        },
        index=range(100, 120),
    )
    priors = {"beta_mean": MEAN, "beta_variance": VARIANCE, "sigma2_prior": (SHAPE, SCALE)}
    partition = {"kappa": KAPPA, "sigma": SIGMA, "lam": LAM, "max_clusters": N_COMPONENTS}
    options = {"covariates": "a", "similarity_covariates": "s", **priors, **partition, **options}
    return PPMx.from_frame(frame, response="out", **options)


def make_fit(model, beta=BETA, sigma2=SIGMA2):
    """Components are shuffled in each draw. In every fourth, the last item is alone."""
    rng, size, n_components = np.random.default_rng(), len(model.study.x_names) + 1, model.n_slots
    draws = []
    for draw in range(24):
        order, groups = rng.permutation(n_components), GROUPS.copy()
        groups[-1] += draw % 4 == 0 and n_components > 2
        used = order[: groups.max() + 1]
        # Nothing may read the empty components.
        values = {"beta": np.full((n_components, size), 1e6), "sigma2": np.full(n_components, 1e6)}
        values["beta"][used] = beta[: len(used), :size] + rng.uniform(-0.05, 0.05, size)
        values["sigma2"][used] = sigma2[: len(used)] * rng.uniform(0.9, 1.1)
        draws.append(
            values
            | {
                "labels": order[groups].astype(np.int8),
                "log_likelihood": rng.normal(-1, 0.1, len(groups)),
                "n_clusters": len(used),
                "log_u": rng.uniform(0, 3),
            }
        )
    stacked = {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
    return Fit(model, {k: v.reshape(2, 12, *v.shape[1:]) for k, v in stacked.items()}, {}, {})


@pytest.fixture(scope="module")
def fit():
    return make_fit(make_model())


def each_draw(fit):
    for place in np.ndindex(2, 12):
        yield (fit.draws[name][place] for name in ("labels", "beta", "sigma2", "log_u"))


def components(fit, row):
    """Arrays of draw, cluster (2 for a new one), weight, location, scale and degrees of freedom."""
    s, x, parts = fit.model.study.similarity_x.values[:, 0], np.array([1, row.a]), []

    def g(values):
        t = LAM * np.sum((values - values.mean()) ** 2) / s.var(ddof=1)
        return (1 + t) ** -t

    for draw, (labels, beta, sigma2, log_u) in enumerate(each_draw(fit)):
        own = []
        for component in np.unique(labels):
            members = s[labels == component]
            odds = (len(members) - SIGMA) * g(np.append(members, row.s)) / g(members)
            cluster = GROUPS[labels == component][0]
            own.append([draw, cluster, odds, x @ beta[component], sigma2[component] ** 0.5, np.inf])
        scale = np.sqrt(SCALE / SHAPE * (1 + x @ VARIANCE @ x))
        own.append([draw, 2, KAPPA * (1 + np.exp(log_u)) ** SIGMA, x @ MEAN, scale, 2 * SHAPE])
        own = np.array(own)
        own[:, 2] /= 24 * own[:, 2].sum()
        parts.append(own)
    draw, cluster, weights, centres, scales, degrees = np.vstack(parts).T
    return draw.astype(int), cluster.astype(int), weights, stats.t(degrees, centres, scales)


@pytest.mark.parametrize("probability", [0.1, 0.95, 0.99999])
def test_predictions_for_new_items(fit, probability):
    table = fit.predict(NEW.assign(out="ignored"), probability=probability)
    assert list(table) == ["mean", "lower", "upper"]
    for row in NEW.itertuples():
        *_, weights, laws = components(fit, row)
        mean, lower, upper = table.loc[row.Index]
        assert mean == pytest.approx(weights @ laws.mean())
        tails = [weights @ laws.cdf(lower), weights @ laws.sf(upper)]
        np.testing.assert_allclose(tails, (1 - probability) / 2, rtol=1e-4)


def test_fitted_items_stay_in_their_sampled_clusters(fit):
    design, table = np.insert(fit.model.study.x, 0, 1, axis=1), fit.predict()
    own = [((design * b[z]).sum(axis=1), v[z] ** 0.5) for z, b, v, _ in each_draw(fit)]
    laws = stats.norm(*np.swapaxes(own, 0, 1))
    assert table.index.equals(fit.model.ids)
    np.testing.assert_allclose(table["mean"], laws.mean().mean(axis=0))
    np.testing.assert_allclose(laws.cdf(table["lower"]).mean(axis=0), 0.025, rtol=1e-4)
    np.testing.assert_allclose(laws.cdf(table["upper"]).mean(axis=0), 0.975, rtol=1e-4)

    replicates = fit.posterior_predictive(draws=480, seed=np.random.default_rng().integers(2**31))
    assert replicates["item"].values.tolist() == table.index.tolist()
    uniforms = laws.cdf(replicates["y"].values[:, None]).mean(axis=1)
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-8


def test_scores_and_classes(fit):
    scores, prior = fit.score(NEW), fit.classify(NEW[["a", "s"]])
    given = fit.classify(NEW)
    assert list(given) == [0, 1, "new"]
    for row in NEW.itertuples():
        _, cluster, weights, laws = components(fit, row)
        joint = np.bincount(cluster, weights * laws.pdf(row.out))
        assert scores[row.Index] == pytest.approx(np.log(joint.sum()))
        np.testing.assert_allclose(given.loc[row.Index], joint / joint.sum(), rtol=1e-6)
        np.testing.assert_allclose(prior.loc[row.Index], np.bincount(cluster, weights), rtol=1e-6)
    mixed = fit.classify(NEW.assign(out=[-1, np.nan, 3]))
    np.testing.assert_allclose(mixed, [given.loc["p"], prior.loc["q"], given.loc["r"]])


def test_a_new_cluster_is_the_kernel_averaged_over_the_base_measure(fit):
    x, far = np.array([1, 2]), NEW[2:].assign(s=1e4)

    def joint(sigma2):
        density = stats.norm.pdf(3, x @ MEAN, np.sqrt(sigma2 * (1 + x @ VARIANCE @ x)))
        return density * stats.invgamma.pdf(sigma2, SHAPE, scale=SCALE)

    assert fit.score(far)["r"] == pytest.approx(np.log(integrate.quad(joint, 0, np.inf)[0]))
    assert fit.predict(far)["mean"]["r"] == pytest.approx(x @ MEAN, abs=1e-9)


def test_density_and_band(fit):
    grid = np.array([2.0, -6.0, 0.5])
    table = fit.predict_density(NEW, grid=grid, probability=0.8)
    assert (list(table), table.index.names) == (["density", "lower", "upper"], ["item", "out"])
    for row in NEW.itertuples():
        draw, _, weights, laws = components(fit, row)
        for y in grid:
            values = np.bincount(draw, 24 * weights * laws.pdf(y))
            expected = [values.mean(), *np.quantile(values, [0.1, 0.9])]
            np.testing.assert_allclose(table.loc[(row.Index, y)], expected, rtol=1e-6)


def test_the_default_grid_holds_each_density(fit):
    table = fit.predict_density(NEW)["density"].unstack()
    masses = integrate.trapezoid(table, table.columns)
    assert ((masses > 0.95) & (masses < 1)).all()


def test_blocks_do_not_change_the_answers(fit, monkeypatch):
    new = NEW.iloc[np.arange(37) % 3]
    calls = [fit.predict, fit.score, fit.classify, lambda _: fit.predict()]
    calls.append(lambda rows: fit.predict_density(rows, grid=[0, 1]))
    whole = [call(NEW).to_numpy() for call in calls]
    for module in (predict, allocation):
        monkeypatch.setattr(module, "_BUDGET", 2 * 24 * N_COMPONENTS)
    for call, expected in zip(calls, whole, strict=True):
        found = call(new).to_numpy()
        np.testing.assert_allclose(found, np.resize(expected, found.shape), atol=1e-9)


def test_a_full_capacity_leaves_no_new_cluster():
    fit, outlier = make_fit(make_model(max_clusters=2)), NEW.assign(out=1e3)
    assert (fit.classify(outlier)["new"] == 0).all()
    assert fit.score(outlier).between(-1e7, -1e5).all()


def test_posterior_follows_the_clusters(fit):
    posterior = fit.results.posterior()
    assert posterior["covariate"].values.tolist() == ["intercept", "a"]
    for place, (labels, beta, sigma2, _) in zip(np.ndindex(2, 12), each_draw(fit), strict=True):
        for name, values in {"beta": beta, "sigma2": sigma2}.items():
            expected = [values[labels[cluster == GROUPS]].mean(axis=0) for cluster in (0, 1)]
            np.testing.assert_allclose(posterior[name][place], expected, rtol=1e-6)
    assert list(posterior) == ["n_clusters", "beta", "sigma2", "log_u"]
    assert "log_u" not in make_fit(make_model(sigma=0)).results.posterior()
    assert "sigma2[1]" in repr(fit)
    assert "beta[1, a]" in fit.summary().index


def test_cluster_table(fit):
    y, table = fit.model.study.y, fit.cluster_table()
    assert (list(table), list(table.index)) == (["size", "a", "s", "out"], [0, 1, "all"])
    expected = [[12, 0, 0, y[:12].mean()], [8, 0, 4, y[12:].mean()], [20, 0, 1.6, y.mean()]]
    np.testing.assert_allclose(table, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("apart", "beta", "sigma2", "expected"),
    [
        (0, BETA[[0, 0, 0]], np.ones(3), [(0, 1)]),
        (4, BETA[[0, 0, 0]], np.ones(3), []),
        (0, BETA[[0, 0, 0]], np.array([1, 25, 1]), []),
        (0, BETA, np.ones(3), []),
    ],
)
def test_near_duplicates_agree_in_everything(apart, beta, sigma2, expected):
    assert make_fit(make_model(apart=apart), beta, sigma2).diagnose().near_duplicates == expected


@pytest.mark.parametrize("options", [{}, NO_COVARIATES])
def test_a_loaded_fit_gives_the_same_answers(options, tmp_path):
    fit = make_fit(make_model(**options))
    fit.save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    for name in ("predict", "predict_density", "classify", "score"):
        assert getattr(loaded, name)(NEW).equals(getattr(fit, name)(NEW))
    assert loaded.cluster_table().equals(fit.cluster_table())
    assert loaded.posterior_predictive(draws=3).equals(fit.posterior_predictive(draws=3))
    assert repr(loaded) == repr(fit)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("predict", {"probability": 1}, "between 0 and 1"),
        ("predict", {"interval": "means"}, "Did you mean 'mean'"),
        ("predict", {"draws": 0}, "draws must be an integer"),
        ("predict", {"draw": 5}, "Did you mean 'draws'"),
        ("predict_density", {"new": NEW, "grid": 100}, "grid must be a vector"),
        ("predict_density", {"new": NEW, "grid": [0, np.nan]}, "grid must be a vector"),
        ("predict_density", {"new": NEW, "seed": 1}, "no option 'seed'"),
        ("classify", {"new": None}, "membership"),
        ("classify", {"new": NEW, "seed": 1}, "no option 'seed'"),
        ("score", {"new": NEW[["a", "s"]]}, "Add the column 'out'"),
        ("score", {"new": NEW.assign(out=[1, None, 2])}, "'out' is missing in row 'q'"),
        ("score", {"new": NEW, "seed": 1}, "no option 'seed'"),
        ("cluster_table", {"loss": "vi"}, "no option 'loss'"),
        ("posterior_predictive", {"seed": -1}, "seed must be an integer"),
        ("posterior_predictive", {"new": NEW}, "no option 'new'"),
    ],
)
def test_bad_options(fit, method, options, message):
    with pytest.raises(InputError, match=message):
        getattr(fit, method)(**options)


def test_the_default_grid_resolves_a_narrow_peak():
    fit = make_fit(make_model(), sigma2=np.array([4, 1e-7, 1]))
    table = fit.predict_density(NEW[:2])["density"].unstack()
    np.testing.assert_allclose(integrate.trapezoid(table, table.columns), 1, atol=0.02)
    many = pd.DataFrame({"a": np.linspace(-2, 2, 300), "s": 4})
    with pytest.warns(DataWarning, match="Pass fewer rows"):
        fit.predict_density(many, draws=4)


def test_the_interval_of_a_fitted_items_mean(fit):
    design = np.insert(fit.model.study.x, 0, 1, axis=1)
    means = np.array([(design * beta[labels]).sum(axis=1) for labels, beta, *_ in each_draw(fit)])
    expected = [means.mean(axis=0), *np.quantile(means, [0.1, 0.9], axis=0)]
    np.testing.assert_allclose(fit.predict(interval="mean", probability=0.8).T, expected)


@pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")
def test_effects_are_differences_of_predictions():
    # At its capacity the fit opens no new cluster, which effects leave out.
    fit = make_fit(make_model(max_clusters=2))
    frame, effects = fit.model.study.covariate_table(), fit.effects()["mean"]
    for column in ("a", "s"):
        step = 0.25 * frame[column].std(ddof=0)
        step = max(step, np.diff(np.unique(frame[column])).min() / 2)
        low, high = (
            fit.predict(frame.assign(**{column: frame[column] + s})) for s in (-step, step)
        )
        assert effects[column] == pytest.approx((high - low)["mean"].mean() / step / 2, rel=1e-4)
    assert effects["s"] < -0.1


def test_methods_state_the_priors_in_force(fit):
    text = " ".join(fit.results.methods())
    for part in ("κ = 2,", "λ = 0.3", "μ = (4, -2)", "diagonal (9, 2)", "IG(1.5, 2)"):
        assert part in text
    assert fit.results.references[0].startswith("Argiento")


def test_the_verdict_watches_what_predict_returns(fit):
    study, values = fit.model.study, fit.results.prediction_draws()
    assert values.shape == (2, 12, 20)
    expected = fit.predict(study.covariate_table())["mean"]
    np.testing.assert_allclose(values.mean(axis=(0, 1)) * study.y.std(), expected)


def test_only_a_capacity_that_nobody_chose_is_a_concern():
    chosen = make_fit(make_model(max_clusters=2))
    assert not chosen.results.concerns() and "chosen limit of 2 in 100%" in repr(chosen)
    (concern,) = make_fit(make_model(max_clusters=None, initial_slots=2)).results.concerns()
    assert "max_clusters=4" in concern


def test_the_printed_fit_says_what_makes_clusters(fit):
    assert "follow the covariates" in repr(fit)
    assert "follow the covariates" not in repr(make_fit(make_model(**NO_COVARIATES)))
