"""Fits and checkpoints that earlier releases wrote keep working.

The second release's files that need a migration are tested with their models: the default PPMx in
regression/test_missing.py, the default GapTimes in gap_times/test_default.py, and RPC with rows of
weight 0 and an outcome in rpc/test_domain.py.
"""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxclust as jc
from tests.fixtures.format1 import make as first
from tests.fixtures.release2 import make_variants as second

RELEASES = {name: release for release in (first, second) for name in release.CASES}

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning"),
    pytest.mark.parametrize("name", RELEASES),
]


def test_a_fit_opens_and_predicts_the_same(name):
    release = RELEASES[name]
    fit = jc.load(release.FOLDER / f"{name}.fit.nc")
    released = pd.read_csv(release.FOLDER / f"{name}.predictions.csv")
    predicted = release.predictions(fit, release.CASES[name]()[1])
    if name == "rpc":
        # That release pooled two steady classes, and gave everyone a probability of 1 for the pool.
        np.testing.assert_allclose(predicted.drop(columns="score").sum(axis=1), released.pop("0"))
    np.testing.assert_allclose(predicted[released.columns], released, rtol=1e-5, atol=1e-8)
    assert f" of {release.DRAWS} draws" in repr(fit)
    assert fit.draws["labels"].shape[:2] == (release.RUN["chains"], release.DRAWS)


def test_a_fit_extends_and_a_checkpoint_resumes(name, tmp_path, quick_compile):
    release = RELEASES[name]
    fit, n_draws = jc.load(release.FOLDER / f"{name}.fit.nc"), release.DRAWS
    longer = jc.extend(fit, draws=2, progress=False)
    np.testing.assert_array_equal(longer.draws["labels"][:, :n_draws], fit.draws["labels"])
    assert longer.draws["log_likelihood"].shape[1] == n_draws + 2

    # The user's options under today's defaults. The data are the saved ones, since another NumPy
    # may simulate data that differ in the last bit.
    model = fit.model.replace()
    path = shutil.copy(release.FOLDER / f"{name}.checkpoint.nc", tmp_path)
    resumed = jc.sample(model, draws=n_draws, checkpoint=path, **release.RUN)
    found, old = resumed.draws["log_likelihood"], fit.draws["log_likelihood"]
    # Later draws may change between releases; those that the file holds may not.
    np.testing.assert_array_equal(found[:, : n_draws // 2], old[:, : n_draws // 2])
    assert found.shape[1] == n_draws and np.isfinite(found).all()
