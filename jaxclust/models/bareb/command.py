"""The flags of `jaxclust fit bareb`."""

from typing import Any

import pandas as pd

from jaxclust.errors import InputError
from jaxclust.models.command import COVARIATES, Command, sizes


def _read(model: Any, frame: pd.DataFrame, given: dict[str, Any]) -> object:
    nhanes, layout = given.pop("nhanes", False), ["patient", "tooth", "site", "response"]
    wrong = ", ".join(f"--{name}" for name in layout if (name in given) == nhanes)
    if wrong and nhanes:
        raise InputError(f"An NHANES table has fixed columns: leave out {wrong}.")
    if wrong:
        raise InputError(f"Name the columns with {wrong}, or give --nhanes for an NHANES table.")
    return (model.from_nhanes if nhanes else model.from_frame)(frame, **given)


_SWITCH = {"action": "store_true", "default": None}
COMMAND = Command(
    "bareb",
    "biclusters of patients and tooth sites, from a row for each site (or --nhanes)",
    optional={"patient": "patient ids", "tooth": "tooth numbers", "response": "the measurement"},
    lists={"site": "the site, or its side and surface"} | COVARIATES,
    flags={
        "--clusters": {
            "dest": "n_clusters",
            "type": sizes,
            "required": True,
            "metavar": "S",
            "help": "the number of patient clusters; a range such as 2-10 chooses by --criterion",
        },
        "--nhanes": {**_SWITCH, "help": "the file is a wide NHANES table"},
        "--robust": {**_SWITCH, "help": "the model for real mouths, not the paper's"},
    },
    read=_read,
)
