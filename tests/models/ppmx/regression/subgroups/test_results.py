"""`n_clusters` as a user meets it, on two planted groups with a shared curve."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxclust as jc
from jaxclust.partitions.overlap import adjusted_rand_index
from tests.geweke import SEED

pytestmark = pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")

RUN = {"chains": 2, "warmup": 200, "draws": 200, "progress": False}
COLUMNS = {"response": "y", "covariates": ["arm", "age", "dose"], "max_clusters": 3}


def trial(seed, n=400):
    """The frame, the groups, and each group's probability and mean."""
    rng = np.random.default_rng(seed)
    age, dose, treated = rng.normal(50, 10, n), rng.uniform(0, 4, n), rng.random(n) < 0.5
    second = special.expit(-0.8 + 0.1 * (age - 50))
    shared = 0.05 * age + (dose - 2) ** 2
    means = np.stack([shared + treated, shared + 4 + 3 * treated])
    groups = (rng.random(n) < second).astype(int)
    y = means[groups, range(n)] + rng.normal(0, 0.5, n)
    frame = pd.DataFrame({"y": y, "arm": np.where(treated, "T", "C"), "age": age, "dose": dose})
    return frame, groups, np.stack([1 - second, second]), means


def model_of(frame, **options):
    return jc.PPMx.from_frame(frame, **COLUMNS, **{"n_clusters": 2, "common": ["age"], **options})


@pytest.fixture(scope="module")
def fit():
    return jc.sample(model_of(trial(SEED)[0]), **RUN)


def near(table, truth):
    return (abs(table["mean"] - truth) < 4.5 * table["sd"]).all()


def test_the_groups_their_effects_and_their_members_are_found(fit):
    assert adjusted_rand_index(fit.partition().to_numpy(), trial(SEED)[1]) > 0.97
    table = fit.summary()
    assert near(table.loc[["beta[0, arm[T]]", "beta[1, arm[T]]", "beta[0, age]"]], [1, 3, 0.05])
    assert near(table.loc[["sigma2[0]", "sigma2[1]"]], 0.25)
    assert table.loc["beta[0, age]"].equals(table.loc["beta[1, age]"])
    assert near(fit.effects(by="cluster").xs("arm[T]", level="term"), [1, 3])
    assert near(fit.membership_effects().loc[1].iloc[1:], [0, 0.1, 0])
    curve = fit.results.curves(0.95)["dose"]["mean"]
    assert np.abs(curve - (curve.index - 2) ** 2 + 4 / 3).mean() < 0.25
    assert table.loc["curve_sd[dose]", "mean"] == pytest.approx(1.19, abs=0.2)


def test_new_rows_get_the_true_mixture(fit):
    new, groups, shares, means = trial(SEED + 1)
    assert np.abs(fit.predict(new)["mean"] - np.sum(shares * means, axis=0)).mean() < 0.6
    truth = np.log(np.sum(shares * stats.norm.pdf(new["y"].to_numpy(), means, 0.5), axis=0))
    assert fit.score(new).mean() == pytest.approx(truth.mean(), abs=0.12)
    assert list(fit.classify(new)) == [0, 1]
    assert np.mean(fit.classify(new).idxmax(axis=1) == groups) > 0.98
    assert np.abs(fit.classify(new.drop(columns="y"))[1] - shares[1]).mean() < 0.1
    assert (np.diff(fit.predict(new[:5], interval="mean")[["lower", "mean", "upper"]]) > 0).all()


def test_the_recorded_likelihood_is_the_score_of_the_fitted_rows(fit):
    found = special.logsumexp(fit.draws["log_likelihood"], axis=(0, 1)) - np.log(400)
    np.testing.assert_allclose(fit.score(trial(SEED)[0], draws=400), found, atol=1e-3)


