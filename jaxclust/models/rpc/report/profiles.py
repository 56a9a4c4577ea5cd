"""Each item's answer probabilities by cluster, with intervals."""

from __future__ import annotations

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxclust.data.messages import one_line
from jaxclust.models.rpc.results.results import RPCResults
from jaxclust.report import style

_MOST_CLUSTERS, _MOST_PANELS, _MOST_ROWS, _MOST_LEVELS = 8, 24, 60, 15


def profiles(
    results: RPCResults,
    estimates: pd.DataFrame,
    places: np.ndarray,
    probability: float,
    *,
    named: bool,
) -> Figure:
    """Draw a panel for each item at `places`, or a row for each if all are binary.

    Unless the user `named` them, only the items on which the clusters differ most are shown.
    """
    study, sizes = results.study, results.sizes[:_MOST_CLUSTERS]
    table = estimates[["mean", "lower", "upper"]].to_numpy()
    table = table.reshape(len(results.sizes), -1, 3)[: len(sizes)]
    by_item = np.split(table, np.cumsum([len(own) for own in study.levels])[:-1], axis=1)
    binary = all(len(study.levels[place]) == 2 for place in places)
    title = f"Answer probabilities by cluster, with {100 * probability:g}% intervals"
    left_out = [style.shown(len(sizes), len(results.sizes), "clusters", "the largest")]
    if len(places) > (most := _MOST_ROWS if binary else _MOST_PANELS) and not named:
        spreads = [np.ptp(by_item[place][..., 0], axis=0).sum() for place in places]
        left_out.append(style.shown(most, len(places), "items", "the most distinctive"))
        places = np.sort(places[np.argsort(spreads)[-most:]])
    title += "\n" * any(left_out) + "".join(left_out)
    row = max(0.22, 0.075 * len(sizes) + 0.06)
    if binary:
        figure = style.new_figure(title, 1.8 + row * len(places), width=8)
        names = [
            f"{one_line(study.items[j], 44)}: {one_line(study.levels[j][1], 24)}" for j in places
        ]
        _draw(figure.subplots(), np.stack([by_item[j][:, 1] for j in places], axis=1), names)
    else:
        counts = np.minimum([len(study.levels[place]) for place in places], _MOST_LEVELS)
        longest = max(len(one_line(level)) for place in places for level in study.levels[place])
        columns = 4 if longest <= 6 else 3 if longest <= 16 else 2
        figure, axes = style.panels(
            title, len(places), columns=columns, height=list(0.75 + row * counts)
        )
        figure.set_figheight(figure.get_figheight() + 0.5)
        for panel, place in zip(axes, places, strict=True):
            own, levels = by_item[place], study.levels[place]
            kept = np.sort(np.argsort(-own[..., 0].max(axis=0))[:_MOST_LEVELS])
            _draw(panel, own[:, kept], [textwrap.fill(one_line(levels[r], 56), 30) for r in kept])
            name = one_line(study.items[place], 150 // columns)
            name += style.shown(len(kept), len(levels), "levels", "the likeliest")
            panel.set_title(textwrap.fill(name, 30 if columns == 2 else 22))
    names = style.cluster_names(sizes, results.clusters.pools)
    colours = map(style.cluster_colour, range(len(sizes)))
    style.colour_key(figure, zip(names, colours, strict=True), title="Cluster")
    return figure


def _draw(axes: Axes, values: np.ndarray, names: list[str]) -> None:
    """Draw intervals from `values` shaped (cluster, row, [mean, lower, upper])."""
    rows = np.arange(len(names))
    for row in rows[1::2]:
        axes.axhspan(row - 0.5, row + 0.5, color=style.PALE, alpha=0.35, lw=0)
    for cluster, (mean, lower, upper) in enumerate(values.transpose(0, 2, 1)):
        at = rows + 0.8 * ((cluster + 0.5) / len(values) - 0.5)
        axes.hlines(at, lower, upper, color=style.cluster_colour(cluster), lw=1.2)
        axes.plot(mean, at, "o", color=style.cluster_colour(cluster), ms=3.2)
    axes.set_yticks(rows, names, fontsize=8)
    axes.set_xticks([0, 0.25, 0.5, 0.75, 1], ["0", "", "0.5", "", "1"])
    axes.set(xlim=(-0.03, 1.03), ylim=(len(rows) - 0.5, -0.5))
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", color=style.PALE, lw=0.6)
