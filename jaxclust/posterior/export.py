"""A fit in ArviZ's format. This is the only module that knows ArviZ's versions apart."""

from __future__ import annotations

from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from jaxclust.posterior.fit import Fit


def to_arviz(fit: Fit, posterior: xr.Dataset) -> Any:
    """An `InferenceData` on ArviZ 0.x and a `DataTree` on 1.x, which shares the fit's arrays."""
    item, draws = fit.model.item_dim, fit.results.draws
    n_chains, n_draws, _ = draws["labels"].shape
    run = {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}
    items = {**run, item: fit.model.ids.to_flat_index().to_numpy()}
    # ArviZ 1.x cannot summarise booleans.
    flags = {name: flag.astype(np.int8) for name, flag in posterior.items() if flag.dtype == bool}
    rates = {f"acceptance_{move}": (tuple(run), rate) for move, rate in fit.stats.items()}
    groups = {
        "posterior": posterior.assign(flags).assign_coords(run),
        "sample_stats": xr.Dataset(rates, run),
        "log_likelihood": xr.Dataset(
            {"log_likelihood": (tuple(items), draws["log_likelihood"])}, items
        ),
        "observed_data": fit.results.observed(),
        # Apart from the posterior, where one row for each item would swamp every summary.
        "labels": xr.Dataset(
            {"labels": (tuple(items), draws["labels"]), "partition": (item, fit.results.partition)},
            items,
        ),
    }
    # netCDF attributes hold only strings and numbers.
    plain = {key: value for key, value in fit.settings.items() if type(value) in (int, float, str)}
    groups["posterior"] = groups["posterior"].assign_attrs(
        plain, inference_library="jaxclust", model=fit.model.kind
    )
    groups = {name: group for name, group in groups.items() if group.data_vars}
    if version("arviz").startswith("0."):
        import arviz

        return arviz.InferenceData(**groups)  # type: ignore[arg-type,unused-ignore]
    return xr.DataTree.from_dict(groups)
