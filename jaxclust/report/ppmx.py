"""Plots of PPMx regression, and of the covariates that guide either PPMx model."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxclust.data.frames import column_names, require_columns
from jaxclust.errors import InputError
from jaxclust.numerics.chunks import evenly_spaced
from jaxclust.posterior.fit import Fit
from jaxclust.report import checks, style
from jaxclust.report.general import study_of

_MOST_PANELS = 12
_MOST_LEVELS = 8


@style.styled
def density(fit: Fit, new: Any, probability: float) -> Figure:
    study = study_of(fit)
    if new is None:
        new, titles = _examples(fit)
    else:
        ids = study.read_new(new, response=False, gaps=True).ids
        if len(ids) > _MOST_PANELS:
            raise InputError(
                f"new has {len(ids):,} rows, and a figure has room for {_MOST_PANELS}. Choose "
                "some, or use fit.predict_density(new)."
            )
        titles = [style.text(label) for label in ids]
    if study.levels:
        return _level_probabilities(fit, new, titles)
    table = fit.predict_density(new, probability=probability)
    grid = table.index.get_level_values(1).to_numpy()[: len(table) // len(titles)]
    curves = table[["density", "lower", "upper"]].to_numpy().reshape(len(titles), len(grid), 3)
    figure, axes = style.panels(
        f"Predictive density with its {100 * probability:g}% band",
        len(titles),
        columns=3,
        height=2.7,
        sharey=True,
    )
    for panel, title, curve in zip(axes, titles, curves, strict=True):
        panel.fill_between(grid, curve[:, 1], curve[:, 2], color=style.NEUTRAL, alpha=0.5, lw=0)
        panel.plot(grid, curve[:, 0], color=style.INK)
        panel.set_title(title, fontsize=9)
        panel.set_xlabel(style.text(study.response))
        panel.margins(x=0)
    axes[0].set_ylim(bottom=0)
    figure.supylabel("Density")
    return figure


def _level_probabilities(fit: Fit, new: Any, titles: list[str]) -> Figure:
    study, title = study_of(fit), "Predictive probability of each level"
    figure, axes = style.panels(title, len(titles), columns=3, height=2.7, sharey=True)
    for panel, name, chances in zip(axes, titles, fit.predict(new).to_numpy(), strict=True):
        panel.bar(range(len(chances)), chances, color=style.NEUTRAL)
        style.name_ticks(panel.xaxis, study.levels)
        panel.set_title(name, fontsize=9)
        panel.set(xlabel=style.text(study.response), ylim=(0, 1))
    figure.supylabel("Probability")
    return figure


@style.styled
def predictive_check(fit: Fit, draws: int, seed: int) -> Figure:
    observed, replicated = (data["y"].to_numpy() for data in checks.replicates(fit, draws, seed))
    figure, (panel,) = style.panels(checks.TITLE, 1, columns=1, height=3)
    checks.histogram(panel, observed, replicated, style.text(study_of(fit).response))
    if levels := study_of(fit).levels:
        style.name_ticks(panel.xaxis, levels)
    checks.key(figure, len(replicated))
    return figure


@style.styled
def covariates(fit: Fit, columns: Hashable | Iterable[Hashable] | None) -> Figure:
    table, partition = study_of(fit).covariate_table(), fit.results.partition
    if columns is not None:
        names = list(column_names(columns, "columns"))
        require_columns(table, names)
        table = table[names]
    if not table.shape[1]:
        raise InputError("There are no covariates to plot. fit.cluster_table() has the clusters.")
    names, sizes = list(table)[:_MOST_PANELS], np.bincount(partition)
    title = "Covariates by cluster" + style.shown(len(names), table.shape[1], "covariates")
    height = 1.4 + 0.25 * max(len(sizes), 3)
    figure, axes = style.panels(title, len(names), columns=3, height=height, sharey=True)
    for panel, name in zip(axes, names, strict=True):
        (_shares if _is_categorical(table[name]) else _boxes)(panel, table[name], partition)
        panel.set_title(style.text(name))
        style.cluster_rows(panel, sizes)
    return figure


def _is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= 2


def _boxes(panel: Axes, column: pd.Series, partition: np.ndarray) -> None:
    groups = [values.dropna().to_numpy() for _, values in column.groupby(partition)]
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
    names = [_value(level, 18) for level in values.categories] + ["missing"] * int(column.hasnans)
    codes = values.codes % len(names)
    if len(names) > _MOST_LEVELS:
        common = np.argsort(-np.bincount(codes), kind="stable")[: _MOST_LEVELS - 1]
        names = [*(names[code] for code in common), "all others"]
        codes = pd.Index(common).get_indexer(codes) % _MOST_LEVELS
    shares = pd.DataFrame(np.eye(len(names))[codes]).groupby(partition).mean().to_numpy()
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


def _value(value: object, limit: int) -> str:
    return f"{value:.4g}" if isinstance(value, float) else style.text(value, limit)


def _examples(fit: Fit) -> tuple[pd.DataFrame, list[str]]:
    """The covariates of items with a low, a middling and a high prediction, and their titles."""
    table = study_of(fit).covariate_table()
    if not table.shape[1]:
        return pd.DataFrame(index=[0]), ["Any new item"]
    table = table.iloc[evenly_spaced(len(table), 100)].drop_duplicates()
    found, levels = fit.predict(table, draws=20), study_of(fit).levels
    order = np.argsort((found @ np.arange(len(levels)) if levels else found["mean"]).to_numpy())
    ranks = np.round(np.array([0.05, 0.5, 0.95]) * (len(table) - 1)).astype(int)
    words = dict(zip(ranks[[1, 0, 2]], ("middling", "low", "high"), strict=True))
    rows, titles = table.iloc[order[sorted(words)]].reset_index(drop=True), []
    for row, rank in enumerate(sorted(words)):
        lines = [""]
        for column in rows:
            pair = f"{style.text(column, 16)} = {_value(rows[column][row], 14)}"
            if lines[-1] and len(lines[-1] + pair) > 34:
                lines.append("")
            lines[-1] += f"{pair}, "
        setting = "\n".join(lines[:3]).rstrip(", ") + ", …" * (len(lines) > 3)
        titles.append(f"A {words[rank]} prediction\n{setting}")
    return rows, titles
