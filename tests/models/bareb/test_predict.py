"""Predictions against brute force with dense matrices. Monte Carlo limits are 5 standard errors."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from jaxclust.models.bareb.model import BAREB
from jaxclust.models.bareb.simulate import Simulation
from jaxclust.models.bareb.study import mouth
from jaxclust.numerics import normal_mixtures
from tests.models.bareb.handmade import fit_around

NAN = np.nan
# A path in shuffled column order and an isolated site, with teeth of unequal size.
ADJACENCY = np.zeros((6, 6), int)
ADJACENCY[[3, 0, 4, 1], [0, 4, 1, 5]] = 1
ADJACENCY += ADJACENCY.T
GROUPS = np.array([0, 1, 2, 0, 1, 1])
AVERAGE = np.eye(3)[GROUPS].T / np.bincount(GROUPS)[:, None]
TINY = Simulation(
    y=np.array(
        [[1.5, NAN, NAN, NAN, NAN, NAN], [NAN, 1.5, NAN, NAN, NAN, 1.0], [1, 2, 0, 1, 3, 2]]
    ),
    x=np.array([[0.5], [-1.0], [1.0]]),
    z=np.ones((6, 1)),
    complete=None,
    patient_labels=np.array([0, 1, 0]),
    site_labels=np.array([[0, 1, 0, 0, 1, 1], [1, 1, 0, 0, 0, 1]]),
    beta=np.array([[0.5], [-0.5]]),
    gamma=(np.array([[0.5], [1.0]]), np.array([[2.5], [1.5]])),
)
WEIGHTS, SIGMA2, SIGMA2_SPATIAL, RHO, C = np.array([0.7, 0.3]), 0.5, 1.2, 0.8, (-1.5, 1.1)
CUTPOINTS = (0.0, 1.0, 2.5)
N_FORWARD, N_CHAINS = 200_000, 10_000
PARTS = pytest.mark.parametrize(("spatial", "missingness"), list(product([True, False], repeat=2)))


def tiny_fit(spatial=True, missingness=True, truth=TINY):
    options = {"n_clusters": len(truth.beta), "spatial": spatial, "missingness": missingness}
    model = BAREB(truth.y, truth.x, adjacency=ADJACENCY, groups=GROUPS, **options)
    weights = WEIGHTS if len(truth.beta) == 2 else [0.35, 0.15, 0.5]
    scalars = {"sigma2": SIGMA2, "sigma2_spatial": SIGMA2_SPATIAL, "rho": RHO, "c": C}
    return fit_around(model, truth, draws=3, weights=weights, **scalars)


def forward(patient, spatial, missingness, cluster=None):
    """Clusters, site means, measurements and lost teeth, straight from the model's definition."""
    rng = np.random.default_rng(1)
    labels = rng.choice(2, N_FORWARD, p=WEIGHTS if cluster is None else np.eye(2)[cluster])
    sites = np.array([atoms[r, 0] for atoms, r in zip(TINY.gamma, TINY.site_labels, strict=True)])
    means = (sites + TINY.beta * TINY.x[patient])[labels]
    if spatial:
        precision = np.diag(np.maximum(ADJACENCY.sum(axis=1), 1)) - RHO * ADJACENCY
        covariance = SIGMA2_SPATIAL * np.linalg.inv(precision)
        means += rng.multivariate_normal(np.zeros(6), covariance, N_FORWARD)

    def lose(means):
        return (rng.normal(C[0] + C[1] * means @ AVERAGE.T) > 0) & missingness

    def observe(means):
        return rng.normal(means, np.sqrt(SIGMA2)), lose(means)[:, GROUPS]

    return labels, means, lose, observe


def rejection(patient, spatial, missingness, cluster=None):
    """Clusters, new measurements and new losses of simulated patients who match this one."""
    labels, means, lose, observe = forward(patient, spatial, missingness, cluster)
    y = TINY.y[patient]
    kept = np.random.default_rng(2).random(N_FORWARD) < np.exp(
        -0.5 * np.nansum((y - means) ** 2, axis=1) / SIGMA2
    )
    if missingness:
        kept &= (lose(means) == (AVERAGE @ ~np.isnan(y) == 0)).all(axis=1)
    assert kept.sum() > 500
    return labels[kept], *observe(means[kept])


def assert_share(events, probability, n_own=np.inf):
    probability = np.asarray(probability)
    variance = probability * (1 - probability) * (1 / len(events) + 1 / n_own)
    # The last term covers rare events, whose counts are not normal.
    limit = 5 * np.sqrt(variance) + 5 / len(events)
    np.testing.assert_array_less(np.abs(events.mean(axis=0) - probability), limit)


