"""The robust model's scores and predictions against brute force, in the user's units."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxclust.models.bareb.model import BAREB
from jaxclust.models.bareb.results.predict import CATEGORIES
from jaxclust.models.bareb.study import mouth
from tests.geweke import SEED
from tests.models.bareb import test_predict as paper
from tests.models.bareb.handmade import fit_around
from tests.models.bareb.test_predict import ADJACENCY, AVERAGE, GROUPS, NAN, WEIGHTS, C

TINY = replace(
    paper.TINY,
    y=np.array([[2, NAN, NAN, NAN, NAN, NAN], [NAN, 0, NAN, NAN, NAN, 1], [1, 2, 0, 1, 3, 2]]),
)
SHIFT, COUNT, CUTPOINTS = 3.0, 400_000, (0.5, 1.5, 3.5)
PARAMETERS = {
    "sigma2": 0.3,
    "sigma2_spatial": 0.4,
    "rho": 0.8,
    "df": 7.0,
    "sigma2_patient": np.array([0.2]),
    "sigma2_frailty": np.array([0.5]),
    "tooth_effects": np.array([0.3, -0.4, 0.1]),
    "site_effects": np.sin(np.arange(12)).reshape(2, 6) / 4,
}


def tiny_fit(**changes):
    graph = {"adjacency": ADJACENCY, "groups": GROUPS}
    model = BAREB(TINY.y, TINY.x, **graph, n_clusters=2, robust=True, shift=SHIFT)
    return fit_around(model, TINY, draws=50, weights=WEIGHTS, c=C, **PARAMETERS | changes)


@pytest.fixture(scope="module")
def fit():
    return tiny_fit()


class Forward:
    """Patients with one's covariates, straight from the model's definition."""

    def __init__(self, patient, cluster=None, **changes):
        rng, given = np.random.default_rng(SEED), PARAMETERS | changes
        self.labels = rng.choice(2, COUNT, p=WEIGHTS if cluster is None else np.eye(2)[cluster])
        sites = [atoms[r, 0] for atoms, r in zip(TINY.gamma, TINY.site_labels, strict=True)]
        means = (sites + given["site_effects"] + TINY.beta * TINY.x[patient])[self.labels]
        precision = np.diag(np.maximum(ADJACENCY.sum(axis=1), 1)) - given["rho"] * ADJACENCY
        covariance = given["sigma2_spatial"] * np.linalg.inv(precision) + given["sigma2_patient"]
        spreads = np.sqrt(given["df"] / rng.chisquare(given["df"], (COUNT, 1)))
        means += spreads * rng.multivariate_normal(np.zeros(6), covariance, COUNT)
        sd = spreads * np.sqrt(given["sigma2"])
        self.values = np.maximum(np.round(SHIFT * np.expm1(rng.normal(means, sd) / SHIFT)), 0)
        frailties = rng.normal(0, np.sqrt(given["sigma2_frailty"]), (COUNT, 1))
        self.loss = special.ndtr(
            C[0] + C[1] * means @ AVERAGE.T + given["tooth_effects"] + frailties
        )
        y = TINY.y[patient]
        upper, lower = (
            special.ndtr((SHIFT * np.log1p((y + half) / SHIFT) - means) / sd)
            for half in (0.5, -0.5)
        )
        lost = np.isnan(y) @ AVERAGE.T > 0.999
        self.likelihood = np.nanprod(upper - lower * (y > 0), axis=1)
        self.likelihood *= np.where(lost, self.loss, 1 - self.loss).prod(axis=1)

    def table(self, weights=None):
        present, grades = 1 - self.loss[:, GROUPS], np.digitize(self.values, CUTPOINTS)
        columns = {name: present * (grades == k) for k, name in enumerate(CATEGORIES)}
        columns |= {"missing": 1 - present, "mean": self.values}
        return {name: np.average(values, 0, weights) for name, values in columns.items()}


# The approximation's own error comes mostly from the scale, of which so few values say little.
@pytest.mark.parametrize(("df", "error"), [(7.0, 0.1), (1e4, 0.04)])
def test_scores_are_probabilities_of_the_whole_chart(df, error):
    expected = [np.log(Forward(patient, df=df).likelihood.mean()) for patient in range(3)]
    assert_allclose(tiny_fit(df=df).score((TINY.y, TINY.x)), expected, atol=error)


def test_classify(fit):
    found = fit.classify((TINY.y, TINY.x)).to_numpy()
    for patient in range(3):
        drawn = Forward(patient)
        expected = np.average(drawn.labels, weights=drawn.likelihood)
        assert found[patient, 1] == pytest.approx(expected, abs=0.02)


def test_predictions_from_covariates(fit):
    found, drawn = fit.predict(TINY.x[:1], cutpoints=CUTPOINTS), Forward(0)
    for name, values in drawn.table().items():
        assert_allclose(found[name], values, atol=0.04 if name == "mean" else 0.01, err_msg=name)
    assert (found[["lower", "upper"]] % 1 == 0).all(axis=None) and found["lower"].min() == 0
    inside = (found["lower"].to_numpy() <= drawn.values) & (
        drawn.values <= found["upper"].to_numpy()
    )
    assert (inside.mean(axis=0) > 0.95).all() and (inside.mean(axis=0) < 0.99).all()


def test_predictions_and_imputations_given_the_chart(fit):
    found, imputed = fit.predict(cutpoints=CUTPOINTS), fit.impute()
    for patient, cluster in enumerate(TINY.patient_labels):
        drawn = Forward(patient, cluster)
        expected = drawn.table(drawn.likelihood)
        for name, values in expected.items():
            # One normal for each quantile of the scale stands for a skewed posterior.
            limit = 0.06 * values.max() if name == "mean" else 0.025
            assert_allclose(found.loc[patient, name], values, atol=limit, err_msg=name)
        if (absent := np.isnan(TINY.y[patient])).any():
            assert_allclose(imputed.loc[patient, "mean"], expected["mean"][absent], rtol=0.06)


def test_replicates_are_whole_millimetres_with_lost_teeth(fit):
    values = fit.posterior_predictive(draws=20_000)["y"].to_numpy()[:, 1]
    expected, grades = Forward(1, 1).table(), np.digitize(values, CUTPOINTS)
    assert np.nanmin(values) == 0 and not np.nansum(values % 1)
    limit = 5 * 0.5 / np.sqrt(len(values))
    assert_allclose(np.isnan(values).mean(axis=0), expected["missing"], atol=limit)
    for k, name in enumerate(CATEGORIES):
        assert_allclose(np.mean((grades == k) & (values >= 0), axis=0), expected[name], atol=limit)


def test_the_score_of_an_unrounded_mouth_is_a_t_density():
    truth = BAREB.simulate(n_patients=9, beta=[[0.1] * 3], gamma=[[[9, 0, 0]]], sigma2_spatial=0.3)
    options = {"robust": True, "shift": 20.0, "missingness": False, "site_effects": False}
    model = BAREB(truth.y, truth.x, truth.z, n_clusters=1, **options)
    weights, variances = np.array([1.0, 0.4, 2.5]), np.array([0.7, 0.2])
    anatomy = {"link_weights": weights[1:], "mid_noise_ratio": 0.6, "sigma2_patient": variances}
    fit, known = fit_around(model, truth, draws=2, df=5.0, **anatomy), mouth.anatomy()

    links = model.study.adjacency * weights[known.link_kinds]
    covariance = 4 * np.linalg.inv(np.diag(links.sum(axis=1)) - 0.96 * links) + variances[0]
    covariance += variances[1] * known.contrasts @ known.contrasts.T + np.diag(0.6**known.mid_sites)
    expected = []
    for y, x, seen in zip(truth.y, truth.x, ~np.isnan(truth.y), strict=True):
        errors = 20 * np.log1p(y[seen] / 20) - 9 - 0.1 * x.sum()
        density = stats.multivariate_t.logpdf(errors, shape=covariance[seen][:, seen], df=5)
        expected.append(density - np.log1p(y[seen] / 20).sum())
    assert_allclose(fit.score((truth.y, truth.x)), expected, atol=1e-5)


def test_the_papers_model_scores_its_lost_teeth():
    found = paper.tiny_fit().score((paper.TINY.y, paper.TINY.x))
    for patient, y in enumerate(paper.TINY.y):
        means = paper.forward(patient, True, True)[1]
        loss = special.ndtr(C[0] + C[1] * means @ AVERAGE.T)
        values = np.nanprod(stats.norm.pdf(y, means, np.sqrt(paper.SIGMA2)), axis=1)
        values *= np.where(np.isnan(y) @ AVERAGE.T > 0.999, loss, 1 - loss).prod(axis=1)
        error = values.std() / values.mean() / np.sqrt(len(values))
        assert found[patient] == pytest.approx(np.log(values.mean()), abs=0.01 + 5 * error)
