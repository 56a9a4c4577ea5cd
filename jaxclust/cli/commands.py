"""What the commands do."""

from __future__ import annotations

import inspect
import os
import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxclust.data.files import read_table
from jaxclust.data.frames import require_columns
from jaxclust.data.settings import refuse_unknown
from jaxclust.data.spreadsheet import to_csv, write_csv
from jaxclust.errors import InputError
from jaxclust.inference.sample import sample
from jaxclust.inference.sweep import sweep
from jaxclust.models.bareb.model import BAREB
from jaxclust.models.ppmx.gap_times.model import GapTimes
from jaxclust.models.ppmx.regression.model import PPMx
from jaxclust.models.protocol import Model
from jaxclust.models.rpc.model import RPC
from jaxclust.posterior.fit import Fit
from jaxclust.posterior.storage import load

_RESULTS = "fit.nc", "labels.csv", "report.html"
DEMO_RUN: dict[str, Any] = {"warmup": 200, "draws": 400}


def demo(options: Namespace) -> None:
    folder = _claim_folder(options.out or Path("jaxclust-demo"), _RESULTS, options)
    truth = BAREB.simulate()
    print("Simulated: 80 patients × 168 sites, in 3 patient clusters of 2, 3 and 4 site clusters,")
    print("with sigma2 = 1, sigma2_spatial = 4, rho = 0.96 and c = (-0.1, -0.2).\n", flush=True)
    sampling = DEMO_RUN | _sampling(options)
    if options.draws is None and (options.target_ess or options.max_seconds):
        del sampling["draws"]
    result = sample(BAREB(truth.y, truth.x, truth.z, n_clusters=3), **sampling)
    print(result, "\nPatients by true and estimated cluster:", sep="\n")
    labels = truth.patient_labels, result.partition().to_numpy()
    print(pd.crosstab(*labels, rownames=["true"], colnames=["estimated"]))
    _write_results(result, folder)


def fit(options: Namespace) -> None:
    settings = dict(options.set)
    if options.model == "bareb":
        settings["n_clusters"] = options.clusters
        if options.robust:
            settings["robust"] = True
    if options.model == "rpc":
        settings |= _given(options, "local_clusters")
        settings |= {} if options.clusters is None else {"max_clusters": options.clusters}
    if options.model == "ppmx":
        settings |= _given(options, "family", "levels")
    # Lists of names, such as site_covariates, belong to the reading of the table.
    grid: dict[str, Any] = {
        name: values
        for name, values in settings.items()
        if isinstance(values, list | range)
        and len(values)
        and not name.endswith(("covariates", "levels"))
    }
    choice = _given(options, "criterion", "folds")
    if choice and not grid:
        raise InputError(
            f"--{next(iter(choice))} is for choosing among models. Give a range, as in --clusters "
            '1-5, or a list, as in --set "kappa=[0.1,1]".'
        )
    model = _model(options, settings | {name: values[0] for name, values in grid.items()})
    folder = options.out or Path(f"{options.file.name.split('.')[0]}-fit")
    _claim_folder(folder, [*_RESULTS, *["sweep.csv"] * bool(grid)], options)
    if grid:
        ranking = sweep(model, **grid, **choice, **_sampling(options))
        result = ranking.best
        write_csv(ranking.table, folder / "sweep.csv", index=False)
        print(ranking, end="\n\n")
    else:
        result = sample(model, **_sampling(options))
    print(result)
    _write_results(result, folder)


def report(options: Namespace) -> None:
    page = options.out or options.fit.with_suffix(".html")
    _claim([page], options)
    load(options.fit).report(page, overwrite=True)
    print(f"Wrote {page}")


def predict(options: Namespace) -> None:
    _claim([options.out] if options.out else [], options)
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


def _sampling(options: Namespace) -> dict[str, Any]:
    names = "seed", "chains", "warmup", "draws", "thin", "checkpoint", "target_ess", "max_seconds"
    return _given(options, *names, "device") | {"progress": not options.quiet}


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    """Flags that were left out keep the library's defaults, which are shorter for folds."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _claim(paths: Iterable[Path], options: Namespace) -> None:
    """Before any long work, make sure that these files may be written."""
    inputs = [getattr(options, name) for name in ("file", "fit") if hasattr(options, name)]
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give --out the name of a file.")
        if path.resolve() in [given.resolve() for given in inputs]:
            raise InputError(f"{path} is an input of this command. Give another --out.")
        if path.exists() and not options.force:
            raise InputError(f"{path} exists. Give another --out, or --force to overwrite it.")
        if not os.access(path.parent, os.W_OK):
            raise InputError(f"Cannot write {path}: its folder is missing or read-only.")


def _claim_folder(folder: Path, names: Iterable[str], options: Namespace) -> Path:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out the name of a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    _claim([folder / name for name in names], options)
    return folder


def _write_results(result: Fit, folder: Path) -> None:
    saved, labels, page = (folder / name for name in _RESULTS)
    result.save(saved)
    partition, membership = result.partition(), result.membership().to_numpy()
    table = partition.to_frame().assign(probability=membership[range(len(partition)), partition])
    write_csv(table.rename_axis(partition.index.name or result.model.item_dim), labels)
    result.report(page, overwrite=True)
    print(f"\nWrote {saved} and {labels}. The report is {page}")
    if result.settings.get("stopped_by") == "interrupt":
        raise KeyboardInterrupt
