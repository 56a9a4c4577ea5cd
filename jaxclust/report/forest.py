"""A forest plot of effects."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jaxclust.data.messages import one_line
from jaxclust.data.mixed import as_text
from jaxclust.errors import InputError
from jaxclust.partitions.components import describe_pools
from jaxclust.posterior.draws import Posterior
from jaxclust.report import style

_MOST_ROWS = 60
_LABEL_WIDTH = 42
_LINE, _GAP = 0.15, 0.09
_WITHIN = (
    "These effects are conditional on the cluster. Where a covariate also predicts membership, they"
    " need not average to its overall effect."
)


class _Row(NamedTuple):
    """A row of the plot: an effect, or a heading if it has no `numbers`."""

    label: str
    numbers: tuple[float, ...] = ()
    colour: str = style.INK


def estimate(mean: float, lower: float, upper: float) -> str:
    """An estimate with its interval, to two significant digits of the interval's width."""
    scale = next((abs(v) for v in (upper - lower, mean) if v and np.isfinite(v)), 1.0)
    decimals = 1 - int(np.floor(np.log10(scale)))
    if 0 < lower < mean / 3:
        # The wide interval of a ratio must not round its lower end to 0.
        decimals = max(decimals, -int(np.floor(np.log10(lower))))
    plain = decimals <= 6 and max(abs(lower), abs(upper)) < 1e9
    form = f"z,.{max(decimals, 0)}f" if plain else ".3g"
    return f"{mean:{form}} ({lower:{form}} to {upper:{form}})"


@style.styled
def forest(
    fit: Posterior,
    table: pd.DataFrame,
    by: Hashable = None,
    reference: Hashable = None,
    probability: float = 0.95,
) -> Figure:
    if table.empty:
        raise InputError("There are no effects to draw: fit.effects() is empty for these options.")
    rows = list(islice(_rows(fit, table, by), _MOST_ROWS))
    rows = rows if rows[-1].numbers else rows[:-1]
    labels = ["\n".join(textwrap.wrap(one_line(row.label, 110), _LABEL_WIDTH)) for row in rows]
    heights = np.array([_GAP + _LINE * (1 + label.count("\n")) for label in labels])
    places = heights.cumsum() - heights / 2
    drawn = [(place, row) for place, row in zip(places, rows, strict=True) if row.numbers]

    title = "Average effects" + ("" if by is None else f" by {one_line(by, 44)}")
    if reference is not None:
        title += f", {'over' if table.attrs['ratio'] else 'minus'} those of {one_line(reference)}"
    title += style.shown(len(drawn), len(table), "effects")
    figure = style.new_figure(title, 1.35 + heights.sum())
    panel = figure.subplots()
    y, colours = [place for place, _ in drawn], [row.colour for _, row in drawn]
    mean, lower, upper = np.transpose([row.numbers for _, row in drawn])
    panel.hlines(y, lower, upper, colors=colours, lw=1.4)
    panel.scatter(mean, y, s=24, marker="s", c=colours, zorder=3)
    panel.axvline(float(table.attrs["ratio"]), color=style.GREY, lw=0.8, ls=":", zorder=0)
    if table.attrs["ratio"]:
        panel.set_xscale("log")
        decades = np.ptp(np.log10(panel.get_xlim()))
        wide = LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
        panel.xaxis.set_major_locator(wide if decades > 0.8 else MaxNLocator(6, steps=(1, 2, 5)))
        panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        panel.xaxis.set_minor_locator(NullLocator())
    description = one_line(table.attrs["description"], 200)
    panel.set_xlabel(textwrap.fill(description[:1].upper() + description[1:], 60))
    panel.set_yticks(places, labels)
    panel.set_ylim(heights.sum(), 0)
    for text, row in zip(panel.get_yticklabels(), rows, strict=True):
        text.set_fontweight("normal" if row.numbers else "bold")

    numbers = panel.secondary_yaxis("right")
    numbers.set_yticks(y, [estimate(*row.numbers) for _, row in drawn])
    heading = f"Mean ({100 * probability:g}% interval)"
    panel.annotate(heading, (1, 1), (4, 3), "axes fraction", "offset points", fontweight="bold")
    for axes in (panel, numbers):
        axes.tick_params(axis="y", length=0)
    panel.spines["left"].set_visible(False)
    numbers.spines["right"].set_visible(False)

    notes = [_WITHIN, *describe_pools(fit.results.clusters.pools)] if by == "cluster" else []
    if table.attrs["doubt"]:
        notes.append("These effects are in doubt: the warning of fit.effects() says why.")
    style.footnote(figure, notes)
    return figure


def _rows(fit: Posterior, table: pd.DataFrame, by: Hashable | None) -> Iterator[_Row]:
    """The rows, grouped by term so that each term's groups and outcomes can be compared."""
    names = list(table.index.names[:-1])
    clusters = style.cluster_names(fit.results.sizes, fit.results.clusters.pools)
    terms: dict[Hashable, list[_Row]] = {}
    for key, *numbers in table[["mean", "lower", "upper"]].itertuples(name=None):
        *levels, term = key if names else (key,)
        parts = [f"{name} {as_text(level)}" for name, level in zip(names, levels, strict=True)]
        colour = style.INK
        if by == "cluster":
            parts[0], colour = f"cluster {clusters[levels[0]]}", style.cluster_colour(levels[0])
        elif by is not None:
            parts[0] = as_text(levels[0])
        terms.setdefault(term, []).append(_Row(", ".join(parts) or str(term), (*numbers,), colour))
    for term, rows in terms.items():
        yield from [_Row(str(term))] * bool(names) + rows
