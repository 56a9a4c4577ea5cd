"""Whether a good verdict holds on another seed: `python -m benchmarks.verdicts [MODEL ...]`.

Each case is fitted with two seeds. Differences are in Monte Carlo errors, as the root mean square
and the largest over the items or the parameters; chance alone gives about 1 and up to about 4.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd

import jaxclust as jc
from benchmarks.common import match, quiet_sample
from jaxclust.partitions.overlap import adjusted_rand_index
from jaxclust.posterior.mixing import mixing

Cases = Iterator[tuple[str, jc.Model]]
RUNS = {"short": {"warmup": 20, "draws": 60}, "default": {}}


def bareb() -> Cases:
    study = jc.BAREB.simulate(n_patients=30)
    model = jc.BAREB(study.y, study.x, study.z, n_clusters=3, max_clusters=3)
    for size in (1, 3):
        yield f"S = {size}", model.replace(n_clusters=size)


def ppmx() -> Cases:
    study = jc.PPMx.simulate(n=100)
    for name, shift in (("as simulated", 0), ("far apart", 30)):
        frame = study.frame.assign(y=study.frame["y"] + shift * study.labels)
        yield name, jc.PPMx.from_frame(frame, response="y", covariates=["x1", "x2", "x3", "x4"])


def gap_times() -> Cases:
    study = jc.GapTimes.simulate(n_subjects=100)
    columns = {"subject": "id", "gap": "gap", "event": "event", "covariates": ["age", "bmi"]}
    for name, shift in (("as simulated", 0), ("far apart", 4)):
        gaps = study.frame["gap"] * np.exp(shift * study.labels[study.frame["id"]])
        yield name, jc.GapTimes.from_frame(study.frame.assign(gap=gaps), **columns)


def rpc() -> Cases:
    for items in (6, 24):
        survey = jc.RPC.simulate(n_subjects=200, n_items=items, n_subpopulations=2)
        columns = {"items": survey.items, "subpopulation": "subpopulation"}
        yield f"{items} items", jc.RPC.from_frame(survey.frame, **columns, max_clusters=8)


def in_errors(one: np.ndarray, other: np.ndarray) -> str:
    """The gaps between the means of two runs' draws, shaped (chain, draw, quantity)."""
    variance = sum(
        draws.var(axis=(0, 1)) / mixing(draws.transpose(2, 0, 1))["ess_bulk"]
        for draws in (one, other)
    )
    varies = variance > 1e-20
    gaps = np.abs(one.mean(axis=(0, 1)) - other.mean(axis=(0, 1)))[varies] / variance[varies] ** 0.5
    return f"{np.sqrt(np.mean(gaps**2)):.1f} / {gaps.max():.1f}"


def parameters(fit: jc.Fit, clusters: list[int]) -> np.ndarray:
    posterior = fit.results.posterior().isel(cluster=clusters, missing_dims="ignore")
    parts = [variable.transpose("chain", "draw", ...).to_numpy() for variable in posterior.values()]
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], -1, dtype=float)


def compare(model: jc.Model, run: dict[str, int]) -> dict[str, str]:
    fits = [quiet_sample(model, seed=seed, **run) for seed in (0, 1)]
    labels = [fit.partition() for fit in fits]
    # The verdict on parameters leaves out clusters of one item.
    pairs = {a: b for a, b in match(*labels)[0].items() if (labels[0] == a).sum() > 1}
    apart = {
        "predictions": in_errors(*(fit.draws["log_likelihood"].astype(float) for fit in fits)),
        "parameters": in_errors(*map(parameters, fits, (list(pairs), list(pairs.values())))),
        "clusters": f"ARI {adjusted_rand_index(*labels):.2f}",
    }
    return {
        question: ",".join("yes" if fit.diagnose().trusted[question] else "no" for fit in fits)
        + f" {distance}"
        for question, distance in apart.items()
    }


def main() -> None:
    models = {"bareb": bareb, "ppmx": ppmx, "gap-times": gap_times, "rpc": rpc}
    names = sys.argv[1:] or list(models)
    if set(names) - set(models):
        sys.exit(f"Name any of: {', '.join(models)}.")
    print("For each question: whether the two seeds' fits are trusted, and how far apart they are.")
    for name in names:
        rows = {
            (case, length): compare(model, run)
            for case, model in models[name]()
            for length, run in RUNS.items()
        }
        print(f"\n== {name}\n{pd.DataFrame(rows).T.to_string()}", flush=True)


if __name__ == "__main__":
    main()
