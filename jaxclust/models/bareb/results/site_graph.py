"""Banded Gaussian algebra over the sites, in NumPy so that predictions wait for no compilation.

Arrays have the sites on their first axis, in the order of `SiteGraph.order`. The recurrences run
along the sites and vectorise over the further axes, which broadcast.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxclust.numerics.ordering import block_order, diagonal_blocks, upper_band


class Factor:
    """The factorisation Q = L D Lᵀ. It overwrites Q's band (blocks, rows, width + 1, *batch)."""

    def __init__(self, band: np.ndarray) -> None:
        self.blocks, self.rows, size = band.shape[:3]
        self.width = size - 1
        for row in range(self.rows):
            ratios = band[:, row, 1:] / band[:, row, :1]
            for step in range(1, self._reach(row) + 1):
                band[:, row + step, :-step] -= ratios[:, step - 1, None] * band[:, row, step:]
            band[:, row, 1:] = ratios
        self.pivots, self.ratios = band[:, :, 0], band[:, :, 1:]

    def _reach(self, row: int) -> int:
        return min(self.width, self.rows - 1 - row)

    def solve(self, values: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
        """Return Q⁻¹ `values`. Standard normal `noise` makes it a draw with covariance Q⁻¹."""
        work = values.reshape(self.blocks, self.rows, *values.shape[1:]).copy()
        for row in range(self.rows - 1):
            reach = self._reach(row)
            work[:, row + 1 : row + 1 + reach] -= self.ratios[:, row, :reach] * work[:, row, None]
        work /= self.pivots
        if noise is not None:
            work += noise.reshape(work.shape) / np.sqrt(self.pivots)
        for row in reversed(range(self.rows - 1)):
            reach = self._reach(row)
            later = work[:, row + 1 : row + 1 + reach]
            work[:, row] -= np.einsum("bk...,bk...->b...", self.ratios[:, row, :reach], later)
        return work.reshape(values.shape)

    def inverse_band(self) -> np.ndarray:
        """The upper band of Q⁻¹ by Takahashi's recurrence: (sites, width + 1, *batch)."""
        batch = self.pivots.shape[2:]
        band = np.zeros((self.blocks, self.rows, self.width + 1, *batch))
        for row in reversed(range(self.rows)):
            ratios, entries = self.ratios[:, row], band[:, row, 1:]
            for k in range(self._reach(row)):
                below = band[:, row + 1 + k, : self.width - k]
                entries[:, k] -= np.einsum("bk...,bk...->b...", ratios[:, k:], below)
                entries[:, k + 1 :] -= ratios[:, k, None] * below[:, 1:]
            explained = np.einsum("bk...,bk...->b...", ratios, entries)
            band[:, row, 0] = 1 / self.pivots[:, row] - explained
        return band.reshape(-1, self.width + 1, *batch)


class Covariances(NamedTuple):
    """Each site's variance, the variance of its tooth's probit mean, and their covariance."""

    site: np.ndarray
    tooth: np.ndarray
    shared: np.ndarray


class SiteGraph:
    """The neighbours and teeth of the sites. R is the matrix that averages each tooth's sites.

    Parameters
    ----------
    adjacency
        The matrix of neighbours, or None without the spatial term.
    groups
        Each site's tooth; every site is its own where tooth loss is not modelled.
    kinds
        `adjacency` as a sum of matrices, if the kinds of link have weights.

    Attributes
    ----------
    order, rank
        The user's column at each position, and the position of each column.
    tooth
        The tooth at each position.
    """

    def __init__(
        self, adjacency: np.ndarray | None, groups: np.ndarray, kinds: np.ndarray | None = None
    ) -> None:
        self.spatial = adjacency is not None
        self.order = np.arange(len(groups))
        shares = 1 / np.bincount(groups)[groups]
        if adjacency is not None:
            together = groups[:, None] == groups
            order, self.width = block_order(together | (adjacency != 0))
            self.order = order.ravel()
            kinds = adjacency[None] if kinds is None else kinds
            bands = [upper_band(diagonal_blocks(kind, order), self.width) for kind in kinds]
            self._links = np.stack(bands, axis=-1)
            self._together = upper_band(diagonal_blocks(together, order), self.width)
            self._degrees = kinds.sum(axis=2).T[order]
            self._degrees[..., 0] += adjacency.sum(axis=1)[order] == 0
        else:
            self.width = 0
        self.rank = np.argsort(self.order)
        self.tooth, self._shares = groups[self.order], shares[self.order]
        self._averages = csr_array((self._shares, (self.tooth, np.arange(len(groups)))))

    def average(self, values: np.ndarray) -> np.ndarray:
        """Return R `values`, which maps sites to teeth."""
        return (self._averages @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def distribute(self, values: np.ndarray) -> np.ndarray:
        """Return Rᵀ `values`, which maps teeth to sites."""
        return (self._averages.T @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def factorise(
        self,
        rho: np.ndarray,
        weights: np.ndarray,
        diagonal: np.ndarray | None = None,
        slope: np.ndarray | None = None,
    ) -> Factor:
        """Factorise B − ρW + diag(`diagonal`) + slope² RᵀR, with link `weights` (kinds, draws).

        The other parameters are vectors over draws. `diagonal` is (sites, ..., draws).
        """
        shape = self._degrees.shape[:2]
        band = -self._links @ (rho * weights)
        band[:, :, 0] += self._degrees @ weights
        if slope is not None:
            gram = self._together * self._shares.reshape(*shape, 1) ** 2
            band += gram[..., None] * slope**2
        if diagonal is not None:
            band = np.expand_dims(band, tuple(range(3, diagonal.ndim + 1)))
            band = np.broadcast_to(band, band.shape[:3] + diagonal.shape[1:]).copy()
            band[:, :, 0] += diagonal.reshape(shape + diagonal.shape[1:])
        return Factor(band)

    def covariances(self, factor: Factor, slope: np.ndarray) -> Covariances:
        """The covariances of a Gaussian with the precision `factor`, given the probit's `slope`."""
        band = factor.inverse_band()
        together = self._together.reshape(band.shape[:2])
        shared = band[:, 0].copy()
        for step in range(1, self.width + 1):
            sites = np.flatnonzero(together[:, step])
            entries = band[sites, step]
            shared[sites] += entries
            shared[sites + step] += entries
        shared *= self._shares.reshape((-1,) + (1,) * (shared.ndim - 1))
        return Covariances(band[:, 0], slope**2 * self.average(shared)[self.tooth], slope * shared)
