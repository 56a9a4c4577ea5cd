"""Missing covariates as a user meets them: they make no clusters, and old files still resume."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxclust as jc
from jaxclust.models.ppmx.study.missing_priors import missing_priors
from tests.fixtures.release2 import make_ppmx as released
from tests.geweke import SEED

pytestmark = pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")


def one_regression(kind, share, n=400):
    """y = 1 + a + 5 x + noise, with x missing in row 0 and in this share of the others."""
    rng = np.random.default_rng(SEED)
    a = rng.normal(size=n)
    z = 0.5 * a + rng.normal(size=n)
    x = {"binary": 1.0 * (z > 0), "skewed": np.exp(z)}[kind]
    frame = pd.DataFrame({"a": a, "x": x, "y": 1 + a + 5 * x + rng.normal(size=n)})
    frame.loc[(rng.random(n) < share) | (frame.index == 0), "x"] = np.nan
    return jc.PPMx.from_frame(frame, response="y", covariates=["a", "x"])


@pytest.mark.parametrize(("kind", "share"), [("binary", 0), ("binary", 0.3), ("skewed", 0.3)])
def test_missing_values_make_no_clusters(kind, share):
    fit = jc.sample(one_regression(kind, share), chains=4, warmup=200, draws=200, progress=False)
    assert fit.partition().value_counts().max() > 380
    # A single draw may hold a short-lived cluster, so the largest one is followed.
    largest = np.apply_along_axis(lambda row: np.bincount(row).argmax(), 2, fit.draws["labels"])
    beta = np.take_along_axis(fit.draws["beta"], largest[..., None, None], 2).reshape(-1, 3)
    low, middle, high = np.quantile(beta, [0.16, 0.5, 0.84], axis=0)
    assert (abs(middle - [1, 1, 5]) < 2.5 * (high - low)).all() and (high - low < 0.5).all()


def test_each_kind_of_covariate_gets_its_own_prior():
    rng, n = np.random.default_rng(SEED), 3000
    a = rng.normal(size=n)
    frame = pd.DataFrame(
        {
            "a": a,
            "treated": rng.logistic(size=n) < 2 * a,
            "site": rng.choice(list("pqr"), n, p=[0.6, 0.3, 0.1]),
            "skewed": rng.exponential(size=n),
            "wide": rng.choice(list("abcdefghijklmnop"), n),
        }
    ).astype({"treated": object})
    frame.iloc[:300, 1:] = np.nan
    study = jc.PPMx(rng.normal(size=n), frame).study
    weights, centres, sds, owner, count = missing_priors(study.x, study.encoder, study.imputer)
    values = (study.filled.x[:, None] + centres)[:300]
    assert count.tolist() == [4] * 300 + [0] * (n - 300) and not centres[300:].any()
    assert owner[0, 1:].tolist() == [0, 1, 1, 2] + [3] * 15
    np.testing.assert_allclose(weights.sum(axis=2), 1)

    np.testing.assert_allclose(values[:, :2, 1], [[0, 1]] * 300, atol=1e-12)
    assert np.abs(weights[:300, 0, 1] - 1 / (1 + np.exp(-2 * a[:300]))).mean() < 0.06
    shares = np.einsum("im,imc->c", weights[:300, 1], values[..., 2:4]) / 300
    np.testing.assert_allclose(shares, [0.3, 0.1], atol=0.05)
    assert not sds[..., 1:4].any() and sds[:300, 0, 5:].all()
    mean, variance = centres[0, :, 4], sds[0, :, 4] ** 2
    assert weights[0, 2] @ (mean**3 + 3 * mean * variance) > 1


def test_missing_values_do_not_dilute_the_weights_of_dependent_covariates():
    whole, lacking = (one_regression("binary", share, 20_000) for share in (0, 0.5))
    weights = [model.settings["similarity_weights"] for model in (whole, lacking)]
    np.testing.assert_allclose(*weights, atol=0.025)


def test_files_of_the_second_release_open_and_resume(tmp_path, quick_compile):
    fit = jc.load(released.FOLDER / "ppmx.fit.nc")
    assert "missing covariate values" in repr(fit) and np.isfinite(fit.predict()).all(axis=None)
    longer = jc.extend(fit, draws=2, progress=False)
    np.testing.assert_array_equal(longer.draws["beta"][:, : released.DRAWS], fit.draws["beta"])
    # The user's own call, on the saved data, since another NumPy may round them otherwise.
    model = jc.PPMx._from_study(fit.model.study, {})
    path = shutil.copy(released.FOLDER / "ppmx.checkpoint.nc", tmp_path)
    resumed = jc.sample(model, draws=released.DRAWS, checkpoint=path, **released.RUN)
    found, old = resumed.draws["log_likelihood"], fit.draws["log_likelihood"]
    np.testing.assert_array_equal(found[:, :2], old[:, :2])
    assert found.shape == old.shape and np.isfinite(found).all()
