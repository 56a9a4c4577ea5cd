"""How the clusters of an estimated partition relate to the mixture components of each draw."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxclust.partitions.matching import overlaps

# A cluster is pooled if unmatched components hold this share of its members, on average.
_POOLED_SHARE = 0.05
# A draw has merged a cluster into others if their components hold more than this share of it.
_MERGED_SHARE = 0.75


@dataclass(frozen=True, eq=False)
class ClusterMap:
    """The components that stand for each estimated cluster in each draw.

    They are the component that is matched to the cluster, and the unmatched ones that hold some of
    its members. A member that a draw puts in another cluster's component is only uncertain, and
    does not count, unless the draw has merged the two clusters.

    Attributes
    ----------
    counts
        The number of each cluster's members in each of its components, shaped (chain, draw,
        cluster, component).
    """

    counts: np.ndarray

    @classmethod
    def of(
        cls, labels: np.ndarray, partition: np.ndarray, weights: np.ndarray | None = None
    ) -> ClusterMap:
        """Build the map from labels (chain, draw, item) in which component k matches cluster k.

        Members are weighted by their positive survey `weights`, if there are any.
        """
        weights = None if weights is None else weights / weights.min()
        n_clusters = int(partition.max()) + 1
        width = max(int(labels.max()) + 1, n_clusters)
        counts = np.empty((*labels.shape[:2], n_clusters, width), np.float32)
        own = np.eye(n_clusters, width, dtype=bool)
        for chain, table in zip(labels, counts, strict=True):
            table[:] = overlaps(chain, partition, width, weights)
            matched = (table * own).any(axis=1, keepdims=True)
            others = table * (matched & ~own)
            merged = others.sum(axis=2) > _MERGED_SHARE * table.sum(axis=2)
            table -= others * ~merged[..., None]
        return cls(counts)

    @classmethod
    def one_to_one(cls, shape: tuple[int, ...], n_clusters: int) -> ClusterMap:
        """The map of a model whose clusters are its components. `shape` is (chain, draw)."""
        identity = np.eye(n_clusters, dtype=np.float32)
        return cls(np.broadcast_to(identity, (*shape, n_clusters, n_clusters)))

    @cached_property
    def weights(self) -> np.ndarray:
        """`counts` as shares of each cluster."""
        return self.counts / np.maximum(self.counts.sum(axis=3, keepdims=True, dtype=float), 1)

    @cached_property
    def pools(self) -> list[int]:
        """The clusters that consist of several components."""
        n_clusters, width = self.counts.shape[2:]
        matched = self.counts.diagonal(axis1=2, axis2=3) > 0
        unmatched = ~np.pad(matched, ((0, 0), (0, 0), (0, width - n_clusters)))
        shares = (self.weights * unmatched[:, :, None]).sum(axis=3).mean(axis=(0, 1))
        return np.flatnonzero(shares >= _POOLED_SHARE).tolist()

    def average(self, values: np.ndarray) -> np.ndarray:
        """Each cluster's mean, over its members, of values shaped (chain, draw, component, ...)."""
        return _combine(self.weights, values)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Each cluster's share of additive values, such as the mixture weights."""
        sizes = np.maximum(self.counts.sum(axis=2, keepdims=True, dtype=float), 1)
        return _combine(self.counts / sizes, values)


def _combine(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    width = min(weights.shape[3], values.shape[2])
    dtype = np.result_type(values.dtype, np.float32)
    combined = np.empty((*weights.shape[:3], *values.shape[3:]), dtype)
    for target, own, chain in zip(
        combined, weights[..., :width], values[:, :, :width], strict=True
    ):
        # An empty component holds a draw from the prior, which need not be finite.
        flat = np.where(own.any(axis=1)[..., None], chain.reshape(*chain.shape[:2], -1), 0)
        target[:] = (own.astype(dtype) @ flat).reshape(target.shape)
    return combined


def describe_pools(pools: list[int], noun: str = "Cluster") -> list[str]:
    """A sentence on the pooled clusters, if there are any."""
    if not pools:
        return []
    if len(pools) == 1:
        return [
            f"{noun} {pools[0]} is a pool of several mixture components. Its parameters are "
            "averages over its members in each draw, and its members may differ from them."
        ]
    return [
        f"{noun}s {', '.join(map(str, pools))} are pools of several mixture components. Their "
        "parameters are averages over their members in each draw, and members may differ from them."
    ]
