"""The sweep over `n_clusters` on responses with no groups, with two, and with skewed errors."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle, islice

import pandas as pd

import jaxclust as jc
from benchmarks.common import target
from benchmarks.truths import fits, regression, truth
from benchmarks.truths.covariates import TABLES
from benchmarks.truths.fits import Study, coverage

# The number of responses of each scenario, which take the tables in turn.
NULLS = {"no effects": 10, "one regression": 10}
GROUPS = {"overlapping groups": 6, "groups unrelated to covariates": 6}
SKEWED = {"skewed errors": 6}


def studies() -> Iterator[Study]:
    tables = cycle(TABLES)
    for scenario, count in (NULLS | GROUPS | SKEWED).items():
        for number, table in enumerate(islice(tables, count)):
            recipe = regression.SCENARIOS[scenario]
            yield Study("PPMx", scenario, table, 1 + number // len(TABLES), recipe)


def assess(study: Study) -> pd.DataFrame:
    model, mixture = study.plant()
    ranking = jc.sweep(model, n_clusters=range(1, 5), criterion="loo", progress=False)
    fit = ranking.best
    rows = pd.concat([*study.recipe.compare(fit, mixture), *truth.compare_subgroups(fit, mixture)])
    return rows.assign(
        clusters=ranking.best_params["n_clusters"], slopes_differ=bool(ranking.slopes_differ)
    )


def report(rows: pd.DataFrame) -> None:
    fits.print_scenarios(rows)
    fits.print_quantities(rows)
    sweeps = rows.groupby("study").first()
    for scenario, own in sweeps.groupby("scenario"):
        print(
            f"{scenario}: slopes are said to differ in {own['slopes_differ'].sum()} of {len(own)}"
        )
    if len(ones := sweeps.loc[sweeps["scenario"].isin(NULLS), "clusters"] == 1):
        target("k = 1 in 19 of 20 nulls", f"{ones.sum()} of {len(ones)}", ones.sum() >= 19)
    for scenario, own in rows[rows["scenario"].isin(GROUPS)].groupby("scenario"):
        twos = own.groupby("study")["clusters"].first() == 2
        target(f"k = 2 for {scenario}", f"{twos.sum()} of {len(twos)}", twos.all())
        target("Their intervals cover 92%", coverage(own), own["covered"].mean() >= 0.92)
