"""The commands' arguments, and their help."""

from __future__ import annotations

import argparse
import ast
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxclust.cli import commands, demo
from jaxclust.cli.shared import add_output, add_sampling


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _sizes(text: str) -> int | range:
    match = re.fullmatch(r"(\d+)(?:(?:-|:|\.\.)(\d+))?", text.strip())
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number like 4, or a range like 2-10")
    return range(int(match[1]), int(match[2]) + 1) if match[2] else int(match[1])


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form name=value")
    name = name.strip().replace("-", "_")
    try:
        spelt = {"true": "True", "false": "False", "none": "None"}.get(value.casefold(), value)
        return name, ast.literal_eval(spelt)
    except (ValueError, SyntaxError):
        return name, value


def _add_assignments(parser: Any, flag: str, description: str) -> None:
    parser.add_argument(
        flag, type=_assignment, action="append", default=[], metavar="NAME=VALUE", help=description
    )


def _add_table(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a CSV, Excel, Parquet, SAS, Stata, SPSS or R file")
    _add_assignments(
        parser, "--read", "an option of read_table, such as sheet=2 or encoding=cp1252"
    )


_COVARIATES = {"covariates": "covariates"}
_GUIDES = {"similarity_covariates": "the columns that guide the clusters (the covariates)"}
# For each model: its summary, the columns that it needs, others, and lists of columns.
_MODELS: dict[str, tuple[str, dict[str, str], dict[str, str], dict[str, str]]] = {
    "bareb": (
        "biclusters of patients and tooth sites, from a row for each site (or --nhanes)",
        {},
        {"patient": "patient ids", "tooth": "tooth numbers", "response": "the measurement"},
        {"site": "the site, or its side and surface"} | _COVARIATES,
    ),
    "ppmx": (
        "regression with covariate-guided clusters",
        {"response": "the response"},
        {"id": "the items' ids (the line numbers)"},
        _COVARIATES | _GUIDES,
    ),
    "gap-times": (
        "clusters of subjects by their times between recurrent events",
        {"subject": "subject ids"},
        {
            "gap": "gap lengths",
            "order": "the order of a subject's gaps (that of the rows)",
            "event": "0 for a censored last gap",
            "start": "instead of --gap: when each gap starts",
            "stop": "and when it stops",
            "date": "instead of --gap: the date of each event",
            "end": "and the end of follow-up",
        },
        _COVARIATES | {"time_varying": "covariates that change between gaps"} | _GUIDES,
    ),
    "rpc": (
        "global and local profiles in a categorical survey",
        {},
        {
            "subpopulation": "the subpopulation",
            "id": "the subjects' ids (the line numbers)",
            "weights": "the sampling weights",
            "strata": "the design's strata",
            "psu": "and its primary sampling units",
            "outcome": "a binary outcome",
        },
        {
            "items": "the items; q1..q9 is a run of columns (all the others)",
            "covariates": "the outcome's confounders",
        },
    ),
}


def _add_model(models: Any, name: str) -> None:
    summary, needed, optional, lists = _MODELS[name]
    parser = models.add_parser(name, help=summary, description=f"Fit {summary}.")
    _add_table(parser)
    group = parser.add_argument_group("columns")
    for column, description in (needed | optional | lists).items():
        group.add_argument(
            f"--{column.replace('_', '-')}",
            required=column in needed,
            type=_names if column in lists else str,
            metavar="A,B" if column in lists else "COLUMN",
            help=description,
        )
    group = parser.add_argument_group("model")
    if name == "bareb":
        group.add_argument(
            "--clusters",
            type=_sizes,
            required=True,
            metavar="S",
            help="the number of patient clusters; a range such as 2-10 chooses by --criterion",
        )
        group.add_argument("--nhanes", action="store_true", help="the file is a wide NHANES table")
        group.add_argument(
            "--robust", action="store_true", help="the model for real mouths, not the paper's"
        )
    if name == "rpc":
        group.add_argument(
            "--clusters",
            type=_sizes,
            metavar="K",
            help="the most global clusters (50); a range such as 2-8 chooses by --criterion",
        )
        group.add_argument(
            "--local-clusters",
            type=str.lower,
            choices=["item", "subject"],
            help="what a local cluster belongs to (item)",
        )
    if name == "ppmx":
        group.add_argument(
            "--family",
            type=str.lower,
            choices=["gaussian", "ordinal"],
            help="ordinal is for a binary or ordered response (gaussian)",
        )
        group.add_argument(
            "--levels", type=_names, metavar="A,B", help="an ordinal response's, from the lowest"
        )
    _add_assignments(
        group, "--set", "any other option, such as max_clusters=20; a [list] of values runs a sweep"
    )
    group.add_argument(
        "--criterion",
        type=str.lower,
        choices=["waic", "loo", "lpml", "cv", "stability"],
        help="how a sweep chooses; cv scores held-out items, and stability takes the most "
        "clusters that are found again (waic)",
    )
    group.add_argument("--folds", type=int, metavar="K", help="the folds of cv and stability (5)")
    add_output(parser, "the folder for fit.nc, labels.csv and report.html (NAME-fit)")
    add_sampling(parser, warmup=1000, draws=1000)
    parser.set_defaults(run=commands.fit, model=name, columns=[*needed, *optional, *lists])


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxclust",
        description="Bayesian clustering, from a spreadsheet to a report.",
        epilog="Example: jaxclust fit ppmx data.csv --response y --covariates age,sex",
    )
    parser.add_argument("--version", action="version", version=f"jaxclust {version('jaxclust')}")
    actions = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        return actions.add_parser(name, help=summary, description=f"{summary.capitalize()}.")

    demo.add_arguments(add("demo", demo.SUMMARY))

    models = add("fit", "fit a model to a file").add_subparsers(
        title="models", metavar="MODEL", required=True
    )
    for name in _MODELS:
        _add_model(models, name)

    report = add("report", "write the report of a saved fit")
    report.add_argument("fit", type=Path, help="a fit.nc")
    add_output(report, "the page to write (the fit's name, with .html)")
    report.set_defaults(run=commands.report)

    predict = add("predict", "predict for the rows of a file, from a saved fit")
    predict.add_argument("fit", type=Path, help="a fit.nc")
    _add_table(predict)
    _add_assignments(predict, "--set", "an option of predict, such as horizon=90")
    add_output(predict, "the CSV file to write (standard output)")
    predict.set_defaults(run=commands.predict)
    return parser
