"""BAREB on simulated and real data: `python -m benchmarks.bareb recovery`."""

from __future__ import annotations

import time
import warnings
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
from jaxclust.partitions.overlap import adjusted_rand_index

SCALARS = ["sigma2", "sigma2_spatial", "rho", "c"]
PAPER_PRIORS = {
    "sigma2_prior": (0.5, 0.5),
    "sigma2_spatial_prior": (1, 1),
    "rho_prior": (0.95, 1),
    "c_prior": (0, 10),
    "theta_beta_scale": 10,
    "theta_gamma_scale": 10,
}
# The published posterior means: each β, then each γ.
TABLE_T1 = np.array(
    [
        (0.488, 1.415, 0.483),
        (1.460, 2.297, 1.985),
        (2.532, 3.067, 3.449),
        (0.293, 0.446, 0.531),
        (1.368, 2.074, 2.019),
        (0.098, 0.601, 0.525),
        (1.820, 2.051, 2.004),
        (3.566, 4.415, 3.457),
        (0.005, 0.470, 0.459),
        (1.747, 1.901, 2.005),
        (3.177, 4.435, 3.457),
        (4.542, 7.944, 5.009),
    ]
)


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


def table_t1() -> None:
    """Posterior means beside the paper's, and the site clusters beside Indep's (Figure F3)."""
    truth = jc.BAREB.simulate()
    for repulsive in (True, False):
        model = jc.BAREB(
            truth.y, truth.x, truth.z, n_clusters=3, repulsive=repulsive, **PAPER_PRIORS
        )
        fit = quiet_sample(model, chains=2, warmup=300, draws=1000)
        clusters = [
            found for _, found in sorted(match(truth.patient_labels, fit.partition())[0].items())
        ]
        counts = fit.results.draws["n_site_clusters"][:, :, clusters].reshape(-1, 3)
        print(f"repulsive={repulsive}: P(D_s is the true one) {np.mean(counts == (2, 3, 4), 0)}")
        if not repulsive:
            break
        means, sites = fit.summary()["mean"], fit.site_partition()
        rows = [(f"beta[{found},", truth.beta[true]) for true, found in enumerate(clusters)]
        for true, found in enumerate(clusters):
            atoms = match(truth.site_labels[true], sites.loc[found])[0]
            rows += [
                (f"gamma[{found}.{atoms[d]},", atom) for d, atom in enumerate(truth.gamma[true])
            ]
        ours = np.array([means[means.index.str.startswith(prefix)] for prefix, _ in rows])
        exact = np.array([values for _, values in rows])
        parts = {"truth": exact, "jaxclust": ours, "paper, on its own set": TABLE_T1}
        print(
            pd.concat({name: pd.DataFrame(part) for name, part in parts.items()}, axis=1).round(2)
        )
        for name, part in list(parts.items())[1:]:
            print(f"root mean square error, {name}: {np.sqrt(np.mean((part - exact) ** 2)):.3f}")


def choose_s() -> None:
    """The sweep over S on ten sets of the Section 4 design."""
    for seed in range(10):
        truth, began = jc.BAREB.simulate(seed=seed), time.perf_counter()
        result = _sweep(jc.BAREB(truth.y, truth.x, truth.z, n_clusters=2), seed)
        differences = result.table["difference"].round().tolist()
        print(
            seed,
            result.best_params,
            differences,
            f"{time.perf_counter() - began:.0f} s",
            flush=True,
        )


def _sweep(model: jc.BAREB, seed: int, **options: Any) -> Any:
    options = {"chains": 4, "warmup": 300, "draws": 300, "progress": False} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.ConvergenceWarning)
        return jc.sweep(model, n_clusters=range(2, 11), seed=seed, **options)


def gaad() -> None:
    """Two calls with default settings."""
    partitions = []
    for seed in range(2):
        began = time.perf_counter()
        fit = quiet_sample(gaad_model(n_clusters=4), seed=seed)
        print(fit, fit.summary(SCALARS).round(3), fit.diagnose().agreement.round(2), sep="\n")
        print(fit.waic(), fit.waic().per_chain.round().tolist(), fit.loo(), sep="\n")
        print(
            f"{time.perf_counter() - began:.0f} s, from reading the file to the summary", flush=True
        )
        partitions.append(fit.partition())
    print(f"adjusted Rand index between the calls: {adjusted_rand_index(*partitions):.3f}")


def gaad_sweep() -> None:
    """Short chains, as there are 18 fits."""
    for seed in range(2):
        print(_sweep(gaad_model(n_clusters=2), seed, chains=2, warmup=150, draws=100), flush=True)


def nhanes() -> None:
    """A short run: only the stored draws grow with its length."""
    began = time.perf_counter()
    frame = pd.read_csv(public_file("nhanes_perio_2009.csv"))
    model = jc.BAREB.from_nhanes(frame, covariates=["RIDAGEYR", "RIAGENDR"], n_clusters=4)
    fit = quiet_sample(model, warmup=25, draws=25)
    print(fit, fit.waic(), sep="\n")
    per_draw = sum(values[0, 0].nbytes for values in fit.draws.values())
    print(f"{time.perf_counter() - began:.0f} s, peak {peak_gigabytes():.2f} GB")
    print(f"4 × 1,000 draws add {4000 * per_draw / 1e9:.2f} GB")


if __name__ == "__main__":
    studies = recovery, example, table_t1, choose_s, gaad, gaad_sweep, nhanes
    run_named({study.__name__: study for study in studies})
