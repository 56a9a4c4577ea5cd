"""Site clusters on a dental chart, as the examiner faces the patient."""

from __future__ import annotations

from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PatchCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from jaxclust.data.messages import count
from jaxclust.data.settings import integer_in_range, one_of
from jaxclust.errors import InputError
from jaxclust.models.bareb.results.results import BAREBResults
from jaxclust.models.bareb.study import mouth
from jaxclust.report import style

LEVELS = "magma_r"
_MOST_CLUSTERS = 10
# Widths in sites: a tooth with the space after it, and the extra space at the midline.
_PITCH, _MIDLINE = 3.35, 0.6
_SPAN = 14 * _PITCH + _MIDLINE - 0.35
# The arches are opened out, so their lingual sides face each other.
_ROWS = {
    ("upper", "buccal"): ("Upper buccal", 0.0),
    ("upper", "lingual"): ("Upper palatal", 1.0),
    ("lower", "lingual"): ("Lower lingual", 2.5),
    ("lower", "buccal"): ("Lower buccal", 3.5),
}


class SiteClusters(NamedTuple):
    """The site clusters of one patient cluster."""

    labels: np.ndarray
    """Each site's label, as in `site_partition()`."""

    levels: np.ndarray
    """Each site cluster's fitted mean over its sites and patients, including lost teeth."""

    pools: list[int]
    """The labels of the site clusters that consist of several mixture components."""

    @property
    def ranks(self) -> np.ndarray:
        """Each site cluster's rank by level, from 0 for the lowest."""
        return np.argsort(np.argsort(self.levels))

    @property
    def letters(self) -> np.ndarray:
        """Each site cluster's letter, from A for the lowest. Digits would read as millimetres."""
        turns, places = divmod(self.ranks, 26)
        return np.array([f"{chr(65 + p)}{t or ''}" for t, p in zip(turns, places, strict=True)])


def site_clusters(results: BAREBResults) -> list[SiteClusters]:
    """The site clusters of each patient cluster."""
    return [
        SiteClusters(
            own.partition, np.bincount(own.partition, means) / np.bincount(own.partition), own.pools
        )
        for own, means in zip(results.biclusters, results.expected_values(), strict=True)
    ]


def site_places() -> pd.DataFrame:
    """The site table, with the left edge `x` and the top `y` of each site's square."""
    table = mouth.site_table()
    along = np.arange(mouth.N_SITES) % (mouth.N_SITES // 2) // 2
    # Universal numbers run from the patient's right in the upper arch, and back in the lower.
    along = np.where(table["jaw"] == "upper", along, along.max() - along)
    tooth, surface = divmod(along, 3)
    y = [_ROWS[row][1] for row in zip(table["jaw"], table["side"], strict=True)]
    return table.assign(x=tooth * _PITCH + surface + _MIDLINE * (tooth >= 7), y=y)


@style.styled
def mouth_chart(results: BAREBResults, cluster: int | None, numbering: str | None) -> Figure:
    study = results.study
    if not study.is_mouth:
        raise InputError(
            "These sites are not the 168 of a full mouth. Use fit.plot.biclusters() instead."
        )
    if numbering is None:
        numbering = study.layout.get("numbering", "universal")
    numbering = one_of(numbering, "numbering", ("universal", "fdi"))
    sites, name = site_clusters(results), study.response_name
    clusters = list(range(len(sites)))[:_MOST_CLUSTERS]
    title = "Site clusters in the mouth"
    if cluster is None:
        title += style.shown(len(clusters), len(sites), "patient clusters")
    else:
        clusters = [integer_in_range(cluster, "cluster", 0, len(sites) - 1)]
    # One scale, so that the charts can be compared. It is finer at the low end, where the largest
    # cluster of a periodontal study lies.
    levels = np.concatenate([sites[k].levels for k in clusters])
    spread = np.ptp(levels) or 1.0
    norm = PowerNorm(0.7, levels.min() - 0.01 * spread, levels.max() + 0.2 * spread)
    scale = ScalarMappable(norm, mpl.colormaps[LEVELS])
    figure = style.new_figure(title, 1.1 + 2.3 * len(clusters), width=10)
    axes = figure.subplots(len(clusters), squeeze=False)[:, 0]
    places = site_places()
    for panel, k in zip(axes, clusters, strict=True):
        _frame(panel, places, "fdi" if numbering == "fdi" else "tooth")
        _fill(panel, places, sites[k], scale)
        colour = style.cluster_colour(k)
        box = {"facecolor": colour, "edgecolor": "none", "boxstyle": "round,pad=0.25"}
        size = count(int(np.count_nonzero(results.partition == k)), "patient")
        pool = "a pool of " * (k in results.clusters.pools)
        panel.set_title(f"Cluster {k}: {pool}{size}", color=style.ink_on(colour), bbox=box, pad=2)
    system = "FDI" if numbering == "fdi" else "Universal"
    label = (
        f"Fitted mean {name} of the site cluster\n{system} tooth numbers. A tooth's three sites"
        " run from distal to mesial, toward the midline."
    )
    room: dict[str, Any] = {"pad": 0.06 / len(clusters), "fraction": 0.1 / len(clusters)}
    figure.colorbar(scale, ax=axes, location="bottom", shrink=0.4, aspect=30, label=label, **room)
    return figure


def _frame(panel: Axes, places: pd.DataFrame, numbers: str) -> None:
    for site in places.query("side == 'buccal' and surface == 'mid'").itertuples():
        y = -0.45 if site.jaw == "upper" else 5.0
        number = str(getattr(site, numbers))
        panel.text(site.x + 0.5, y, number, ha="center", va="center", weight="bold")
    panel.plot([_SPAN / 2] * 2, [-0.7, 5.2], color=style.GREY, lw=0.8, ls="--")
    panel.text(0, -1.3, "Patient's right", va="center", color=style.GREY)
    panel.text(_SPAN, -1.3, "Patient's left", va="center", ha="right", color=style.GREY)
    panel.set_yticks([y + 0.5 for _, y in _ROWS.values()], [name for name, _ in _ROWS.values()])
    panel.set(xlim=(-0.2, _SPAN + 0.2), ylim=(5.6, -1.5), xticks=[])
    panel.tick_params(length=0)
    panel.spines[:].set_visible(False)


def _fill(panel: Axes, places: pd.DataFrame, sites: SiteClusters, scale: ScalarMappable) -> None:
    colours = scale.to_rgba(sites.levels)
    squares = [Rectangle((x, y), 1, 1) for x, y in zip(places["x"], places["y"], strict=True)]
    panel.add_collection(
        PatchCollection(squares, facecolors=colours[sites.labels], edgecolors=style.GREY, lw=0.3)
    )
    letters = sites.letters
    for square, label in zip(squares, sites.labels, strict=True):
        x, y = square.get_center()
        ink = style.ink_on(colours[label])
        panel.text(x, y, letters[label], ha="center", va="center", size=7, c=ink, in_layout=False)
    sizes = np.bincount(sites.labels)
    handles = []
    for k in np.argsort(-sites.ranks):
        pool = ", pool" * (k in sites.pools)
        entry = f"{letters[k]}  {sites.levels[k]:.2f}  ({count(sizes[k], 'site')}, #{k}{pool})"
        handles.append(Patch(facecolor=colours[k], edgecolor=style.GREY, lw=0.4, label=entry))
    panel.legend(
        handles=handles,
        title="Site cluster and mean",
        loc="center left",
        bbox_to_anchor=(1, 0.47),
        ncols=1 + (len(handles) - 1) // 10,
        fontsize=8,
        labelspacing=0.25,
        handlelength=1,
        alignment="left",
    )
