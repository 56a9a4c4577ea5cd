"""The proper conditional autoregressive (CAR) prior (Besag, 1974).

Its precision is (B − ρW) / σ², where W is the adjacency matrix and B holds the nodes' degrees.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxclust.numerics.ordering import upper_band


class CAR(NamedTuple):
    """A neighbourhood graph with nodes arranged as (blocks, rows), and no link between blocks.

    A node without neighbours is given degree 1, so that its effect is independent of the others.
    """

    degrees: Float[Array, "blocks rows"]
    links: Float[Array, "blocks rows width+1"]
    eigenvalues: Float[Array, "blocks rows"]

    @classmethod
    def from_blocks(cls, adjacency: np.ndarray, width: int) -> CAR:
        """Build the graph from the diagonal blocks of W, of half-bandwidth at most `width`."""
        degrees = np.maximum(adjacency.sum(axis=-1), 1.0)
        scaled = adjacency / np.sqrt(degrees[:, :, None] * degrees[:, None, :])
        eigenvalues = np.minimum(np.linalg.eigvalsh(scaled), 1.0)
        return cls(degrees, upper_band(adjacency, width), eigenvalues)  # type: ignore[arg-type]

    def band(self, rho: Array) -> Float[Array, "blocks rows width+1"]:
        """The upper band of B − ρW."""
        return jnp.concatenate([self.degrees[..., None], -rho * self.links[..., 1:]], axis=-1)

    def multiply(
        self, rho: Array, vectors: Float[Array, "*batch blocks rows columns"]
    ) -> Float[Array, "*batch blocks rows columns"]:
        """Return (B − ρW) `vectors`."""
        rows, width = self.links.shape[1], self.links.shape[2] - 1
        padded = jnp.pad(vectors, [(0, 0)] * (vectors.ndim - 2) + [(width, width), (0, 0)])
        links = jnp.pad(self.links, ((0, 0), (width, 0), (0, 0)))
        neighbours = sum(
            self.links[:, :, k, None] * padded[..., width + k : width + k + rows, :]
            + links[:, width - k : width - k + rows, k, None]
            * padded[..., width - k : width - k + rows, :]
            for k in range(1, width + 1)
        )
        return self.degrees[..., None] * vectors - rho * neighbours

    def log_determinant(self, rho: Array, variance: Array) -> Array:
        """The log determinant of the precision matrix."""
        return jnp.sum(jnp.log(self.degrees * (1 - rho * self.eigenvalues) / variance))
