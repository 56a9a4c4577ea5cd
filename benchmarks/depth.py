"""Loop iterations in sequence in one sweep on an accelerator: `python -m benchmarks.depth`."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

import jaxclust as jc
from benchmarks import loops


def bareb(scale: int, **options: Any) -> jc.BAREB:
    study = jc.BAREB.simulate(n_patients=80 * scale)
    return jc.BAREB(study.y, study.x, study.z, n_clusters=3, **options)


def regression(scale: int, **options: Any) -> jc.PPMx:
    frame = jc.PPMx.simulate(n=2000 * scale).frame
    if options.get("family") == "ordinal":
        frame["y"] = pd.qcut(frame["y"], 4)
    return jc.PPMx.from_frame(frame, response="y", covariates=["x1", "x2", "x3", "x4"], **options)


def gap_times(scale: int, **options: Any) -> jc.GapTimes:
    frame = jc.GapTimes.simulate(n_subjects=2900 * scale).frame
    columns = {"covariates": ["age", "bmi", "female", "smoker"], "time_varying": ["dose"]}
    return jc.GapTimes.from_frame(
        frame, subject="id", gap="gap", event="event", **columns, **options
    )


def survey(scale: int, **options: Any) -> jc.RPC:
    study = jc.RPC.simulate(n_subjects=2000 * scale)
    frame = study.frame.assign(weight=1.0 + study.frame.index % 3)
    return jc.RPC.from_frame(frame, items=study.items, subpopulation="subpopulation", **options)


DEFAULTS = {"BAREB": bareb, "PPMx": regression, "GapTimes": gap_times, "RPC": survey}
VARIANTS = {
    "BAREB, robust": partial(bareb, robust=True),
    "PPMx, ordinal": partial(regression, family="ordinal"),
    "GapTimes, n_clusters": partial(gap_times, n_clusters=3, cluster_specific=["female"]),
    "PPMx, n_clusters": partial(regression, n_clusters=3),
    "RPC, by subject": partial(survey, local_clusters="subject"),
    "RPC, n_clusters": partial(survey, n_clusters=3, membership_covariates=["weight"]),
    "RPC, weighted": partial(survey, weights="weight", max_clusters=5),
}
ITEM_SCANS = {"PPMx, g_C": partial(regression, similarity="C")}

if __name__ == "__main__":
    for name, make in (DEFAULTS | VARIANTS | ITEM_SCANS).items():
        usual, tenfold = (loops.iterations(loops.sweep_program(make(scale))) for scale in (1, 10))
        print(f"{name}: {usual.total()}, and {tenfold.total()} with ten times the subjects")
        print("   ", dict(usual.most_common(5)), flush=True)
