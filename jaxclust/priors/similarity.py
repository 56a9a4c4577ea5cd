"""The similarity g of a cluster's covariates, a decreasing function of their spread D.

D sums the members' distances to the cluster's centre: the mean of the continuous covariates and
the mode of the categorical ones. Each kind counts by its share of the covariates.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxclust.numerics.segments import segment_sum
from jaxclust.numerics.transforms import shared_log

KINDS = ("A", "B", "C", None)
DISTANCES = ("squared", "unsquared", "arctan")


class Covariates(NamedTuple):
    """Whitened continuous covariates, so that distance is Mahalanobis's, and category codes."""

    points: Float[Array, "*items continuous"]
    codes: Int[Array, "*items categorical"]


class Geometry(NamedTuple):
    """The running statistics of every component."""

    sizes: Float[Array, " components"]
    sums: Float[Array, "continuous components"]
    counts: Float[Array, "categorical levels components"]
    distances: Float[Array, " components"]
    mismatches: Float[Array, " components"]


class Similarity(NamedTuple):
    """The form of g. It is static: λ and α are passed apart, so that they can be traced."""

    kind: str | None
    distance: str
    n_continuous: int
    n_categorical: int
    n_levels: int

    def transform(self, squares: Any, xp: Any = jnp) -> Any:
        """The distance that belongs to a squared Mahalanobis distance."""
        if self.distance == "squared":
            return squares
        return xp.sqrt(squares) if self.distance == "unsquared" else xp.arctan(xp.sqrt(squares))

    def spread(self, distances: Any, mismatches: Any) -> Any:
        """D, from the summed continuous distances and the count of categories off the mode."""
        total = max(self.n_continuous + self.n_categorical, 1)
        return (self.n_continuous * distances + mismatches) / total

    def log_g(self, t: Array, alpha: Array) -> Array:
        """log g at t = λD."""
        t = jnp.maximum(t, 0)
        if self.kind == "A":
            return -jnp.where(t > 0, jnp.exp(alpha * shared_log(jnp.where(t > 0, t, 1))), 0)
        if self.kind is None:
            return jnp.zeros_like(t)
        return -(alpha if self.kind == "B" else t) * shared_log(1 + t)

    def _indicators(self, codes: Array, dtype: Any) -> Array:
        return jax.nn.one_hot(codes, self.n_levels, dtype=dtype)

    def measure(
        self, covariates: Covariates, labels: Array, n_components: int, mask: Array | None = None
    ) -> Geometry:
        """The statistics of a partition, from scratch. Items outside the `mask` are left out."""
        if mask is not None:
            beyond = self.measure(
                covariates, jnp.where(mask, labels, n_components), n_components + 1
            )
            return jax.tree.map(lambda values: values[..., :n_components], beyond)
        points, n_items = covariates.points, len(labels)
        indicators = self._indicators(covariates.codes, points.dtype).reshape(n_items, -1)
        features = jnp.concatenate([jnp.ones((n_items, 1), points.dtype), points, indicators], 1)
        totals = segment_sum(features, labels, n_components).T
        sizes, sums = totals[0], totals[1 : 1 + self.n_continuous]
        counts = totals[1 + self.n_continuous :].reshape(
            self.n_categorical, self.n_levels, n_components
        )
        centres = (sums / jnp.maximum(sizes, 1)).T
        distances = self.transform(jnp.sum((points - centres[labels]) ** 2, axis=1))
        mismatches = jnp.sum(sizes - counts.max(axis=1), axis=0)
        return Geometry(
            sizes, sums, counts, segment_sum(distances, labels, n_components), mismatches
        )

    def to_centres(
        self, covariates: Covariates, geometry: Geometry
    ) -> Float[Array, "components items"]:
        """Each item's distance to each cluster's centre."""
        centres = (geometry.sums / jnp.maximum(geometry.sizes, 1)).T
        squares = jnp.sum((covariates.points.T - centres[:, :, None]) ** 2, axis=1)
        modes = geometry.counts.argmax(axis=1).T
        differing = jnp.sum(modes[:, :, None] != covariates.codes.T, axis=1)
        return self.spread(self.transform(squares), differing)

    def toggle(
        self,
        geometry: Geometry,
        item: Covariates,
        own: Bool[Array, " components"],
        others: tuple[Covariates, Array, Array],
    ) -> tuple[Array, Array]:
        """Each component's distances and mismatches if the item left its `own`, or joined it.

        `others` is all the covariates, their labels, and a mask of the other items that count.
        The squared distance does not read it, and so costs O(components) and not O(items).
        """
        sign = jnp.where(own, -1.0, 1.0)
        sizes, point = geometry.sizes, item.points[:, None]
        after = jnp.maximum(sizes + sign, 1)
        if self.distance == "squared":
            squares = jnp.sum((point - geometry.sums / jnp.maximum(sizes, 1)) ** 2, axis=0)
            distances = geometry.distances + sign * squares * sizes / after
        else:
            covariates, labels, staying = others
            centres = (geometry.sums + sign * point) / after
            each = self.transform(jnp.sum((covariates.points - centres.T[labels]) ** 2, axis=1))
            joining = self.transform(jnp.sum((point - centres) ** 2, axis=0))
            distances = segment_sum(staying * each, labels, len(own)) + ~own * joining
        counts = geometry.counts + sign * self._indicators(item.codes, sizes.dtype)[:, :, None]
        mismatches = jnp.sum(sizes + sign - counts.max(axis=1), axis=0)
        return jnp.where(sizes + sign > 1, distances, 0), mismatches

    def move(
        self, geometry: Geometry, item: Covariates, change: Array, toggled: tuple[Array, Array]
    ) -> Geometry:
        """The statistics after a move: `change` is −1 at the old component, +1 at the new."""
        indicators = self._indicators(item.codes, change.dtype)
        return Geometry(
            geometry.sizes + change,
            geometry.sums + item.points[:, None] * change,
            geometry.counts + indicators[:, :, None] * change,
            jnp.where(change != 0, toggled[0], geometry.distances),
            jnp.where(change != 0, toggled[1], geometry.mismatches),
        )


def calibrate(
    similarity: Similarity, points: np.ndarray, codes: np.ndarray, epsilon: float
) -> float:
    """λ = ε / (the mean growth of D when a random item joins a random subset), by Monte Carlo."""

    def spread(rows: np.ndarray) -> float:
        squares = np.sum((points[rows] - points[rows].mean(axis=0)) ** 2, axis=1)
        mismatches = sum(len(rows) - np.bincount(column).max() for column in codes[rows].T)
        return similarity.spread(similarity.transform(squares, np).sum(), mismatches)

    # A fixed stream, so that the same data always give the same model.
    rng = np.random.default_rng(0)
    # The growth has all but reached its limit in a subset of a few hundred.
    sizes = rng.integers(2, min(len(points), 300), size=2000, endpoint=True)
    subsets = (rng.choice(len(points), size, replace=False) for size in sizes)
    growth = np.mean([spread(rows) - spread(rows[1:]) for rows in subsets])
    return float(epsilon / growth) if growth > 0 else epsilon
