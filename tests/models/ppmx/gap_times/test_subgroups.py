"""Gap times with `n_clusters`, as users meet them: a trial with one censored time for each."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxclust as jc
from jaxclust.cli import main
from jaxclust.inference.job import group_by_program

pytestmark = pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")

COLUMNS = {"subject": "id", "gap": "time", "event": "event", "covariates": ["arm", "age"]}
OPTIONS = {"similarity_covariates": ["marker"], "n_clusters": 2, "cluster_specific": ["arm"]}
RUN = {"chains": 2, "warmup": 150, "progress": False}
LEVELS, EFFECTS = np.array([5.0, 3.8]), np.array([0.0, 1.0])


def trial(n=500):
    """The treatment helps only the smaller group, which a marker predicts."""
    rng = np.random.default_rng(0)
    treated, (marker, age) = np.arange(n) % 2, rng.normal([[0], [60]], [[1], [8]], (2, n))
    group = (rng.logistic(size=n) < 2 * marker - 0.8).astype(int)
    time = np.exp(rng.normal(LEVELS[group] + EFFECTS[group] * treated - 0.02 * (age - 60), 0.35))
    end, arm = rng.uniform(60, 300, n), np.where(treated, "treated", "control")
    columns = {"time": np.minimum(time, end), "event": (time <= end).astype(int), "group": group}
    return pd.DataFrame({"id": range(n), "arm": arm, "age": age, "marker": marker, **columns})


FRAME = trial()


def make_model(frame=FRAME, **changes):
    return jc.GapTimes.from_frame(frame, **COLUMNS | OPTIONS | changes)


@pytest.fixture(scope="module")
def fit():
    return jc.sample(make_model(), draws=300, **RUN)


def assert_near(table, truth):
    assert (np.abs(table["mean"] - truth) < 4 * table["sd"]).all(), table


def test_a_subgroup_that_benefits_is_found_in_a_censored_outcome(fit):
    assert 0.15 < 1 - FRAME["event"].mean() < 0.4
    assert np.mean(fit.partition().to_numpy() == FRAME["group"]) > 0.8
    own = fit.summary("beta_cluster")
    assert list(own.index) == [f"beta_cluster[{k}, arm[treated]]" for k in (0, 1)]
    assert_near(own, EFFECTS)
    assert_near(fit.summary("beta").loc[["beta[age]"]], -0.02)
    assert_near(fit.effects("arm", by="cluster"), np.exp(EFFECTS))
    assert fit.effects("arm", by="cluster", reference=0)["lower"].item() > 1.5
    assert_near(fit.membership_effects(), [-0.8, 2])
    share = special.expit(2 * FRAME["marker"] - 0.8).mean()
    assert_near(fit.effects("arm"), np.exp(share))
    assert fit.summary()["r_hat"].max() < 1.1


def test_predictions_mix_each_clusters_own_regression(fit):
    draws, new = fit.draws, FRAME[:6]
    gamma = draws["membership_coefficients"][..., None]
    marker = (new["marker"] - FRAME["marker"].mean()) / FRAME["marker"].std(ddof=0)
    weights = special.softmax(gamma[..., 0, :] + gamma[..., 1, :] * marker.to_numpy(), axis=2)
    x = np.stack([new["arm"] == "treated", new["age"]])
    psi, sd = draws["psi"][..., None], np.sqrt(draws["sigma2"])[..., None]
    law = psi / sd, draws["alpha"][..., None] + draws["beta_cluster"] @ x, np.hypot(psi, sd)
    curves = np.sum(weights * (1 - stats.skewnorm.cdf(np.log(120), *law)), axis=2).reshape(-1, 6)
    found = fit.survival(new[["arm", "age", "marker"]], times=120, interval=True, draws=600)
    # The mean is from a sample of half of the draws' components.
    assert (np.abs(found["mean"] - curves.mean(axis=0)) < 4 * curves.std(axis=0) / 300**0.5).all()
    ends = np.quantile(curves, [0.025, 0.975], axis=0).T
    np.testing.assert_allclose(found[["lower", "upper"]], ends, atol=0.01)

    recorded = special.logsumexp(draws["log_likelihood"][..., :6], axis=(0, 1)) - np.log(600)
    np.testing.assert_allclose(fit.score(new, draws=600), recorded, atol=1e-4)
    classes = fit.classify(FRAME)
    assert list(classes) == [0, 1]
    assert np.abs(classes - fit.membership().to_numpy()).mean().max() < 0.02


def test_the_fit_is_saved_extended_resumed_and_reported(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    assert type(loaded.model) is type(fit.model) and loaded.model.settings == fit.model.settings
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    assert jc.extend(loaded, draws=5, progress=False).draws["labels"].shape[1] == 305
    for draws in (10, 20):
        resumed = jc.sample(fit.model, draws=draws, checkpoint=tmp_path / "run.nc", **RUN)
    np.testing.assert_allclose(resumed.draws["alpha"], fit.draws["alpha"][:, :20])
    assert "mixture of experts" in fit.methods() and "arm[treated]" in repr(fit)
    assert "Time to the first event" in fit.report(tmp_path / "fit.html").read_text()
    replicated = fit.posterior_predictive()["event"].mean("observation")
    assert replicated.min() < FRAME["event"].mean() < replicated.max()


def test_sizes_common_slopes_and_folds_share_a_program():
    models = make_model().variants([{"n_clusters": k} for k in (1, 2, 3)])
    common = models[1].with_common_slopes()
    assert common.with_common_slopes() is None
    assert len(group_by_program(dict(enumerate([*models, common])))) == 1
    folds = {size: common.subset(np.arange(size)) for size in (399, 400)}
    assert len(group_by_program(folds, 400)) == 1
    assert type(common.replace(n_clusters=None)) is jc.GapTimes


def test_the_command_line_chooses_by_cross_validation_despite_missing_values(tmp_path):
    frame = FRAME[:201].assign(age=FRAME["age"].mask(FRAME["id"] % 20 == 0))
    frame.assign(marker=frame["marker"].mask(frame["id"] % 30 == 1)).to_csv(tmp_path / "trial.csv")
    flags = "--subject id --gap time --event event --covariates arm,age --cluster-specific arm"
    flags += " --similarity-covariates marker --clusters 1-2 --criterion cv --folds 2"
    flags += " --chains 2 --warmup 100 --draws 100"
    main(["fit", "gap-times", str(tmp_path / "trial.csv"), *flags.split(), "--out", str(tmp_path)])
    assert jc.load(tmp_path / "fit.nc").model.settings["n_clusters"] == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_clusters": 0}, "n_clusters must be"),
        ({"frame": FRAME[:30], "n_clusters": 5}, "more than .* events can carry"),
        ({"max_clusters": 1}, "contradicts n_clusters=2"),
        ({"similarity": "C"}, "Leave out similarity, or n_clusters"),
        ({"similarity": None}, "Leave out similarity, or n_clusters"),
        ({"kappa": 1}, "Leave out kappa, or n_clusters"),
        ({"n_clusters": None}, "cluster_specific needs n_clusters"),
        ({"cluster_specific": ["marker"]}, "'marker', which is not among the covariates"),
        ({"cluster_specific": ["group"], "time_varying": ["group"]}, "time-varying 'group'"),
        ({"frame": FRAME.assign(marker=1.0)}, "'marker' is constant"),
        (
            {
                "frame": FRAME.assign(marker=2 * FRAME["age"]),
                "similarity_covariates": ["age", "marker"],
            },
            "[Mm]embership covariate",
        ),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jc.InputError, match=message):
        make_model(**changes)


def test_the_origin_of_a_time_varying_covariate_does_not_shrink_its_coefficient():
    rng = np.random.default_rng(0)
    z = rng.normal(size=400)
    gaps = np.exp(3 + 0.3 * z + rng.normal(size=400))
    frame = pd.DataFrame({"id": range(400), "gap": gaps, "event": 1, "sodium": 140 + 3 * z})
    columns = {"subject": "id", "gap": "gap", "event": "event", "time_varying": ["sodium"]}
    with pytest.warns(jc.DataWarning, match="'sodium' lies 4. standard deviations from 0"):
        model = jc.GapTimes.from_frame(frame, n_clusters=1, **columns)
        default = jc.GapTimes.from_frame(frame, **columns)
    slope, intercept = np.polyfit(frame["sodium"], np.log(gaps), 1)
    row = jc.sample(model, chains=2, warmup=300, draws=300).summary("beta_gap").iloc[0]
    assert abs(row["mean"] - slope) < row["sd"]
    assert abs(intercept - default.priors.location.centre[0]) < default.priors.hyperprior.mean_sd[0]
