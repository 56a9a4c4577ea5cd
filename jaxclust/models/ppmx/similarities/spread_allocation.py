"""The `Allocation` of new items under the paper's similarities, in NumPy."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from jaxclust.models.ppmx.allocation import Allocation
from jaxclust.numerics.chunks import chunks


class SpreadAllocation(Allocation):
    """These similarities have no parameters to draw."""

    def _features(self, covariates: Any) -> np.ndarray:
        """The whitened points, and then an indicator for each level of each category."""
        points, codes = map(np.asarray, covariates)
        levels = codes[..., None] == np.arange(self._model.options.similarity.n_levels)
        return np.hstack([points, levels.reshape(len(points), -1)], dtype=float)

    def _encode(self, values: np.ndarray) -> np.ndarray:
        points, codes = self._model.study.similarity_x.coordinates(values)
        form = self._model.options.similarity
        return self._features((points[:, : form.n_continuous], codes[:, : form.n_categorical]))

    @cached_property
    def _points(self) -> np.ndarray:
        return np.asarray(self._model.data.covariates.points, float)[self._counted]

    @cached_property
    def _statistics(self) -> tuple[np.ndarray, ...]:
        """Each component's centre, summed distances, mismatches, and which levels are modal."""
        form, sizes = self._model.options.similarity, self.sizes[:, None]
        features = self._features(self._model.data.covariates)[self._counted]
        totals = self._totals(np.column_stack([features, np.sum(self._points**2, axis=1)]))
        centres = totals[:, : form.n_continuous] / sizes
        distances = totals[:, -1] - np.sum(sizes * centres**2, axis=1)
        if form.distance != "squared":
            distances = self._member_distances(centres[None])[0]
        counts = totals[:, form.n_continuous : -1].reshape(
            len(sizes), form.n_categorical, form.n_levels
        )
        most = counts.max(axis=2)
        modal = (counts == most[..., None]).reshape(len(sizes), -1)
        return centres, distances, np.sum(sizes - most, axis=1), modal

    def _member_distances(self, centres: np.ndarray) -> np.ndarray:
        """The members' summed distances to centres shaped (rows, components, continuous)."""
        form, sums = self._model.options.similarity, np.empty(centres.shape[:2])
        for place, (draw, component) in enumerate(zip(self.draw, self.component, strict=True)):
            members = self._points[self._labels[draw] == component]
            for rows in chunks(len(centres), len(members)):
                squares = cdist(centres[rows, place], members, "sqeuclidean")
                sums[rows, place] = form.transform(squares, np).sum(axis=1)
        return sums

    def _log_g(self, distances: np.ndarray, mismatches: np.ndarray) -> np.ndarray:
        form, prior = self._model.options.similarity, self._model.priors.partition
        t = np.maximum(float(prior.lam) * form.spread(distances, mismatches), 0)
        if form.kind == "A":
            return -(t ** float(prior.alpha))
        return -(float(prior.alpha) if form.kind == "B" else t) * np.log1p(t)

    def _log_odds(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        form, sizes = self._model.options.similarity, self.sizes
        centres, distances, mismatches, modal = self._statistics
        points, levels = np.split(features, [form.n_continuous], axis=1)
        squares = np.sum(points**2, axis=1)[:, None] - 2 * points @ centres.T
        squares, kept = np.maximum(squares + np.sum(centres**2, axis=1), 0), sizes / (sizes + 1)
        if form.distance == "squared":
            joined = distances + squares * kept
        else:
            moved = points[:, None] + (centres - points[:, None]) * kept[:, None]
            joined = self._member_distances(moved) + form.transform(squares * kept**2, np)
        after = self._log_g(joined, mismatches + form.n_categorical - levels @ modal.T)
        kappa, sigma = map(float, self._model.priors.partition.cohesion)
        new = np.log(kappa) + sigma * np.logaddexp(0, self._cohesion)
        old = np.log(sizes - sigma) + after - self._log_g(distances, mismatches)
        return old, np.broadcast_to(new, (len(old), len(new)))

    def _logits(self, features: np.ndarray) -> Callable[[slice, int], np.ndarray]:
        table = self._laid_out(self._log_odds(features)[0].T, -1e30)
        return lambda draws, width: table[draws, :width].copy()
