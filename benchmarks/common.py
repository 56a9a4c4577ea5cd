"""What the benchmark scripts share."""

from __future__ import annotations

import multiprocessing
import os
import platform
import resource
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

import jaxclust as jc
from jaxclust.inference.threads import usable_cores
from jaxclust.posterior.mixing import mixing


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


def verdicts(fit: jc.Fit) -> str:
    """The initials of the questions that are trusted."""
    return (
        "".join(name[:2] + " " for name, good in fit.diagnose().trusted.items() if good) or "none"
    )


def remembered(name: str, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    """The rows of `compute`. If JAXCLUST_ROWS names a folder, they are kept there and reused.

    A long benchmark can then be resumed, or rerun in part by deleting some of the files.
    """
    if not (folder := os.environ.get("JAXCLUST_ROWS")):
        return compute()
    file = Path(folder) / f"{name.replace(' ', '_')}.csv"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        compute().to_csv(file, index=False)
    return pd.read_csv(file)


def target(text: str, figure: str, met: bool) -> None:
    print(f"{'met   ' if met else 'MISSED'} {text}: {figure}")


def match(truth: Any, estimate: Any) -> tuple[dict[int, int], float]:
    """The best one-to-one map from true to estimated labels, and the share that it gets right."""
    table = pd.crosstab(np.asarray(truth), np.asarray(estimate))
    rows, columns = linear_sum_assignment(-table.to_numpy())
    pairs = dict(zip(table.index[rows], table.columns[columns], strict=True))
    return pairs, float(table.to_numpy()[rows, columns].sum() / len(truth))


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def smallest_ess(draws: np.ndarray) -> float:
    """The least bulk ESS among the columns of one chain's draws."""
    return float(np.nanmin(mixing(draws.T[:, None].astype(float))["ess_bulk"]))


def _describe_hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor()}, {usable_cores()} cores; JAX "
        f"{jax.__version__} on {jax.devices()[0].device_kind}; Python {platform.python_version()}"
    )


def hardware() -> str:
    # In a process of its own, so that this one does not hold on to a GPU's memory.
    return in_fresh_process(_describe_hardware)


def _set_up(cache: str | None, cores: int | None) -> None:
    os.environ["JAXCLUST_CACHE"] = cache or "0"
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    if cores and hasattr(os, "sched_setaffinity"):
        allowed = sorted(os.sched_getaffinity(0))[:cores]
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), allowed)
        threadpool_limits(cores)


def in_fresh_process(
    function: Callable[..., Any],
    *arguments: Any,
    cache: str | None = None,
    cores: int | None = None,
) -> Any:
    """So that compile time and peak memory are the call's own."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), _set_up, (cache, cores)
    ) as pool:
        return pool.submit(function, *arguments).result()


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
