"""RPC's heat maps of items, and the plot of its outcome."""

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
from jaxclust.data.messages import listing, one_line, show, suggestion
from jaxclust.errors import InputError
from jaxclust.models.rpc.report.check import predictive_check
from jaxclust.models.rpc.report.profiles import profiles
from jaxclust.models.rpc.results.results import RPCResults
from jaxclust.report import style
from jaxclust.report.plots import Plots

_MOST_NAMES = 80
_MOST_LEVELS = 12
_MOST_CONTRASTS = 15


class RPCPlots(Plots):
    """The plots of an RPC fit."""

    fit: Any  # An RPCFit, which imports this module.
    results: RPCResults
    captions = {
        "profiles": "Each point is the probability of an answer in one global cluster. Clusters "
        "differ on an item where their intervals lie apart.",
        "patterns": "Each column is the pattern of one global cluster.",
        "nu": "In a dark cell, the subpopulation answers that item in a way of its own, whatever "
        "the global cluster.",
        "local_patterns": "Each column is a subpopulation and one of its local clusters. Answers "
        "are shown for the items that mostly deviate there.",
        "outcome": "Each value is that of the whole population, were everyone in that "
        "cluster with their own covariates. It shows an association, not a cause.",
    }

    @style.styled
    def profiles(
        self, *, items: Iterable[Hashable] | None = None, probability: float = 0.95
    ) -> Figure:
        """Plot each item's answer probabilities in the eight largest global clusters.

        Parameters
        ----------
        items
            By default the 24 on which the clusters differ most, or 60 if all are binary.
        probability
            The mass of the equal-tailed intervals.
        """
        places = _item_places(self.results.study.items, items)
        table = self.fit.profiles(probability=probability)
        return profiles(self.results, table, places, probability, named=items is not None)

    @style.styled
    def patterns(self, *, items: Iterable[Hashable] | None = None) -> Figure:
        """Plot the most probable answer to each item in each global cluster.

        Parameters
        ----------
        items
            The items to show; by default all.
        """
        study, sizes = self.results.study, self.results.sizes
        places = _item_places(study.items, items)
        modes = self.fit.modal_patterns().astype(object).to_numpy()[:, places].T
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
        names = [[one_line(mode, 12) for mode in row] for row in modes]
        cell = 0.2 + 0.07 * max(len(name) for row in names for name in row)
        figure, axes = _item_map(
            "The most probable answer in each cluster",
            study.items[places],
            len(sizes),
            max(cell, 0.45),
        )
        scale = Normalize(-0.5, n_colours - 0.5)
        axes.imshow(codes, ListedColormap(colours), scale, aspect="auto", interpolation="nearest")
        roomy = cell * len(sizes) <= figure.get_figwidth() - 1.5
        _write_cells(axes, names if roomy else None, colours[codes])
        axes.set_xticks(range(len(sizes)), map(str, range(len(sizes))))
        for cluster, tick in enumerate(axes.get_xticklabels()):
            colour = style.cluster_colour(cluster)
            tick.set(color=style.ink_on(colour), bbox={"fc": colour, "ec": "none", "pad": 2.5})
        below = axes.secondary_xaxis("bottom")
        below.set_xticks(range(len(sizes)), [f"{size:,}" for size in sizes], fontsize=8)
        below.tick_params(length=0, labelrotation=90 * (len(sizes) > 30))
        below.set_xlabel("Subjects")
        pools = self.results.clusters.pools
        pooled = f" (pools, averaged over their members: {listing(pools)})" if pools else ""
        axes.set_xlabel(f"Cluster{pooled}", labelpad=8)
        if shared:
            style.colour_key(figure, zip(levels, colours, strict=True), title="Answer")
        else:
            label = "Position among the item's answers, from 0"
            figure.colorbar(axes.images[0], shrink=0.5, label=label)
        return figure

    @style.styled
    def nu(self, *, items: Iterable[Hashable] | None = None) -> Figure:
        """Plot the posterior median ν of each item in each subpopulation.

        Parameters
        ----------
        items
            The items to show; by default all.
        """
        if "nu" not in self.fit.draws or not self.results.model.settings["local"]:
            raise InputError(
                "In this fit every answer follows the global cluster. For a map of nu, fit again "
                "with a subpopulation and local=True."
            )
        table = self.fit.nu_table().iloc[:, _item_places(self.results.study.items, items)].T
        names = table.map("{:.2f}".format).to_numpy().tolist()
        label = "Median ν: 1 follows the global cluster, 0 is local"
        return _share_map("Where subpopulations deviate", table, names, "Purples_r", label)

    @style.styled
    def local_patterns(self, *, items: Iterable[Hashable] | None = None) -> Figure:
        """Plot each local cluster's most probable answer to the items that deviate.

        Parameters
        ----------
        items
            The items to show; by default all.
        """
        self.fit.local_partition()  # It refuses a fit that has no such clusters.
        study, places = self.results.study, _item_places(self.results.study.items, items)
        profiles = self.fit._posterior["theta_local_cluster"]
        modes = profiles.mean(("chain", "draw")).to_numpy().argmax(axis=-1)[:, places].T
        owners = self.fit.local_profiles()
        owners = owners.drop_duplicates(["subpopulation", "local_cluster"])
        deviates = 1 - self.fit.nu_table().loc[owners["subpopulation"]].to_numpy()[:, places].T
        names = [
            [
                one_line(study.levels[place][mode], 12) * bool(share > 0.5)
                for mode, share in zip(*row, strict=True)
            ]
            for place, *row in zip(places, modes, deviates, strict=True)
        ]
        title = "The most probable answer in each local cluster"
        table = pd.DataFrame(deviates, study.items[places], profiles["local_cluster"].to_numpy())
        return _share_map(
            title, table, names, "Purples", "1 − ν: the share of answers that are local"
        )

    @style.styled
    def outcome(self, *, probability: float = 0.95) -> Figure:
        """Plot `outcome_table()` and `outcome_contrasts()`.

        Parameters
        ----------
        probability
            The mass of the equal-tailed credible interval.
        """
        table = self.fit.outcome_table(probability=probability)
        contrasts = self.fit.outcome_contrasts(probability=probability)
        if len(contrasts) > _MOST_CONTRASTS:
            contrasts = contrasts.query("reference == 0")
        own, pools = self.results.study.outcome, self.results.clusters.pools
        assert own is not None
        title = own.quantity[0].upper() + own.quantity[1:]
        height = 1.8 + 0.25 * max(len(table), len(contrasts))
        figure, (left, right) = style.panels(title, 2, columns=2, height=height)
        for cluster, (mean, lower, upper) in enumerate(table.to_numpy()):
            left.plot(
                [lower, mean, upper],
                [cluster] * 3,
                "o-",
                color=style.cluster_colour(cluster),
                markevery=[1],
            )
        style.cluster_rows(left, self.results.sizes, pools)
        left.set_xlabel(f"Standardised, with its {100 * probability:g}% interval")
        rows = np.arange(len(contrasts))
        right.hlines(rows, contrasts["lower"], contrasts["upper"], color=style.INK)
        right.plot(contrasts["mean"], rows, "o", color=style.INK)
        right.axvline(0, color=style.GREY, lw=0.8, ls="--")
        right.set_yticks(rows, [f"{one} − {other}" for one, other in contrasts.index])
        right.set(xlabel="Difference between clusters", ylim=(max(len(rows), 1) - 0.5, -0.5))
        style.note_pools(figure, pools)
        return figure

    def _check(self, draws: int, seed: int) -> Figure:
        return predictive_check(self.fit, self.results.study, draws, seed)

    def _applies(self, name: str) -> bool:
        options = self.results.model.options
        return {"local_patterns": options.by_subject, "outcome": options.outcome}.get(name, True)

    def _coefficients(self) -> list[str]:
        return ["pi"]


