"""Programs and files from when the default similarity was "C"."""

import shutil

import jax
import numpy as np
import pytest

import jaxclust as jc
from tests.fixtures.format1.make import CASES, DRAWS, FOLDER, RUN

pytestmark = pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")
both_models = pytest.mark.parametrize("name", ["ppmx", "gap_times"])

SHARED = {"lam": 0.3, "epsilon": 0.2, "distance": "arctan", "similarity_power": 2, "kappa": 1}
SHARED |= {"sigma": 0, "sigma2_prior": (2, 1)}
OWN = {
    "ppmx": {"beta_mean": 0, "beta_variance": 10},
    "gap_times": {"standardise": False, "psi_prior": (0, 2), "xi2_prior": (3, 1)},
}


@both_models
def test_any_option_of_the_paper_gives_the_released_model(name):
    model, released = CASES[name]()[0], jc.load(FOLDER / f"{name}.fit.nc").model
    assert model.settings["similarity"] == "model"
    for option, value in (SHARED | OWN[name]).items():
        (found,), expected = model.variants([{option: value}]), released.replace(**{option: value})
        assert found.options == expected.options and found.settings["similarity"] == "C"
        for pair in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(*pair, atol=1e-9)
        with pytest.raises(jc.InputError, match=f"{option} belongs to the paper's model"):
            model.replace(similarity="model", **{option: value})


@both_models
def test_a_released_fit_stays_the_model_that_it_was(name):
    released = jc.load(FOLDER / f"{name}.fit.nc").model
    assert released.with_more_room().settings["similarity"] == "C"
    assert released.replace(similarity="model").settings["similarity"] == "model"


@both_models
def test_the_default_keeps_the_released_names(name, quick_compile):
    released = jc.load(FOLDER / f"{name}.fit.nc")
    fit = jc.sample(CASES[name]()[0], draws=DRAWS, **RUN)
    for names in (
        lambda one: one.draws,
        lambda one: one.stats,
        lambda one: one.final_state,
        lambda one: one.model.blocks,
        lambda one: one.model.settings,
        lambda one: one.results.posterior().data_vars,
        dir,
    ):
        assert set(names(released)) <= set(names(fit))


@both_models
def test_an_interrupted_script_resumes_as_the_model_in_the_file(name, tmp_path, quick_compile):
    released = jc.load(FOLDER / f"{name}.fit.nc")
    # The saved data, since another NumPy may simulate values that differ in the last bit.
    model = type(released.model)._from_study(released.model.study, {})
    path = shutil.copy(FOLDER / f"{name}.checkpoint.nc", tmp_path)
    for draws in (DRAWS, DRAWS + 1):
        with pytest.warns(UserWarning, match="resumes as that model"):
            fit = jc.sample(model, draws=draws, checkpoint=path, **RUN)
    assert fit.model.settings["similarity"] == "C"
    np.testing.assert_array_equal(fit.draws["labels"][:, :2], released.draws["labels"][:, :2])


def test_missing_covariates_are_dropped_or_refused_as_before_on_request():
    frame = jc.PPMx.simulate(n=20).frame.assign(x1=lambda rows: rows["x1"].mask(rows.index == 3))
    columns = {"response": "y", "covariates": ["x1", "x2"]}
    with pytest.warns(jc.DataWarning, match="Left out 1 of 20"):
        assert len(jc.PPMx.from_frame(frame, **columns, drop_incomplete=True).ids) == 19
    with pytest.raises(jc.InputError, match="'x1' is missing"):
        jc.PPMx.from_frame(frame, **columns, lam=1)
    with pytest.raises(jc.InputError, match='Only similarity="model"'):
        jc.PPMx.from_frame(frame, **columns).replace(lam=1)


@both_models
def test_the_default_still_stacks_with_a_prior_of_the_paper(name):
    model = CASES[name]()[0]
    with pytest.warns(UserWarning, match='stacked with similarity="C"'):
        stacked = jc.compose.stack([model, model.replace(kappa=5.0)])
    assert stacked.priors.partition.cohesion.kappa[1] == 5.0 and not stacked.options.learned
    with pytest.raises(jc.InputError, match="cannot be stacked"):
        jc.compose.stack([model.replace(similarity="model"), model.replace(kappa=5.0)])
