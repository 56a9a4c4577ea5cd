"""The criterion of each model in a sweep."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxclust.data.messages import one_line
from jaxclust.report import style


def _stability(
    table: pd.DataFrame, labels: list[str], options: str, chosen: str, least: float
) -> Figure:
    places = np.arange(len(table))
    figure, (left, right) = style.panels(f"Chosen by stability: {chosen}", 2, columns=2, height=3.8)
    left.plot(places, table["resample_agreement"], "o-", color=style.INK, label="On other items")
    left.plot(places, table["chain_agreement"], "s--", color=style.GREY, label="By other chains")
    left.axhline(least, color=style.GREY, lw=0.7, ls=":")
    left.set(ylabel="Agreement of the weakest pattern", ylim=(0, 1.05))
    left.legend()
    right.plot(places, table["cv"], "o-", color=style.INK)
    right.set_ylabel("Held-out log score (higher is better)")
    for axes in (left, right):
        axes.axvline(table["chosen"].argmax(), color=style.PALE, lw=8, zorder=0)
        style.name_ticks(axes.xaxis, labels)
        axes.set_xlabel(options)
    return figure


@style.styled
def criterion(table: pd.DataFrame, kind: str, best: dict[str, Any], least: float) -> Figure:
    """Plot a sweep's table. `least` is the lowest agreement at which a model counts as stable."""
    name = kind.upper()
    options = [option for option in best if table[option].astype(str).nunique() > 1]
    options = options or list(best)
    labels = [", ".join(row) for row in zip(*(map(str, table[o]) for o in options), strict=True)]
    chosen = ", ".join(f"{option} = {best[option]}" for option in options)
    if kind == "stability":
        return _stability(table, labels, ", ".join(options), one_line(chosen, 50), least)
    values, places = table[kind].to_numpy(float), np.arange(len(table))
    is_score = kind in ("lpml", "cv")
    # The table's errors are on the deviance scale, which is -2 times that of a log score.
    errors = table["se_difference"].to_numpy(float) * (1 if is_score else 2)

    width = float(np.clip(0.25 * len(table), 6.5, 14))
    figure = style.new_figure(f"Chosen by {name}: {one_line(chosen, 50)}", 4.4, width=width)
    axes = figure.subplots()
    if len(options) == 1:
        axes.plot(places, values, color=style.PALE, zorder=1)
    bars = "±2 s.e. of the difference from the best"
    axes.errorbar(places, values, errors, fmt="none", ecolor=style.GREY, lw=1, label=bars)
    axes.axhline(values[table["difference"].argmin()], color=style.GREY, lw=0.7, ls=":")
    column, good, bad = "converged", "Converged", "Convergence in doubt"
    if kind == "cv":
        column, good, bad = "stable", "Chains predict alike", "Chains predict differently"
    elif "agree" in table:
        column, good, bad = "agree", "Chains agree", "Chains find different solutions"
    converged = table[column].to_numpy(bool)
    marks: list[tuple[str, np.ndarray, dict[str, Any]]] = [
        (good, converged, {"mfc": style.INK}),
        (bad, ~converged, {"mfc": "white"}),
        ("Chosen", table["chosen"].to_numpy(bool), {"mfc": "none", "ms": 14, "mew": 1.5}),
    ]
    for label, rows, look in marks:
        if rows.any():
            axes.plot(places[rows], values[rows], "o", color=style.INK, label=label, **look)
    crowded = len(labels) * (max(map(len, labels)) + 2) > 10 * width
    style.name_ticks(axes.xaxis, labels, rotation=90 * crowded)
    axes.set_xlabel(", ".join(options))
    axes.set_ylabel(f"{name} ({'higher' if is_score else 'lower'} is better)")
    axes.margins(0.08)
    figure.legend(loc="outside lower center", ncols=2)
    return figure
