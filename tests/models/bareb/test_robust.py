"""The robust model as a user meets it: its choices, its errors, and a whole analysis."""

import re

import arviz as az
import jax
import numpy as np
import pytest

import jaxclust as jc
from jaxclust.models.bareb.simulate import Simulation
from jaxclust.partitions.overlap import adjusted_rand_index
from tests.geweke import SEED
from tests.models.bareb.handmade import fit_around

pytestmark = pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")


def normal_values(n_patients=60, scales=1.0):
    rng = np.random.default_rng(SEED)
    return 2 + scales * rng.normal(0, 0.8, (n_patients, 168)) + rng.normal(0, 0.4, (n_patients, 1))


def millimetres(values, shift=3.0):
    return np.maximum(np.round(shift * np.expm1(values / shift)), 0)


def settings(y, **options):
    return jc.BAREB(y, n_clusters=2, **options).settings


def test_the_data_choose_the_transform_and_the_rounding():
    skewed = settings(millimetres(normal_values()), robust=True)
    assert skewed["rounded"] and skewed["floor"] and skewed["transform"] == "log"
    assert 1.5 <= skewed["shift"] <= 5
    plain = settings(10 + normal_values(), robust=True)
    assert (plain["rounded"], plain["transform"], plain["shift"]) == (False, "identity", None)
    assert plain["patient_scale"] and plain["tooth_ends"] and not plain["frailty"]


@pytest.mark.parametrize(
    "part", ["patient_scale", "patient_intercept", "site_effects", "anatomy", "tooth_ends"]
)
def test_each_part_can_be_set_by_itself(part):
    y = millimetres(normal_values(10))
    off, alone = settings(y), settings(y, **{part: True})
    assert [name for name, value in alone.items() if value is True and not off[name]] == [part]
    assert settings(y, robust=True, **{part: False})[part] is False


def test_without_robust_the_program_is_the_papers():
    model = jc.BAREB(millimetres(normal_values(10)), n_clusters=2)
    assert model.options.robust is None and model.blocks == jc.BAREB.blocks
    assert model.replace(robust=True).replace(robust=False).options == model.options


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (-4.0, {"shift": 3}, r"Patient 2 has -4 at site .* outside the range of the transform"),
        (1.5, {"rounded": True}, "not a whole number.* rounded=False"),
        (-1.0, {"rounded": True, "floor": True}, "below 0.* floor=False"),
        (1.0, {"floor": True}, "needs a rounded response"),
        (1.0, {"transform": "identity", "shift": 2}, "shift belongs to"),
        (1.0, {"transform": "sqrt"}, "transform"),
        (1.0, {"frailty": True}, "missingness=True"),
        (1.0, {"robust": "yes"}, "robust"),
    ],
)
def test_bad_input_is_named(value, options, message):
    y = millimetres(normal_values(10))
    y[2, 5] = value
    with pytest.raises(jc.InputError, match=message):
        settings(y, **options)


@pytest.mark.parametrize("unequal", [False, True])
def test_the_papers_model_names_the_option_when_spreads_differ(unequal):
    rng = np.random.default_rng(SEED)
    y = rng.normal(2, rng.lognormal(0, 0.4 * unequal, (60, 1)), (60, 168))
    labels = np.zeros(60, int), np.zeros((1, 168), int)
    truth = Simulation(y, None, None, y, *labels, np.zeros((1, 0)), (np.array([[2.0]]),))
    fit = fit_around(jc.BAREB(y, n_clusters=1, spatial=False), truth, sigma2=y.var())
    assert any("robust=True" in problem for problem in fit.diagnose().problems) == unequal


@pytest.fixture(scope="module")
def study():
    """Two clusters of patients who differ in spread, in whole millimetres."""
    gamma = [[[1.0], [2.5]], [[2.0], [4.5]]]
    design = {"x": np.linspace(-1, 1, 50)[:, None], "z": np.ones((168, 1)), "c": (-2.0, 0.3)}
    exact = {"sigma2": 0.0, "sigma2_spatial": 0.0}
    truth = jc.BAREB.simulate(seed=SEED, beta=[[0.5], [-0.5]], gamma=gamma, **design, **exact)
    rng = np.random.default_rng(SEED)
    spreads = rng.lognormal(-0.5, 0.4, 50)
    return truth, millimetres(truth.y + rng.normal(0, spreads[:, None], truth.y.shape)), spreads


@pytest.fixture(scope="module")
def fit(study):
    truth, y, _ = study
    model = jc.BAREB(y[:40], truth.x[:40], n_clusters=2, robust=True, max_site_clusters=4)
    return jc.sample(model, chains=1, warmup=150, draws=100, precision="float32", progress=False)


def test_recovers_clusters_and_spreads_in_float32(fit, study):
    truth, y, spreads = study
    assert adjusted_rand_index(fit.partition().to_numpy(), truth.patient_labels[:40]) == 1
    assert np.corrcoef(np.log(fit.patient_table()["scale"]), np.log(spreads[:40]))[0, 1] > 0.85
    found = fit.classify((y[40:], truth.x[40:])).to_numpy().argmax(axis=1)
    assert adjusted_rand_index(found, truth.patient_labels[40:]) == 1
    means = fit.predict(draws=10)["mean"].to_numpy()[~np.isnan(y[:40]).ravel()]
    assert means.mean() == pytest.approx(np.nanmean(y[:40]), rel=0.05)


def test_new_values_must_suit_the_fitted_scale(fit, study):
    with pytest.raises(jc.InputError, match="fit again with rounded=False"):
        fit.score((study[1][40:] + 0.25, study[0].x[40:]))


def test_a_fit_is_saved_extended_exported_and_reported(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    assert loaded.model.settings["shift"] == fit.model.settings["shift"]
    assert loaded.summary().equals(fit.summary())
    assert jc.extend(loaded, draws=100, progress=False).draws["df"].shape == (1, 200)
    assert np.isfinite(az.summary(fit.to_arviz(), var_names=["df", "beta"])["mean"]).all()
    assert all(0 <= rate <= 1 for rate in np.ravel(fit.acceptance()))
    fit.report(tmp_path / "report.html")
    assert "sigma2_patient" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_tooth_ends_of_a_file_from_before_it_was_a_setting():
    model = jc.BAREB(normal_values(5), n_clusters=2, tooth_ends=True)
    arrays, saved = model.to_saved()
    for part in ("given", "settings"):
        del saved[part]["tooth_ends"]
    again = jc.BAREB.from_saved(arrays, saved)
    assert again.settings["tooth_ends"]
    np.testing.assert_array_equal(again.study.adjacency, model.study.adjacency)


def test_lowers_for_cuda_without_callbacks(fit):
    def sweep(key):
        algorithm = fit.model.algorithm()
        return jax.tree.leaves(fit.model.record(algorithm.step(key, algorithm.init(key))[0]))

    text = jax.export.export(jax.jit(sweep), platforms=["cuda"])(jax.random.key(0)).mlir_module()
    assert not re.search(r"custom_call @[\w.]*(callback|lapack)", text)
