"""The flags of `jaxclust fit rpc`."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxclust.data.frames import column_names, require_columns
from jaxclust.models.command import Command, sizes


def _read(model: Any, frame: pd.DataFrame, given: dict[str, Any]) -> object:
    others = [given[name] for name in COMMAND.optional if given.get(name) is not None]
    for role in ("covariates", "membership_covariates"):
        others += column_names(given.get(role), role)
    require_columns(frame, others)
    rest = [name for name in frame.columns if name not in others]
    items = _expand(frame, column_names(given["items"], "items")) if "items" in given else rest
    return model.from_frame(frame, **given | {"items": items})


def _expand(frame: pd.DataFrame, names: Iterable[Any]) -> list[Any]:
    """Return the column names, where "first..last" stands for a run of columns."""
    columns, expanded = list(frame.columns), []
    for name in names:
        ends = [name] if name in columns else str(name).split("..", 1)
        require_columns(frame, ends)
        first, last = sorted([columns.index(ends[0]), columns.index(ends[-1])])
        expanded += columns[first : last + 1]
    return expanded


COMMAND = Command(
    "rpc",
    "global and local profiles in a categorical survey",
    optional={
        "subpopulation": "the subpopulation",
        "id": "the subjects' ids (the line numbers)",
        "weights": "the sampling weights",
        "strata": "the design's strata",
        "psu": "the design's primary sampling units",
        "outcome": "a binary or continuous outcome",
    },
    lists={
        "items": "the items; q1..q9 is a run of columns (all the others)",
        "covariates": "the outcome's confounders",
        "membership_covariates": "the covariates that predict the cluster, with --classes",
    },
    flags={
        "--clusters": {
            "dest": "max_clusters",
            "type": sizes,
            "metavar": "K",
            "help": "the most global clusters (50); a range such as 2-8 chooses by --criterion",
        },
        "--classes": {
            "dest": "n_clusters",
            "type": sizes,
            "metavar": "K",
            "help": "a fixed number of global clusters; a range such as 1-6 chooses by --criterion",
        },
        "--family": {
            "type": str.lower,
            "choices": ["binary", "binomial", "gaussian"],
            "help": "the outcome's family (binary for two values, gaussian for five or more)",
        },
        "--local-clusters": {
            "type": str.lower,
            "choices": ["item", "subject"],
            "help": "whether a local cluster is drawn for each item or each subject (item)",
        },
    },
    read=_read,
)
