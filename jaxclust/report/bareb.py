"""BAREB's heat map of biclusters and its predictive check."""

from __future__ import annotations

from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxclust.data.messages import count
from jaxclust.posterior.fit import Fit
from jaxclust.report import checks, style
from jaxclust.report.general import ordered_items, rows_label, study_of

LEVELS = "magma_r"
_MISSING = "#d3dae0"


class SiteClusters(NamedTuple):
    """The site clusters of one patient cluster."""

    labels: np.ndarray
    """Each site's label, as in `site_partition()`."""

    levels: np.ndarray
    """By label, the fitted mean over its sites and the cluster's patients, lost teeth included."""

    @property
    def ranks(self) -> np.ndarray:
        """By label, the place among the levels, from 0 for the lowest."""
        return np.argsort(np.argsort(self.levels))

    @property
    def letters(self) -> np.ndarray:
        """By label, A for the lowest level. On a dental chart, digits would read as millimetres."""
        turns, places = divmod(self.ranks, 26)
        return np.array([f"{chr(65 + p)}{t or ''}" for t, p in zip(turns, places, strict=True)])


def site_clusters(fit: Fit) -> list[SiteClusters]:
    """One entry for each patient cluster."""
    pairs = zip(fit.site_partition().to_numpy(), fit.results.expected_values(), strict=True)  # type: ignore[attr-defined]
    return [SiteClusters(own, np.bincount(own, means) / np.bincount(own)) for own, means in pairs]


def response_name(fit: Fit) -> str:
    """What was measured, in the user's words if they gave any."""
    layout = study_of(fit).layout
    return style.text(layout.get("response", layout.get("measure", "y")))


@style.styled
def biclusters(fit: Fit) -> Figure:
    study, partition, sites = study_of(fit), fit.results.partition, site_clusters(fit)
    order = ordered_items(fit, _patient_means(study.y))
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
            study.y[np.ix_(rows, columns)], colours, scale, aspect="auto", interpolation="nearest"
        )
        _mark_site_clusters(panel, own.letters[own.labels[columns]])
        style.cluster_strip(strip, partition[rows])
    grid[-1, 1].set_xlabel("Sites by site cluster, from the lowest mean (A) to the highest")
    figure.supylabel(rows_label(fit, len(order)))
    label = response_name(fit) + " (grey: missing)" * bool(np.isnan(study.y).any())
    shrink = min(3 / figure.get_figheight(), 1)
    figure.colorbar(image, ax=grid[:, 1], shrink=shrink, pad=0.02, extend="both", label=label)
    return figure


@style.styled
def predictive_check(fit: Fit, draws: int, seed: int) -> Figure:
    observed, replicated = (data["y"].to_numpy() for data in checks.replicates(fit, draws, seed))
    study, name, losses = study_of(fit), response_name(fit), fit.model.options.missingness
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


def cluster_title(fit: Fit, cluster: int) -> str:
    """A patient cluster with its size."""
    size = int(np.count_nonzero(fit.results.partition == cluster))
    return f"Cluster {cluster}: {count(size, 'patient')}"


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