def assert_describes(table, values, lost, n_own=np.inf):
    """`table` has 80% intervals, and any Monte Carlo error of its own is from `n_own` draws."""
    error = values.std(axis=0) * np.sqrt(1 / len(values) + 1 / n_own)
    np.testing.assert_array_less(np.abs(table["mean"] - values.mean(axis=0)), 5 * error)
    assert_share(values < table["lower"].to_numpy(), 0.1, n_own)
    assert_share(values > table["upper"].to_numpy(), 0.1, n_own)
    if lost is None:
        np.testing.assert_array_less(np.abs(table["sd"] - values.std(axis=0)), 5 * error)
        return
    assert_share(lost, table.get("missing", 0.0), n_own)
    for category, name in enumerate(["none", "slight", "moderate", "severe"]):
        assert_share((np.digitize(values, CUTPOINTS) == category) & ~lost, table[name], n_own)


@PARTS
def test_covariates_alone_match_forward_simulation(spatial, missingness):
    fit = tiny_fit(spatial, missingness)
    table = fit.predict(TINY.x[[0, 1, 0]], probability=0.8, cutpoints=CUTPOINTS)
    assert ("missing" in table) == missingness
    np.testing.assert_array_equal(table.loc[2], table.loc[0])
    for patient in range(2):
        _, means, _, observe = forward(patient, spatial, missingness)
        assert_describes(table.loc[patient], *observe(means))


@PARTS
def test_new_patients_with_responses_match_rejection_sampling(spatial, missingness):
    fit, new = tiny_fit(spatial, missingness), (TINY.y[:2], TINY.x[:2])
    table = fit.predict(new, probability=0.8, cutpoints=CUTPOINTS, draws=N_CHAINS)
    probabilities = fit.classify(new, draws=N_CHAINS)
    for patient in range(2):
        labels, values, lost = rejection(patient, spatial, missingness)
        assert_describes(table.loc[patient], values, lost, N_CHAINS)
        assert_share(np.eye(2)[labels], probabilities.loc[patient], N_CHAINS)


@PARTS
def test_fitted_patients_match_rejection_sampling_in_their_cluster(spatial, missingness):
    fit = tiny_fit(spatial, missingness)
    table = fit.predict(probability=0.8, cutpoints=CUTPOINTS, draws=N_CHAINS)
    imputed = fit.impute(probability=0.8, draws=N_CHAINS)
    assert list(imputed.index) == list(zip(*np.nonzero(np.isnan(TINY.y)), strict=True))
    for patient in range(2):
        _, values, lost = rejection(patient, spatial, missingness, TINY.patient_labels[patient])
        assert_describes(table.loc[patient], values, lost, N_CHAINS)
        assert_describes(imputed.loc[patient], values[:, np.isnan(TINY.y[patient])], None, N_CHAINS)


@PARTS
def test_replicates_match_forward_simulation(spatial, missingness):
    replicates = tiny_fit(spatial, missingness).posterior_predictive(draws=N_CHAINS)["y"]
    assert replicates.dims == ("sample", "patient", "site")

    def pairs(y):
        events = np.hstack([np.isnan(y), y > 1.5])
        return (events[:, :, None] & events[:, None]).reshape(len(y), -1)

    for patient in range(2):
        _, means, _, observe = forward(patient, spatial, missingness, TINY.patient_labels[patient])
        values, lost = observe(means)
        expected = pairs(np.where(lost, NAN, values)).mean(axis=0)
        assert_share(pairs(replicates[:, patient].to_numpy()), expected, N_FORWARD)


def test_an_empty_cluster_is_no_candidate():
    surplus = replace(
        TINY,
        beta=TINY.beta[[0, 1, 1]],
        gamma=(*TINY.gamma, TINY.gamma[1]),
        site_labels=TINY.site_labels[[0, 1, 1]],
    )
    fit, new = tiny_fit(missingness=False, truth=surplus), (TINY.y, TINY.x)
    np.testing.assert_allclose(fit.classify(new), tiny_fit(missingness=False).classify(new))
    np.testing.assert_allclose(fit.classify(TINY.x), [WEIGHTS] * 3)


