"""The plots that every model gets, on a model that the library does not know."""

import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from jaxclust import InputError
from jaxclust.data.messages import one_line
from jaxclust.report import checks
from tests.posterior.toy import toy_fit
from tests.report.fits import masked_fit, pooled_fit, sweep_result, ticks, words


@pytest.fixture(scope="module")
def fit():
    return toy_fit(sizes=(5, 12, 8), n_slots=4, chains=2, draws=40)


def test_importing_jaxclust_loads_no_plotting_library():
    code = "import sys, jaxclust; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_coclustering_is_the_matrix_of_the_named_items_in_cluster_order(fit):
    matrix = next(axes for axes in fit.plot.coclustering().axes if axes.images)
    ids = ticks(matrix.yaxis)
    assert_array_equal(fit.partition()[ids], np.repeat([0, 1, 2], [12, 8, 5]))
    assert_allclose(matrix.images[0].get_array(), fit.coclustering(ids))


def test_a_large_fit_is_thinned_and_keeps_its_smallest_cluster():
    figure = toy_fit(sizes=(19_999, 1), chains=1, draws=2, noise=0).plot.coclustering()
    matrix = next(axes for axes in figure.axes if axes.images).images[0].get_array()
    assert matrix.shape == (601, 601) and matrix[-1].sum() == 1
    assert any("601 of 20,000 patients" in text for text in words(figure))


def heights(patch):
    data = patch.get_data()
    return data.values - data.baseline


def test_membership_stacks_each_items_probabilities_with_its_own_cluster_lowest(fit):
    patches = fit.plot.membership().axes[0].patches
    table = fit.membership()[fit.partition() == 1].sort_values(1, ascending=False, kind="stable")
    assert_allclose(np.transpose([*map(heights, patches)])[12:20], table, atol=1e-12)
    assert not patches[1].get_data().baseline[12:20].any()
    assert_allclose(np.max([patch.get_data().values for patch in patches], axis=0), 1)


def test_a_pool_is_marked_and_is_not_drawn_as_certain():
    plot = pooled_fit().plot
    figure = plot.coefficients()
    assert ticks(figure.axes[0].yaxis) == ["0 (pool, n = 40)", "1 (n = 20)"]
    assert "Cluster 0 is a pool" in figure.get_supxlabel()
    assert ticks(plot.n_clusters().axes[1].xaxis) == ["0*", "1"]
    main, further, _ = plot.membership().axes[0].patches
    assert heights(main).max() < 0.95 and further.get_hatch()
    assert_allclose((heights(main) + heights(further))[:40], 1)


def test_plots_leave_out_the_items_that_do_not_count():
    plot = masked_fit().plot
    left, right = plot.n_clusters().axes
    assert [round(bar.get_center()[0]) for bar in left.patches] == [2]
    assert [bar.get_height() for bar in right.patches] == [25, 15]
    assert ticks(plot.coefficients().axes[0].yaxis) == ["0 (n = 25)", "1 (n = 15)"]
    assert next(a for a in plot.coclustering().axes if a.images).images[0].get_shape() == (40, 40)
    assert plot.predictive_check().axes[0].lines[0].get_xdata().max() < 60


def test_traces_show_each_chain_relabelled(fit):
    panels = {a.get_title("left"): a for a in fit.plot.traces(variables="beta").axes}
    lines = [line.get_ydata() for line in panels["beta[0, Intercept]"].lines]
    assert_allclose(lines, fit.results.draws["beta"][:, :, 0, 0])
    assert [a.get_title("left") for a in fit.plot.traces().axes] == ["Log likelihood", "sigma"]


def test_number_and_sizes_of_clusters():
    fit = toy_fit(sizes=(6, 4), n_slots=3, chains=2, draws=10, noise=0)
    fit.draws["labels"][0, :4, 0] = 3 - fit.draws["labels"][0, :4, [1, -1]].sum(axis=0)
    left, right = fit.plot.n_clusters().axes
    assert {round(b.get_center()[0]): b.get_height() for b in left.patches} == {2: 0.8, 3: 0.2}
    assert [bar.get_height() for bar in right.patches] == [6, 4]


