"""Each model's own plots say what its fit says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxclust import InputError
from jaxclust.models.ppmx.gap_times.report.plots import kaplan_meier
from tests.report import fits
from tests.report.fits import HIDDEN, MARKUP, MATH, ticks, words


@pytest.fixture(scope="module")
def bareb():
    return fits.bareb_fit()


def places(panel, text):
    return np.array([t.get_position() for t in panel.texts if t.get_text() == text])


def row_name(panel, y):
    return ticks(panel.yaxis)[np.abs(panel.get_yticks() - y).argmin()]


def test_the_mouth_chart_puts_sites_where_a_dentist_looks_for_them(bareb):
    panel = bareb.plot.mouth(cluster=0).axes[0]
    numbers = [t for t in panel.texts if t.get_text().isdigit()]
    numbers.sort(key=lambda t: t.get_position()[::-1])
    assert [int(t.get_text()) for t in numbers] == [*range(2, 16), *range(31, 17, -1)]
    assert panel.yaxis_inverted()
    assert places(panel, "Patient's right")[0, 0] < places(panel, "2")[0, 0]

    # 3-MB has the highest level. It lies on the midline's side of its tooth.
    ((x, y),) = places(panel, "C")
    assert (x - places(panel, "3")[0, 0], row_name(panel, y)) == (pytest.approx(1), "Upper buccal")
    lowest = places(panel, "A")
    assert_allclose(np.sort(lowest[:, 0]) - places(panel, "30")[0, 0], [-1, -1, 0, 0, 1, 1])
    assert {row_name(panel, y) for y in lowest[:, 1]} == {"Lower lingual", "Lower buccal"}


def test_site_clusters_are_ordered_by_the_mean_of_their_own_patients(bareb):
    first, second = (words(panel.get_legend()) for panel in bareb.plot.mouth().axes[:2])
    entries = [text for text in first if "#" in text]
    assert entries == [
        "C  6.50  (1 site, #2)",
        "B  2.50  (161 sites, #0)",
        "A  1.50  (6 sites, #1)",
    ]
    assert "A  5.50  (168 sites, #0)" in second


def test_tooth_numbers_follow_the_users_table():
    panel = fits.bareb_fit("fdi").plot.mouth(cluster=0).axes[0]
    assert places(panel, "A")[:, 0].mean() == pytest.approx(places(panel, "46")[0, 0])


def test_biclusters_sort_each_blocks_sites_by_level(bareb):
    first, second = (axes for axes in bareb.plot.biclusters().axes if axes.images)
    block = first.images[0].get_array()
    assert_allclose(block.mean(axis=0), np.repeat([1.5, 2.5, 6.5], [6, 161, 1]), atol=0.2)
    assert block.mask.sum() == 6
    assert ticks(first.xaxis) == ["A", "B", "C"]
    assert second.images[0].get_array().shape == (8, 168)


def test_the_check_of_tooth_loss_counts_teeth(bareb):
    line = bareb.plot.predictive_check(draws=3).axes[2].lines[0]
    assert_allclose(line.get_xydata()[:2], [[0, 0.95], [1, 0.05]])


def test_density_and_band_are_those_of_predict_density():
    fit, new = fits.ppmx_fit(), fits.people().iloc[[0, 19]]
    panel, table = fit.plot.density(new).axes[1], fit.predict_density(new).loc[19]
    assert (panel.get_title(), panel.get_xlabel()) == ("19", "out")
    assert_allclose(panel.lines[0].get_xydata(), table["density"].reset_index())
    assert panel.collections[0].get_paths()[0].vertices[:, 1].max() == table["upper"].max()


def test_default_densities_run_from_low_to_high():
    curves = [panel.lines[0].get_data() for panel in fits.ppmx_fit().plot.density().axes]
    low, middling, high = (np.average(x, weights=y) for x, y in curves)
    assert low < middling < high
    assert len(fits.ppmx_fit(covariates=()).plot.density().axes) == 1


def test_covariates_are_boxes_and_shares_by_cluster():
    numbers, kinds = fits.ppmx_fit().plot.covariates().axes
    boxes = [box.get_path().get_extents().intervalx for box in numbers.patches]
    assert_allclose(boxes, [[2.75, 8.25], [13.75, 17.25]])
    names = [text.get_text() for text in kinds.get_legend().get_texts()]
    shares = dict(zip(names, (list(bars.datavalues) for bars in kinds.containers), strict=True))
    assert shares == {HIDDEN: [0.25, 0], MARKUP: [0.75, 1]}


def test_survival_curves_are_the_clusters():
    fit, times = fits.gap_times_fit(), [0, 20, 50]
    (axes,) = fit.plot.survival(times=times).axes
    assert_allclose([line.get_ydata() for line in axes.lines], fit.cluster_survival(times=times).T)
    assert [line.get_label() for line in axes.lines] == ["0 (n = 12)", "1 (n = 8)"]


def test_kaplan_meier_agrees_with_scipy_on_ties():
    rng, times = np.random.default_rng(0), np.arange(0, 12, 0.5)
    gaps, events = rng.integers(1, 10, 60), rng.integers(2, size=60)
    expected = stats.ecdf(stats.CensoredData.right_censored(gaps, events == 0)).sf.evaluate(times)
    assert_allclose(kaplan_meier(gaps, events, times), expected)


def test_patterns_name_and_colour_the_modal_answers():
    figure = fits.rpc_fit().plot.patterns(items=[MARKUP, MATH])
    axes = figure.axes[0]
    assert ticks(axes.yaxis) == [MARKUP, MATH]
    assert [text.get_text() for text in axes.texts] == [MATH, HIDDEN, HIDDEN, MATH]
    assert_array_equal(axes.images[0].get_array(), [[1, 0], [0, 1]])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [HIDDEN, MATH]


def test_the_map_of_nu_is_the_table():
    fit = fits.rpc_fit()
    axes = fit.plot.nu().axes[0]
    assert_allclose(axes.images[0].get_array(), fit.nu_table().T)
    assert ticks(axes.xaxis) == [HIDDEN, MARKUP]


def test_the_check_of_a_survey_places_the_observed_shares_and_correlations():
    fit = fits.rpc_fit()
    shares, pairs = (axes.lines[0].get_xdata() for axes in fit.plot.predictive_check().axes)
    answers = fit.results.observed()["answers"].to_numpy()
    ones = np.array([answers[site::2].mean(axis=0) for site in (0, 1)]).ravel()
    assert_allclose(shares.reshape(-1, 2), np.column_stack([1 - ones, ones]), atol=1e-6)
    assert_allclose(pairs, np.corrcoef(answers.T)[np.triu_indices(3, 1)], atol=1e-9)


def test_a_long_survey_fits_on_a_page_and_names_the_right_rows():
    fit = fits.rpc_fit(np.arange(50) % 25, [f"q{j}" for j in range(1000)])
    figure = fit.plot.patterns()
    axes = figure.axes[0]
    assert axes.images[0].get_array().shape == (1000, 25)
    assert ticks(axes.yaxis) == [f"q{j}" for j in axes.get_yticks()]
    assert figure.get_figheight() / len(axes.get_yticks()) > 0.15 and figure.get_figheight() < 17


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fits.bareb_fit().plot.mouth(cluster=2), "from 0 to 1"),
        (lambda: fits.ppmx_fit().plot.density(fits.people()), "room for 12"),
        (lambda: fits.ppmx_fit().plot.covariates(columns="knd"), "Did you mean 'kind'"),
        (lambda: fits.rpc_fit().plot.nu(items=["cc"]), "Did you mean 'c'"),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
