"""The commands `fit`, `report` and `predict`."""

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
    finish,
    given_options,
    sampling_options,
    write_results,
)
from jaxclust.data.files import read_table
from jaxclust.data.settings import refuse_unknown
from jaxclust.data.spreadsheet import encoded, to_csv, write_csv
from jaxclust.errors import InputError
from jaxclust.fit import load
from jaxclust.inference.sample import sample
from jaxclust.inference.sweep import sweep
from jaxclust.report.describe import read_variables

# Options with these endings take a list of names, which is one value and so runs no sweep.
_LISTS_OF_NAMES = ("covariates", "levels", "common", "smooth", "cluster_specific")


def fit(options: Namespace) -> None:
    """Fit a model to a file, or sweep over a grid of models, and write the results."""
    settings = dict(options.set) | given_options(options, *options.flags)
    grid: dict[str, Any] = {
        name: values
        for name, values in settings.items()
        if isinstance(values, list | range) and len(values) and not name.endswith(_LISTS_OF_NAMES)
    }
    choice = given_options(options, "criterion", "folds")
    if choice and not grid:
        raise InputError(
            f"--{next(iter(choice))} is for choosing among models. Give a range, as in --clusters "
            '1-5, or a list, as in --set "kappa=[0.1,1]".'
        )
    given = given_options(options, *options.columns) | settings
    given |= {name: values[0] for name, values in grid.items()}
    frame = _read(options)
    model = options.model.command.read(options.model, frame, given)
    if options.describe is not None:
        read_variables(model, frame, options.describe)  # To fail before the long wait.
    folder = options.out or Path(f"{options.file.name.split('.')[0]}-fit")
    claim_folder(folder, [*RESULTS, *["sweep.csv"] * bool(grid)], options)
    if grid:
        if "n_clusters" in grid and model.exact_components:
            choice.setdefault("criterion", "loo")
        ranking = sweep(model, **grid, **choice, **sampling_options(options))
        write_results(ranking.best, folder, frame, options.describe, ranking.table)
        print(ranking, end="\n\n")
        result = ranking.best
    else:
        result = sample(model, **sampling_options(options))
        write_results(result, folder, frame, options.describe)
    print(result)
    finish(result, folder)


def report(options: Namespace) -> None:
    """Write the HTML report of a saved fit."""
    page = options.out or options.fit.with_suffix(".html")
    claim([page], options)
    load(options.fit).report(page, overwrite=True)
    print(f"Wrote {page}")


def predict(options: Namespace) -> None:
    """Write a saved fit's predictions for the rows of a file, as CSV."""
    claim([options.out] if options.out else [], options)
    table = load(options.fit).predict(_read(options), **dict(options.set))
    if options.out:
        write_csv(table, options.out)
        print(f"Wrote {options.out}")
    else:
        _print_data(to_csv(table))


def _print_data(text: str) -> None:
    """Print text, as UTF-8 if the output's encoding lacks a letter, so that ids stay intact."""
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        sys.stdout.buffer.write(encoded(text))
    else:
        sys.stdout.write(text)


def _read(options: Namespace) -> pd.DataFrame:
    given: dict[str, Any] = {"line_numbers": True, **dict(options.read)}
    refuse_unknown(given, list(inspect.signature(read_table).parameters)[1:], "--read")
    return read_table(options.file, **given)
