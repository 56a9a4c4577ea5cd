"""The site clusters of one estimated patient cluster."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from jaxclust.partitions import matching, overlap
from jaxclust.partitions.components import ClusterMap

# Multiples of the golden ratio cover the unit interval evenly over any run of draws.
_GOLDEN = (5**0.5 - 1) / 2


class Biclusters:
    """Summaries of the site clusters, averaged over the patient cluster's members in each draw.

    `weights` (chain, draw, component) holds the share of the members in each mixture component.
    `pooled` is true if the patient cluster combines several components.
    """

    def __init__(self, draws: Mapping[str, np.ndarray], weights: np.ndarray, pooled: bool) -> None:
        self._shape, self._pooled = weights.shape[:2], pooled
        self._weights = weights.reshape(-1, weights.shape[2])
        self._labels, self._gamma = (
            draws[name].reshape(-1, *draws[name].shape[2:]) for name in ("site_labels", "gamma")
        )

    @cached_property
    def partition(self) -> np.ndarray:
        """The least-squares partition (Dahl, 2006), unless it merges well-separated components."""
        best = overlap.point_estimate(self._sampled, "squares", max_clusters=self._usual_count)
        if _n_groups(best) < self._usual_count and _n_groups(self.vi_partition) > _n_groups(best):
            return self.vi_partition
        return best

    @cached_property
    def vi_partition(self) -> np.ndarray:
        """The partition under variation of information, as for the patient clusters."""
        found = overlap.default_estimate(self._sampled, int(self._sampled.max()) + 1)
        if found.max() < self._usual_count:
            return found
        return overlap.point_estimate(self._sampled, "vi", max_clusters=self._usual_count)

    def coclustering(self) -> np.ndarray:
        """The probability that two sites share a site cluster, for a random member."""
        together = np.zeros((self._labels.shape[2],) * 2)
        for component, rows, weights in self._components():
            labels = self._labels[rows, component]
            for label in range(labels.max() + 1):
                members = (labels == label).astype(float)
                together += (members.T * weights) @ members
        return np.minimum(together / len(self._labels), 1)

    @cached_property
    def gamma(self) -> np.ndarray:
        """The coefficients of each site cluster: (chain, draw, site cluster, site covariate)."""
        total = np.zeros((len(self._labels), self.partition.max() + 1, self._gamma.shape[3]))
        for rows, weights, sites, atoms in self._site_maps:
            total[rows] += weights[:, None, None] * sites.average(atoms[None])[0]
        return total.reshape(*self._shape, *total.shape[1:])

    @cached_property
    def pools(self) -> list[int]:
        """The site clusters that combine several components; all of them in a pooled cluster."""
        if self._pooled:
            return list(range(self.partition.max() + 1))
        return max(self._site_maps, key=lambda entry: entry[1].sum())[2].pools

    def agreement(self) -> np.ndarray:
        """The share of pairs of sites on which each draw agrees with `partition`: (chain, draw)."""
        labels, sizes = self._sampled, np.bincount(self.partition)
        tables = np.stack(list(matching.overlaps(labels, self.partition, int(labels.max()) + 1)))
        apart = sizes @ sizes + np.sum(tables.sum(axis=1) ** 2, axis=1)
        apart -= 2 * np.sum(tables**2, axis=(1, 2))
        return (1 - apart / (sizes.sum() * (sizes.sum() - 1))).reshape(self._shape)

    def _components(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each patient component, the draws in which it holds members, and its share of them."""
        for component, weights in enumerate(self._weights.T):
            if len(rows := np.flatnonzero(weights)):
                yield component, rows, weights[rows]

    @cached_property
    def _sampled(self) -> np.ndarray:
        """The site labels of one member in each draw, so that components occur by their shares."""
        rows, totals = np.arange(len(self._labels)), self._weights.cumsum(axis=1)
        places = (rows * _GOLDEN + 0.5) % 1 * totals[:, -1]
        return self._labels[rows, np.sum(totals[:, :-1] <= places[:, None], axis=1)]

    @cached_property
    def _usual_count(self) -> int:
        """The modal number of site clusters, which limits the size of the point estimate.

        Without that limit, least squares would make each uncertain site a cluster of its own.
        """
        sizes = overlap.component_sizes(self._sampled, self._sampled.max() + 1)
        return int(np.bincount(np.count_nonzero(sizes, axis=1)).argmax())

    @cached_property
    def _site_maps(self) -> list[tuple[np.ndarray, np.ndarray, ClusterMap, np.ndarray]]:
        """The map from atoms to estimated site clusters, for each patient component."""
        found, n_atoms = [], self._gamma.shape[2]
        for component, rows, weights in self._components():
            labels, atoms = self._labels[rows, component], self._gamma[rows, component]
            if self._pooled:
                # The components partition the sites in different ways, so every site counts.
                tables = matching.overlaps(labels, self.partition, n_atoms)
                sites = ClusterMap(np.stack(list(tables))[None])
            else:
                orders = matching.match_components(labels, self.partition, n_atoms)
                sites = ClusterMap.of(matching.renamed(labels, orders)[None], self.partition)
                atoms = np.take_along_axis(atoms, orders[..., None], axis=1)
            found.append((rows, weights, sites, atoms))
        return found


def _n_groups(partition: np.ndarray) -> int:
    """The number of clusters with more than one site."""
    return int(np.sum(np.bincount(partition) > 1))
