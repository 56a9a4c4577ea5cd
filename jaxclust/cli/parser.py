"""The commands' arguments, and their help."""

from __future__ import annotations

import argparse
import ast
from importlib.metadata import version
from pathlib import Path

from jaxclust.cli import commands, demo
from jaxclust.cli.shared import add_output, add_sampling
from jaxclust.models.command import Command, names
from jaxclust.models.protocol import MODELS, Model


def _assignment(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form name=value")
    name = name.strip().replace("-", "_")
    try:
        spelt = {"true": "True", "false": "False", "none": "None"}.get(value.casefold(), value)
        return name, ast.literal_eval(spelt)
    except (ValueError, SyntaxError):
        return name, value


def _add_assignments(parser: argparse._ActionsContainer, flag: str, description: str) -> None:
    parser.add_argument(
        flag, type=_assignment, action="append", default=[], metavar="NAME=VALUE", help=description
    )


def _add_table(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a CSV, Excel, Parquet, SAS, Stata, SPSS or R file")
    _add_assignments(
        parser, "--read", "an option of read_table, such as sheet=2 or encoding=cp1252"
    )


def _add_model(models: argparse._SubParsersAction, model: type[Model], command: Command) -> None:
    name, summary, needed, optional, lists, flags, _ = command
    parser = models.add_parser(name, help=summary, description=f"Fit {summary}.")
    _add_table(parser)
    group = parser.add_argument_group("columns")
    columns = {**needed, **optional, **lists}
    for column, description in columns.items():
        group.add_argument(
            f"--{column.replace('_', '-')}",
            required=column in needed,
            type=names if column in lists else str,
            metavar="A,B" if column in lists else "COLUMN",
            help=description,
        )
    group.add_argument(
        "--describe", type=names, metavar="A,B", help="the columns of table1.csv (all that suit it)"
    )
    group = parser.add_argument_group("model")
    own = [group.add_argument(flag, **settings).dest for flag, settings in flags.items()]
    _add_assignments(
        group, "--set", "any other option, such as max_clusters=20; a [list] of values runs a sweep"
    )
    group.add_argument(
        "--criterion",
        type=str.lower,
        choices=["waic", "loo", "lpml", "cv", "stability"],
        help="how a sweep chooses; cv scores held-out items, and stability takes the most "
        "clusters that are found again (loo for a number of subgroups or classes, else waic)",
    )
    group.add_argument("--folds", type=int, metavar="K", help="the folds of cv and stability (5)")
    add_output(parser, "the folder for fit.nc, report.html and the CSV tables (NAME-fit)")
    add_sampling(parser, warmup=1000, draws=1000)
    parser.set_defaults(run=commands.fit, model=model, columns=list(columns), flags=own)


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
    for model in MODELS.values():
        if command := vars(model).get("command"):
            _add_model(models, model, command)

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
