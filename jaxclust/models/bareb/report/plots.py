"""BAREB's heat map of biclusters and its predictive check."""

from __future__ import annotations

from typing import Literal

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxclust.models.bareb.report.mouth_chart import LEVELS, mouth_chart, site_clusters
from jaxclust.models.bareb.results.results import BAREBResults
from jaxclust.report import checks, style
from jaxclust.report.coefficients import Subclusters
from jaxclust.report.general import ordered_items, rows_label
from jaxclust.report.plots import Plots

_MISSING = "#d3dae0"


class BAREBPlots(Plots):
    """The plots of a BAREB fit."""

    results: BAREBResults
    captions = {
        "biclusters": "Each row is a patient and each column a site. Every patient cluster has "
        "its own site clusters, and so its own order of columns.",
        "mouth": "A site shows the letter of its site cluster, from A for the lowest mean. "
        "Colours can be compared between the charts; letters cannot. Means include the fitted "
        "values of lost teeth, and # is the label in fit.site_partition().",
    }

    @property
    def _subclusters(self) -> Subclusters:  # type: ignore[override]
        label, pools = "Patient cluster . site cluster", self.results.pooled_biclusters
        return Subclusters("bicluster", "patient_cluster", label, pools)

    @style.styled
    def biclusters(self) -> Figure:
        """The measurements, with patients by cluster and each cluster's sites by site cluster.

        The letters under the blocks are those of `mouth`.
        """
        results = self.results
        study, partition, sites = results.study, results.partition, site_clusters(results)
        order = ordered_items(self.fit, _patient_means(study.y))
        clusters, sizes = np.unique(partition[order], return_counts=True)
        # A small cluster still needs room for its number.
        heights = np.maximum(4.2 * sizes / sizes.sum(), 0.22)
        figure = style.new_figure(
            "Patient clusters and their site clusters", 1 + heights.sum() + 0.26 * len(heights)
        )
        grid = figure.subplots(
            len(clusters), 2, squeeze=False, width_ratios=(1, 36), height_ratios=heights
        )
        scale = Normalize(*np.nanquantile(study.y, (0.01, 0.99)))
        colours = mpl.colormaps[LEVELS].with_extremes(bad=_MISSING)
        for (strip, panel), cluster in zip(grid, clusters, strict=True):
            rows, own = order[partition[order] == cluster], sites[cluster]
            columns = np.argsort(own.ranks[own.labels], kind="stable")
            image = panel.imshow(
                study.y[np.ix_(rows, columns)],
                colours,
                scale,
                aspect="auto",
                interpolation="nearest",
            )
            names = np.array([a + "*" * (k in own.pools) for k, a in enumerate(own.letters)])
            _mark_site_clusters(panel, names[own.labels[columns]])
            style.cluster_strip(strip, partition[rows])
        grid[-1, 1].set_xlabel("Sites by site cluster, from the lowest mean (A) to the highest")
        figure.supylabel(rows_label(self.fit, len(order)))
        label = study.response_name + " (grey: missing)" * bool(np.isnan(study.y).any())
        shrink = min(3 / figure.get_figheight(), 1)
        figure.colorbar(image, ax=grid[:, 1], shrink=shrink, pad=0.02, extend="both", label=label)
        if results.pooled_biclusters:
            style.footnote(
                figure, ["* A pool of several mixture components, of patients or sites."]
            )
        return figure

    def mouth(
        self, *, cluster: int | None = None, numbering: Literal["universal", "fdi"] | None = None
    ) -> Figure:
        """A dental chart of the site clusters of each patient cluster.

        Site clusters are lettered from A for the lowest fitted mean, which is over their sites and
        the patient cluster's members, whether or not teeth are lost. The key gives each one's
        mean and its label in `site_partition()`.

        Parameters
        ----------
        cluster
            One patient cluster, on a colour scale of its own. By default the ten largest.
        numbering
            "universal" or "fdi". By default that of the fitted table.
        """
        return mouth_chart(self.results, cluster, numbering)

    def _check(self, draws: int, seed: int) -> Figure:
        observed, replicated = (
            data["y"].to_numpy() for data in checks.replicates(self.fit, draws, seed)
        )
        study, losses = self.results.study, self.fit.model.options.missingness
        name = study.response_name
        if not losses:
            # Compare like with like: without a model of loss, replicates are complete.
            replicated = np.where(np.isnan(observed), np.nan, replicated)
        figure, axes = style.panels(checks.TITLE, 2 + losses, columns=3, height=2.8)
        checks.histogram(axes[0], observed, replicated, f"{name} at a site")
        means = _patient_means(observed), _patient_means(replicated)
        checks.histogram(axes[1], *means, f"A patient's mean {name}")
        if losses:
            members = study.groups[:, None] == np.arange(len(study.group_names))
            lost = [
                (np.isfinite(y) @ members.astype(np.float32) == 0).sum(axis=-1)
                for y in (observed, replicated)
            ]
            unit = "teeth" if study.is_mouth else "groups of sites"
            checks.histogram(axes[2], lost[0], lost[1], f"A patient's missing {unit}")
        checks.key(figure, len(replicated))
        return figure

    def _coefficients(self) -> list[str]:
        return ["beta" if "beta" in self.fit._posterior else "gamma"]


def _patient_means(y: np.ndarray) -> np.ndarray:
    counts = np.isfinite(y).sum(axis=-1)
    return np.nansum(y, axis=-1) / np.where(counts, counts, np.nan)


def _mark_site_clusters(panel: Axes, labels: np.ndarray) -> None:
    bounds = np.r_[0, np.flatnonzero(labels[1:] != labels[:-1]) + 1, len(labels)]
    for bound in bounds[1:-1]:
        panel.axvline(bound - 0.5, color=style.INK, lw=1.3)
    panel.set_xticks((bounds[1:] + bounds[:-1] - 1) / 2, map(str, labels[bounds[:-1]]), fontsize=8)
    panel.set_yticks([])
    panel.tick_params(length=0, pad=2)
    panel.spines[:].set_visible(True)
