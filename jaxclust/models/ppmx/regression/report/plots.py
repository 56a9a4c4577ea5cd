"""Predictive densities of PPMx regression, and its predictive check."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxclust.data.messages import one_line
from jaxclust.data.settings import probability_between
from jaxclust.data.types import NewData
from jaxclust.errors import InputError
from jaxclust.models.ppmx.regression.results.results import PPMxResults
from jaxclust.models.ppmx.report import PartitionPlots, short_value
from jaxclust.numerics.chunks import evenly_spaced
from jaxclust.report import checks, style

_MOST_PANELS = 12


class PPMxPlots(PartitionPlots):
    """The plots of a PPMx fit."""

    fit: Any  # A PPMxFit, which imports this module.
    results: PPMxResults
    captions = PartitionPlots.captions | {
        "density": "The response of a new item with these covariates, which may join any cluster.",
        "curves": "All clusters share these curves. The coefficients hold their linear trends.",
    }

    @style.styled
    def density(self, new: NewData | None = None, *, probability: float = 0.9) -> Figure:
        """The predictive density of new items' responses, with a pointwise credible band.

        Parameters
        ----------
        new
            Up to 12 rows of covariates, as for `predict`. By default those of three fitted
            items, with a low, a middling and a high predictive mean.
        probability
            The credible level of the band.
        """
        study = self.results.study
        if new is None:
            new, titles = _examples(self.results)
        else:
            ids = study.read_new(new, response=False, allow_missing=True).ids
            if len(ids) > _MOST_PANELS:
                raise InputError(
                    f"new has {len(ids):,} rows, and a figure has room for {_MOST_PANELS}. Choose "
                    "some, or use fit.predict_density(new)."
                )
            titles = [one_line(label) for label in ids]
        if study.levels:
            return _level_probabilities(self.results, new, titles)
        table = self.fit.predict_density(new, probability=probability)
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
            panel.set_xlabel(one_line(study.response))
            panel.margins(x=0)
        axes[0].set_ylim(bottom=0)
        figure.supylabel("Density")
        return figure

    @style.styled
    def curves(self, *, probability: float = 0.95) -> Figure:
        """The smooth terms of a model with `n_clusters`, at most 12, without their linear trends.

        Parameters
        ----------
        probability
            The level of the pointwise credible band.
        """
        results: Any = self.results
        if not results.model.settings.get("smooth"):
            raise InputError("This fit has no smooth terms. They need n_clusters, and smooth.")
        tables = results.curves(probability_between(probability))
        names = list(tables)[:_MOST_PANELS]
        title = f"Departure from a line, with its {100 * probability:g}% band"
        title += style.shown(len(names), len(tables), "covariates")
        figure, axes = style.panels(title, len(names), columns=3, height=2.4, sharey=True)
        for panel, name in zip(axes, names, strict=True):
            table = tables[name]
            band = table.index, table["lower"], table["upper"]
            panel.fill_between(*band, color=style.NEUTRAL, alpha=0.5, lw=0)
            panel.plot(table.index, table["mean"], color=style.INK)
            panel.axhline(0, color=style.GREY, lw=0.6)
            panel.set_xlabel(one_line(name))
            panel.margins(x=0)
        figure.supylabel(one_line(results.coefficient_scale() or results.study.response, 60))
        return figure

    def _applies(self, name: str) -> bool:
        smooth = self.results.model.settings.get("smooth")
        return bool(smooth) if name == "curves" else super()._applies(name)

    def _check(self, draws: int, seed: int) -> Figure:
        observed, replicated = (
            self.results.of_counted(data["y"].to_numpy())
            for data in checks.replicates(self.fit, draws, seed)
        )
        figure, (panel,) = style.panels(checks.TITLE, 1, columns=1, height=3)
        checks.histogram(panel, observed, replicated, one_line(self.results.study.response))
        if levels := self.results.study.levels:
            _name_levels(panel, levels, room=70)
        checks.key(figure, len(replicated))
        return figure


def _name_levels(panel: Axes, levels: tuple[object, ...], *, room: int) -> None:
    """Label the ticks, slanted if the names would need more than `room` characters."""
    names = [one_line(level, 24) for level in levels]
    if len(names) * (max(map(len, names)) + 1) <= room:
        style.name_ticks(panel.xaxis, names)
    else:
        slant = 40 if len(names) <= room / 3 else 90
        style.name_ticks(panel.xaxis, names, rotation=slant, ha="right", rotation_mode="anchor")


def _level_probabilities(results: PPMxResults, new: NewData, titles: list[str]) -> Figure:
    study, title = results.study, "Predictive probability of each level"
    figure, axes = style.panels(title, len(titles), columns=3, height=2.7, sharey=True)
    for panel, name, probabilities in zip(
        axes, titles, results.predict(new).to_numpy(), strict=True
    ):
        panel.bar(range(len(probabilities)), probabilities, color=style.NEUTRAL)
        _name_levels(panel, study.levels, room=24)
        panel.set_title(name, fontsize=9)
        panel.set(xlabel=one_line(study.response), ylim=(0, 1))
    figure.supylabel("Probability")
    return figure


def _examples(results: PPMxResults) -> tuple[pd.DataFrame, list[str]]:
    """The covariates of items with a low, a middling and a high prediction, and their titles."""
    table = results.study.covariate_table()
    if not table.shape[1]:
        return pd.DataFrame(index=[0]), ["Any new item"]
    table = table.iloc[evenly_spaced(len(table), 100)].drop_duplicates()
    found, levels = results.predict(table, draws=20), results.study.levels
    order = np.argsort((found @ np.arange(len(levels)) if levels else found["mean"]).to_numpy())
    ranks = np.round(np.array([0.05, 0.5, 0.95]) * (len(table) - 1)).astype(int)
    words = dict(zip(ranks[[1, 0, 2]], ("middling", "low", "high"), strict=True))
    rows, titles = table.iloc[order[sorted(words)]].reset_index(drop=True), []
    for row, rank in enumerate(sorted(words)):
        lines = [""]
        for column in rows:
            pair = f"{one_line(column, 16)} = {short_value(rows[column][row], 14)}"
            if lines[-1] and len(lines[-1] + pair) > 34:
                lines.append("")
            lines[-1] += f"{pair}, "
        setting = "\n".join(lines[:3]).rstrip(", ") + ", …" * (len(lines) > 3)
        titles.append(f"A {words[rank]} prediction\n{setting}")
    return rows, titles
