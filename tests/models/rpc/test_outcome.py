"""A continuous outcome, missing confounders, and the outcome's effects."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxclust as jc
from jaxclust.models.rpc.results.regression import Regression
from jaxclust.models.rpc.sampler import outcome
from jaxclust.models.rpc.sampler.state import Effects, State
from tests import geweke
from tests.models.rpc.reference import SEVEN

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxclust.ConvergenceWarning", "ignore::jaxclust.DataWarning"
)
both_families = pytest.mark.parametrize("family", ["binary", "gaussian"])

REPLICATES, LABELS = 6000, np.array([0, 1, 0, 1, 1, 0, 0], np.int32)
NAN = np.nan
COVARIATES = np.array([[0.3, 1], [NAN, 2], [2, NAN], [0.1, 0], [NAN, NAN], [-0.4, 3], [1.1, 1.5]])
ITEMS = [f"q{j}" for j in range(8)]


def tiny(family):
    y = [0, 1, 1, NAN, 0, 1, 0] if family == "binary" else [3, 1, 4, NAN, 5, 9, 2]
    return jc.RPC(SEVEN.answers % 2, outcome=y, covariates=COVARIATES, max_clusters=2)


def draw_outcomes(rng, given, effects, labels):
    """The latent normals, from confounders that are drawn where they are missing."""
    noise = rng.normal(size=(len(labels), *given.roots.shape[::2]))
    x = given.design + np.einsum("ipq,aiq->aip", given.roots, noise)
    means = np.take_along_axis(effects.levels, labels, 1)
    means = means + np.einsum("aip,ap->ai", x, effects.coefficients)
    return rng.normal(means, 1 if effects.variance is None else effects.variance[:, None] ** 0.5)


def draw_effects(rng, given, n_components, count):
    variance = outcome.VARIANCE_SCALE / rng.gamma(outcome.VARIANCE_SHAPE, size=count)
    return Effects(
        rng.normal(0, outcome.LEVEL_SD, (count, n_components)),
        rng.normal(0, outcome.COEFFICIENT_SD, (count, given.design.shape[1])),
        None if given.values is None else variance,
    )


def observing(given, z):
    if given.values is None:
        return given._replace(sign=jax.numpy.sign(z) * abs(given.sign))
    return given._replace(values=z)


def drifts(family):
    rng, model = np.random.default_rng(geweke.SEED), tiny(family).as_jax()
    given = jax.tree.map(np.asarray, model.data.outcome)
    before = draw_effects(rng, given, 2, REPLICATES)
    z = draw_outcomes(rng, given, before, np.tile(LABELS, (REPLICATES, 1)))

    def step(key, effects, z):
        data = model.data._replace(outcome=observing(model.data.outcome, z))
        own = model.assemble(data, model.priors, model.options, None)
        return outcome.update_effects(key, own, State(LABELS, *[None] * 4, effects)).effects, 0

    def statistics(effects):
        means = effects.levels[:, LABELS] + effects.coefficients @ given.design.T
        fit = np.sign(z) * means if family == "binary" else np.log(np.abs(z - means))
        found = {"levels": effects.levels, "coefficients": effects.coefficients, "fit": fit[:, :3]}
        return found | ({} if family == "binary" else {"variance": np.log(effects.variance)})

    run = geweke.quick_jit(lambda keys, states, z, _: jax.vmap(step)(keys, states, z), 1)
    after, _ = geweke.advance(run, before, z, sweeps=2, batch=REPLICATES)
    assert not geweke.stuck(statistics(before), statistics(after))
    return geweke.drifts(statistics(before), statistics(after))


@both_families
def test_the_update_keeps_the_joint_distribution(family, x64):
    assert not drifts(family)


@both_families
def test_imputing_without_the_outcome_is_noticed(family, x64, monkeypatch):
    def blind(key, given, effects, residuals, whole=outcome.impute):
        return whole(key, given, effects._replace(coefficients=0 * effects.coefficients), residuals)

    monkeypatch.setattr(outcome, "impute", blind)
    assert drifts(family)


@both_families
def test_likelihoods_integrate_over_the_missing_confounders(family, x64):
    regression = Regression.of(tiny(family).study)
    given, variance = regression.data, None if family == "binary" else 0.6
    effects = Effects(np.array([-0.5, 0.4]), np.array([0.9, -0.7]), variance)
    nodes, weights = special.roots_hermitenorm(40)
    grid = np.stack(np.meshgrid(nodes, nodes)).reshape(2, -1)
    offsets = effects.coefficients @ (given.design[..., None] + given.roots @ grid)
    means = effects.levels[:, None, None] + offsets
    if family == "binary":
        values = stats.norm.cdf(given.sign[:, None] * means)
    else:
        values = stats.norm.pdf(given.values[:, None], means, variance**0.5)
    exact = abs(given.sign) * np.log(values @ np.outer(weights, weights).ravel() / (2 * np.pi))
    np.testing.assert_allclose(outcome.log_likelihoods(given, effects), exact, atol=1e-5)
    in_units = exact - abs(given.sign) * np.log(regression.units.outcome_scale)
    np.testing.assert_allclose(regression.log_likelihoods(*effects), in_units, atol=1e-5)


def confounded(n=2000):
    """The clusters differ in age, and age and sex are missing more often in the second."""
    rng = np.random.default_rng(geweke.SEED)
    kind = (rng.random(n) < 0.35).astype(int)
    answers = np.where(rng.random((n, 8)) < 0.8, 2 * kind[:, None], rng.integers(0, 3, (n, 8)))
    age, male = rng.normal(45 + 15 * kind, 8), rng.random(n) < 0.5
    frame = pd.DataFrame(answers, columns=ITEMS).assign(
        kind=kind,
        age=np.where(rng.random(n) < 0.25 + 0.25 * kind, NAN, age),
        sex=pd.Series(np.where(male, "m", "f")).mask(rng.random(n) < 0.1 + 0.1 * kind),
        y=rng.normal(100 + 4 * kind + 0.6 * age + 3 * male, 4),
    )
    return frame.assign(mean=100 + 4 * kind + 0.6 * age + 3 * male)


def make(frame, **options):
    given = {"outcome": "y", "covariates": ["age", "sex"], "max_clusters": 4}
    return jc.RPC.from_frame(frame, items=ITEMS, **given | options)


@pytest.fixture(scope="module")
def fit():
    return jc.sample(make(confounded()), chains=1, warmup=400, draws=400, progress=False)


def test_missing_confounders_make_no_clusters_and_leave_no_confounding(fit):
    assert (fit.partition() == confounded()["kind"]).mean() > 0.98
    table = fit.effects().loc[["cluster[1]", "age", "sex[m]"]]
    assert (abs(table["mean"] - [4, 0.6, 3]) < 4.5 * table["sd"]).all()
    assert table.attrs["description"] == "differences in the mean of y"
    contrast = fit.outcome_contrasts().loc[(1, 0), "mean"]
    assert table.loc["cluster[1]", "mean"] == pytest.approx(contrast)
    np.testing.assert_allclose(table["mean"][1:], fit.summary("gamma")["mean"])
    variance = fit.summary("sigma2").iloc[0]
    assert abs(variance["mean"] - 16) < 4.5 * variance["sd"]
    assert not fit.results.concerns()


def test_predictions_and_scores_are_in_the_outcomes_units(fit, tmp_path):
    new = confounded().dropna()[:200]
    table = fit.predict(new.drop(columns="y"), interval="mean", probability=0.99999)
    assert np.median(abs(table["outcome"] - new["mean"])) < 0.8
    assert ((table["lower"] < table["outcome"]) & (table["outcome"] < table["upper"])).all()
    assert (table["upper"] - table["lower"]).median() < 2
    known = fit.score(new) - fit.score(new.drop(columns="y"))
    assert np.median(abs(known - stats.norm.logpdf(new["y"], new["mean"], 4))) < 0.15
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(jc.load(tmp_path / "fit.nc").predict(confounded()), fit.predict())
    text = fit.methods()
    assert all(part in text for part in ("normal linear", "imputed", "Dirichlet(0.25)", "Olshan"))
    with pytest.raises(jc.InputError, match="interval"):
        fit.predict(interval="new")


def test_a_skewed_outcome_gets_a_warning(fit):
    frame = confounded()
    model = make(frame.assign(y=np.exp((frame["y"] - frame["mean"]) / 4)))
    (warning,) = jc.Fit(model, fit.draws, {}, {}).results.concerns()
    assert "skewness" in warning


def test_the_plot_of_profiles_draws_the_table(fit):
    figure, table = fit.plot.profiles(items=["q3", "q5"]), fit.profiles()
    assert [axes.get_title() for axes in figure.axes] == ["q3", "q5"]
    own = table.query("cluster == 1 and item == 'q5'")
    np.testing.assert_allclose(figure.axes[1].lines[1].get_xdata(), own["mean"])
    ends = np.array(figure.axes[1].collections[1].get_segments())[..., 0]
    np.testing.assert_allclose(ends, own[["lower", "upper"]])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"y": [1, 2, 7, 9] * 10}, {}, 'two values or be continuous.*family="gaussian"'),
        ({"y": [0, 1] * 20}, {"family": "gaussian"}, "fewer than three values"),
        ({"y": NAN}, {}, "'y' is always missing"),
        ({"age": NAN}, {}, "'age' is always missing"),
        ({}, {"family": "poisson"}, "family"),
        ({}, {"family": "gaussian", "outcome": None, "covariates": []}, "Give outcome="),
    ],
)
def test_bad_input_is_named(changes, options, message):
    with pytest.raises(jc.InputError, match=message):
        make(confounded(40).assign(**changes), **options)
