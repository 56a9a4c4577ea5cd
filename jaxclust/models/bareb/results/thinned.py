"""Thinned posterior draws, with the model's moments and simulators that prediction needs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxclust.models.bareb.results.site_graph import Covariances, Factor, SiteGraph
from jaxclust.models.bareb.study.response import ResponseScale


class Conditioned(NamedTuple):
    """The conditional distribution of some patients' site means μ, given their measurements.

    Each draw contributes one normal component. `probabilities` has the shape (patients, clusters,
    draws), and `mean` (sites, patients, 1, draws). `probits` are the means of the teeth's latent
    variables. The site variances in `covariances()` include the error variance, which `noise()`
    returns alone.
    """

    rows: np.ndarray
    probabilities: np.ndarray
    mean: np.ndarray
    probits: np.ndarray
    covariances: Callable[[], Covariances]
    noise: Callable[[], np.ndarray]


def site_means(
    z: np.ndarray, draws: Mapping[str, np.ndarray], kept: tuple[np.ndarray | slice | int, ...]
) -> np.ndarray:
    """Each site's z_j γ plus its site effect, in the `kept` draws."""
    gamma, site_labels = draws["gamma"][kept], draws["site_labels"][kept]
    means = np.zeros(site_labels.shape)
    if "site_effects" in draws:
        means += draws["site_effects"][kept]
    for column, atoms in zip(z.T, np.moveaxis(gamma, -1, 0), strict=True):
        means += column * np.take_along_axis(atoms, site_labels, axis=-1)
    return means


class Thinned(ABC):
    """The `count` posterior draws at the positions `kept`. Draws are on the last axis.

    Attributes
    ----------
    labels
        The patients' labels, shaped (patients, draws).
    weights
        The mixture weights, shaped (clusters, draws).
    site_means
        The means at x = 0, shaped (sites, clusters, draws), with sites in the order of `graph`.
    noise
        The noise variance, which broadcasts to (sites, patients, clusters, draws).
    intercept, slope
        The probit coefficients of tooth loss; both are 0 unless `missingness` is modelled.
    """

    def __init__(
        self,
        model: Any,
        graph: SiteGraph,
        draws: Mapping[str, np.ndarray],
        kept: tuple[np.ndarray, ...],
    ) -> None:
        self.kept, study, count = kept, model.study, len(kept[0])
        self.model, self.draws, self.graph, self.count = model, draws, graph, count
        self.scale: ResponseScale = model.source.settings.scale
        self.missingness = "c" in draws
        self.labels = draws["labels"][self.kept].T
        self.weights = self.take("weights")
        self.weights /= self.weights.sum(axis=0)
        self.beta = self.take("beta") if study.x_names else np.empty((0, *self.weights.shape))
        means = site_means(study.z, draws, self.kept)
        self.site_means = np.ascontiguousarray(means.T[graph.order])
        self.noise = self.take("sigma2")
        c = self.take("c") if self.missingness else np.zeros((2, count))
        self.intercept, self.slope = c[0], c[1]
        if graph.spatial:
            self.rho, self.link_weights = self.take("rho"), 1 / self.take("sigma2_spatial")[None]

    def take(self, name: str) -> np.ndarray:
        """A variable's kept draws, with its axes reversed."""
        return np.ascontiguousarray(self.draws[name][self.kept].T, dtype=float)

    def means(self, x: np.ndarray, labels: np.ndarray | None = None) -> np.ndarray:
        """The means without spatial effects, shaped (sites, patients, clusters, draws).

        With `labels` (patients, draws), the only cluster is the patient's own.
        """
        levels = np.tensordot(x, self.beta, axes=1)
        if labels is None:
            return self.site_means[:, None] + levels
        own = labels[:, None]
        return self.site_means[:, own, np.arange(self.count)] + np.take_along_axis(levels, own, 1)

    def probits(self, means: np.ndarray) -> np.ndarray:
        """The means of the teeth's latents, shaped (teeth, patients, clusters, draws)."""
        return self.intercept + self.slope * self.graph.average(means)

    def frailty_variances(self) -> np.ndarray:
        """The variance that a patient's frailties add to each tooth's latent variable."""
        return np.zeros((self.graph.tooth.max() + 1, 1, 1, 1))

    def losses(self, rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
        """Simulate which teeth are lost, given the site means μ."""
        probits = self.probits(means)
        return probits > rng.standard_normal(probits.shape)

    def factorise(self, observed: np.ndarray, *, latents: bool = False) -> Factor:
        """Factorise the precision of the spatial effects, batched as (patients, 1, draws).

        The precision is conditional on the `observed` values (sites, patients), and with `latents`
        on the probit's latent variables too.
        """
        diagonal = observed[:, :, None, None] / self.noise
        slope = self.slope if latents else None
        return self.graph.factorise(self.rho, self.link_weights, diagonal, slope)

    @cached_property
    def _prior_factor(self) -> Factor | None:
        return self.factorise(np.zeros((len(self.site_means), 1))) if self.graph.spatial else None

    def covariances(self, factor: Factor | None, n_patients: int) -> Covariances:
        """The covariances of new measurements, given the `factor` of ν's precision."""
        covariances = Covariances(*np.zeros((3, len(self.site_means), n_patients, 1, self.count)))
        covariances = covariances if factor is None else self.graph.covariances(factor, self.slope)
        return covariances._replace(site=covariances.site + self.noise)

    def prior_covariances(self) -> Covariances:
        """The covariances of a new patient's measurements, shaped (sites, 1, 1, draws)."""
        return self.unit_covariances()

    def unit_covariances(self) -> Covariances:
        """The same covariances for a patient whose scale is 1, without the frailties."""
        return self.covariances(self._prior_factor, 1)

    @cached_property
    def scale_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Quadrature weights, and nodes shaped (nodes, draws), for a patient's scale."""
        return np.ones(1), np.ones((1, self.count))

    @cached_property
    def _unit_variances(self) -> np.ndarray:
        return self.unit_covariances().site

    def expected(
        self, means: np.ndarray, variances: Any = 0.0, draws: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """The mean measurement of new patients in the data's units, in each of the `draws`.

        `means` is shaped (sites, patients, clusters, draws), and may itself have these `variances`.
        """
        if self.scale.is_identity:
            return means
        unit, total = self._unit_variances[..., draws], np.zeros(means.shape)
        for weight, scales in zip(*self.scale_nodes, strict=True):
            total += weight * self.scale.expected(means, np.sqrt(scales[draws] * unit + variances))
        return total

    def scatter(self, rng: np.random.Generator, n_patients: int) -> tuple[np.ndarray, np.ndarray]:
        """Simulate the random effects and the errors, each shaped (sites, patients, 1, draws)."""
        shape = len(self.site_means), n_patients, 1, self.count
        deviations = np.zeros(shape)
        if (factor := self._prior_factor) is not None:
            deviations = factor.solve(deviations, rng.standard_normal(shape))
        return deviations, np.sqrt(self.noise) * rng.standard_normal(shape)

    @abstractmethod
    def condition(
        self,
        rng: np.random.Generator,
        x: np.ndarray,
        y: np.ndarray,
        labels: np.ndarray | None,
        weights: np.ndarray,
    ) -> Iterator[Conditioned]:
        """Condition on `y` in chunks of patients; clusters are `labels`, or drawn by `weights`."""
