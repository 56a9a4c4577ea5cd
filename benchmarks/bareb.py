"""BAREB on simulated and real data: `python -m benchmarks.bareb recovery`."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import jaxclust as jc
from benchmarks.common import (
    gaad_model,
    match,
    peak_gigabytes,
    public_file,
    quiet_sample,
    run_named,
)

SCALARS = ["sigma2", "sigma2_spatial", "rho", "c"]


def score(
    fit: jc.Fit, labels: np.ndarray, site_labels: np.ndarray, beta: np.ndarray, gamma: Sequence[Any]
) -> dict[str, Any]:
    """Compare a fit with the truth. A true atom that has no counterpart counts as not covered."""
    clusters, patients_right = match(labels, fit.partition())
    sites, table = fit.site_partition(), fit.summary()
    counts, sites_right, covered = [], [], []

    def cover(prefix: str, truth: np.ndarray) -> None:
        rows = table[table.index.str.startswith(prefix)]
        inside = (rows["lower"] <= truth) & (truth <= rows["upper"]) if len(rows) else 0 * truth
        covered.extend(inside)

    for true, found in sorted(clusters.items()):
        atoms, right = match(site_labels[true], sites.loc[found])
        counts.append(int(sites.loc[found].nunique()))
        sites_right.append(right)
        cover(f"beta[{found},", beta[true])
        for atom, value in enumerate(gamma[true]):
            cover(f"gamma[{found}.{atoms.get(atom)},", np.asarray(value))
    mixing = fit.summary([name for name in ["beta", *SCALARS] if name in fit.draws])
    return {
        "patients": patients_right,
        "D": tuple(counts),
        "sites": np.mean(sites_right),
        "coverage": np.mean(covered),
        "r_hat": mixing["r_hat"].max(),
        "ess_bulk": mixing["ess_bulk"].min(),
        "seconds": fit.settings["seconds"],
    }


def recovery() -> None:
    """Ten sets of the Section 4 design, with default settings."""
    rows = []
    for seed in range(10):
        truth = jc.BAREB.simulate(seed=seed)
        fit = quiet_sample(jc.BAREB(truth.y, truth.x, truth.z, n_clusters=3), seed=seed)
        rows.append(score(fit, truth.patient_labels, truth.site_labels, truth.beta, truth.gamma))
        print(seed, rows[-1], flush=True)
    table = pd.DataFrame(rows)
    exact = (table["patients"] == 1) & table["D"].map(lambda counts: counts == (2, 3, 4))
    print(table.round(3), f"\nexact in {exact.sum()} of {len(table)}")
    print(table[["sites", "coverage"]].mean().round(3).to_string())


def example() -> None:
    """The authors' own simulated set."""
    data = np.load(public_file("bareb_example.npz"))
    truth = data["patient_cluster"], data["site_cluster"], data["beta"]
    gamma = [atoms[: row.max() + 1] for atoms, row in zip(data["gamma"], truth[1], strict=True)]
    for spatial in (True, False):
        model = jc.BAREB(data["y"], data["x"], data["z"], n_clusters=3, spatial=spatial)
        print(f"spatial={spatial}", score(quiet_sample(model), *truth, gamma), flush=True)


def gaad() -> None:
    began = time.perf_counter()
    fit = quiet_sample(gaad_model(n_clusters=4))
    print(
        fit, fit.summary(["beta", *SCALARS]).round(3), fit.diagnose().agreement.round(2), sep="\n"
    )
    print(fit.waic(), fit.waic().per_chain.round().tolist())
    print(f"{time.perf_counter() - began:.0f} s, from reading the file to the summary")


def nhanes() -> None:
    """A short run: only the stored draws grow with its length."""
    began = time.perf_counter()
    frame = pd.read_csv(public_file("nhanes_perio_2009.csv"))
    model = jc.BAREB.from_nhanes(frame, covariates=["RIDAGEYR", "RIAGENDR"], n_clusters=4)
    fit = quiet_sample(model, warmup=60, draws=40)
    print(fit, fit.waic(), sep="\n")
    per_draw = sum(values[0, 0].nbytes for values in fit.draws.values())
    print(f"{time.perf_counter() - began:.0f} s, peak {peak_gigabytes():.2f} GB")
    print(f"4 × 1,000 draws add {4000 * per_draw / 1e9:.2f} GB")


if __name__ == "__main__":
    run_named({"recovery": recovery, "example": example, "gaad": gaad, "nhanes": nhanes})
