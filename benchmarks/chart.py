"""The chart of `speed`'s table."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

_PANELS = {
    "ms/sweep": "Milliseconds per sweep (less is better)",
    "ESS/s": "Least effective draws per second (more is better)",
}


def draw(table: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (column, title) in zip(panels, _PANELS.items(), strict=True):
        ours, plain = table[column], table[f"NumPy {column}"]
        axes.hlines(table.index, ours, plain, color="0.8", zorder=0)
        axes.scatter(ours, table.index, color="#0072B2", label="jaxclust")
        axes.scatter(plain, table.index, color="#E69F00", marker="s", label="plain NumPy sampler")
        axes.set(xscale="log", xlabel=title)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    figure.savefig(path, dpi=110)
