"""The docstrings: their examples run, they name their subject, and they cover the parameters."""

import ast
import doctest
import importlib
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import jaxclust as jc
from jaxclust.inference.cross_validation import CrossValidation
from jaxclust.inference.sweep import SweepResult
from jaxclust.posterior.diagnostics import Diagnostics

PACKAGE = Path(jc.__file__).parent
MODEL_METHODS = ("from_frame", "from_nhanes", "simulate", "prior_clusters", "kappa_for")
MODEL_METHODS += ("replace", "subset", "algorithm")


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


MODULES = [
    module_name(path)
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


def docstrings():
    """Every docstring of the package, those of attributes included, with its place."""
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.Expr(value=ast.Constant(value=str(text))):
                    yield f"{path.relative_to(PACKAGE)}:{node.lineno}", text


def test_no_docstring_opens_without_its_subject():
    openings = ("Of ", "So many ")
    assert [place for place, text in docstrings() if text.lstrip().startswith(openings)] == []


def public_functions():
    """The exported functions, and the methods of the classes that users are handed."""
    plots = [importlib.import_module(module_name(path)) for path in PACKAGE.rglob("plots.py")]
    found = [getattr(jc, name) for name in jc.__all__]
    found += [getattr(jc.compose, name) for name in jc.compose.__all__]
    found += [value for module in plots for name, value in vars(module).items() if "Plots" in name]
    found += [Diagnostics, SweepResult, CrossValidation]
    for value in found:
        if inspect.isfunction(value):
            yield value.__name__, value, inspect.getdoc(value)
        elif inspect.isclass(value):
            is_model = issubclass(value, jc.Model)
            if is_model and value is not jc.Model:
                yield value.__name__, value.__init__, inspect.getdoc(value)
            for name, method in inspect.getmembers(value, inspect.isroutine):
                ours = (getattr(method, "__module__", None) or "").startswith("jaxclust")
                # A model's other methods are the protocol, which only the library calls.
                wanted = name in MODEL_METHODS if is_model else not name.startswith("_")
                if ours and wanted:
                    yield method.__qualname__, method, inspect.getdoc(method)


def undocumented(function, text):
    """The parameters without an entry. A lone parameter may be named in a sentence instead."""
    section = re.search(r"^Parameters\n-+\n(.*?)(\n\n\S[^\n]*\n-+\n|\Z)", text, re.M | re.S)
    names = [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        # The entries may list the options behind **options, in place of that name.
        if name.strip("_") not in ("self", "")
        and not (section and parameter.kind is parameter.VAR_KEYWORD)
    ]
    entries = re.findall(r"^\S[^:\n]*", section[1], re.M) if section else []
    listed = set(re.findall(r"\w+", " ".join(entries)))
    if len(names) == 1 and f"`{names[0]}`" in text:
        return []
    return [name for name in names if name not in listed]


def test_public_functions_document_their_parameters():
    functions = list(public_functions())
    assert len(functions) > 100
    assert [name for name, _, text in functions if not text] == []
    lacking = {name: undocumented(function, text) for name, function, text in functions}
    assert {name: names for name, names in lacking.items() if names} == {}
