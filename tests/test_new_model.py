"""A model outside the package, written by following docs/new-model.md, now or as first released."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxclust as jc
from jaxclust import cli
from jaxclust.models.protocol import MODELS
from jaxclust.report import style

ROOT = Path(__file__).parent.parent
TRUTH = [0] * 60 + [1] * 40

pytestmark = pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")


@pytest.fixture
def follow(tmp_path, monkeypatch, quick_compile):
    """Runs a page's code, and gives the names that it defined."""
    monkeypatch.chdir(tmp_path)
    # Rendering the figures is most of a report's time.
    monkeypatch.setattr(style, "png", lambda figure, dpi: b"png")

    def run(page):
        names = {"__name__": "poisson"}
        text = (ROOT / page).read_text(encoding="utf-8")
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)), names)
        return names

    yield run
    MODELS.pop("Poisson mixture", None)


def test_the_recipe_gives_a_fit_plots_a_report_scores_and_a_command(follow, monkeypatch):
    made = follow("docs/new-model.md")
    fit, counts = made["fit"], made["counts"]
    assert fit.partition().tolist() == TRUTH
    assert type(fit) is type(made["again"]) is made["PoissonFit"]
    np.testing.assert_allclose(made["again"].rates(), [2, 40], rtol=0.2)

    assert sum(bar.get_height() for bar in made["figure"].axes[0].patches) == len(counts)
    assert "coclustering(), coefficients(), counts()" in repr(fit.plot)
    page = Path("counts.html").read_text(encoding="utf-8")
    own = "should form one hump", f"{counts.sum():,} in all", f"{counts[60:].mean():.3g}"
    assert all(text in page for text in own)
    assert page.count("<img") == 7

    true_scores = np.log(stats.poisson.pmf(counts, [[2], [40]]).mean(axis=0))
    np.testing.assert_allclose(made["scores"].total, true_scores.sum(), rtol=0.03)

    monkeypatch.setattr(jc.Fit, "report", lambda *_, **__: None)
    pd.DataFrame({"id": range(100), "n": counts}).to_csv("counts.csv", index=False)
    arguments = "fit poisson counts.csv --counts n --clusters 2 --warmup 200 --draws 200"
    assert cli.main(arguments.split()) == 0
    assert pd.read_csv("counts-fit/labels.csv")["cluster"].tolist() == TRUTH


def test_the_recipe_of_the_first_release_still_works(follow):
    fit = follow("tests/fixtures/release1/new-model.md")["fit"]
    assert type(fit) is jc.Fit and fit.partition().tolist() == TRUTH
    assert jc.extend(fit, draws=200, progress=False).draws["labels"].shape == (4, 400, 100)
    assert fit.report("counts.html").read_text(encoding="utf-8").count("<img") == 6
