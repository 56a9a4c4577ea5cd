"""Plots of the partition and of the chains, for any model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice, zip_longest

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import leaves_list, linkage

from jaxclust.data.messages import count, listing, one_line, suggestion
from jaxclust.data.settings import one_or_many
from jaxclust.errors import InputError
from jaxclust.numerics.chunks import evenly_spaced
from jaxclust.partitions import overlap
from jaxclust.posterior.draws import Posterior
from jaxclust.posterior.summary import count_scalars, scalar_draws, scalar_names
from jaxclust.report import style

# A heat map has no pixels for more.
_MOST_ROWS = 600
_MOST_TRACES = 24
_DEFAULT_TRACES = 8


def ordered_items(fit: Posterior, within: np.ndarray) -> np.ndarray:
    """The unmasked items, sorted by cluster and then by `within`, and thinned if there are many."""
    order = np.lexsort((within, fit.results.partition))
    order = order[fit.results.counted[order]]
    # Thinning must not lose a small cluster.
    firsts = np.unique(fit.results.partition[order], return_index=True)[1]
    kept = evenly_spaced(len(order), _MOST_ROWS)
    missed = np.setdiff1d(np.arange(len(firsts)), fit.results.partition[order[kept]])
    return order[np.union1d(kept, firsts[missed])]


def rows_label(fit: Posterior, n_shown: int) -> str:
    """The name of an axis of `ordered_items`."""
    nouns = f"{fit.model.item_dim}s"
    spread = style.shown(n_shown, int(fit.results.sizes.sum()), nouns, "an even spread of")
    return f"{nouns.capitalize()} by cluster{spread}"


def certainty(fit: Posterior) -> np.ndarray:
    """Each item's probability of its own cluster; NaN in a pool, where it would be overstated."""
    partition = fit.results.partition
    own = fit.membership().to_numpy()[np.arange(len(partition)), partition]
    return np.where(np.isin(partition, fit.results.clusters.pools), np.nan, own)


def chosen_variables(fit: Posterior, names: str | Iterable[str]) -> list[xr.DataArray]:
    """The named posterior variables."""
    posterior = fit._posterior
    known = [str(name) for name in posterior.data_vars]
    if not (wanted := one_or_many(names)):
        raise InputError(f"variables is empty. Choose among {listing(known, 20)}.")
    for name in wanted:
        if name not in known:
            hint = suggestion(name, known) or f" It has {listing(known, 20)}."
            raise InputError(f"This fit has no variable {name!r}.{hint}")
    return [posterior[name] for name in wanted]


@style.styled
def coclustering(fit: Posterior) -> Figure:
    order = ordered_items(fit, -certainty(fit))
    labels = fit.draws["labels"][..., order].reshape(-1, len(order))
    figure = style.new_figure(f"Which {fit.model.item_dim}s cluster together", 6.2, width=7.2)
    axes = figure.subplot_mosaic(
        [["left", "matrix"], [".", "below"]], width_ratios=(1, 26), height_ratios=(26, 1)
    )
    matrix = overlap.coclustering(labels)
    places = _seriate(matrix, fit.results.partition[order])
    order, matrix = order[places], matrix[np.ix_(places, places)]
    # With many clusters all probabilities are small, and a linear scale would show blank paper.
    image = axes["matrix"].imshow(matrix, "Greys", PowerNorm(0.6, 0, 1), aspect="auto")
    axes["matrix"].set(xticks=[], yticks=[])
    axes["matrix"].spines[:].set(visible=True, color=style.GREY)
    if len(order) <= 30:
        style.name_ticks(axes["matrix"].yaxis, fit.model.ids[order], fontsize=8)
    style.cluster_strip(axes["left"], fit.results.partition[order])
    style.cluster_strip(axes["below"], fit.results.partition[order], vertical=False)
    axes["below"].set_xlabel(rows_label(fit, len(order)))
    figure.colorbar(image, ax=axes["matrix"], shrink=0.6, label="Probability of sharing a cluster")
    return figure


@style.styled
def membership(fit: Posterior) -> Figure:
    results, whole = fit.results, fit.membership().to_numpy()
    pools, main = results.clusters.pools, whole.copy()
    for pool in pools:
        main[:, pool] = np.minimum((results.draws["labels"] == pool).mean((0, 1)), whole[:, pool])
    order = ordered_items(fit, -main[np.arange(len(main)), results.partition])
    whole, main, own = whole[order], main[order], results.partition[order]
    # An item's own cluster lies at the bottom, where its probability can be read off the axis.
    is_own = own[:, None] == np.arange(whole.shape[1])
    others = np.where(is_own, 0, whole)
    bottoms = np.where(is_own, 0, whole[is_own][:, None] + others.cumsum(axis=1) - others)

    figure = style.new_figure("Membership probabilities", 3.6)
    panel, strip = figure.subplots(2, height_ratios=(11, 1))
    edges = np.arange(len(order) + 1) - 0.5
    for k, bottom in enumerate(bottoms.T):
        look = {"fill": True, "facecolor": style.cluster_colour(k), "lw": 0}
        panel.stairs(bottom + main[:, k], edges, baseline=bottom, **look)
        if k in pools:
            top, middle = bottom + whole[:, k], bottom + main[:, k]
            panel.stairs(top, edges, baseline=middle, hatch="////", edgecolor="white", **look)
    panel.set(xlim=edges[[0, -1]], ylim=(0, 1), xticks=[], ylabel="Posterior probability")
    style.cluster_strip(strip, own, vertical=False)
    strip.set_xlabel(rows_label(fit, len(order)))
    if pools:
        hatched = "Hatching marks the components of a pool other than its main one."
        style.footnote(figure, [f"Pooled clusters: {listing(pools, 20)}.", hatched])
    return figure


