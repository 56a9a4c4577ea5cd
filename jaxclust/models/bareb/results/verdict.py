"""The verdict on clusters, with separate sentences for patient clusters and site clusters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from jaxclust.models.bareb.results.results import BAREBResults
from jaxclust.posterior import convergence, diagnostics, verdicts


def diagnose(results: BAREBResults, posterior: xr.Dataset) -> diagnostics.Diagnostics:
    """Run the usual diagnostics, judging the site clusters apart from the patient clusters."""
    names = [name for name in results.partition_variables if name in posterior]
    found = diagnostics.diagnose(results.model, results, posterior.drop_vars(names))
    agreement = np.stack([own.agreement() for own in results.biclusters], axis=2)
    variables = [posterior[name] for name in names]
    variables.append(variables[0].copy(data=agreement).rename("site partition"))
    tables = convergence.measure(variables)
    table = pd.concat(tables)
    sizes = pd.Series(
        [found.smallest_ess, *table["ess_bulk"][~table["nearly_constant"].to_numpy()]]
    )
    found = replace(
        found,
        table=pd.concat([found.table, table[convergence.COLUMNS]]),
        smallest_ess=float(sizes.min()),
    )
    unmixed = convergence.judge(tables, [*posterior.data_vars.values()])
    found = replace(found, converged=found.converged and not unmixed)
    of_patients = found.doubts.get("clusters")
    if verdicts.unjudgeable(*agreement.shape[:2]) or not (of_patients or unmixed):
        return found

    if of_patients:
        doubt = (
            f"Patient clusters: {of_patients} Site clusters: they lie within the patient clusters,"
            " and so share that doubt."
        )
    else:
        opening = "Patient clusters: trusted. " * (results.model.n_slots > 1)
        doubt = f"{opening}Site clusters: {unmixed[0]}"
    return replace(
        found,
        doubts=found.doubts | {"clusters": doubt},
        problems=[doubt, *(problem for problem in found.problems if problem != of_patients)],
    )
