"""How a model declares its part of the command line."""

import argparse
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

COVARIATES = {"covariates": "covariates"}


class Command(NamedTuple):
    """The flags of `jaxclust fit NAME`.

    Attributes
    ----------
    name, summary
        The subcommand, and its one-line help.
    needed, optional, lists
        The help text for each argument of `from_frame` that names a required column, an optional
        column, or a list of columns.
    flags
        The arguments of `add_argument` for each further flag. Its `dest` is the model's option.
    read
        A function that builds the model from its class, the table and the given arguments.
    """

    name: str
    summary: str
    needed: Mapping[str, str] = {}
    optional: Mapping[str, str] = {}
    lists: Mapping[str, str] = {}
    flags: Mapping[str, Mapping[str, Any]] = {}
    read: Callable[..., Any] = lambda model, frame, given: model.from_frame(frame, **given)


def names(text: str) -> list[str]:
    """Parse a comma-separated flag, such as --covariates a,b."""
    return [name.strip() for name in text.split(",") if name.strip()]


def sizes(text: str) -> int | range:
    """Parse a number or a range, such as --clusters 2-10. A range runs a sweep."""
    match = re.fullmatch(r"(\d+)(?:(?:-|:|\.\.)(\d+))?", text.strip())
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number like 4, or a range like 2-10")
    return range(int(match[1]), int(match[2]) + 1) if match[2] else int(match[1])
