"""Fits and checkpoints that the first release wrote keep working."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxclust as jc
from tests.fixtures.format1.make import CASES, DRAWS, FOLDER, RUN, predictions

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning"),
    pytest.mark.parametrize("name", CASES),
]


def test_a_fit_opens_and_predicts_the_same(name):
    fit = jc.load(FOLDER / f"{name}.fit.nc")
    released = pd.read_csv(FOLDER / f"{name}.predictions.csv")
    predicted = predictions(fit, CASES[name]()[1])
    if name == "rpc":
        # That release pooled two steady classes, and gave everyone a probability of 1 for the pool.
        np.testing.assert_allclose(predicted.drop(columns="score").sum(axis=1), released.pop("0"))
    np.testing.assert_allclose(predicted[released.columns], released, rtol=1e-5, atol=1e-8)
    assert f"2 chains of {DRAWS} draws" in repr(fit)


def test_a_fit_extends_and_a_checkpoint_resumes(name, tmp_path, quick_compile):
    fit = jc.load(FOLDER / f"{name}.fit.nc")
    longer = jc.extend(fit, draws=2, progress=False)
    np.testing.assert_array_equal(longer.draws["labels"][:, :DRAWS], fit.draws["labels"])
    assert longer.draws["log_likelihood"].shape[1] == DRAWS + 2

    # The saved model, since another NumPy may simulate data that differ in the last bit.
    path = shutil.copy(FOLDER / f"{name}.checkpoint.nc", tmp_path)
    resumed = jc.sample(fit.model, draws=DRAWS, checkpoint=path, **RUN).draws["log_likelihood"]
    # Later draws may change between releases; those that the file holds may not.
    kept = np.s_[:, : DRAWS // 2]
    np.testing.assert_array_equal(resumed[kept], fit.draws["log_likelihood"][kept])
    assert resumed.shape[1] == DRAWS and np.isfinite(resumed).all()
