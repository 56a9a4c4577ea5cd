"""A thinned set of draws, arranged for prediction."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxclust.models.bareb.site_graph import Factor, SiteGraph, Spread
from jaxclust.models.bareb.study import Study


def site_means(z: np.ndarray, gamma: np.ndarray, site_labels: np.ndarray) -> np.ndarray:
    """z_j γ at each site, shaped like `site_labels`. Atoms that no site uses are never read."""
    means = np.zeros(site_labels.shape)
    for column, atoms in zip(z.T, np.moveaxis(gamma, -1, 0), strict=True):
        means += column * np.take_along_axis(atoms, site_labels, axis=-1)
    return means


class Thinned:
    """`count` evenly spaced draws, which repeat if there are fewer. Draws are on the last axis.

    Attributes
    ----------
    labels
        (patients, draws).
    weights
        (clusters, draws).
    site_means
        (sites, clusters, draws), with the sites in the order of `graph`.
    intercept, slope
        The probit of tooth loss; both are 0 unless `missingness`.
    """

    def __init__(
        self, study: Study, graph: SiteGraph, draws: Mapping[str, np.ndarray], count: int
    ) -> None:
        shape = draws["labels"].shape[:2]
        positions = (2 * np.arange(count) + 1) * (shape[0] * shape[1]) // (2 * count)
        kept = np.unravel_index(positions, shape)

        def take(name: str) -> np.ndarray:
            return np.ascontiguousarray(draws[name][kept].T, dtype=float)

        self.graph, self.count, self.missingness = graph, count, "c" in draws
        self.labels = draws["labels"][kept].T
        self.weights = take("weights")
        self.weights /= self.weights.sum(axis=0)
        self.beta = take("beta") if study.x_names else np.empty((0, *self.weights.shape))
        means = site_means(study.z, draws["gamma"][kept], draws["site_labels"][kept])
        self.site_means = np.ascontiguousarray(means.T[graph.order])
        self.sigma2 = take("sigma2")
        c = take("c") if self.missingness else np.zeros((2, count))
        self.intercept, self.slope = c[0], c[1]
        if graph.spatial:
            self.rho, self.sigma2_spatial = take("rho"), take("sigma2_spatial")

    def means(self, x: np.ndarray, labels: np.ndarray | None = None) -> np.ndarray:
        """The means without spatial effects, shaped (sites, patients, clusters, draws).

        With `labels` (patients, draws), the only cluster is the patient's own.
        """
        levels = np.tensordot(x, self.beta, axes=1)
        if labels is None:
            return self.site_means[:, None] + levels
        own = labels[:, None]
        return self.site_means[:, own, np.arange(self.count)] + np.take_along_axis(levels, own, 1)

    def factorise(self, observed: np.ndarray, *, latents: bool = False) -> Factor:
        """The precision of the spatial effects, batched as (patients, 1, draws).

        It is conditional on the `observed` (sites, patients), and on the probit's `latents`.
        """
        diagonal = observed[:, :, None, None] / self.sigma2
        slope = self.slope if latents else None
        return self.graph.factorise(self.rho, self.sigma2_spatial, diagonal, slope)

    def prior_spread(self) -> Spread:
        """Of the spatial effects of a patient without data, shaped (sites, 1, 1, draws)."""
        n_sites = len(self.site_means)
        if not self.graph.spatial:
            return Spread(*np.zeros((3, n_sites, 1, 1, self.count)))
        return self.graph.spread(self.factorise(np.zeros((n_sites, 1))))
