"""The tutorials: their cells run, with short chains, and their saved results are fit to show."""

import json
import re

import matplotlib.pyplot as plt
import pytest

from tests.test_docs import ROOT, short_runs  # noqa: F401

each_notebook = pytest.mark.parametrize(
    "path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@each_notebook
@pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")
@pytest.mark.usefixtures("short_runs")
def test_a_notebook_runs(path):
    plt.switch_backend("agg")
    namespace = {}
    for cell in code_cells(path):
        exec(compile("".join(cell["source"]), f"{path.name}, {cell['id']}", "exec"), namespace)
    plt.close("all")
    assert "model" in namespace


@each_notebook
def test_a_notebook_is_saved_from_one_whole_run(path):
    cells = code_cells(path)
    counts = [cell["execution_count"] for cell in cells]
    assert counts == list(range(1, len(cells) + 1)), "Save its results with `make notebooks`."
    assert path.stat().st_size < 400_000
    for output in (output for cell in cells for output in cell["outputs"]):
        assert output["output_type"] != "error"
        text = "".join(output.get("text") or output["data"]["text/plain"])
        assert not re.search(r"(^|[\s'\"(])(/\w+/|[A-Z]:\\)|\.py\b| at 0x", text), text