def _all_levels(scales: Sequence[Sequence[Any]]) -> list[Any]:
    """List every answer once: numbers in order, and words as the longest scale orders them."""
    levels = list(dict.fromkeys(x for scale in sorted(scales, key=len)[::-1] for x in scale))
    return sorted(levels) if all(map(pd.api.types.is_number, levels)) else levels


def _item_places(known: pd.Index, items: Iterable[Hashable] | None) -> np.ndarray:
    if items is None:
        return np.arange(len(known))
    names = list(column_names(items, "items"))
    if not names:
        raise InputError("items is empty. Name the items to show, or leave it out.")
    for name in names:
        if name not in known:
            raise InputError(f"This fit has no item {show(name)}.{suggestion(name, known)}")
    return known.get_indexer(names)


def _item_map(
    title: str, items: pd.Index, n_columns: int, cell: float, *, extra: float = 0
) -> tuple[Figure, Axes]:
    """Make a figure with the items as rows, so that their names are horizontal."""
    height = max(2 + 0.17 * min(len(items), _MOST_NAMES), 3) + extra
    margin = 1.2 + extra + 0.07 * max(len(one_line(item)) for item in items)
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


def _share_map(
    title: str, table: pd.DataFrame, names: list[list[str]], colours: str, label: str
) -> Figure:
    """Draw a heat map of items × groups, shaded from 0 to 1."""
    figure, axes = _item_map(title, table.index, table.shape[1], 0.6, extra=1.3)
    image = axes.imshow(table, colours, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    _write_cells(axes, names if table.shape[1] <= 20 else None, image.to_rgba(table.to_numpy()))
    style.name_ticks(axes.xaxis, table.columns, rotation=40, ha="left", rotation_mode="anchor")
    figure.colorbar(image, shrink=min(3.2 / figure.get_figheight(), 1), label=label)
    return figure


def _write_cells(axes: Axes, names: list[list[str]] | None, colours: np.ndarray) -> None:
    """Separate the columns, and write in each cell if there is room."""
    n_rows, n_columns = colours.shape[:2]
    for column in range(1, n_columns):
        axes.axvline(column - 0.5, color="white", lw=1.5)
    if names is None or n_rows > _MOST_NAMES:
        return
    for y, x in np.ndindex(n_rows, n_columns):
        ink = style.ink_on(colours[y, x])
        axes.text(x, y, names[y][x], ha="center", va="center", size=7, color=ink, in_layout=False)
