"""The flags and the output files that several commands have in common."""

from __future__ import annotations

import argparse
import os
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.data.messages import warn_about_data
from jaxclust.data.spreadsheet import write_csv
from jaxclust.data.types import Names
from jaxclust.errors import InputError
from jaxclust.fit import Fit
from jaxclust.inference.devices import PLATFORMS
from jaxclust.report import answers

RESULTS = (
    "fit.nc",
    "report.html",
    "labels.csv",
    "table1.csv",
    "effects.csv",
    "membership-effects.csv",
)


def add_output(parser: argparse.ArgumentParser, description: str) -> None:
    parser.add_argument("-o", "--out", type=Path, help=description)
    parser.add_argument("--force", action="store_true", help="overwrite files that exist")


def add_sampling(parser: argparse.ArgumentParser, *, warmup: int, draws: int) -> None:
    group = parser.add_argument_group("sampling")
    for name, default, description in (
        ("seed", 0, "the same seed gives the same draws"),
        ("chains", 4, "independent chains"),
        ("warmup", warmup, "sweeps before the first draw"),
        ("draws", draws, "draws kept from each chain"),
        ("thin", 1, "sweeps for each draw"),
    ):
        group.add_argument(f"--{name}", type=int, metavar="N", help=f"{description} ({default})")
    group.add_argument(
        "--target-ess",
        type=float,
        metavar="N",
        help="sample until the effective sample size is N; --draws is then the most to take",
    )
    group.add_argument("--max-seconds", type=float, metavar="T", help="stop after about T seconds")
    group.add_argument(
        "--checkpoint", type=Path, metavar="FILE", help="save as it goes, and resume"
    )
    group.add_argument(
        "--device", type=str.lower, choices=PLATFORMS, help="where to run (JAX's own choice)"
    )
    group.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")


def sampling_options(options: Namespace) -> dict[str, Any]:
    names = "seed", "chains", "warmup", "draws", "thin", "checkpoint", "target_ess", "max_seconds"
    return given_options(options, *names, "device") | {"progress": not options.quiet}


def given_options(options: Namespace, *names: str) -> dict[str, Any]:
    """The named flags that the user gave. The others keep the library's defaults."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def claim(paths: Iterable[Path], options: Namespace) -> None:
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


def claim_folder(folder: Path, names: Iterable[str], options: Namespace) -> None:
    """Create the output folder, and make sure that these files may be written in it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out the name of a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    claim([folder / name for name in names], options)


def label_table(result: Fit) -> pd.DataFrame:
    """Each item's cluster and its membership probabilities.

    The probability of a pooled cluster would overstate the certainty, and is left empty.
    """
    partition, membership, results = result.partition(), result.membership(), result.results
    membership[results.clusters.pools] = np.nan
    own = membership.to_numpy()[range(len(partition)), partition]
    table = partition.to_frame().assign(probability=own)
    if results.clusters.pools:
        table["pool"] = partition.isin(results.clusters.pools)
    if not results.counted.all():
        table["counted"] = results.counted
    table = pd.concat([table, membership.add_prefix("probability_")], axis=1)
    return table.rename_axis(partition.index.name or result.model.item_dim)


def table_one(result: Fit, frame: pd.DataFrame, columns: Names) -> pd.DataFrame | None:
    """The table of `fit.describe`, with pools marked in the header and the footnote as a row."""
    try:
        table, pools = result.describe(frame, columns), result.results.clusters.pools
    except InputError as error:
        # A user's own model may keep no ids. Columns that were asked for are checked beforehand.
        warn_about_data(f"Table 1 was not written. {error}")
        return None
    names = [f"cluster {k}{' (pool)' * (k in pools)}" for k in table.columns[:-1]]
    note = pd.DataFrame(index=pd.MultiIndex.from_tuples([("note", table.attrs["note"])]))
    return pd.concat([table.set_axis([*names, "all"], axis=1), note]).rename_axis(table.index.names)


def _with_verdict(table: pd.DataFrame | None) -> pd.DataFrame | None:
    if table is None:
        return None
    return table.assign(measure=table.attrs["description"], trusted=not table.attrs["doubt"])


def write_results(
    result: Fit,
    folder: Path,
    frame: pd.DataFrame,
    columns: Names = None,
    ranking: pd.DataFrame | None = None,
) -> None:
    """Write every file, the draws first. Call it before printing, which can fail."""
    saved, page, *files = (folder / name for name in RESULTS)
    result.save(saved)
    if ranking is not None:
        write_csv(ranking, folder / "sweep.csv", index=False)
    effects = answers.effects(result), answers.membership_effects(result)
    tables = label_table(result), table_one(result, frame, columns), *map(_with_verdict, effects)
    for table, file in zip(tables, files, strict=True):
        if table is None:
            # After --force, an earlier model's table would pass for this one's.
            file.unlink(missing_ok=True)
        else:
            write_csv(table, file)
    result.report(page, overwrite=True)


def finish(result: Fit, folder: Path) -> None:
    """Say what was written, and raise KeyboardInterrupt if Ctrl-C cut the run short."""
    saved, page, *files = (folder / name for name in RESULTS)
    written = ", ".join(file.name for file in (saved, *files) if file.exists())
    print(f"\nWrote {written} in {folder}. The report is {page}")
    if result.settings.get("stopped_by") == "interrupt":
        raise KeyboardInterrupt
