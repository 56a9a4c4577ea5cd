"""Subjects, chains and cores: `python -m benchmarks.scaling subjects`."""

from __future__ import annotations

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import jaxclust as jc
from benchmarks import cases
from benchmarks.common import (
    hardware,
    in_fresh_process,
    peak_gigabytes,
    quiet_sample,
    run_named,
    target,
)
from jaxclust.inference.program import ADVANCE

# The PPMx models have a fixed capacity here, because g_C would add clusters as n grows.
MODELS: dict[str, tuple[Any, dict[str, Any], tuple[int, ...]]] = {
    "BAREB": (cases.section_four, {}, (80, 800, 10_000)),
    "PPMx": (cases.regression, {"max_clusters": 16}, (200, 2_000)),
    "Gap times": (cases.gap_times, {"max_clusters": 32}, (3_000, 30_000)),
    "RPC": (cases.survey, {}, (2_000, 20_000, 200_000)),
}
# Over all chains together: a few seconds of work.
SWEEPS = {"BAREB": 800, "PPMx": 12_000, "Gap times": 400, "RPC": 800}


def _milliseconds(fit: jc.Fit) -> float:
    settings = fit.settings
    seconds = settings["seconds"] - settings["compile_seconds"]
    return 1000 * seconds / settings["sweeps"] / settings["chains"]


def at_size(name: str, size: int) -> str:
    make, options, sizes = MODELS[name]
    half = max(10, 100 * sizes[0] // size)
    (fit,) = jc.sample_many(
        [make(size, **options)], chains=1, warmup=half, draws=half, progress=False
    )
    began = time.perf_counter()
    fit.diagnose(), fit.summary(), fit.waic()
    return (
        f"{name}, n = {size:,}: {_milliseconds(fit):.3g} ms/sweep after "
        f"{fit.settings['compile_seconds']:.0f} s to compile and start, summaries of {half} draws "
        f"{time.perf_counter() - began:.1f} s, peak {peak_gigabytes():.2f} GB"
    )


def subjects() -> None:
    print(hardware())
    for name, (_, _, sizes) in MODELS.items():
        for size in sizes:
            print(in_fresh_process(at_size, name, size, cores=1), flush=True)


def with_chains(name: str, counts: tuple[int, ...], sweeps: int) -> dict[int, float]:
    make, options, sizes = MODELS[name]
    model, found = make(sizes[0], **options), {}
    for count in counts:
        half = max(10, sweeps // count // 2)
        (fit,) = jc.sample_many([model], chains=count, warmup=half, draws=half, progress=False)
        found[count] = float(f"{_milliseconds(fit):.3g}")
    return found


def chains() -> None:
    """Wall time for each sweep of each chain, on all cores."""
    print(hardware())
    for name, sweeps in SWEEPS.items():
        print(name, in_fresh_process(with_chains, name, (1, 4, 16, 64), sweeps), flush=True)


def cores() -> None:
    """Four chains on all cores and on one, in turn, as a shared machine's speed drifts."""
    print(hardware())
    for name, sweeps in SWEEPS.items():
        with tempfile.TemporaryDirectory() as cache:
            times = [
                in_fresh_process(with_chains, name, (4,), 2 * sweeps, cache=cache, cores=count)[4]
                for count in (None, 1) * 3
            ]
        ratios = np.divide(times[1::2], times[::2])
        print(
            f"{name}: {np.median(ratios):.2f}× one core, the median of {ratios.round(2)}",
            flush=True,
        )


def shared_programs() -> None:
    """Count the sweeps that a simulation study of gap times compiles."""
    os.environ["JAXCLUST_CACHE"] = "0"
    columns = {"covariates": ["age", "bmi", "female", "smoker"], "time_varying": ["dose"]}
    sizes, before = set(), ADVANCE.compilations
    for seed in range(25):
        frame = jc.GapTimes.simulate(seed=seed, n_subjects=300).frame
        model = jc.GapTimes.from_frame(frame, subject="id", gap="gap", event="event", **columns)
        jc.sample_many([model], chains=1, warmup=0, draws=1, progress=False)
        sizes.add(len(frame))
    count = ADVANCE.compilations - before
    figure = f"{count}, for {len(sizes)} different numbers of gaps"
    target("25 studies of 300 subjects make at most 3 programs", figure, count <= 3)


def _long_run(checkpoint: Path | None) -> jc.Fit:
    return quiet_sample(
        cases.regression(), chains=2, warmup=2000, draws=40_000, thin=2, checkpoint=checkpoint
    )


def killed() -> None:
    """One run, killed at 20 random moments and resumed each time, against an unbroken one."""
    with tempfile.TemporaryDirectory() as folder:
        path, kills = Path(folder, "run.nc"), 0
        script = f"from benchmarks.scaling import _long_run as r; r({str(path)!r})"
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
        for _ in range(20):
            before = path.stat().st_mtime_ns if path.exists() else 0
            process = subprocess.Popen(
                [sys.executable, "-c", script], env=environment, stdout=subprocess.DEVNULL
            )
            # The clock starts at the first save, so that every kill falls among sweeps and saves.
            while (
                process.poll() is None
                and (path.stat().st_mtime_ns if path.exists() else 0) == before
            ):
                time.sleep(0.02)
            time.sleep(random.uniform(0, 1.5))
            process.kill()
            kills += process.wait() == -signal.SIGKILL
        resumed, whole = _long_run(path), _long_run(None)
    same = all(np.array_equal(whole.draws[name], resumed.draws[name]) for name in whole.draws)
    print(f"killed {kills} times; identical draws: {same}")


if __name__ == "__main__":
    studies = subjects, chains, cores, shared_programs, killed
    run_named({study.__name__: study for study in studies})
