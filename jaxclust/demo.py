"""Fit BAREB to its paper's simulated design, and compare the result with the truth."""

from __future__ import annotations

import pandas as pd

from jaxclust.inference.sample import sample
from jaxclust.models.bareb.model import BAREB
from jaxclust.posterior.fit import Fit


def run_demo(*, warmup: int = 400, draws: int = 600, progress: bool = True) -> Fit:
    truth = BAREB.simulate()
    print(
        "Simulated: 80 patients × 168 sites, in 3 patient clusters with 2, 3 and 4 site clusters,"
    )
    print("with sigma2 = 1, sigma2_spatial = 4, rho = 0.96 and c = (-0.1, -0.2).\n", flush=True)
    model = BAREB(truth.y, truth.x, truth.z, n_clusters=3)
    fit = sample(model, warmup=warmup, draws=draws, progress=progress)
    print(fit, "\n\nPatients by true and estimated cluster:", sep="")
    true_labels = pd.Series(truth.patient_labels, name="true")
    print(pd.crosstab(true_labels, fit.partition().to_numpy(), colnames=["estimated"]))
    print("\nSite clusters found:", fit.site_partition().nunique(axis=1).tolist())
    return fit


if __name__ == "__main__":
    run_demo()
