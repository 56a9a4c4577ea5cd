"""The forest plot, and the effects and the methods on the page."""

import numpy as np
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

from jaxclust import InputError
from jaxclust.report import forest, style
from tests.posterior.toy import ToyResults, toy_fit
from tests.report import fits
from tests.report.fits import MARKUP, ticks, words
from tests.report.test_page import Page, figures  # noqa: F401

TERM = f"arm[{MARKUP}]"


def intervals(figure):
    return np.array(figure.axes[0].collections[0].get_segments())[..., 0]


def test_the_forest_draws_and_prints_the_table():
    fit = fits.effects_fit()
    figure, table = fit.plot.effects(probability=0.8), fit.effects(probability=0.8)
    assert ticks(figure.axes[0].yaxis) == ["age", TERM]
    assert_allclose(intervals(figure), table[["lower", "upper"]])
    assert_allclose(figure.axes[0].collections[1].get_offsets()[:, 0], table["mean"])
    printed = forest.estimate(*table.loc[TERM, ["mean", "lower", "upper"]])
    assert {printed, "Mean (80% interval)"} <= set(words(figure))
    assert figure.axes[0].lines[0].get_xdata()[0] == 0 and not figure.get_supxlabel()


def test_a_terms_clusters_stay_together_in_their_colours():
    fit = fits.effects_fit()
    figure, table = fit.plot.effects(by="cluster"), fit.effects(by="cluster")
    clusters = ["cluster 0 (n = 30)", "cluster 1 (n = 20)"]
    assert ticks(figure.axes[0].yaxis) == ["age", *clusters, TERM, *clusters]
    keys = [(k, term) for term in ("age", TERM) for k in (0, 1)]
    assert_allclose(intervals(figure), table.loc[keys, ["lower", "upper"]])
    colours = figure.axes[0].collections[0].get_colors()
    assert [*map(to_hex, colours)] == [style.cluster_colour(k) for k, _ in keys]
    assert ticks(fit.plot.effects(by="arm").axes[0].yaxis) == ["age", "control", MARKUP]
    assert "minus those of 0" in fit.plot.effects(by="cluster", reference=0).get_suptitle()


def test_ratios_lie_about_1_on_a_logarithmic_axis_and_a_doubt_is_on_the_figure(monkeypatch):
    monkeypatch.setattr(fits.Linear, "logarithmic", True)
    figure = fits.effects_fit(draws=5).plot.effects()
    assert figure.axes[0].get_xscale() == "log" and figure.axes[0].lines[0].get_xdata()[0] == 1
    assert "in doubt" in figure.get_supxlabel()


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((-0.3861, -0.4372, -0.3349), "-0.39 (-0.44 to -0.33)"),
        ((1.00213, 1.00101, 1.00342), "1.0021 (1.0010 to 1.0034)"),
        ((31.2, 0.41, 190.0), "31.2 (0.4 to 190.0)"),
        ((2e-9, -1e-9, 5e-9), "2e-09 (-1e-09 to 5e-09)"),
        ((0, 0, 0), "0.0 (0.0 to 0.0)"),
    ],
)
def test_an_estimate_has_the_digits_that_its_interval_warrants(numbers, text):
    assert forest.estimate(*numbers) == text


def test_a_fit_without_a_response_has_no_forest():
    with pytest.raises(InputError, match="no response"):
        toy_fit(draws=2).plot.effects()


def test_the_page_leads_with_effects_then_clusters_and_ends_with_methods(figures, tmp_path):  # noqa: F811
    fit = fits.effects_fit()
    found = Page(fit.report(tmp_path / "out.html"))
    order = ["verdict-effects", "effects", "plot-effects", "plot-effects-by-cluster", "clusters"]
    order += ["trust", "plot-traces", "methods"]
    assert [a["id"] for _, a in found.tags if a.get("id") in order] == order
    assert "Effects: trusted." in found.text and "script" not in {tag for tag, _ in found.tags}
    assert f"{TERM} {fit.effects()['mean'][TERM]:.3g}" in found.text
    odds = fit.membership_effects().loc[1, "age"]
    assert f"cluster 1, age {odds['mean']:.3g} {odds['odds_ratio']:.3g}" in found.text
    assert fit.methods().splitlines()[0] in found.text


def test_a_doubt_that_the_effects_share_is_on_the_page_once(figures, tmp_path):  # noqa: F811
    found = Page(fits.effects_fit(draws=5).report(tmp_path / "out.html"))
    assert "Effects: in doubt. With 5 draws" in found.text
    assert found.text.count("convergence cannot be judged") == 1


def test_the_methods_state_the_model_the_run_the_checks_and_the_references(monkeypatch):
    monkeypatch.setattr(ToyResults, "methods", lambda _: ["The prior was N(0, 4) (Aa, 2001)."])
    monkeypatch.setattr(ToyResults, "references", ("Aa, A. (2001). A paper.",))
    fit = fits.effects_fit()
    fit.settings |= {"warmup": 1500, "thin": 3, "checkpoint": "/home/someone/run.nc"}
    paragraph, references = fit.methods().split("\n\nReferences\n\n")
    for phrase in (
        "We analysed 50 patients. The prior was N(0, 4) (Aa, 2001). We ran 4 Markov chains",
        "200 draws from each, one in every 3 iterations, after 1,500 warm-up iterations (seed 0)",
        f"R-hat was {fit.diagnose().table['r_hat'].max():.2f}",
        "were passed for the effects, the predictions, the parameters and the clusters.",
        "2 clusters, of 30 and 20 patients",
        "Effects are differences in mean y.",
        "used jaxclust ",
    ):
        assert phrase in paragraph
    assert "someone" not in paragraph
    authors = [line.split(",")[0] for line in references.splitlines() if "jaxclust" not in line]
    assert authors == ["Aa", "Rodríguez", "Vehtari", "Wade"]
    assert all(f"({author}" in paragraph for author in authors)


def test_the_methods_admit_failed_checks_pools_and_rows_left_out():
    assert "were not passed for the effects, the pred" in fits.effects_fit(draws=5).methods()
    assert "Cluster 0 pooled several components" in fits.pooled_fit().methods()
    assert "40 patients. A further 20 patients had a weight of 0" in fits.masked_fit().methods()
    text = fits.ppmx_fit().methods()
    assert "We left out 1 item" in text and "None" not in text and "4711" not in text


def test_long_names_are_shortened_in_print_and_on_the_figure(monkeypatch):
    name = "How often " + "in the last twelve months " * 20 + "did you smoke?"
    frame = fits.trial()
    frame["arm"] = frame["arm"].cat.rename_categories(["control", name])
    monkeypatch.setattr(fits, "trial", lambda: frame)
    fit = fits.effects_fit()
    assert max(map(len, repr(fit).splitlines())) <= 100 and "smoke?]" in repr(fit)
    assert max(map(len, words(fit.plot.effects()))) < 120
    with pytest.raises(InputError, match="How often.{60,75}smoke") as raised:
        fit.describe(frame, [name])
    assert len(str(raised.value)) < 200
