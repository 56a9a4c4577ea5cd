"""A fit in ArviZ's format. This is the only module that knows ArviZ's versions apart."""

from __future__ import annotations

from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxclust.posterior.draws import Posterior


def to_arviz(fit: Posterior) -> Any:
    """An `InferenceData` on ArviZ 0.x and a `DataTree` on 1.x, which shares the fit's arrays."""
    item, draws, posterior = fit.model.item_dim, fit.results.draws, fit._posterior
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
    old = version("arviz").startswith("0.")
    groups, constants = _exportable(groups)
    # ArviZ 1.x cannot summarise a posterior with a coordinate that only some variables have.
    extras = [name for name in groups["posterior"].coords if name not in posterior.dims]
    constants |= {name: groups["posterior"][name].reset_coords(drop=True) for name in extras}
    groups["constant_data"] = xr.Dataset(constants)
    groups["posterior"] = groups["posterior"].drop_vars([] if old else extras)
    # netCDF attributes hold only strings, and numbers of up to 64 bits.
    plain = {
        key: str(value) if type(value) is int and abs(value) >= 2**63 else value
        for key, value in fit.settings.items()
        if type(value) in (int, float, str)
    }
    groups["posterior"] = groups["posterior"].assign_attrs(
        plain, inference_library="jaxclust", model=fit.model.kind
    )
    groups = {name: group for name, group in groups.items() if group.data_vars}
    if old:
        import arviz

        return arviz.InferenceData(**groups)  # type: ignore[arg-type,unused-ignore]
    return xr.DataTree.from_dict(groups)


def _exportable(groups: dict[str, xr.Dataset]) -> tuple[dict[str, xr.Dataset], dict[Any, Any]]:
    """The groups with coordinates that ArviZ and netCDF can use, and the labels that were replaced.

    ArviZ aligns by label, so labels that repeat, as in a bootstrap sample, become positions.
    """
    exported, repeated = {}, {}
    for name, group in groups.items():
        coords = {}
        for key, coordinate in group.coords.items():
            values = _storable(coordinate.to_numpy())
            if key in group.dims and pd.Index(values).has_duplicates:
                repeated[f"{key}_label"] = (key, values)
                values = np.arange(len(values))
            coords[key] = (coordinate.dims, values)
        exported[name] = group.assign_coords(coords)
    return exported, repeated


def _storable(labels: np.ndarray) -> np.ndarray:
    """Keep numbers and times without a zone, and convert all other labels to text."""
    if labels.dtype == object and labels.ndim == 1:
        inferred = pd.Index(labels, tupleize_cols=False).infer_objects()
        labels = inferred.to_numpy() if isinstance(inferred.dtype, np.dtype) else labels
    if labels.dtype.kind in "biufMU" and not pd.isna(labels).any():
        return labels
    texts = pd.Index(labels.ravel(), tupleize_cols=False)
    return np.array([str(label) for label in texts], str).reshape(labels.shape)
