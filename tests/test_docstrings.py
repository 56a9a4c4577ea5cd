"""The examples in docstrings, run as a reader would run them."""

import doctest
import importlib
import inspect
from pathlib import Path

import numpy as np
import pytest

import jaxclust as jc

PACKAGE = Path(jc.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
SHORT = {"chains": 1, "warmup": 40, "draws": 40, "progress": False}


def shortened(function):
    """Only where the example leaves the length of the run to the defaults."""
    return lambda *arguments, **options: function(*arguments, **SHORT | options)


# One test, so that the examples share their compiled programs however the suite is spread.
@pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")
def test_examples_give_what_they_show(tmp_path, monkeypatch, quick_compile):
    monkeypatch.chdir(tmp_path)
    for name in ("sample", "sample_many", "sweep", "cross_validate"):
        monkeypatch.setattr(jc, name, shortened(getattr(jc, name)))
    for module in map(importlib.import_module, MODULES):
        failed, tried = doctest.testmod(module, extraglobs={"jc": jc, "np": np}, verbose=False)
        assert tried and not failed, module.__name__


def test_each_public_class_and_main_function_has_an_example():
    lacking = {name for name in jc.__all__ if ">>> " not in inspect.getdoc(getattr(jc, name))}
    assert lacking <= {"ConvergenceWarning", "DataWarning", "SamplingError", "compose", "jit"}
