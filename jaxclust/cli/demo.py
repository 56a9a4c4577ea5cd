"""The demo command: write a simulated study to a file, and analyse that file as a user would."""

from __future__ import annotations

import json
import shlex
import textwrap
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxclust.cli.shared import (
    RESULTS,
    add_output,
    add_sampling,
    claim_folder,
    finish,
    sampling_options,
    write_results,
)
from jaxclust.data.files import read_table
from jaxclust.data.spreadsheet import write_csv
from jaxclust.errors import ConvergenceWarning
from jaxclust.fit import Fit
from jaxclust.inference.sample import diagnosed, extend, sample
from jaxclust.models.bareb import demo as bareb
from jaxclust.models.bareb.model import BAREB
from jaxclust.models.demo import DemoStudy
from jaxclust.models.ppmx.gap_times import demo as gap_times
from jaxclust.models.ppmx.gap_times.model import GapTimes
from jaxclust.models.ppmx.regression import demo as ppmx
from jaxclust.models.ppmx.regression.model import PPMx
from jaxclust.models.protocol import Model
from jaxclust.models.rpc import demo as rpc
from jaxclust.models.rpc.model import RPC

SUMMARY = "write a simulated study to a file, fit it, and write its report"
DEMO_RUN: dict[str, Any] = {"warmup": 200, "draws": 400}
_MOST_DRAWS = 6400


class Demo(NamedTuple):
    study: Callable[[], DemoStudy]
    from_frame: Callable[..., Model]
    file: str


DEMOS = {
    "bareb": Demo(bareb.study, BAREB.from_frame, "chart.csv"),
    "ppmx": Demo(ppmx.study, PPMx.from_frame, "trial.csv"),
    "gap-times": Demo(gap_times.study, GapTimes.from_frame, "donations.csv"),
    "rpc": Demo(rpc.study, RPC.from_frame, "diet.csv"),
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model",
        nargs="?",
        default="bareb",
        type=str.lower,
        choices=list(DEMOS),
        metavar="MODEL",
        help=f"{', '.join(DEMOS)} (bareb)",
    )
    add_output(
        parser, "the folder for the data and results (jaxclust-demo, or jaxclust-demo-MODEL)"
    )
    add_sampling(parser, **DEMO_RUN)
    parser.set_defaults(run=demo)


def demo(options: Namespace) -> None:
    chosen = DEMOS[options.model]
    suffix = "" if options.model == "bareb" else f"-{options.model}"
    folder = options.out or Path(f"jaxclust-demo{suffix}")
    claim_folder(folder, [chosen.file, *RESULTS], options)
    study, file = chosen.study(), folder / chosen.file
    write_csv(study.frame, file, index=False)
    print(textwrap.fill(f"A simulated study. {study.description}", 100))
    print(f"\nWrote {file}. To fit a file like it:\n")
    print(fit_command(options.model, file, study.options), end="\n\n", flush=True)

    frame = read_table(file)
    fit = _sample(chosen.from_frame(frame, **study.options), options)
    write_results(fit, folder, frame)
    print(fit, "\nThe simulated groups, and the clusters that were found:", sep="\n")
    print(pd.crosstab(study.groups, fit.partition()))
    finish(fit, folder)


def _sample(model: Model, options: Namespace) -> Fit:
    """Sample, and double the draws while a verdict is in doubt, unless the user set a length."""
    sampling = DEMO_RUN | sampling_options(options)
    if options.draws is not None:
        return sample(model, **sampling)
    if options.target_ess is not None or options.max_seconds is not None:
        del sampling["draws"]
        return sample(model, **sampling)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fit = sample(model, **sampling)
        while _worth_extending(fit):
            done = fit.settings["draws"]
            print(f"A verdict is in doubt after {done:,} draws: taking as many again.", flush=True)
            fit = extend(fit, draws=done, progress=not options.quiet)
    return diagnosed(fit)


def _worth_extending(fit: Fit) -> bool:
    run = fit.settings
    can_help = run["chains"] > 1 and run.get("stopped_by") != "interrupt"
    return can_help and run["draws"] < _MOST_DRAWS and not all(fit.diagnose().trusted.values())


def fit_command(model: str, file: Path, options: dict[str, Any]) -> str:
    """The shell command that builds the same model as these arguments of `from_frame`."""
    lines = [f"    jaxclust fit {model} {shlex.quote(str(file))}"]
    for name, value in options.items():
        words = shlex.join(_flag(name, value))
        if len(lines[-1]) + len(words) < 96:
            lines[-1] += f" {words}"
        else:
            lines.append(f"        {words}")
    return " \\\n".join(lines)


def _flag(name: str, value: Any) -> list[str]:
    if name == "site_covariates":
        return ["--set", f"{name}={json.dumps(value)}"]
    if name == "items":
        return ["--items", f"{value[0]}..{value[-1]}"]
    flag = "--clusters" if name.endswith("_clusters") else f"--{name.replace('_', '-')}"
    if value is True:
        return [flag]
    return [flag, ",".join(value) if isinstance(value, list) else str(value)]
