"""A patient's mean measurement in the response's units, as a function of their covariates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from jaxclust.models.bareb.results.thinned import Thinned
from jaxclust.models.bareb.study.dataset import Study
from jaxclust.models.response import Components, Kept, MeanResponse
from jaxclust.numerics.chunks import chunks
from jaxclust.partitions.components import ClusterMap

# The mean is curved on the scale of one standard deviation, so wide ranges need high degrees.
_LEAST_DEGREE, _MOST_DEGREE = 4, 40
# The interpolation extends this share beyond each covariate's range, for finite differences.
_MARGIN = 0.05


class MeanOverSites(MeanResponse):
    """The mean over all sites, including lost teeth, and over the patient's effects and scale."""

    def __init__(self, study: Study, clusters: ClusterMap, thin: Callable[[Kept], Thinned]) -> None:
        self._study, self._thin, self.clusters = study, thin, clusters
        self._curves: dict[bytes, _Curves] = {}
        self.covariates = study.covariates()
        unit = "in millimetres" if study.is_mouth else "in its own units"
        self.description = f"differences in the mean {study.response_name} over all sites, {unit}"

    def components(self, covariates: pd.DataFrame, rows: np.ndarray, kept: Kept) -> Components:
        if (key := np.stack(kept).tobytes()) not in self._curves:
            self._curves[key] = _Curves(self._thin(kept), self._study.x)
        curves = self._curves[key]
        own = curves.draws.labels[rows].T[:, None] == np.arange(curves.used.shape[1])[:, None]
        means = np.zeros(own.shape)
        means[curves.used] = curves(self._study.encoder.transform(covariates))
        return Components(own.astype(float), means[None])


class _Curves:
    """The mean as a function of xβ, for each draw and component that holds a patient.

    Unless it is linear, it is interpolated at Chebyshev points over the covariates' range.
    """

    def __init__(self, draws: Thinned, x: np.ndarray) -> None:
        self.draws, components = draws, np.arange(len(draws.weights))
        self.used = (draws.labels.T[..., None] == components).any(axis=1)
        self._draw = np.nonzero(self.used)[0]
        self._beta, self._sites = draws.beta.T[self.used], draws.site_means.T[self.used]
        if draws.scale.is_identity:
            return
        self._centre = (self._beta @ (x.max(axis=0) + x.min(axis=0)) / 2)[:, None]
        reach = np.abs(self._beta) @ np.ptp(x, axis=0) * (0.5 + _MARGIN)
        self._reach = np.maximum(reach, np.finfo(float).eps)[:, None]
        sd = np.sqrt(np.median(draws.unit_covariances().site))
        degree = min(_LEAST_DEGREE + int(2 * np.quantile(reach, 0.99) / sd), _MOST_DEGREE)
        nodes, curves = chebyshev.chebpts1(degree + 1), np.arange(len(reach))
        values = [self._exact(curves, at) for at in (self._centre + self._reach * nodes).T]
        self._coefficients = chebyshev.chebfit(nodes, values, degree)[..., None]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        levels = self._beta @ x.T
        if self.draws.scale.is_identity:
            return levels + self._sites.mean(axis=1, keepdims=True)
        places, means = (levels - self._centre) / self._reach, np.empty(levels.shape)
        for part in chunks(*levels.shape, budget=20_000):
            means[part] = chebyshev.chebval(places[part], self._coefficients[:, part], tensor=False)
        outside = np.abs(places) > 1
        if outside.any():
            means[outside] = self._exact(np.nonzero(outside)[0], levels[outside])
        return means

    def _exact(self, curves: np.ndarray, levels: np.ndarray) -> np.ndarray:
        means = np.empty(len(curves))
        for part in chunks(len(curves), self._sites.shape[1], budget=20_000):
            sites = self._sites[curves[part]].T + levels[part]
            found = self.draws.expected(sites[:, None, None], draws=self._draw[curves[part]])
            means[part] = found.mean(axis=(0, 1, 2))
        return means
