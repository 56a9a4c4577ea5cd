"""The text of a printed fit: the verdicts, the effects, the clusters, and then the details."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxclust.data.messages import count, one_line
from jaxclust.models.results import Results
from jaxclust.partitions.components import describe_pools
from jaxclust.posterior import ending, verdicts
from jaxclust.posterior.diagnostics import Diagnostics
from jaxclust.posterior.summary import count_scalars, summarise

if TYPE_CHECKING:
    import xarray as xr

MOST_ROWS = 8
_LONGEST_NAME = 56


def text(
    results: Results,
    posterior: xr.Dataset,
    diagnostics: Diagnostics,
    settings: Mapping[str, Any],
    effects: tuple[pd.DataFrame, int] | None,
) -> str:
    """The whole text. `effects` holds their table and the number of covariates that it omits."""
    model, sizes = results.model, results.sizes
    n_chains, n_draws, _ = results.draws["labels"].shape
    doubts, questions = dict(diagnostics.doubts), verdicts.QUESTIONS
    if effects is not None:
        doubts["effects"], questions = effects[0].attrs["doubt"], ("effects", *questions)
    head = [
        f"{model.kind} fit to {count(int(sizes.sum()), model.item_dim)}:"
        f" {count(n_chains, 'chain')} of {count(n_draws, 'draw')}",
        *verdicts.lines(doubts, questions),
        *ending.describe(settings),
    ]
    clusters = [
        f"{count(len(sizes), 'cluster')} of size {', '.join(map(str, sizes))}",
        *describe_pools(results.clusters.pools),
        *diagnostics.remarks,
        *results.notes(),
    ]
    parts = [
        _wrapped(head),
        _effects(*effects) if effects else "",
        _wrapped(clusters),
        _headline([posterior[name] for name in results.headline if name in posterior]),
        _wrapped(diagnostics.findings()),
    ]
    return "\n\n".join(filter(None, parts))


def _effects(table: pd.DataFrame, more_covariates: int) -> str:
    shown = table.iloc[: 2 * MOST_ROWS].rename_axis(index=[None] * table.index.nlevels)
    lines = [
        _wrapped([f"Average effects, as {one_line(table.attrs['description'], 160)}:"]),
        _intervals(shown),
    ]
    if more_covariates or len(shown) < len(table):
        lines.append("and more in fit.effects()")
    return "\n".join(lines)


def _headline(variables: list[xr.DataArray]) -> str:
    table = summarise(variables, 0.95, limit=MOST_ROWS)
    lines = [_intervals(table)] if len(table) else []
    if hidden := sum(map(count_scalars, variables)) - len(table):
        lines.append(f"and {hidden:,} more in fit.summary()")
    return "\n".join(lines)


def _intervals(table: pd.DataFrame) -> str:
    width = _LONGEST_NAME // table.index.nlevels
    table = table.rename(index=lambda name: one_line(name, width))
    return table[["mean", "lower", "upper"]].to_string(
        header=["mean", "2.5%", "97.5%"], float_format="{:.4g}".format
    )


def _wrapped(lines: list[str]) -> str:
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)
