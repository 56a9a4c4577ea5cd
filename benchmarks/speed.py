"""Time every model beside its peers: `make bench`, or `python -m benchmarks.speed`.

Each case runs in two fresh processes that share a compilation cache. The first only compiles. The
second is held to one core, runs one chain in float64, and then runs the plain NumPy sampler.
"""

from __future__ import annotations

import argparse
import itertools
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxclust as jc
from benchmarks import chart, peers
from benchmarks.cases import CASES
from benchmarks.common import hardware, in_fresh_process, peak_gigabytes, smallest_ess

PLAIN_SECONDS = 15
# In a shorter run, the estimate of ESS follows the length of the run and not its mixing.
FEWEST_DRAWS = 200


def _fit(model: jc.Model, warmup: int, draws: int) -> jc.Fit:
    return jc.sample_many([model], chains=1, warmup=warmup, draws=draws, progress=False)[0]


def cold(name: str) -> dict[str, float]:
    case = CASES[name]
    return {"compile s": _fit(case.model(), 0, 1).settings["compile_seconds"]}


def timed(name: str) -> dict[str, float]:
    case = CASES[name]
    cached = _fit(case.model(), 0, 1).settings["compile_seconds"]
    fit = _fit(case.model(), case.warmup, case.draws)
    # This call compiles nothing, so the time before its first sweep is the search for a start.
    seconds, start = fit.settings["seconds"], fit.settings["compile_seconds"]
    row = {
        "cached s": cached - start,
        "start s": start,
        "ms/sweep": 1000 * (seconds - start) / (case.warmup + case.draws),
        "ESS/s": smallest_ess(case.watched(fit)) / seconds,
        "peak GB": peak_gigabytes(),
        "components": fit.model.n_slots,
    }
    began = time.perf_counter()
    sweeps = case.plain(fit, np.random.default_rng(0))
    draws = list(itertools.takewhile(lambda _: time.perf_counter() < began + PLAIN_SECONDS, sweeps))
    plain_ess = smallest_ess(np.array(draws)) if len(draws) >= FEWEST_DRAWS else np.nan
    return row | {
        "NumPy ms/sweep": 1000 * PLAIN_SECONDS / len(draws),
        "NumPy ESS/s": plain_ess / PLAIN_SECONDS,
    }


def main(word: str, picture: Path | None) -> None:
    print(hardware(), flush=True)
    rows: dict[str, Any] = {}
    for name in CASES:
        if word not in name:
            continue
        if "authors'" in name and not os.environ.get("JAXCLUST_DATA"):
            print(f"{name}: skipped, as JAXCLUST_DATA does not name the folder of public data")
            continue
        with tempfile.TemporaryDirectory() as cache:
            rows[name] = in_fresh_process(cold, name, cache=cache)
            rows[name] |= in_fresh_process(timed, name, cache=cache, cores=1)
        print(name, {key: float(f"{value:.3g}") for key, value in rows[name].items()}, flush=True)
    table = pd.DataFrame(rows).T
    print(table.to_string(float_format="{:.3g}".format))
    if picture and rows:
        chart.draw(table, picture)
    if word in "peers":
        print(in_fresh_process(peers.against_numpyro, cores=1))
        print(in_fresh_process(peers.against_stepmix, cores=1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("word", nargs="?", default="", help='part of a case\'s name, or "peers"')
    parser.add_argument("--chart", type=Path, help="an image file to draw the table in")
    options = parser.parse_args()
    main(options.word, options.chart)
