"""What the commands do."""

from __future__ import annotations

import inspect
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from jaxclust.cli.shared import (
    RESULTS,
    claim,
    claim_folder,
    given_options,
    sampling_options,
    write_results,
)
from jaxclust.data.files import read_table
from jaxclust.data.frames import require_columns
from jaxclust.data.settings import refuse_unknown
from jaxclust.data.spreadsheet import to_csv, write_csv
from jaxclust.errors import InputError
from jaxclust.fit import load
from jaxclust.inference.sample import sample
from jaxclust.inference.sweep import sweep
from jaxclust.models.bareb.model import BAREB
from jaxclust.models.ppmx.gap_times.model import GapTimes
from jaxclust.models.ppmx.regression.model import PPMx
from jaxclust.models.protocol import Model
from jaxclust.models.rpc.model import RPC


def fit(options: Namespace) -> None:
    settings = dict(options.set)
    if options.model == "bareb":
        settings["n_clusters"] = options.clusters
        if options.robust:
            settings["robust"] = True
    if options.model == "rpc":
        settings |= given_options(options, "local_clusters")
        settings |= {} if options.clusters is None else {"max_clusters": options.clusters}
    if options.model == "ppmx":
        settings |= given_options(options, "family", "levels")
    # Lists of names, such as site_covariates, belong to the reading of the table.
    grid: dict[str, Any] = {
        name: values
        for name, values in settings.items()
        if isinstance(values, list | range)
        and len(values)
        and not name.endswith(("covariates", "levels"))
    }
    choice = given_options(options, "criterion", "folds")
    if choice and not grid:
        raise InputError(
            f"--{next(iter(choice))} is for choosing among models. Give a range, as in --clusters "
            '1-5, or a list, as in --set "kappa=[0.1,1]".'
        )
    model = _model(options, settings | {name: values[0] for name, values in grid.items()})
    folder = options.out or Path(f"{options.file.name.split('.')[0]}-fit")
    claim_folder(folder, [*RESULTS, *["sweep.csv"] * bool(grid)], options)
    if grid:
        ranking = sweep(model, **grid, **choice, **sampling_options(options))
        result = ranking.best
        write_csv(ranking.table, folder / "sweep.csv", index=False)
        print(ranking, end="\n\n")
    else:
        result = sample(model, **sampling_options(options))
    print(result)
    write_results(result, folder)


def report(options: Namespace) -> None:
    page = options.out or options.fit.with_suffix(".html")
    claim([page], options)
    load(options.fit).report(page, overwrite=True)
    print(f"Wrote {page}")


def predict(options: Namespace) -> None:
    claim([options.out] if options.out else [], options)
    table = load(options.fit).predict(_read(options), **dict(options.set))
    if options.out:
        write_csv(table, options.out)
        print(f"Wrote {options.out}")
    else:
        sys.stdout.write(to_csv(table))


def _read(options: Namespace) -> pd.DataFrame:
    given: dict[str, Any] = {"line_numbers": True, **dict(options.read)}
    refuse_unknown(given, list(inspect.signature(read_table).parameters)[1:], "--read")
    return read_table(options.file, **given)


def _model(options: Namespace, settings: dict[str, Any]) -> Model:
    columns = {name: getattr(options, name) for name in options.columns}
    columns = {name: value for name, value in columns.items() if value is not None}
    frame = _read(options)
    if options.model == "rpc":
        others = [value for name, value in columns.items() if name not in ("items", "covariates")]
        others += columns.get("covariates", [])
        require_columns(frame, others)
        rest = [name for name in frame.columns if name not in others]
        columns["items"] = _expand(frame, columns["items"]) if "items" in columns else rest
    if options.model != "bareb":
        makers: dict[str, Any] = {"ppmx": PPMx, "gap-times": GapTimes, "rpc": RPC}
        return makers[options.model].from_frame(frame, **columns | settings)
    layout = ["patient", "tooth", "site", "response"]
    wrong = ", ".join(f"--{name}" for name in layout if (name in columns) == options.nhanes)
    if wrong and options.nhanes:
        raise InputError(f"An NHANES table has fixed columns: leave out {wrong}.")
    if wrong:
        raise InputError(f"Name the columns with {wrong}, or give --nhanes for an NHANES table.")
    return (BAREB.from_nhanes if options.nhanes else BAREB.from_frame)(frame, **columns | settings)


def _expand(frame: pd.DataFrame, names: list[str]) -> list[Any]:
    """Column names, where "first..last" stands for a run of columns."""
    columns, expanded = list(frame.columns), []
    for name in names:
        ends = [name] if name in columns else name.split("..", 1)
        require_columns(frame, ends)
        first, last = sorted([columns.index(ends[0]), columns.index(ends[-1])])
        expanded += columns[first : last + 1]
    return expanded
