"""The report's tables, as plain text that the template escapes."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclust.data.messages import count, listing
from jaxclust.posterior.draws import Posterior
from jaxclust.posterior.summary import count_scalars, summarise
from jaxclust.report.general import certainty

_MOST_NAMES = 30
_MOST_SCALARS = 150
_WORST = 8


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def number(value: object) -> str:
    """About three significant digits, and no exponent for numbers of everyday size."""
    if not isinstance(value, Real) or isinstance(value, bool):
        return str(value)
    if np.isnan(float(value)):
        return "–"
    if isinstance(value, Integral) or 100 <= abs(float(value)) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.3g}"


def facts(fit: Posterior) -> dict[str, str]:
    """The data and the run. Paths among the settings stay out, since a report is passed on."""
    model = fit.model
    n_counted = int(fit.results.sizes.sum())
    found = {"Model": model.kind, "Data": count(n_counted, model.item_dim)}
    if ignored := len(model.ids) - n_counted:
        found["Not counted"] = f"{count(ignored, model.item_dim)}, of weight 0"
    for title, value in fit.results.facts().items():
        found[title] = value if isinstance(value, str) else _names(value)
    n_chains, n_draws = fit.draws["labels"].shape[:2]
    run = [
        f"{name} {fit.settings[name]}"
        for name in ("warmup", "thin", "seed")
        if name in fit.settings
    ]
    found["Sampling"] = ", ".join([f"{count(n_chains, 'chain')} of {count(n_draws, 'draw')}", *run])
    return found


def effects(table: pd.DataFrame) -> Table:
    """The page's version of the table from `fit.effects()`."""
    note = (
        f"Effects are {table.attrs['description']}: against the reference level for a category,"
        " and per unit for a number. They are associations unless the design makes them causal."
    )
    return _estimates(table, ["mean", "sd", "lower", "upper"], ["Effect", "Mean", "SD"], note)


def membership_effects(table: pd.DataFrame) -> Table:
    """The page's version of the table from `fit.membership_effects()`, with odds ratios."""
    columns = ["mean", "odds_ratio", "odds_ratio_lower", "odds_ratio_upper"]
    note = f"How the covariates predict membership: the {table.attrs['description']}."
    return _estimates(table, columns, ["Membership", "Log odds", "Odds ratio"], note)


def dropped(fit: Posterior) -> Table | None:
    """How many items were left out, by reason. Their ids stay out of the page."""
    reasons = getattr(fit.results.study, "dropped", None)
    if reasons is None or not len(reasons):
        return None
    counts = reasons.value_counts()
    rows = [[str(reason), number(n)] for reason, n in counts.iloc[:_MOST_NAMES].items()]
    note = f"{count(len(reasons), fit.model.item_dim)} left out in all."
    return Table(["Left out because", f"{fit.model.item_dim.capitalize()}s"], rows, note)


def mixing(fit: Posterior) -> Table:
    """The quantities that mixed worst."""
    table = fit.diagnose().table.sort_values("r_hat", ascending=False).iloc[:_WORST]
    table = table.assign(r_hat=table["r_hat"].map(_r_hat))
    note = "The highest R-hat comes first. It should be near 1, and the ESS above 100."
    return _table(table.round(), ["Quantity", "R-hat", "Bulk ESS", "Tail ESS"], note)


def criteria(fit: Posterior) -> str:
    """The WAIC in a sentence."""
    waic = fit.waic()
    return (
        f"WAIC is {waic.waic:,.1f} (standard error {waic.se:,.1f}), with"
        f" {waic.effective_parameters:,.1f} effective parameters. Of two fits to the same data,"
        " the lower predicts better."
    )


def clusters(fit: Posterior) -> Table:
    """The size of each cluster, its members' certainty, and their next likeliest cluster."""
    results, rows = fit.results, []
    own, membership = certainty(fit), fit.membership().to_numpy()
    for k, size in enumerate(results.sizes):
        members = results.counted & (results.partition == k)
        if not size:
            rows.append([str(k), "0", "0.0%", "–", "–", "–"])
            continue
        certainties = [f"{own[members].mean():.2f}", f"{(own[members] < 0.8).sum():,}"]
        others = np.where(np.arange(membership.shape[1]) == k, 0, membership[members].mean(axis=0))
        rows.append(
            [
                _marked(fit, k),
                f"{size:,}",
                f"{size / results.sizes.sum():.1%}",
                *(["–", "–"] if k in results.clusters.pools else certainties),
                f"{others.argmax()} ({others.max():.2f})" if others.max() >= 0.005 else "–",
            ]
        )
    note = (
        "Certainty is a member's posterior probability of being in this cluster. The last column"
        " gives the members' mean probability of the likeliest other cluster."
    )
    if results.clusters.pools:
        note += " A pool has no certainty, since its members need not share a component."
    nouns = f"{fit.model.item_dim.capitalize()}s"
    header = ["Cluster", nouns, "Share", "Mean certainty", "Certainty below 0.8", "Next likeliest"]
    return Table(header, rows, note)


def profile(fit: Posterior) -> Table | None:
    """What the members of each cluster are like, with a column for each cluster."""
    if (table := fit.results.member_means()) is None:
        return None
    note = "Means of numbers, and shares of categories, among each cluster's members."
    return _table(table.T, ["Cluster", *(_marked(fit, k) for k in table.index)], note)


def parameters(fit: Posterior) -> Table:
    """`fit.summary()`, less the variables that are too large to read."""
    variables = list(fit._posterior.data_vars.values())
    large = [v.name for v in variables if count_scalars(v) > _MOST_SCALARS]
    table = summarise([v for v in variables if v.name not in large], 0.95)
    table = table.assign(ess_bulk=table["ess_bulk"].round(), r_hat=table["r_hat"].map(_r_hat))
    header = ["Parameter", "Mean", "SD", "2.5%", "97.5%", "Bulk ESS", "R-hat"]
    pools = fit.results.clusters.pools
    notes = []
    if pools:
        notes.append(f"Pooled clusters, with averages over their members: {listing(pools, 20)}.")
    if large:
        notes.append(f"Too large for this page, and in fit.summary(): {listing(large)}.")
    return _table(table.drop(columns="ess_tail"), header, " ".join(notes))


def _estimates(table: pd.DataFrame, columns: list[str], header: list[str], note: str) -> Table:
    """The last two of `columns` are the bounds. A row's label ends with its term."""
    names = [f"{name} " for name in table.index.names[:-1]] + [""]
    keys = table.index.to_frame().itertuples(index=False, name=None)
    labels = [", ".join(f"{n}{part}" for n, part in zip(names, key, strict=True)) for key in keys]
    shown = table[columns].assign(ess=table["ess_bulk"].round(), r_hat=table["r_hat"].map(_r_hat))
    if len(table) > _MOST_SCALARS:
        note += f" These are the first {_MOST_SCALARS} of {len(table):,} rows."
    header = [*header, "2.5%", "97.5%", "Bulk ESS", "R-hat"]
    return _table(shown.set_axis(labels).iloc[:_MOST_SCALARS], header, note)


def _marked(fit: Posterior, cluster: object) -> str:
    return f"{cluster}{' (pool)' * (cluster in fit.results.clusters.pools)}"


def _table(frame: pd.DataFrame, header: list[str], note: str) -> Table:
    rows = [[str(name), *map(number, row)] for name, *row in frame.itertuples(name=None)]
    return Table(header, rows, note)


def _r_hat(value: float) -> str:
    return "–" if np.isnan(value) else f"{value:.2f}"


def _names(labels: Iterable[object]) -> str:
    names = [str(label) for label in labels]
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more or "none"
