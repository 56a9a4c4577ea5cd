"""RPC's patterns, its map of ν and its predictive check."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from jaxclust.data.frames import column_names
from jaxclust.data.messages import show, suggestion
from jaxclust.errors import InputError
from jaxclust.numerics.chunks import evenly_spaced
from jaxclust.posterior.fit import Fit
from jaxclust.report import checks, style
from jaxclust.report.general import study_of

_MOST_NAMES = 80
_MOST_LEVELS = 12
_CHECKED_ITEMS = 60


@style.styled
def patterns(fit: Fit, items: Iterable[Hashable] | None) -> Figure:
    study, sizes = study_of(fit), np.bincount(fit.results.partition)
    places = item_places(fit, items)
    modes = fit.modal_patterns().astype(object).to_numpy()[:, places].T
    own = [study.levels[place] for place in places]
    levels = _all_levels(own)
    shared = len(levels) <= _MOST_LEVELS
    # Where items have too many different answers for one key, colour gives the position.
    codes = np.array(
        [[(levels if shared else scale).index(mode) for mode in row]
         for row, scale in zip(modes, own, strict=True)]
    )  # fmt: skip
    n_colours = len(levels) if shared else max(map(len, own))
    colours = colormaps["cividis_r"](np.linspace(0, 1, n_colours))
    names = [[style.text(mode, 12) for mode in row] for row in modes]
    cell = 0.2 + 0.07 * max(len(name) for row in names for name in row)
    figure, axes = item_map(
        "The most probable answer in each cluster", study.items[places], len(sizes), max(cell, 0.45)
    )
    scale = Normalize(-0.5, n_colours - 0.5)
    axes.imshow(codes, ListedColormap(colours), scale, aspect="auto", interpolation="nearest")
    roomy = cell * len(sizes) <= figure.get_figwidth() - 1.5
    write_cells(axes, names if roomy else None, colours[codes])
    axes.set_xticks(range(len(sizes)), map(str, range(len(sizes))))
    for cluster, tick in enumerate(axes.get_xticklabels()):
        colour = style.cluster_colour(cluster)
        tick.set(color=style.ink_on(colour), bbox={"fc": colour, "ec": "none", "pad": 2.5})
    below = axes.secondary_xaxis("bottom")
    below.set_xticks(range(len(sizes)), [f"{size:,}" for size in sizes], fontsize=8)
    below.tick_params(length=0, labelrotation=90 * (len(sizes) > 30))
    below.set_xlabel("Subjects")
    axes.set_xlabel("Cluster", labelpad=8)
    if shared:
        style.colour_key(figure, zip(levels, colours, strict=True), title="Answer")
    else:
        label = "Position among the item's answers, from 0"
        figure.colorbar(axes.images[0], shrink=0.5, label=label)
    return figure


@style.styled
def nu(fit: Fit, items: Iterable[Hashable] | None) -> Figure:
    if "nu" not in fit.draws or not fit.model.settings["local"]:  # type: ignore[attr-defined]
        raise InputError(
            "In this fit every answer follows the global cluster. For a map of nu, fit again "
            "with a subpopulation and local=True."
        )
    table = fit.nu_table().iloc[:, item_places(fit, items)].T
    n_groups = table.shape[1]
    figure, axes = item_map("Where subpopulations deviate", table.index, n_groups, 0.6, extra=1.3)
    image = axes.imshow(table, "Purples_r", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    names = table.map("{:.2f}".format).to_numpy().tolist() if n_groups <= 20 else None
    write_cells(axes, names, image.to_rgba(table.to_numpy()))
    style.name_ticks(axes.xaxis, table.columns, rotation=40, ha="left", rotation_mode="anchor")
    label = "Median ν: 1 follows the global cluster, 0 is local"
    figure.colorbar(image, shrink=min(3.2 / figure.get_figheight(), 1), label=label)
    return figure


@style.styled
def predictive_check(fit: Fit, draws: int, seed: int) -> Figure:
    """Shares are easy to fit. It is the correlations that the clusters have to explain."""
    study = study_of(fit)
    kept = evenly_spaced(len(study.items), _CHECKED_ITEMS)
    observed, replicated = (
        data["answers"].to_numpy()[..., kept] for data in checks.replicates(fit, draws, seed)
    )
    groups = [np.flatnonzero(study.subpopulation == s) for s in range(len(study.subpopulations))]
    levels = [np.unique(column[np.isfinite(column)]) for column in observed.T]
    item = np.repeat(np.arange(len(kept)), [len(own) for own in levels])
    answered = np.array([np.isfinite(observed[rows]).sum(axis=0)[item] for rows in groups])

    def shares(answers: np.ndarray) -> np.ndarray:
        given = answers[:, item] == np.concatenate(levels)
        counts = np.array([given[rows].sum(axis=0) for rows in groups])
        return counts[answered > 0] / answered[answered > 0]

    where = " in each subpopulation" * (len(groups) > 1)
    statistics = {f"Share of each answer{where}": shares}
    if len(kept) > 1:
        statistics["Correlation of each pair of items"] = _correlations
    title = checks.TITLE + style.shown(len(kept), len(study.items), "items", "an even spread of")
    figure, axes = style.panels(title, len(statistics), columns=2, height=3.8)
    for panel, (name, statistic) in zip(axes, statistics.items(), strict=True):
        real, drawn = statistic(observed), [statistic(answers) for answers in replicated]
        lower, median, upper = np.quantile(drawn, (0.05, 0.5, 0.95), axis=0)
        panel.vlines(real, lower, upper, color=style.NEUTRAL, lw=0.7, alpha=0.6)
        panel.plot(real, median, ".", color=style.INK, ms=2.5)
        panel.axline((0, 0), slope=1, color=style.GREY, lw=0.8, ls="--")
        panel.set(title=name, xlabel="Observed")
    axes[0].set_ylabel(f"{len(replicated)} replicates: median and 90% interval")
    return figure


def _correlations(answers: np.ndarray) -> np.ndarray:
    """A missing answer counts as the mean; data and replicates miss the same ones."""
    centred = np.nan_to_num(answers - np.nanmean(answers, axis=0, dtype=float))
    unit = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-12)
    # Not by BLAS, whose threads make small products slow on a busy machine.
    return np.einsum("ni,nj->ij", unit, unit)[np.triu_indices(answers.shape[1], 1)]


def _all_levels(scales: Sequence[Sequence[Any]]) -> list[Any]:
    """Every answer once: numbers in order, and words as the fullest scale has them."""
    levels = list(dict.fromkeys(x for scale in sorted(scales, key=len)[::-1] for x in scale))
    return sorted(levels) if all(map(pd.api.types.is_number, levels)) else levels


def item_places(fit: Fit, items: Iterable[Hashable] | None) -> np.ndarray:
    known = study_of(fit).items
    if items is None:
        return np.arange(len(known))
    names = list(column_names(items, "items"))
    if not names:
        raise InputError("items is empty. Name the items to show, or leave it out.")
    for name in names:
        if name not in known:
            raise InputError(f"This fit has no item {show(name)}.{suggestion(name, known)}")
    return known.get_indexer(names)


def item_map(
    title: str, items: pd.Index, n_columns: int, cell: float, *, extra: float = 0
) -> tuple[Figure, Axes]:
    """Items are the rows, so that their names can be read without turning the head."""
    height = max(2 + 0.17 * min(len(items), _MOST_NAMES), 3) + extra
    margin = 1.2 + extra + 0.07 * max(len(style.text(item)) for item in items)
    figure = style.new_figure(title, height, width=float(np.clip(margin + cell * n_columns, 6, 14)))
    axes = figure.subplots()
    style.name_ticks(axes.yaxis, items, most=_MOST_NAMES, fontsize=8)
    if len(items) > _MOST_NAMES:
        axes.set_ylabel(f"{len(items):,} items, of which some are named")
    axes.xaxis.tick_top()
    axes.xaxis.set_label_position("top")
    axes.tick_params(length=0, pad=5)
    axes.spines[:].set(visible=True, color=style.GREY)
    return figure, axes


def write_cells(axes: Axes, names: list[list[str]] | None, colours: np.ndarray) -> None:
    """Part the columns, and write in each cell if there is room."""
    n_rows, n_columns = colours.shape[:2]
    for column in range(1, n_columns):
        axes.axvline(column - 0.5, color="white", lw=1.5)
    if names is None or n_rows > _MOST_NAMES:
        return
    for y, x in np.ndindex(n_rows, n_columns):
        ink = style.ink_on(colours[y, x])
        axes.text(x, y, names[y][x], ha="center", va="center", size=7, color=ink, in_layout=False)