@style.styled
def traces(fit: Posterior, variables: str | Iterable[str] | None) -> Figure:
    if variables is None:
        series, note = _usual_traces(fit), ""
    else:
        chosen = chosen_variables(fit, variables)
        series = list(islice((one for v in chosen for one in _scalars(v)), _MOST_TRACES))
        note = style.shown(len(series), sum(map(count_scalars, chosen)), "values")
    figure, axes = style.panels(f"Traces{note}", len(series), columns=2, height=1.45)
    n_chains, n_draws = fit.draws["labels"].shape[:2]
    # Not the clusters' colours, since a chain is no cluster.
    colours = mpl.colormaps["inferno"](np.linspace(0.1, 0.78, n_chains))
    kept = evenly_spaced(n_draws, 2000)
    for panel, (name, values) in zip(axes, series, strict=True):
        for chain, colour in zip(values, colours, strict=True):
            marker = "." if n_draws == 1 else ""
            panel.plot(kept, chain[kept], color=colour, lw=0.7, alpha=0.8, marker=marker)
        panel.set_title(one_line(name, 50), loc="left")
        panel.margins(x=0)
        style.whole_ticks(panel.xaxis)
        if (values == np.round(values)).all():
            style.whole_ticks(panel.yaxis)
    for panel in axes[-2:]:
        panel.set_xlabel("Draw")
    if 1 < n_chains <= 16:
        style.colour_key(figure, ((f"Chain {i}", colour) for i, colour in enumerate(colours)))
    return figure


@style.styled
def n_clusters(fit: Posterior) -> Figure:
    occupied, sizes = _occupied(fit), fit.results.sizes
    figure, (left, right) = style.panels("Number and size of clusters", 2, columns=2, height=2.8)
    values, counts = np.unique(occupied, return_counts=True)
    left.bar(values, counts / occupied.size, color=style.NEUTRAL, label="All chains")
    if len(occupied) > 1:
        shares = (occupied[..., None] == values).mean(axis=1)
        places = values + np.linspace(-0.2, 0.2, len(shares))[:, None]
        left.plot(places.ravel(), shares.ravel(), "o", ms=3, color=style.INK, label="Each chain")
        left.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0.1)
    left.set(xlabel="Occupied clusters in a draw", ylabel="Posterior probability")
    left.set_xlim(max(values[0] - 1.6, 0.4), values[-1] + 1.6)
    style.whole_ticks(left.xaxis)

    bars = right.bar(
        range(len(sizes)), sizes, color=[*map(style.cluster_colour, range(len(sizes)))]
    )
    if len(sizes) <= 12:
        right.bar_label(bars, fmt="{:,.0f}", fontsize=8)
    right.margins(y=0.1)
    right.set(xlabel="Cluster", ylabel=f"{fit.model.item_dim.capitalize()}s")
    right.set_title(f"The estimated partition has {count(len(sizes), 'cluster')}")
    pools = fit.results.clusters.pools
    style.name_ticks(right.xaxis, (f"{k}{'*' * (k in pools)}" for k in range(len(sizes))), most=15)
    if pools:
        right.set_xlabel("Cluster (* a pool of several components)")
    style.whole_ticks(right.yaxis)
    return figure


def _seriate(matrix: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Order each cluster's items by average linkage, so that a pool shows its components."""
    parts = []
    for cluster in np.unique(labels):
        members = np.flatnonzero(labels == cluster)
        if len(members) > 2:
            distances = 1 - matrix[np.ix_(members, members)][np.triu_indices(len(members), 1)]
            members = members[leaves_list(linkage(distances, "average"))[::-1]]
        parts.append(members)
    return np.concatenate(parts)


def _occupied(fit: Posterior) -> np.ndarray:
    labels = fit.results.of_counted(fit.draws["labels"])
    n_components = int(labels.max()) + 1
    return np.count_nonzero(
        [overlap.component_sizes(chain, n_components) for chain in labels], axis=-1
    )


def _scalars(variable: xr.DataArray) -> Iterator[tuple[str, np.ndarray]]:
    positions = np.arange(min(count_scalars(variable), _MOST_TRACES))
    values = (one for block in scalar_draws(variable, positions) for one in block)
    return zip(scalar_names(variable, positions), values, strict=True)


def _usual_traces(fit: Posterior) -> list[tuple[str, np.ndarray]]:
    """Two label-invariant quantities, then the model's main variables in turn."""
    series = [("Log likelihood", fit.draws["log_likelihood"].sum(axis=-1, dtype=float))]
    if not fit.model.fixed_clusters:
        series.append(("Occupied clusters", _occupied(fit)))
    posterior = fit._posterior
    names = [name for name in fit.results.headline if name in posterior] or [*map(str, posterior)]
    turns = zip_longest(*(_scalars(posterior[name]) for name in names if name != "n_clusters"))
    return [*series, *(one for turn in turns for one in turn if one)][:_DEFAULT_TRACES]
