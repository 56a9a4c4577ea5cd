"""A fit of the logarithm, against a fit of the same numbers that knows of no transform."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import jaxclust as jc
from tests.geweke import SEED

pytestmark = pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")

NEW = pd.DataFrame({"x": [-1.0, 0.0, 1.0], "wage": [0.5, 3.0, 20.0]})
LOGS = NEW.assign(wage=np.log(NEW["wage"]))


def model_of(frame, **options):
    return jc.PPMx.from_frame(frame, response="wage", covariates=["x"], **options)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(SEED)
    x = rng.normal(size=600)
    return pd.DataFrame({"x": x, "wage": rng.lognormal(1 + 0.5 * x, 0.7)})


@pytest.fixture(scope="module")
def fit(frame):
    model = model_of(frame, transform="log")
    return jc.sample(model, chains=1, warmup=150, draws=150, progress=False)


@pytest.fixture(scope="module")
def plain(frame, fit):
    return jc.Fit(model_of(frame.assign(wage=np.log(frame["wage"]))), fit.draws, {}, {})


def test_predictions_are_in_the_responses_units(frame, fit, plain):
    found, ends = fit.predict(NEW), ["lower", "upper"]
    np.testing.assert_allclose(found[ends], np.exp(plain.predict(NEW)[ends]))
    truth = np.exp(1 + 0.5 * NEW["x"] + 0.7**2 / 2)
    np.testing.assert_allclose(found["mean"], truth, rtol=0.18)
    band = fit.predict(NEW, interval="mean")
    assert band["mean"].to_numpy() == pytest.approx(found["mean"].to_numpy())
    assert (band["upper"] / band["lower"]).between(1.05, 1.5).all()
    slope = 0.5 * fit.predict()["mean"].mean()
    assert fit.effects().loc["x", "mean"] == pytest.approx(slope, rel=0.25)
    replicates = fit.posterior_predictive(draws=5)["y"]
    np.testing.assert_allclose(np.log(replicates), plain.posterior_predictive(draws=5)["y"])
    assert fit.cluster_table().loc["all", "wage"] == pytest.approx(frame["wage"].mean())
    assert fit.summary().index.name == "log(wage)" and "logarithm" in fit.results.methods()[0]


def test_densities_and_scores_have_the_jacobian(frame, fit, plain, tmp_path):
    np.testing.assert_allclose(fit.score(NEW), plain.score(LOGS) - LOGS["wage"])
    np.testing.assert_allclose(fit.classify(NEW), plain.classify(LOGS))
    at = fit.predict_density(NEW[1:2], grid=[-1, 0, 3])["density"]
    np.testing.assert_allclose(at, [0, 0, np.exp(fit.score(NEW)[1])])
    table = fit.predict_density(NEW)["density"].unstack()
    np.testing.assert_allclose(integrate.trapezoid(table, table.columns), 1, atol=0.01)
    assert fit.loo().loo == pytest.approx(-2 * fit.score(frame).sum(), rel=0.02)
    fit.save(tmp_path / "fit.nc")
    assert jc.load(tmp_path / "fit.nc").predict(NEW).equals(fit.predict(NEW))


def test_a_masked_item_has_no_jacobian(frame):
    model = model_of(frame[:5], transform="log").padded(7).as_jax()
    recorded = jax.jit(lambda key: model.record(model.initial_state(key)))(jax.random.key(0))
    expected = np.append(-np.log(frame["wage"][:5]), [0, 0])
    np.testing.assert_allclose(recorded["log_likelihood"], expected, rtol=1e-5)


def test_the_logarithm_is_suggested_only_where_it_helps(frame, fit):
    def notes(wage):
        return str(jc.Fit(model_of(frame.assign(wage=wage)), fit.draws, {}, {}).results.notes())

    assert 'transform="log"' in notes(frame["wage"])
    assert "transform" not in notes(np.log(frame["wage"]) + 9) + notes(frame["wage"] - 2)


def test_bad_responses(frame, fit):
    with pytest.raises(jc.InputError, match="'wage' is 0 in row 1"):
        model_of(NEW.assign(wage=[1, 0, 2]), transform="log")
    with pytest.raises(jc.InputError, match="'wage' is -1 in row 2"):
        fit.score(NEW.assign(wage=[1, 2, -1]))
    with pytest.raises(jc.InputError, match="checkpoint was made without"):
        fit.model.as_checkpointed({"similarity": "model"})
    with pytest.raises(jc.InputError, match="transform must be one of"):
        model_of(frame, transform="sqrt")
    with pytest.raises(jc.InputError, match="is for a numeric response"):
        model_of(NEW, transform="log", family="ordinal")


@pytest.mark.parametrize("family", ["binary", "binomial"])
def test_a_binary_family_is_the_probit_of_two_levels(family):
    model = model_of(NEW.assign(wage=["low", "top", "low"]), family=family)
    assert model.study.levels == ("low", "top") and model.settings["family"] == "ordinal"
    with pytest.raises(jc.InputError, match="two levels, but 'wage' has 3"):
        model_of(NEW, family=family)