def test_intervals_are_the_summarys_in_the_clusters_colours_without_the_empty_one(fit):
    panel = fit.plot.coefficients(probability=0.8).axes[0]
    assert panel.get_title() == "beta[Intercept]"
    assert ticks(panel.yaxis) == ["0 (n = 12)", "1 (n = 8)", "2 (n = 5)"]
    table = fit.summary(probability=0.8).loc[[f"beta[{k}, Intercept]" for k in range(3)]]
    lines = panel.collections[0]
    assert_allclose(np.array(lines.get_segments())[..., 0], table[["lower", "upper"]])
    bars = fit.plot.n_clusters().axes[1].patches
    assert [*map(to_hex, lines.get_colors())] == [to_hex(bar.get_facecolor()) for bar in bars]


@pytest.mark.parametrize("n", [1, 25])
def test_each_cluster_has_a_row_and_a_colour_of_its_own(n):
    panel = toy_fit(sizes=(2,) * n, chains=1, draws=1, noise=0).plot.coefficients().axes[0]
    assert len({*map(to_hex, panel.collections[0].get_colors())}) == len(ticks(panel.yaxis)) == n


@pytest.mark.parametrize("unit", [1, 2.45])
def test_rounded_data_are_not_jagged_and_the_band_is_the_replicates(unit):
    panel, values = Figure().subplots(), np.repeat(np.arange(60.0), 10) * unit
    checks.histogram(panel, values, np.tile(values[:300], (5, 1)), "y")
    assert_allclose(panel.lines[0].get_ydata(), 1 / 30)
    assert_allclose(panel.patches[1].get_data().values, np.repeat([1 / 15, 0], 15))


def test_large_data_get_fewer_replicates(fit, monkeypatch):
    monkeypatch.setattr(checks, "_MOST_VALUES", 7 * 25)
    assert "7 replicates: median and 90% band" in words(fit.plot.predictive_check())


@pytest.mark.parametrize(("criterion", "reach"), [("waic", 12), ("lpml", 6)])
def test_the_sweep_marks_the_choice_and_the_doubt_on_the_criterions_scale(criterion, reach):
    result = sweep_result(criterion)
    (axes,) = result.plot().axes
    marks = {line.get_label(): list(line.get_xdata()) for line in axes.lines}
    assert (marks["Chosen"], marks["Convergence in doubt"]) == ([1], [2])
    first = result.table[criterion][0]
    assert_allclose(axes.collections[0].get_segments()[0][:, 1], [first - reach, first + reach])
    assert ("higher" in axes.get_ylabel()) == (criterion == "lpml")


def test_a_sweep_of_subgroups_marks_the_sizes_that_cannot_be_chosen():
    result = sweep_result("loo")
    result.table["agree"] = [False, True, True]
    marks = {line.get_label(): list(line.get_xdata()) for line in result.plot().axes[0].lines}
    assert marks["Chains find different solutions"] == [0]


def test_a_sweep_of_two_options_names_both():
    (axes,) = sweep_result(lam=[0.1, 0.1, 0.5], similarity=["A", "B", "A"]).plot().axes
    assert ticks(axes.xaxis) == ["0.1, A", "0.1, B", "0.5, A"]
    assert axes.get_xlabel() == "lam, similarity"


def test_a_figure_shows_in_notebooks_whatever_the_users_settings_and_keeps_them(fit):
    with mpl.rc_context({"text.usetex": True, "font.size": 30}):
        assert fit.plot.n_clusters()._repr_png_().startswith(b"\x89PNG")
        assert mpl.rcParams["font.size"] == 30


def test_long_labels_keep_both_ends_on_one_line():
    assert one_line("How often\ndo you eat this: apples", 20) == "How often …s: apples"


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        ("traces", {"variables": "sigm"}, "Did you mean 'sigma'"),
        ("coefficients", {"variables": []}, "variables is empty"),
        ("coefficients", {"probability": 95}, "between 0 and 1"),
        ("predictive_check", {"draws": 0}, "draws must be"),
    ],
)
def test_bad_options_are_named(fit, plot, options, message):
    with pytest.raises(InputError, match=message):
        getattr(fit.plot, plot)(**options)
