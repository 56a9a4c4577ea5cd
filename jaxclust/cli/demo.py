"""The demo command."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from jaxclust.cli.shared import (
    RESULTS,
    add_output,
    add_sampling,
    claim_folder,
    sampling_options,
    write_results,
)
from jaxclust.inference.sample import sample
from jaxclust.models.bareb.model import BAREB

SUMMARY = "fit a simulated periodontal study, and write its report"
DEMO_RUN: dict[str, Any] = {"warmup": 200, "draws": 400}


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser, "the folder for the results (jaxclust-demo)")
    add_sampling(parser, **DEMO_RUN)
    parser.set_defaults(run=demo)


def demo(options: Namespace) -> None:
    folder = claim_folder(options.out or Path("jaxclust-demo"), RESULTS, options)
    truth = BAREB.simulate()
    print("Simulated: 80 patients × 168 sites, in 3 patient clusters of 2, 3 and 4 site clusters,")
    print("with sigma2 = 1, sigma2_spatial = 4, rho = 0.96 and c = (-0.1, -0.2).\n", flush=True)
    sampling = DEMO_RUN | sampling_options(options)
    if options.draws is None and (options.target_ess or options.max_seconds):
        del sampling["draws"]
    result = sample(BAREB(truth.y, truth.x, truth.z, n_clusters=3), **sampling)
    print(result, "\nPatients by true and estimated cluster:", sep="\n")
    labels = truth.patient_labels, result.partition().to_numpy()
    print(pd.crosstab(*labels, rownames=["true"], colnames=["estimated"]))
    write_results(result, folder)
