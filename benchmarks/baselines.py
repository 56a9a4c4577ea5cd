"""What other regressions predict for a table's held-out quarter."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.tables import Table

GET_FLEXMIX = (
    "Rscript with flexmix is not on the path, so flexmix is left out. To get it, run"
    " `micromamba create -n r -c conda-forge r-base r-flexmix` and activate that environment."
)


def dummies(table: Table, *parts: pd.DataFrame) -> list[np.ndarray]:
    """The covariates of the training and the test rows as numbers."""
    x = pd.get_dummies(pd.concat(parts).drop(columns=table.response), drop_first=True, dtype=float)
    return np.split(x.to_numpy(), [len(parts[0])])


def line(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The normal linear model's means and log predictive densities."""
    train, test = table.split()
    x, new = (np.column_stack([np.ones(len(part)), part]) for part in dummies(table, train, test))
    y = train[table.response]
    beta, freedom = np.linalg.lstsq(x, y)[0], len(y) - x.shape[1]
    leverage = np.sum((new @ np.linalg.pinv(x)) ** 2, axis=1)
    scales = np.sqrt(np.sum((y - x @ beta) ** 2) / freedom * (1 + leverage))
    return new @ beta, stats.t.logpdf(test[table.response], freedom, new @ beta, scales)


def forest(table: Table) -> np.ndarray:
    """The means of a random forest."""
    from sklearn.ensemble import RandomForestRegressor

    train, test = table.split()
    x, new = dummies(table, train, test)
    trees = RandomForestRegressor(300, min_samples_leaf=3, random_state=0)
    return trees.fit(x, train[table.response]).predict(new)


def has_flexmix() -> bool:
    command = ["Rscript", "-e", "library(flexmix)"]
    found = shutil.which("Rscript") is not None
    return found and subprocess.run(command, capture_output=True).returncode == 0


def flexmix(table: Table, parts: tuple[pd.DataFrame, ...] = (), starts: int = 5) -> pd.DataFrame:
    """flexmix's `mean` and log `score` of each test row, its chosen `k` and its CPU `seconds`.

    Every covariate is in the regressions and predicts membership. The columns are standardised,
    as the optimiser of its multinomial logit needs.
    """
    parts = parts or table.split()
    x = dummies(table, *parts)
    centre, scale = x[0].mean(axis=0), x[0].std(axis=0)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("train.csv", "test.csv", "found.csv")]
        for part, values, file in zip(parts, x, files, strict=False):
            columns = pd.DataFrame((values - centre)[:, scale > 0] / scale[scale > 0])
            columns = columns.add_prefix("x").assign(y=part[table.response].to_numpy())
            columns.to_csv(file, index=False)
        script = Path(__file__).with_name("flexmix.R")
        subprocess.run(["Rscript", script, *files, str(starts)], check=True)
        return pd.read_csv(files[2])