@pytest.mark.parametrize("tooth_ends", [False, True])
def test_a_mouth_matches_dense_gaussian_conditioning_over_differing_draws(tooth_ends):
    truth = BAREB.simulate(n_patients=12)
    options = {"n_clusters": 3, "missingness": False, "tooth_ends": tooth_ends}
    fit = fit_around(BAREB(truth.y, truth.x, truth.z, **options), truth, draws=2, jitter=0.1)
    draws, adjacency = fit.draws, mouth.adjacency(tooth_ends)
    for name, low, high in [("sigma2", 0.5, 2), ("sigma2_spatial", 1, 4), ("rho", 0.5, 0.99)]:
        draws[name] = np.linspace(low, high, 4).reshape(2, 2)
    # So many draws that the patients fill several chunks; each of the four is used alike.
    table = fit.impute(draws=200)
    for patient in (0, 11):
        y, parts = truth.y[patient], []
        seen = ~np.isnan(y)
        for at in np.ndindex(2, 2):
            draw = {name: values[at] for name, values in draws.items()}
            component = draw["labels"][patient]
            mean = (truth.z * draw["gamma"][component, draw["site_labels"][component]]).sum(axis=1)
            mean += truth.x[patient] @ draw["beta"][component]
            precision = np.diag(adjacency.sum(axis=1)) - draw["rho"] * adjacency
            total = draw["sigma2_spatial"] * np.linalg.inv(precision) + draw["sigma2"] * np.eye(168)
            gain = np.linalg.solve(total[seen][:, seen], total[seen][:, ~seen]).T
            variance = np.diag(total[~seen][:, ~seen] - gain @ total[seen][:, ~seen])
            parts.append((mean[~seen] + gain @ (y - mean)[seen], np.sqrt(variance)))
        means, sds = np.swapaxes(parts, 0, 1)
        own = table.loc[patient]
        assert list(own.index) == list(mouth.site_names()[~seen])
        np.testing.assert_allclose(own["mean"], means.mean(axis=0), atol=1e-8)
        np.testing.assert_allclose(own["sd"] ** 2, means.var(axis=0) + (sds**2).mean(axis=0))
        levels = stats.norm.cdf(own["upper"], means, sds).mean(axis=0)
        np.testing.assert_allclose(levels, 0.975, atol=1e-4)


@pytest.mark.versions
def test_charts_come_back_under_their_own_ids():
    truth = BAREB.simulate(n_patients=12)
    ids = [f"p{number:02}" for number in range(12)]
    chart = pd.concat(
        mouth.site_table().assign(id=name, CAL=y, age=x[0], pack=x[1], sex="FM"[int(x[2])])
        for name, y, x in zip(ids, truth.y, truth.x, strict=True)
    )
    chart[["z1", "z2"]] = np.tile(truth.z[:, 1:], (12, 1))
    columns = {"patient": "id", "tooth": "tooth", "site": ["side", "surface"], "response": "CAL"}
    covariates = {"covariates": ["age", "pack", "sex"], "site_covariates": ["z1", "z2"]}
    fit = fit_around(BAREB.from_frame(chart, **columns, **covariates, n_clusters=3), truth)
    assert fit.classify(chart, draws=4).idxmax(axis=1).to_dict() == fit.partition().to_dict()

    table = fit.predict(chart.drop(columns="CAL"), draws=4)
    categories = table[["none", "slight", "moderate", "severe", "missing"]]
    np.testing.assert_allclose(categories.sum(axis=1), 1)
    assert (categories >= 0).all(axis=None)
    assert list(table["mean"].unstack().columns) == list(mouth.site_names())
    explicit = fit.predict(truth.x[[3]], cutpoints=(0.5, 2.5, 4.5), draws=4)
    np.testing.assert_allclose(table.loc["p03"], explicit, atol=1e-6)


def test_nothing_to_impute_gives_an_empty_table():
    table = tiny_fit(missingness=False, truth=replace(TINY, y=np.nan_to_num(TINY.y))).impute()
    assert table.shape == (0, 4)


@pytest.mark.parametrize("probability", [0.01, 0.5, 0.95, 1 - 1e-9])
def test_intervals_of_distant_and_unequal_components(probability):
    rng = np.random.default_rng(3)
    weights = np.array([0.6, 0.3, 0.08, 0.02])
    mean = rng.normal(size=(500, 4)) * 10 ** rng.uniform(-1, 3, (500, 1))
    sd = 10 ** rng.uniform(-1, 1, (500, 4))
    lower, upper = normal_mixtures.interval(weights, mean, sd, probability)
    tail = (1 - probability) / 2
    np.testing.assert_allclose(stats.norm.cdf(lower[:, None], mean, sd) @ weights, tail, rtol=2e-3)
    np.testing.assert_allclose(stats.norm.sf(upper[:, None], mean, sd) @ weights, tail, rtol=2e-3)


@pytest.mark.parametrize("correlation", [-0.94, 0.39, 0.79, 0.999])
def test_dependence_matches_integration(correlation):
    first, second = np.array(list(product([-7, -2, -0.5, 0, 0.3, 1.5], repeat=2))).T

    def density(back):
        given = stats.norm.cdf(second, correlation * (first - back), np.sqrt(1 - correlation**2))
        return stats.norm.pdf(first - back) * (given - stats.norm.cdf(second))

    expected = integrate.quad_vec(density, 0, 10, epsabs=1e-7)[0]
    found = normal_mixtures.dependence(first, second, np.array(correlation))
    np.testing.assert_allclose(found, expected, atol=2e-5)
