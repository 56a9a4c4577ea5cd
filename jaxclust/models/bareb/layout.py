"""Arrange a study as the kernel wants it."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxclust.models.bareb.state import Data, Options, Teeth
from jaxclust.numerics.ordering import block_order, diagonal_blocks, upper_band
from jaxclust.priors.car import CAR


def lay_out(
    y: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    adjacency: np.ndarray | None,
    groups: np.ndarray,
    options: Options,
) -> Data:
    """The data in block order, as NumPy arrays."""
    n_sites = y.shape[1]
    links = np.eye(n_sites, dtype=bool)
    if options.spatial:
        links |= np.asarray(adjacency, dtype=bool)
    if options.missingness:
        links |= groups[:, None] == groups
    order, width = block_order(links)
    width = max(width, 1)
    observed = ~np.isnan(y)
    car = None
    if options.spatial:
        car = CAR.from_blocks(diagonal_blocks(np.asarray(adjacency, float), order), width)
    arrays: tuple[Any, ...] = (
        np.where(observed, y, 0.0).T[order],
        observed.T[order].astype(float),
        x,
        z[order.ravel()],
        order.astype(np.int32),
        np.argsort(order.ravel()).astype(np.int32),
        car,
        _teeth(observed, groups, order, width) if options.missingness else None,
    )
    return Data(*arrays)


def missing_teeth(observed: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Which teeth (columns) of each patient (rows) have no measured site."""
    measured = np.zeros((groups.max() + 1, len(observed)), bool)
    np.logical_or.at(measured, groups, observed.T)
    return ~measured.T


def _teeth(observed: np.ndarray, groups: np.ndarray, order: np.ndarray, width: int) -> Teeth:
    of_site = groups[order]
    sizes = np.bincount(groups)
    filled = np.arange(sizes.max()) < sizes[:, None]
    members = np.zeros(filled.shape, np.int32)
    members[filled] = np.argsort(of_site.ravel(), kind="stable")
    share = 1 / sizes[of_site]
    gram = (of_site[:, :, None] == of_site[:, None, :]) * share[:, :, None] ** 2
    arrays: tuple[Any, ...] = (
        missing_teeth(observed, groups).T,
        of_site.astype(np.int32),
        share,
        members,
        filled / sizes[:, None],
        gram,
        upper_band(gram, width),
    )
    return Teeth(*arrays)
