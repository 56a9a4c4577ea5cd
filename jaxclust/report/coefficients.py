"""Posterior intervals of parameters, with a row for each cluster."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxclust.data.messages import one_line
from jaxclust.data.settings import probability_between
from jaxclust.errors import InputError
from jaxclust.posterior.draws import Posterior
from jaxclust.posterior.summary import count_scalars, scalar_names
from jaxclust.report import style
from jaxclust.report.general import chosen_variables

_MOST_PANELS = 24
_MOST_ROWS = 60
_ROW = 0.2


class Subclusters(NamedTuple):
    """A dimension nested within clusters, such as BAREB's site clusters. Each entry gets a row."""

    dim: str = "cluster"
    owner: str = ""
    """The coordinate that gives the cluster of each entry."""

    label: str = ""
    pools: Sequence[str] = ()
    """The names of the entries that consist of several mixture components."""


def usual_variables(fit: Posterior) -> list[str]:
    """The variables that run over clusters, or all of them if none does."""
    posterior = fit._posterior
    names = [name for name in posterior if "cluster" in posterior[name].dims]
    return [str(name) for name in names or posterior]


@style.styled
def coefficients(
    fit: Posterior, variables: str | Iterable[str], probability: float, nested: Subclusters
) -> Figure:
    def row_dim(variable: xr.DataArray) -> str | None:
        return next((dim for dim in ("cluster", nested.dim) if dim in variable.dims), None)

    probability = probability_between(probability)
    chosen = chosen_variables(fit, variables)
    sizes, pools = fit.results.sizes, fit.results.clusters.pools
    # A cluster that is empty in the estimated partition has no meaning.
    chosen = [v.isel(cluster=slice(len(sizes)), missing_dims="ignore") for v in chosen]
    parts = list(islice((part for v in chosen for part in _split(v, row_dim(v))), _MOST_PANELS))
    if not parts:
        raise InputError("These variables hold no values. Choose others from fit.summary().")
    total = sum(count_scalars(v) // v.sizes[row_dim(v)] if row_dim(v) else 1 for v in chosen)
    rows = [np.clip(count_scalars(part), 3, _MOST_ROWS) for _, part in parts]
    title = f"Posterior medians with 50% and {100 * probability:g}% intervals"
    figure, axes = style.panels(
        title + style.shown(len(parts), total, "panels"),
        len(parts),
        columns=4 if all(row_dim(part) for _, part in parts) else 2,
        height=[0.8 + _ROW * n for n in rows],
    )
    previous = None
    for panel, (name, part) in zip(axes, parts, strict=True):
        dim = row_dim(part)
        values = part.transpose("chain", "draw", ...).to_numpy()
        values = values.reshape(values.shape[0] * values.shape[1], -1)
        if dim == "cluster":
            colours = [style.cluster_colour(k) for k in range(values.shape[1])]
            style.cluster_rows(panel, sizes[: values.shape[1]], pools)
        else:
            name += style.shown(_MOST_ROWS, values.shape[1], "values")
            values = values[:, :_MOST_ROWS]
            colours = _other_rows(panel, part, values.shape[1], nested)
        _intervals(panel, values.astype(float), colours, probability)
        panel.set_title(name)
        if dim and dim == previous and not panel.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            panel.tick_params(labelleft=False)
        previous = dim
    if any(row_dim(part) for _, part in parts):
        style.note_pools(figure, pools)
    return figure


def _split(variable: xr.DataArray, dim: str | None) -> Iterable[tuple[str, xr.DataArray]]:
    """Yield a panel for each cluster-specific scalar, or one for a variable that all share."""
    if dim is None:
        if variable.size:
            yield one_line(variable.name), variable
        return
    others = [d for d in variable.dims if d not in ("chain", "draw", dim)]
    for place in np.ndindex(*(variable.sizes[d] for d in others)):
        labels = [variable.get_index(d)[i] for d, i in zip(others, place, strict=True)]
        name = f"{variable.name}[{', '.join(map(str, labels))}]" if labels else variable.name
        yield _title(name), variable.isel(dict(zip(others, place, strict=True)))


def _title(name: object) -> str:
    """A panel's title, wrapped if a narrow panel would cut a covariate's name."""
    title = one_line(name, 44)
    return title if len(title) <= 22 else "\n".join(textwrap.wrap(title.replace("[", " [", 1), 22))


def _other_rows(panel: Axes, part: xr.DataArray, n_rows: int, nested: Subclusters) -> list[str]:
    """Name rows that are not clusters, and give their colours."""
    names = scalar_names(part, np.arange(n_rows))
    names = [name[len(str(part.name)) + 1 : -1] for name in names]
    pools = nested.pools if nested.dim in part.dims else ()
    style.name_ticks(panel.yaxis, [name + " (pool)" * (name in pools) for name in names])
    panel.set_ylim(n_rows - 0.5, -0.5)
    if nested.owner in part.coords:
        if panel.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            panel.set_ylabel(nested.label)
        return [style.cluster_colour(k) for k in part[nested.owner].to_numpy()[:n_rows]]
    return [style.INK] * n_rows


def _intervals(panel: Axes, values: np.ndarray, colours: Sequence[str], mass: float) -> None:
    levels = [(1 - mass) / 2, 0.25, 0.5, 0.75, (1 + mass) / 2]
    lower, first, median, third, upper = np.quantile(values, levels, axis=0)
    rows = np.arange(len(median))
    panel.hlines(rows, lower, upper, colors=colours, lw=1.2)
    panel.hlines(rows, first, third, colors=colours, lw=3.5)
    panel.scatter(median, rows, s=22, facecolors="white", edgecolors=colours, zorder=3)
    if lower.min() < 0 < upper.max():
        panel.axvline(0, color=style.GREY, lw=0.7, ls=":", zorder=0)
    panel.xaxis.set_major_locator(MaxNLocator(4, steps=(1, 2, 5, 10)))
    panel.grid(axis="y", color="#f0f0f0")
