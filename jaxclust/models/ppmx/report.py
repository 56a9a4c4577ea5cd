"""The plot of the covariates by cluster, for both PPMx models."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxclust.data.frames import column_names, require_columns
from jaxclust.data.messages import one_line
from jaxclust.data.types import Names
from jaxclust.errors import InputError
from jaxclust.report import style
from jaxclust.report.plots import Plots

_MOST_PANELS = 12
_MOST_LEVELS = 8


class PartitionPlots(Plots):
    """The plots that the two PPMx models share."""

    captions = {
        "covariates": "Boxes span the middle half of a cluster's members, and bars give the share "
        "of each category.",
    }

    @style.styled
    def covariates(self, *, columns: Names = None) -> Figure:
        """Box plots of numbers and shares of categories, by cluster.

        Parameters
        ----------
        columns
            The covariates, of which the first 12 are shown. By default all.
        """
        counted = self.results.counted
        table = self.results.study.covariate_table()[counted]
        partition = self.results.partition[counted]
        if columns is not None:
            names = list(column_names(columns, "columns"))
            require_columns(table, names)
            table = table[names]
        if not table.shape[1]:
            raise InputError(
                "There are no covariates to plot. fit.cluster_table() has the clusters."
            )
        names, sizes = list(table)[:_MOST_PANELS], self.results.sizes
        title = "Covariates by cluster" + style.shown(len(names), table.shape[1], "covariates")
        height = 1.4 + 0.25 * max(len(sizes), 3)
        figure, axes = style.panels(title, len(names), columns=3, height=height, sharey=True)
        for panel, name in zip(axes, names, strict=True):
            (_shares if _is_categorical(table[name]) else _boxes)(panel, table[name], partition)
            panel.set_title(one_line(name))
            style.cluster_rows(panel, sizes)
        return figure


def _is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= 2


def _boxes(panel: Axes, column: pd.Series, partition: np.ndarray) -> None:
    groups = [column[partition == k].dropna().to_numpy() for k in range(partition.max() + 1)]
    drawn = panel.boxplot(
        groups,
        positions=range(len(groups)),
        orientation="horizontal",
        widths=0.6,
        patch_artist=True,
        manage_ticks=False,
        medianprops={"color": style.INK},
        flierprops={"markersize": 2, "markeredgecolor": style.GREY},
    )
    for cluster, box in enumerate(drawn["boxes"]):
        box.set_facecolor(style.cluster_colour(cluster))


def _shares(panel: Axes, column: pd.Series, partition: np.ndarray) -> None:
    values = pd.Categorical(column)
    names = [short_value(level, 18) for level in values.categories]
    names += ["missing"] * int(column.hasnans)
    codes = values.codes % len(names)
    if len(names) > _MOST_LEVELS:
        common = np.argsort(-np.bincount(codes), kind="stable")[: _MOST_LEVELS - 1]
        names = [*(names[code] for code in common), "all others"]
        codes = pd.Index(common).get_indexer(codes) % _MOST_LEVELS
    means = pd.DataFrame(np.eye(len(names))[codes]).groupby(partition).mean()
    shares = means.reindex(range(partition.max() + 1), fill_value=0).to_numpy()
    # Shades of one hue, since colours stand for clusters.
    colours = colormaps["bone_r"](np.linspace(0.18, 0.85, len(names)))
    starts = shares.cumsum(axis=1) - shares
    bars = [
        panel.barh(range(len(share)), share, 0.7, start, color=colour, ec="white", lw=0.5)
        for share, start, colour in zip(shares.T, starts.T, colours, strict=True)
    ]
    legend = panel.legend(
        bars,
        ["x"] * len(bars),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=2,
        ncols=max(1, 34 // (max(map(len, names)) + 6)),
        fontsize=8,
        handlelength=1,
        columnspacing=1,
    )
    # Some versions of Matplotlib drop a label that starts with an underscore.
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set_text(name)
    panel.set_xticks((0, 0.5, 1), ("0", "50%", "100%"))
    panel.set_xlim(0, 1)


def short_value(value: object, limit: int) -> str:
    return f"{value:.4g}" if isinstance(value, float) else one_line(value, limit)
