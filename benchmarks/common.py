"""What the benchmark scripts share."""

from __future__ import annotations

import os
import resource
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import jaxclust as jc


def public_file(name: str) -> Path:
    folder = os.environ.get("JAXCLUST_DATA")
    if not folder:
        sys.exit(f"This needs {name}: set JAXCLUST_DATA to the folder of public data sets.")
    return Path(folder) / name


def quiet_sample(model: jc.Model, **options: Any) -> jc.Fit:
    """The scripts print the diagnostics that matter themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.ConvergenceWarning)
        return jc.sample(model, progress=False, **options)


def match(truth: Any, estimate: Any) -> tuple[dict[int, int], float]:
    """The best one-to-one map from true to estimated labels, and the share that it gets right."""
    table = pd.crosstab(np.asarray(truth), np.asarray(estimate))
    rows, columns = linear_sum_assignment(-table.to_numpy())
    pairs = dict(zip(table.index[rows], table.columns[columns], strict=True))
    return pairs, float(table.to_numpy()[rows, columns].sum() / len(truth))


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def gaad_model(**options: Any) -> jc.BAREB:
    return jc.BAREB.from_frame(
        pd.read_csv(public_file("gaad.csv")),
        patient="id",
        tooth="tooth",
        site=["side", "surface"],
        response="CAL",
        covariates=["Age", "Gender", "Smoker", "HbA1c"],
        **options,
    )


def run_named(studies: dict[str, Any]) -> None:
    """Run the studies that the command line names."""
    names = sys.argv[1:]
    if not names or set(names) - set(studies):
        sys.exit(f"Name one or more of: {', '.join(studies)}.")
    pd.set_option("display.width", 150, "display.max_rows", 200, "display.max_columns", 30)
    for name in names:
        print(f"== {name}", flush=True)
        studies[name]()
