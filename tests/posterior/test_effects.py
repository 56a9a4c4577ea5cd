"""The effects of a mixture with hand-made draws, whose true averages are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxclust as jc
from jaxclust.models.response import Components, MeanResponse
from tests.posterior.toy import Toy, ToyResults, toy_fit

SIZES = (1_200, 800)
# The effect of each arm in each cluster.
ARMS = np.array([[0.0, 1.0, 2.0], [0.0, 3.0, 2.0]])


def covariates():
    rng, n = np.random.default_rng(1), sum(SIZES)
    return pd.DataFrame(
        {
            "arm": pd.Categorical.from_codes(rng.integers(3, size=n), ["none", "low", "high"]),
            "age": np.where(rng.random(n) < 0.1, np.nan, rng.normal(50, 10, n)),
            "dose": rng.choice([10.0, 20.0], n),
            "pull": rng.normal(size=n),
        }
    )


class Response(MeanResponse):
    description = "differences in y"

    def __init__(self, results, **attributes):
        self.covariates, self.clusters, self.draws = covariates(), results.clusters, results.draws
        vars(self).update(attributes)

    def components(self, frame, rows, kept):
        second = expit(frame["pull"].to_numpy())
        age = frame["age"].fillna(50).to_numpy()
        means = ARMS[:, frame["arm"].cat.codes] + 0.01 * age**2 + 0.3 * frame["dose"].to_numpy()
        means = (means + [[0], [4]]) * self.draws["sigma"][kept][:, None, None]
        probabilities = np.broadcast_to([1 - second, second], means.shape)
        return Components(probabilities, np.stack([means, -means])[: max(len(self.outcomes), 1)])


class WithEffects(Toy):
    kind = "PosteriorToyWithEffects"

    def results(self, draws, partition):
        results = ToyResults(self, draws, partition)
        results.mean_response = lambda: Response(results)
        return results


@pytest.fixture(scope="module")
def fit():
    fit = toy_fit(sizes=SIZES, draws=100, model=WithEffects)
    fit.draws["sigma"] /= fit.draws["sigma"].mean()
    return fit


def test_effects_average_over_all_items_and_include_the_pull_between_clusters(fit):
    frame, table = covariates(), fit.effects()
    second = expit(frame["pull"])
    distance = 4 + np.diff(ARMS, axis=0)[0, frame["arm"].cat.codes]
    expected = {
        "arm[low]": 1 + 2 * second.mean(),
        "arm[high]": 2,
        "age": 0.02 * frame["age"].mean(),
        "dose": 0.3,
        "pull": np.mean(second * (1 - second) * distance),
    }
    assert list(table.index) == list(expected)
    assert list(table.columns) == list(fit.summary().columns)
    # A central difference is not quite the derivative of the logistic curve.
    np.testing.assert_allclose(table["mean"], list(expected.values()), rtol=5e-3)
    np.testing.assert_allclose(table["sd"], table["mean"] * fit.draws["sigma"].std(), rtol=0.05)
    assert table.attrs == {"doubt": None, "description": "differences in y", "ratio": False}


def test_clusters_have_their_own_effects_and_differences(fit):
    table = fit.effects(by="cluster")
    assert table.index.names == ["cluster", "term"] and "pull" not in table.index.unique("term")
    np.testing.assert_allclose(table.xs("arm[low]", level="term")["mean"], [1, 3], rtol=1e-3)
    differences = fit.effects("arm", by="cluster", reference=0)
    assert list(differences.index) == [(1, "arm[low]"), (1, "arm[high]")]
    np.testing.assert_allclose(differences["mean"], [2, 0], atol=1e-3)


def test_effects_within_the_levels_and_quartiles_of_a_covariate(fit):
    frame, table = covariates(), fit.effects(["age"], by="arm")
    expected = 0.02 * frame.groupby("arm", observed=True)["age"].mean()
    assert list(table.index) == [(arm, "age") for arm in expected.index]
    np.testing.assert_allclose(table["mean"], expected, rtol=1e-3)
    quartiles = 0.02 * frame.groupby(pd.qcut(frame["age"], 4), observed=True)["age"].mean()
    np.testing.assert_allclose(fit.effects("age", by="age")["mean"], quartiles, rtol=1e-3)


def test_weights_outcomes_ratios_and_the_clusters_own_contrast(fit):
    age = covariates()["age"]
    weighted = fit._effects(Response(fit.results, item_weights=(age > 60).to_numpy(float)), "age")
    np.testing.assert_allclose(weighted["mean"], 0.02 * age[age > 60].mean(), rtol=1e-3)
    levels = fit._effects(Response(fit.results, outcomes=["up", "down"]), "dose")["mean"]
    assert levels.to_dict() == pytest.approx({("up", "dose"): 0.3, ("down", "dose"): -0.3})
    ratios = fit._effects(Response(fit.results, logarithmic=True), "dose")
    assert ratios["mean"].item() == pytest.approx(np.exp(0.3), rel=1e-3) and ratios.attrs["ratio"]
    contrast = fit._effects(Response(fit.results, cluster_contrasts=True)).loc["cluster[1]", "mean"]
    assert contrast == pytest.approx(4 + 2 * np.mean(covariates()["arm"] == "low"), rel=1e-3)


def test_effects_have_a_verdict_of_their_own_and_are_printed_first(fit):
    printed = repr(fit)
    assert "Effects: trusted." in printed and printed.index("arm[low]") < printed.index("of size")
    stuck = toy_fit(sizes=SIZES, draws=100, model=WithEffects)
    stuck.draws["sigma"][0] += 0.3
    with pytest.warns(jc.ConvergenceWarning, match=r"disagree on effect\[dose\]"):
        assert stuck.effects("dose").attrs["doubt"]
    assert "Effects: in doubt." in repr(stuck)
    assert list(stuck.diagnose().trusted) == ["predictions", "parameters", "clusters"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "sex"}, "by= names 'sex'.*'arm'"),
        ({"covariates": ["sex"]}, "covariates= names 'sex'"),
        ({"reference": 0}, "by="),
        ({"by": "arm", "reference": "medium"}, "'medium' is none of the groups"),
        ({"probability": 95}, "probability"),
    ],
)
def test_bad_arguments_are_named(fit, options, message):
    with pytest.raises(jc.InputError, match=message):
        fit.effects(**options)


def test_a_model_without_a_response_or_a_membership_model_says_so():
    fit = toy_fit()
    assert "Effects" not in repr(fit)
    with pytest.raises(jc.InputError, match="no response"):
        fit.effects()
    with pytest.raises(jc.InputError, match="n_clusters="):
        fit.membership_effects()
