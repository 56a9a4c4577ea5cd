"""A journal's Table 1: the columns of a user's table, by cluster."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxclust.data.columns import categorical_column
from jaxclust.data.encoding import read_covariates
from jaxclust.data.frames import column_names, require_columns, to_pandas
from jaxclust.data.messages import listing, show
from jaxclust.data.mixed import as_text
from jaxclust.data.settings import one_of
from jaxclust.data.subjects import one_row_each
from jaxclust.data.types import Frame, Names
from jaxclust.errors import InputError
from jaxclust.models.protocol import Model
from jaxclust.posterior.draws import Posterior
from jaxclust.report import answers
from jaxclust.report.matching import Match, match_items, require_same_order

Statistic: TypeAlias = Literal["mean", "median", "count"]
Statistics: TypeAlias = Statistic | Mapping[Hashable, Statistic] | None
_Row: TypeAlias = tuple[str, list[str]]

# Text with more values than this is described only on request, since it may be names or notes.
_MOST_LEVELS = 20
# Beyond this skewness, a mean and a standard deviation describe a column badly.
_SKEWED = 1.0


class Variable(NamedTuple):
    """One column, with a value for each unmasked item."""

    name: Hashable
    values: pd.Series
    statistic: Statistic
    averaged: bool


class Variables(NamedTuple):
    """The columns to describe, those that could not be, and the rows that they came from."""

    read: list[Variable]
    skipped: list[Hashable]
    match: Match


def read_variables(
    model: Model,
    frame: Frame,
    columns: Names = None,
    id: Hashable | None = None,
    statistics: Statistics = None,
) -> Variables:
    """Check and read the columns. This needs no draws, and so can be done before sampling."""
    table, names = to_pandas(frame, "frame"), column_names(columns, "columns")
    if columns is not None and not names:
        raise InputError("columns= is empty. Name the columns to describe, or leave it out.")
    asked = dict(statistics) if isinstance(statistics, Mapping) else {}
    usual = None if isinstance(statistics, Mapping) else statistics
    for statistic in [*asked.values(), *[usual] * (usual is not None)]:
        one_of(statistic, "statistics", ("mean", "median", "count"))
    require_columns(table, dict.fromkeys([*names, *asked]))
    match = match_items(model, table, id)
    for name in (*names, *asked):
        if name not in match.rows.columns:
            raise InputError(f"Column {show(name)} holds the ids. Leave it out of the table.")
    found = Variables([], [], match)
    for name in names or match.rows.columns.unique():
        requested = bool(names) or name in asked
        try:
            variable = _variable(match, name, model.item_dim, asked.get(name), usual)
        except InputError:
            if requested:
                raise
            found.skipped.append(name)
            continue
        is_text = variable.statistic == "count" and variable.values.nunique() > _MOST_LEVELS
        if not requested and (variable.averaged or is_text):
            found.skipped.append(name)
        else:
            found.read.append(variable)
    return found


def describe(fit: Posterior, variables: Variables) -> pd.DataFrame:
    """Table 1 of these variables, with its cells as text."""
    results, match = fit.results, variables.match
    by_row_label = fit.model.ids.name is None and len(match.rows) == len(match.ids)
    if by_row_label and (fitted := answers.covariates(fit)) is not None:
        require_same_order(match.rows.iloc[np.argsort(match.codes)[match.items]], fitted)
    clusters = results.partition[results.counted]
    groups = [*(clusters == k for k in range(len(results.sizes))), np.ones(len(clusters), bool)]
    weights = None if results.item_weights is None else results.item_weights[results.counted]

    rows = [((f"{fit.model.item_dim}s", "n (%)"), [_share(g, groups[-1], weights) for g in groups])]
    for name, values, statistic, averaged in variables.read:
        known = values.notna().to_numpy()
        parts = [group & known for group in groups]
        if statistic == "count":
            found = list(_counts(values, parts, weights))
        else:
            label, cells = _location(values.to_numpy(float), parts, weights, statistic)
            found = [(label + f" of {fit.model.item_dim}s' means" * averaged, cells)]
        if not known.all():
            found.append(("missing, n", [f"{np.sum(group & ~known):,}" for group in groups]))
        rows += [((name, label), cells) for label, cells in found]  # type: ignore[misc]

    index = pd.MultiIndex.from_tuples([key for key, _ in rows], names=["variable", "statistic"])
    header = pd.Index([*range(len(results.sizes)), "all"], name="cluster")
    table = fit._marking_pools(pd.DataFrame([cells for _, cells in rows], index, header))
    notes = ["Percentages are of the values that are not missing."]
    if weights is not None:
        notes.append("Counts are unweighted; all other figures use the survey weights.")
    if variables.skipped:
        notes.append(f"Not described unless named in columns=: {listing(variables.skipped, 10)}.")
    table.attrs["note"] = " ".join(notes)
    return table


def _variable(
    match: Match, name: Hashable, unit: str, asked: Statistic | None, usual: Statistic | None
) -> Variable:
    if asked == "count":
        column = pd.Series(categorical_column(match.rows, name), match.rows.index, name=name)
    else:
        column = read_covariates(match.rows, [name]).iloc[:, 0]
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if is_category and asked in ("mean", "median"):
        raise InputError(
            f"Column {show(name)} holds categories, which have no {asked}. Leave it out of"
            " statistics=, or convert it to numbers."
        )
    try:
        values = one_row_each(column.to_frame(), match.ids, match.codes, unit).iloc[:, 0]
        averaged = False
    except InputError:
        if is_category:
            raise
        values, averaged = column.astype(float).groupby(match.codes).mean(), True
    values = values.iloc[match.items]
    if is_category or (asked is None and not averaged and values.nunique() <= 2):
        return Variable(name, values, "count", averaged)
    values = values.astype(float)
    statistic = asked or usual or ("median" if abs(values.skew()) > _SKEWED else "mean")  # type: ignore[arg-type]
    return Variable(name, values, statistic, averaged)


def _share(marked: np.ndarray, among: np.ndarray, weights: np.ndarray | None) -> str:
    if not among.any():
        return "–"
    share = np.average(marked[among], weights=None if weights is None else weights[among])
    return f"{np.sum(marked & among):,} ({share:.1%})"


def _counts(
    values: pd.Series, groups: list[np.ndarray], weights: np.ndarray | None
) -> Iterator[_Row]:
    levels = values.astype("category").cat
    for code, level in enumerate(levels.categories):
        marked = levels.codes.to_numpy() == code
        yield f"{as_text(level)}, n (%)", [_share(marked, group, weights) for group in groups]


def _location(
    values: np.ndarray, groups: list[np.ndarray], weights: np.ndarray | None, statistic: Statistic
) -> _Row:
    summarise = _moments if statistic == "mean" else _quartiles
    found = [
        summarise(values[group], None if weights is None else weights[group]) if group.any() else ()
        for group in groups
    ]
    # Two significant digits of the spread, and the same decimals throughout the row.
    overall = found[-1] or (0.0, 0.0)
    spread = overall[1] if statistic == "mean" else overall[-1] - overall[1]
    scale = next((abs(v) for v in (spread, overall[0]) if v and np.isfinite(v)), 1.0)
    decimals = max(1 - int(np.floor(np.log10(scale))), int(scale < 100))

    def cell(numbers: tuple[float, ...]) -> str:
        texts = ["–" if np.isnan(number) else f"{number:z.{decimals}f}" for number in numbers]
        return f"{texts[0]} ({', '.join(texts[1:])})" if texts else "–"

    return "mean (sd)" if statistic == "mean" else "median (Q1, Q3)", [*map(cell, found)]


def _moments(values: np.ndarray, weights: np.ndarray | None) -> tuple[float, ...]:
    mean, n = np.average(values, weights=weights), len(values)
    variance = np.average((values - mean) ** 2, weights=weights)
    return float(mean), float(np.sqrt(variance * n / (n - 1))) if n > 1 else np.nan


def _quartiles(values: np.ndarray, weights: np.ndarray | None) -> tuple[float, ...]:
    if weights is None:
        return tuple(np.quantile(values, (0.5, 0.25, 0.75)))
    return tuple(np.quantile(values, (0.5, 0.25, 0.75), weights=weights, method="inverted_cdf"))
