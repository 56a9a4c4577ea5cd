"""Tables with one row for each scalar of a posterior variable."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxclust.numerics.chunks import chunks
from jaxclust.posterior.mixing import mixing

if TYPE_CHECKING:
    import xarray as xr

COLUMNS = ["mean", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]


def scalar_shape(variable: xr.DataArray) -> tuple[int, ...]:
    """The shape of one draw."""
    return variable.transpose("chain", "draw", ...).shape[2:]


def count_scalars(variable: xr.DataArray) -> int:
    """The number of scalars in one draw."""
    return int(np.prod(scalar_shape(variable)))


def scalar_names(variable: xr.DataArray, positions: np.ndarray) -> list[str]:
    """Names like "beta[0, Age]" for flat positions within one draw."""
    dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
    if not dims:
        return [str(variable.name)] * len(positions)
    indices = np.unravel_index(positions, scalar_shape(variable))
    parts = [variable.get_index(dim)[index] for dim, index in zip(dims, indices, strict=True)]
    return [f"{variable.name}[{', '.join(map(str, names))}]" for names in zip(*parts, strict=True)]


def scalar_draws(variable: xr.DataArray, positions: np.ndarray) -> Iterator[np.ndarray]:
    """The draws at flat positions, in blocks shaped (scalar, chain, draw)."""
    values = variable.transpose(..., "chain", "draw").to_numpy()
    if values.ndim == 2:
        values = values[None]
    for part in chunks(len(positions), values.shape[-2] * values.shape[-1], budget=200_000):
        block = values[np.unravel_index(positions[part], values.shape[:-2])]
        yield np.ascontiguousarray(block, dtype=float)


def summarise(
    variables: list[xr.DataArray], probability: float, *, limit: int | None = None
) -> pd.DataFrame:
    """The `COLUMNS` of the first `limit` scalars of each variable; of all of them by default."""
    names: list[str] = []
    rows = [np.empty((0, len(COLUMNS)))]
    for variable in variables:
        positions = np.arange(count_scalars(variable))[:limit]
        if len(positions):
            names += scalar_names(variable, positions)
        for block in scalar_draws(variable, positions):
            pooled = block.reshape(len(block), -1)
            spread = pooled.std(axis=1, ddof=min(pooled.shape[1] - 1, 1))
            bounds = np.quantile(pooled, [(1 - probability) / 2, (1 + probability) / 2], axis=1)
            rows.append(
                np.column_stack([pooled.mean(axis=1), spread, *bounds, *mixing(block).values()])
            )
    return pd.DataFrame(np.concatenate(rows), index=names, columns=COLUMNS)
