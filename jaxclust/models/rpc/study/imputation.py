"""The distribution of a subject's missing confounders, given their answers and other confounders.

The encoded confounders are jointly normal, with means that are linear in the leading principal
components of the answers. The answers stand in for the cluster, with which a confounder is
associated by definition. The cluster itself is no part of this model, so the observed confounders
have no bearing on it. The parameters are weighted maximum likelihood estimates, found by EM.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxclust.data.messages import show
from jaxclust.errors import InputError
from jaxclust.numerics.chunks import chunks, evenly_spaced

_MOST_COMPONENTS, _SUBJECTS_PER_COMPONENT = 20, 20
_MOST_SUBJECTS, _POWER_STEPS = 3000, 8
_MOST_STEPS, _TOLERANCE = 200, 1e-5


@dataclass(frozen=True, eq=False)
class Imputer:
    """An imputation model fitted to standardised confounders with NaN, answers and weights."""

    x: np.ndarray
    answers: np.ndarray
    weights: np.ndarray

    def complete(self, x: np.ndarray, answers: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return each row's conditional mean, and a root R of its covariance RRᵀ.

        The roots are shaped (subjects, confounders, the most that a subject lacks), or are None if
        no value is missing.
        """
        if not (missing := np.isnan(x)).any():
            return x, None
        coefficients, covariance = self._estimates
        filled, parts = _condition(x, self._features(answers) @ coefficients, covariance)
        roots = np.zeros((*x.shape, missing.sum(axis=1).max()))
        for rows, columns, own in parts:
            roots[np.ix_(rows, columns, np.arange(len(columns)))] = np.linalg.cholesky(own)
        return filled, roots

    @cached_property
    def _shares(self) -> np.ndarray:
        counts = np.array([np.sum(self.answers == r, 0) for r in range(self.answers.max() + 1)]).T
        return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)

    def _centred(self, answers: np.ndarray) -> np.ndarray:
        """Return centred indicators of the answers, with 0 for an item that was not answered."""
        indicators = answers[..., None] == np.arange(self._shares.shape[1])
        return ((indicators - self._shares) * (answers >= 0)[..., None]).reshape(len(answers), -1)

    @cached_property
    def _loadings(self) -> np.ndarray:
        some = self._centred(self.answers[evenly_spaced(len(self.answers), _MOST_SUBJECTS)])
        observed = int(np.sum(~np.isnan(self.x), axis=0).min())
        size = min(_MOST_COMPONENTS, observed // _SUBJECTS_PER_COMPONENT, some.shape[1])
        loadings = np.random.default_rng(0).normal(size=(some.shape[1], size))
        for _ in range(_POWER_STEPS):
            loadings = np.linalg.qr(some.T @ (some @ loadings))[0]
        return loadings

    def _features(self, answers: np.ndarray) -> np.ndarray:
        parts = chunks(len(answers), self._shares.size)
        scores = np.vstack([self._centred(answers[rows]) @ self._loadings for rows in parts])
        return np.column_stack([np.ones(len(answers)), scores])

    @cached_property
    def _estimates(self) -> tuple[np.ndarray, np.ndarray]:
        features, weights, size = self._features(self.answers), self.weights, self.x.shape[1]
        # One subject's worth of prior keeps both estimates defined.
        weighted = features.T * weights
        projection = np.linalg.solve(weighted @ features + np.eye(len(weighted)), weighted)
        coefficients, covariance = np.zeros((len(weighted), size)), np.eye(size)
        for _ in range(_MOST_STEPS):
            filled, parts = _condition(self.x, features @ coefficients, covariance)
            coefficients = projection @ filled
            residuals = filled - features @ coefficients
            total = (residuals.T * weights) @ residuals + np.eye(size)
            for rows, columns, own in parts:
                total[np.ix_(columns, columns)] += weights[rows].sum() * own
            covariance, before = total / (weights.sum() + 1), covariance
            if np.abs(covariance - before).max() < _TOLERANCE:
                break
        return coefficients, covariance


def mean_filled(x: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Fill missing values with their column's mean, for the checks of a design matrix."""
    missing = np.isnan(x)
    if (empty := missing.all(axis=0)).any():
        raise InputError(
            f"Covariate {show(names[empty.argmax()])} is always missing. Leave it out."
        )
    return np.where(missing, np.nanmean(x, axis=0), x)


def _condition(
    x: np.ndarray, means: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """Fill in conditional means, and list each missing pattern's rows, columns and covariance."""
    missing, precision = np.isnan(x), np.linalg.inv(covariance)
    scaled_residuals = np.nan_to_num(x - means) @ precision
    incomplete = np.flatnonzero(missing.any(axis=1))
    patterns, which = np.unique(missing[incomplete], axis=0, return_inverse=True)
    filled, parts = x.copy(), []
    for number, pattern in enumerate(patterns):
        rows, columns = incomplete[which.ravel() == number], np.flatnonzero(pattern)
        own, cells = np.linalg.inv(precision[np.ix_(columns, columns)]), np.ix_(rows, columns)
        filled[cells] = means[cells] - scaled_residuals[cells] @ own
        parts.append((rows, columns, own))
    return filled, parts