def test_a_fit_is_saved_extended_and_reported(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again, new = jc.load(tmp_path / "fit.nc"), trial(SEED)[0][:9]
    assert (
        again.predict(new).equals(fit.predict(new)) and again.model.settings == fit.model.settings
    )
    assert jc.extend(again, draws=5, progress=False).draws["beta"].shape[1:] == (205, 2, 4)
    page = fit.report(tmp_path / "page.html").read_text("utf-8")
    assert "share these curves" in page and "mixture of experts" in page
    assert "were instead common to all clusters" in str(fit.methods())


def test_a_checkpoint_serves_only_its_own_number_of_clusters(fit, tmp_path):
    run = RUN | {"checkpoint": tmp_path / "run.nc"}
    jc.sample(fit.model, **run | {"draws": 100})
    np.testing.assert_array_equal(jc.sample(fit.model, **run).draws["beta"], fit.draws["beta"])
    with pytest.raises(jc.InputError, match="n_clusters was 2, and is now None"):
        jc.sample(fit.model.replace(n_clusters=None, common=None), **run)


def test_a_curve_is_one_cluster_and_a_surplus_cluster_breaks_no_table(tmp_path):
    frame, groups, _, means = trial(SEED)
    frame["y"] += means[0] - means[groups, range(400)]
    one, three = (jc.sample(model_of(frame, n_clusters=k), **RUN) for k in (1, 3))
    assert near(one.summary("sigma2"), 0.25) and one.classify(frame[:2])[0].tolist() == [1, 1]
    gain = three.score(new := frame.assign(y=means[0] + 0.5 * np.sin(range(400)))) - one.score(new)
    assert gain.mean() < 0.02
    assert three.cluster_table()["size"].tolist()[:3] == three.results.sizes.tolist()
    assert "1 cluster of size 400" in repr(one)
    three.plot.covariates()


def test_all_sizes_and_common_slopes_share_a_program(fit):
    models = fit.model.variants([{"n_clusters": k} for k in (1, 2, 3)])
    shared = models[1].with_common_slopes()
    assert shared.priors.own.tolist() == [True, False, False, False]
    assert shared.with_common_slopes() is None
    assert len({model.options for model in [*models, shared]}) == 1


def test_a_logarithm_scores_in_the_users_units(fit):
    frame = trial(SEED)[0]
    raised = model_of(frame.assign(y=np.exp(frame["y"])), transform="log")
    np.testing.assert_allclose(raised.data.y, fit.model.data.y, atol=1e-9)
    np.testing.assert_allclose(raised.data.log_jacobian, -frame["y"])


def test_an_ordinal_response_with_missing_covariates():
    (frame, *_), (new, _, shares, means) = trial(SEED), trial(SEED + 1)
    cuts, rng = np.array([-np.inf, 4, 5, 7, 9, np.inf]), np.random.default_rng(SEED)
    frame["y"] = np.digitize(frame["y"], cuts[1:-1])
    frame[["arm", "dose"]] = frame[["arm", "dose"]].mask(rng.random((400, 2)) < 0.1)
    fit = jc.sample(model_of(frame, family="ordinal"), **RUN)
    truth = np.einsum("ki,kil->il", shares, np.diff(stats.norm.cdf(cuts, means[..., None], 0.5)))
    assert np.abs(fit.predict(new.drop(columns="y")) - truth).mean(axis=None) < 0.08
    np.testing.assert_allclose(fit.predict(frame).sum(axis=1), 1)
    assert np.isfinite(fit.score(frame)).all() and "missing covariate values" in repr(fit)
    assert "cutpoints[1]" in fit.summary().index and "sigma2[0]" not in fit.summary().index


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 0}, "n_clusters must be"),
        ({"n_clusters": 4}, "max_clusters=3 contradicts n_clusters=4"),
        ({"similarity": "C"}, "similarity is an option of the product partition model"),
        ({"kappa": 1.0}, "Leave out kappa, or n_clusters"),
        ({"common": ["sex"]}, "common names 'sex', which is not among the covariates"),
        ({"smooth": ["arm"]}, "only a number with at least three values"),
        ({"n_clusters": None}, "common needs n_clusters"),
        ({"n_clusters": 3, "common": []}, "more than 25 rows can carry"),
        ({"similarity_covariates": ["age", "twice"]}, "membership covariate"),
        ({"similarity_covariates": ["same"]}, "'same' is constant"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    frame = trial(SEED, 25)[0].assign(twice=lambda rows: 2 * rows["age"], same=1.0)
    with pytest.raises(jc.InputError, match=message):
        model_of(frame, **options)
