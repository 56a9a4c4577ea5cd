"""One planted study from its covariates to its compared rows, and the tables of many."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxclust as jc
from benchmarks.common import remembered
from benchmarks.truths.covariates import real_covariates

MOST_SD = 4


class Study(NamedTuple):
    """A scenario of a model, planted on a table. Its names decide its random numbers."""

    model: str
    scenario: str
    table: str
    replicate: int
    recipe: Any

    @property
    def name(self) -> str:
        return f"{self.model} {self.scenario} {self.table} {self.replicate}"

    def plant(self) -> tuple[Any, Any]:
        """The model, and the truth."""
        rng = np.random.default_rng(zlib.crc32(self.name.encode()))
        return self.recipe.plant(real_covariates(self.table, rng), rng)


def rows_of(
    studies: Iterable[Study], assess: Callable[[Study], pd.DataFrame], folder: str
) -> pd.DataFrame:
    """The compared rows of all studies."""
    found = []
    for study in studies:
        with warnings.catch_warnings():
            # The verdicts are read from the fit, and the data are doubtful on purpose.
            warnings.simplefilter("ignore", UserWarning)
            warnings.simplefilter("ignore", jc.ConvergenceWarning)
            rows = remembered(f"{folder}/{study.name}", partial(assess, study))
        print(
            f"{study.name}: k = {rows['clusters'].iloc[0]}, {rows['covered'].sum()} of {len(rows)}"
            f" covered, at most {rows['z'].abs().max():.1f} sd off",
            flush=True,
        )
        found.append(rows.assign(model=study.model, scenario=study.scenario, study=study.name))
    return pd.concat(found, ignore_index=True)


def coverage(rows: pd.DataFrame) -> str:
    """The share of intervals that cover, with a standard error that is clustered by fit."""
    if rows.empty:
        return "no intervals"
    share = rows["covered"].mean()
    error = np.linalg.norm((rows["covered"] - share).groupby(rows["study"]).sum()) / len(rows)
    return f"{share:.1%} ± {error:.1%} of {len(rows):,} in {rows['study'].nunique()} fits"


def print_scenarios(rows: pd.DataFrame) -> None:
    """A line for each scenario. Its coverages are percentages of the trusted intervals."""
    lines = {}
    for key, own in rows.groupby(["model", "scenario"], sort=False):
        trusted, fits = own[own["trusted"]], own[own["quantity"] == "summary"].groupby("study")
        lines[key] = {
            "fits": fits.ngroups,
            "trusted": fits["trusted"].first().sum(),
            "clusters": " ".join(map(str, sorted(fits["clusters"].first()))),
            **(100 * trusted.groupby("quantity", sort=False)["covered"].mean()),
            "largest z": trusted["z"].abs().max(),
        }
    table = pd.DataFrame(lines.values(), pd.MultiIndex.from_tuples(lines))
    table["largest z"] = table.pop("largest z")
    print(table.to_string(float_format="{:.1f}".format, na_rep=""))


def print_quantities(rows: pd.DataFrame) -> None:
    for (model, quantity), own in rows.groupby(["model", "quantity"], sort=False):
        print(f"{model}, {quantity}: trusted {coverage(own[own['trusted']])}; all {coverage(own)}")
    if len(far := rows[rows["trusted"] & (rows["z"].abs() > MOST_SD)]):
        print(f"Trusted, and over {MOST_SD} sd off:")
        columns = ["study", "quantity", "row", "truth", "mean", "sd", "z"]
        print(far[columns].to_string(index=False, float_format="{:.3g}".format))
