"""Means, their intervals and their changes with covariates, in the response's own units."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxclust as jc
from jaxclust.models.bareb.study.response import ResponseScale
from jaxclust.models.results import thinning_by_chain
from tests.models.bareb import test_robust_predict as robust
from tests.models.bareb.handmade import fit_around
from tests.models.bareb.test_predict import ADJACENCY, GROUPS, WEIGHTS

TRUTH = jc.BAREB.simulate(n_patients=30)
FRAME = pd.DataFrame(
    {"age": TRUTH.x[:, 0], "smoker": TRUTH.x[:, 1] > 0, "clinic": np.resize(list("cab"), 30)}
)


@pytest.fixture(scope="module")
def linear():
    truth = replace(TRUTH, beta=np.column_stack([TRUTH.beta, [0.5, -1, 2]]))
    return fit_around(jc.BAREB(TRUTH.y, FRAME, TRUTH.z, n_clusters=3), truth, jitter=0.1, draws=100)


@pytest.mark.parametrize("shift", [None, 1.0, 5.0])
@pytest.mark.parametrize("floor", [False, True])
def test_the_closed_form_is_the_sum_over_whole_numbers(shift, floor):
    scale = ResponseScale(shift, rounded=True, floor=floor)
    mean, sd = (a[..., None] for a in np.meshgrid(np.linspace(0, 2, 9), [0.1, 0.4, 0.5, 0.9]))
    values = np.arange(-10.0, 2000)
    masses = np.diff(stats.norm.cdf(scale.threshold(values), mean, sd), prepend=0)
    assert_allclose(scale.expected(mean, sd)[..., 0], masses @ values, atol=0.01)


def test_the_linear_mean_changes_by_each_components_coefficients(linear):
    results, rows = linear.results, np.arange(5, 20)
    response, kept = results.mean_response(), thinning_by_chain(results.draws, 10)
    assert response.covariates["smoker"].cat.categories.tolist() == [False, True]
    assert_allclose(results.study.encoder.transform(response.covariates), results.study.x)
    frame = response.covariates.iloc[rows]
    first, third = (response.components(frame.assign(clinic=c), rows, kept) for c in "ac")
    slopes = results.draws["beta"][kept][..., 3]
    own = np.take_along_axis(slopes, results.draws["labels"][kept][:, rows], axis=1)
    assert_allclose(third.mean()[0] - first.mean()[0], own)


@pytest.mark.parametrize("cluster", [0, 1])
def test_the_robust_mean_is_that_of_simulated_millimetres(cluster):
    results = robust.tiny_fit().results
    response, kept = results.mean_response(), thinning_by_chain(results.draws, 2)
    own = results.partition[np.argmax(robust.TINY.patient_labels == cluster)]
    means = response.components(response.covariates, np.arange(3), kept).means[0, 0, own]
    for patient in range(2):
        values = robust.Forward(patient, cluster).values.mean(axis=1)
        # Five standard errors, and the far tail of the scales that the quadrature leaves out.
        assert_allclose(means[patient], values.mean(), 0.003, 5 * stats.sem(values))


def test_the_mean_is_that_of_predict_within_and_beyond_the_fitted_covariates():
    fit = robust.tiny_fit()
    response, kept = fit.results.mean_response(), thinning_by_chain(fit.draws, 2)
    frame = pd.DataFrame({"x0": [0.1, 4.0, -4.0]})
    means = response.components(frame, np.arange(3), kept).means[0, 0]
    table = fit.predict(frame, interval="mean").groupby("patient").mean()
    weights = fit.results.draws["weights"][0, 0]
    # The draws are all alike, so the interval closes on the mean.
    assert_allclose(table[["lower", "upper"]].T, [weights @ means] * 2, rtol=1e-4)
    assert_allclose(table["mean"], weights @ means, rtol=0.01)


def test_the_interval_of_the_mean_holds_the_draws_of_the_mean(linear):
    draws, x = linear.results.draws, linear.model.study.x[0]
    atoms = np.take_along_axis(draws["gamma"], draws["site_labels"][..., 7, None, None], axis=3)
    means = np.mean(atoms[:, :, :, 0] @ TRUTH.z[7] + draws["beta"] @ x, axis=2).ravel()
    options = {"draws": 200, "probability": 0.8}
    table = linear.predict(FRAME[:1], interval="mean", **options)
    row, bounds = table.iloc[7], ["lower", "upper"]
    assert [np.mean(means < row[bound]) for bound in bounds] == [0.1, 0.9]
    assert table.drop(columns=bounds).equals(
        linear.predict(FRAME[:1], **options).drop(columns=bounds)
    )


def test_given_measurements_the_interval_is_that_of_the_patients_own_level():
    y, graph = robust.TINY.y, {"adjacency": ADJACENCY, "groups": GROUPS}
    truth = replace(robust.TINY, patient_labels=np.array([0, 1, 0]))
    model = jc.BAREB(y, truth.x, **graph, n_clusters=2, missingness=False)
    fit = fit_around(model, truth, weights=WEIGHTS, sigma2=0.3, sigma2_spatial=0.4, rho=0.8)
    precision = (np.diag(np.maximum(ADJACENCY.sum(axis=1), 1)) - 0.8 * ADJACENCY) / 0.4
    sd = np.sqrt(np.diag(np.linalg.inv(precision + np.eye(6) / 0.3)))
    table = fit.predict(interval="mean").loc[2]
    assert_allclose(table["upper"] - table["mean"], stats.norm.ppf(0.975) * sd, rtol=1e-3)


def test_the_monitored_draws_average_to_what_predict_returns(linear):
    values = linear.results.prediction_draws()
    assert values.shape[:2] == (2, 100)
    table = linear.predict(FRAME.iloc[[5, 15, 25]], draws=200)
    means, *_, lost = values.mean(axis=(0, 1)).reshape(5, -1)
    assert_allclose(np.sort(means) * np.nanstd(TRUTH.y), np.sort(table["mean"]))
    assert_allclose(np.sort(lost), np.sort(table["missing"]))


def test_the_methods_state_the_model_in_force(linear):
    text = " ".join(linear.results.methods())
    assert f"N(0, {linear.model.settings['beta_prior'][1][0]:.3g}²) for age" in text
    assert "3 patient clusters" in text and "probit" in text and "robust" not in text
    assert len(linear.results.references) == 1
    results = robust.tiny_fit().results
    text = " ".join(results.methods())
    assert all(part in text for part in ("k = 3;", "rounded", "frailties", "random intercept"))
    assert "contrasts" not in text and "Cunningham" in results.references[1]
