"""One timed fit of the robust BAREB, which `benchmarks.robust_bareb` runs in a new process.

The process may have another checkout on its path, so this file uses the released API alone. Its
argument and its output are JSON.
"""

from __future__ import annotations

import json
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxclust as jc


def make(data: str | int, n_clusters: int) -> jc.BAREB:
    """The model of GAAD, or of this number of random NHANES patients."""
    folder, options = Path(os.environ["JAXCLUST_DATA"]), {"n_clusters": n_clusters, "robust": True}
    if data == "gaad":
        columns = {
            "patient": "id",
            "tooth": "tooth",
            "site": ["side", "surface"],
            "response": "CAL",
        }
        frame, covariates = pd.read_csv(folder / "gaad.csv"), ["Age", "Gender", "Smoker", "HbA1c"]
        return jc.BAREB.from_frame(frame, **columns, covariates=covariates, **options)
    frame = pd.read_csv(folder / "nhanes_perio_2009.csv")
    study = jc.BAREB.from_nhanes(frame, covariates=["RIDAGEYR", "RIAGENDR"], n_clusters=1).study
    rows = np.random.default_rng(0).permutation(len(study.y))[:data]
    return jc.BAREB(study.y[rows], study.x[rows], study.z, **options)


def measure(data: str | int, n_clusters: int, **run: Any) -> dict[str, Any]:
    """The processor time of a fit without its compilation, its verdicts, and its diagnostics."""
    model = make(data, n_clusters)
    jc.sample(model, warmup=0, draws=1, progress=False)
    began = time.process_time()
    fit = jc.sample(model, progress=False, **run)
    seconds, found, table = time.process_time() - began, fit.diagnose(), fit.summary()
    by_variable = table.groupby(table.index.str.split("[").str[0])
    return {
        "seconds": seconds,
        "converged": bool(found.converged),
        "doubts": dict(found.doubts),
        "ess": by_variable["ess_bulk"].min().dropna().round().sort_values().to_dict(),
        "r_hat": by_variable["r_hat"].max().dropna().round(2).nlargest(5).to_dict(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
