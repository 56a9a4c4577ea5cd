"""The report's content, and how it is written."""

import base64
import os
from html.parser import HTMLParser

import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from jaxclust import InputError
from jaxclust.report import page, style
from tests.posterior.toy import ToyResults, toy_fit
from tests.report import fits
from tests.report.fits import MARKUP, MATH

GENERAL = {"traces", "predictive_check", "n_clusters", "membership", "coclustering", "coefficients"}
EFFECTS = {"effects", "effects-by-cluster"}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.words = [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.words)
        self.plots = {a["id"].removeprefix("plot-") for tag, a in self.tags if tag == "figure"}

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.words += data.split()


@pytest.fixture
def figures(monkeypatch):
    """The figures of a report, which are not rendered: that is most of its time."""
    found = []
    monkeypatch.setattr(style, "png", lambda figure, dpi: found.append(figure) or b"png")
    return found


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(page, "render", lambda *_: "new")
    return toy_fit(draws=2)


def test_a_users_own_model_gets_a_whole_page_that_fetches_nothing(tmp_path):
    before = pyplot.get_fignums()
    found = Page(toy_fit().report(tmp_path / "out.html"))
    assert pyplot.get_fignums() == before
    assert found.plots == GENERAL
    assert "PosteriorToy fit to 60 patients" in found.text
    assert "0 30 50.0%" in found.text and "beta[2, Age]" in found.text
    assert ("p", {"class": "verdict good"}) in found.tags
    opening = found.text[: found.text.index("The estimated partition has")]
    assert "Predictions: trusted. Parameters: trusted. Clusters: trusted." in opening
    assert "url(" not in found.text and "@import" not in found.text
    for _, attributes in found.tags:
        assert attributes.get("href", "#").startswith("#")
        if "src" in attributes:
            data = attributes["src"].removeprefix("data:image/png;base64,")
            assert base64.b64decode(data, validate=True).startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("make", "own", "phrase"),
    [
        (fits.bareb_fit, {"biclusters", "mouth", *EFFECTS}, "20 patients × 168 sites"),
        (fits.ppmx_fit, {"covariates", "density", *EFFECTS}, "1 item left out"),
        (fits.gap_times_fit, {"covariates", "survival", *EFFECTS}, "40 gaps, 20 censored"),
        (fits.rpc_fit, {"profiles", "patterns", "nu"}, "20 subjects × 3 items"),
    ],
)
def test_each_model_has_its_plots_and_labels_stay_text(make, own, phrase, figures, tmp_path):
    fit = make()
    found = Page(fit.report(tmp_path / "out.html"))
    assert found.plots == GENERAL | own
    assert phrase in found.text
    assert MARKUP in found.text and "script" not in {tag for tag, _ in found.tags}
    assert "someone" not in found.text
    assert ("p", {"class": "verdict bad"}) in found.tags
    assert all(found.text.count(problem) == 1 for problem in fit.diagnose().problems)
    first = "Effects" if "effects" in own else "Predictions"
    assert f"{first}: in doubt. {fit.diagnose().doubts['predictions']}" in found.text
    assert "Clusters: in doubt, for the same reason." in found.text
    labels = [t for figure in figures for t in figure.findobj(Text) if MATH in t.get_text()]
    assert labels
    for label in labels:
        # Measuring would raise, if the label were read as a formula.
        assert label.get_window_extent().width > 0


def test_a_pool_is_named_and_has_no_certainty(figures, tmp_path):
    found = Page(fits.pooled_fit().report(tmp_path / "out.html"))
    assert "0 (pool) 40 66.7% – – –" in found.text and "1 20 33.3% 1.00 0 –" in found.text
    assert found.text.count("Cluster 0 is a pool of several") == 1


def test_an_uncertain_partition_is_a_finding_with_its_probabilities(figures, tmp_path):
    fit = toy_fit(sizes=(30, 20), noise=0.3)
    found, (remark,) = Page(fit.report(tmp_path / "out.html")), fit.diagnose().remarks
    assert found.text.count(remark) == 1 and "Clusters: trusted." in found.text
    own, other = fit.membership()[:30].mean()
    assert f"0 30 60.0% {own:.2f} " in found.text and f" 1 ({other:.2f})" in found.text


def test_the_page_counts_only_the_items_that_count(figures, tmp_path):
    found = Page(fits.masked_fit().report(tmp_path / "out.html"))
    assert "fit to 40 patients" in found.text and "20 patients, of weight 0" in found.text
    assert "0 25 62.5%" in found.text


def test_the_page_says_which_plots_it_lacks(figures, monkeypatch, tmp_path):
    found = Page(fits.rpc_fit(local=False).report(tmp_path / "rpc.html"))
    assert "nu" not in found.plots and "local=True" in found.text

    def refuse(self, **options):
        raise NotImplementedError

    monkeypatch.setattr(ToyResults, "posterior_predictive", refuse)
    found = Page(toy_fit(draws=2).report(tmp_path / "toy.html"))
    assert found.plots == GENERAL - {"predictive_check"}
    assert "Not drawn: fit.plot.predictive_check()" in found.text


def test_a_file_is_replaced_only_on_request_and_keeps_its_permissions(small, tmp_path):
    path = tmp_path / "out.html"
    path.write_text("old")
    path.chmod(0o600)
    with pytest.raises(InputError, match="overwrite=True"):
        small.report(path)
    assert path.read_text() == "old"
    small.report(str(path), overwrite=True)
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_failed_write_leaves_the_old_page_and_nothing_else(small, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "out.html"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        small.report(path, overwrite=True)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(("name", "message"), [(".", "file name"), ("a/b.html", "no folder")])
def test_a_bad_path_is_named(small, tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        small.report(tmp_path / name, overwrite=True)
