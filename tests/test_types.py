"""What editors and type checkers see is what there is."""

import dataclasses
import inspect
import pickle
from pathlib import Path
from typing import get_args, get_type_hints

import pytest

import jaxclust as jc
from jaxclust.inference.plan import Plan
from jaxclust.inference.sample import RunOptions
from tests.fixtures.format1.make import FOLDER

ROOT = Path(__file__).parent.parent
FITS = {"bareb": jc.BAREBFit, "ppmx": jc.PPMxFit, "gap_times": jc.GapTimesFit, "rpc": jc.RPCFit}


def test_mypy_infers_each_fit_and_refuses_mistakes(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.chdir(ROOT)
    # Without reading JAX and NumPy, which would take most of a minute.
    flags = "--no-site-packages --follow-imports=silent --warn-unused-ignores tests/typed_usage.py"
    printed, _, status = api.run([f"--cache-dir={tmp_path}", *flags.split()])
    assert status == 0, printed


@pytest.mark.parametrize("name", FITS)
def test_a_fit_is_of_its_models_class_whose_methods_are_documented(name):
    fit = jc.load(FOLDER / f"{name}.fit.nc")
    assert type(fit) is type(pickle.loads(pickle.dumps(fit))) is FITS[name]
    assert type(jc.Fit(fit.model, fit.draws, {}, {})) is FITS[name]
    assert not fit.results.exported
    for owner in (type(fit), type(fit.plot)):
        for method, function in inspect.getmembers(owner, inspect.isfunction):
            assert method.startswith("_") or function.__doc__, method


def test_loading_as_another_models_fit_is_refused():
    assert jc.RPCFit.load(FOLDER / "rpc.fit.nc").model.kind == "RPC"
    with pytest.raises(jc.InputError, match="holds a PPMx fit"):
        jc.RPCFit.load(FOLDER / "ppmx.fit.nc")


@pytest.mark.parametrize("model", [jc.BAREB, jc.PPMx, jc.GapTimes, jc.RPC])
def test_the_typed_options_are_the_models_options(model):
    hints = get_type_hints(model.from_frame, {**vars(inspect.getmodule(model)), "Frame": object})
    (options,) = get_args(hints["options"])
    settings = {field.name for field in dataclasses.fields(model.settings_type)}
    variant = model.variant_for({"n_clusters": 2})
    settings |= {field.name for field in dataclasses.fields(variant.settings_type)}
    assert set(options.__annotations__) == settings - set(hints)


def test_the_typed_options_of_a_run_are_its_options():
    assert set(RunOptions.__annotations__) == set(Plan.names())
