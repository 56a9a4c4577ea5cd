"""The plain call of each model on every scenario."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

import jaxclust as jc
from benchmarks.common import target
from benchmarks.truths import classes, fits, gap_times, regression
from benchmarks.truths.covariates import TABLES
from benchmarks.truths.fits import MOST_SD, Study, coverage

MODELS = {"PPMx": regression, "GapTimes": gap_times, "RPC": classes}


def studies() -> Iterator[Study]:
    """Every scenario on every table. Those of gap times, which cost most, take every other one."""
    for model, module in MODELS.items():
        step = 2 if module is gap_times else 1
        for number, (scenario, recipe) in enumerate(module.SCENARIOS.items()):
            for table in list(TABLES)[number % step :: step]:
                yield Study(model, scenario, table, 0, recipe)


def assess(study: Study) -> pd.DataFrame:
    model, truth = study.plant()
    fit = jc.sample(model, progress=False)
    return pd.concat(study.recipe.compare(fit, truth)).assign(clusters=len(fit.results.sizes))


def report(rows: pd.DataFrame) -> None:
    fits.print_scenarios(rows)
    fits.print_quantities(rows)
    trusted, effects = rows[rows["trusted"]], rows[rows["quantity"] == "effects"]
    count, worst = rows["study"].nunique(), trusted["z"].abs().max()
    target("At least 100 fits", str(count), count >= 100)
    target("Trusted intervals cover 92%", coverage(trusted), trusted["covered"].mean() >= 0.92)
    target(f"None is over {MOST_SD} sd off", f"the largest is {worst:.1f}", worst <= MOST_SD)
    share = effects["covered"].mean()
    target("Effects' intervals cover 92-98%", coverage(effects), 0.92 <= share <= 0.98)
