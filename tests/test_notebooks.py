"""The notebooks' cells, in order, with short runs."""

import json

import pytest

import jaxclust as jc
from tests.test_docs import ROOT, shortened


@pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("sample", "sweep"):
        monkeypatch.setattr(jc, name, shortened(getattr(jc, name)))
    namespace = {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            assert not cell["outputs"], "Clear the outputs before you commit a notebook."
            exec(compile("".join(cell["source"]), f"{path.name}, {cell['id']}", "exec"), namespace)
    assert "model" in namespace
