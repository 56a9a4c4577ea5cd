"""The outcome's mean and likelihood for some subjects, under stored draws."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import log_ndtr, ndtr

from jaxclust.models.rpc.study.outcome import Units
from jaxclust.models.rpc.study.settings import outcome_data
from jaxclust.models.rpc.study.survey import Survey


class Regression(NamedTuple):
    """The outcome's regression, with missing confounders integrated out.

    `data` is an `OutcomeData` of NumPy arrays. The methods take `xi` (..., components) and `gamma`
    (..., predictors) in standard units, and give values shaped (..., components, subjects).
    """

    data: Any
    units: Units

    @classmethod
    def of(cls, study: Survey) -> Regression | None:
        data = outcome_data(study)
        return None if data is None or study.units is None else cls(data, study.units)

    def take(self, rows: np.ndarray) -> Regression:
        return self._replace(data=jax.tree.map(lambda values: values[rows], self.data))

    def in_units(self, values: np.ndarray) -> np.ndarray:
        """Convert means to the outcome's own units. Probabilities stay as they are."""
        return self.units.outcome_centre + self.units.outcome_scale * values

    def means(self, xi: Any, gamma: Any) -> np.ndarray:
        """Return probabilities, or means in standard units."""
        linear = self._linear(xi, gamma)
        if self.data.values is not None:
            return linear
        return ndtr(linear if self.data.roots is None else linear / self._residual_sd(gamma, 1.0))

    def log_likelihoods(self, xi: Any, gamma: Any, sigma2: Any) -> np.ndarray:
        """Return one draw's log likelihood of the outcome in its own units; 0 if it is unknown."""
        sign, linear = self.data.sign, self._linear(xi, gamma)
        if self.data.values is None:
            return np.abs(sign) * log_ndtr(sign * linear / self._residual_sd(gamma, 1.0))
        sd = self._residual_sd(gamma, sigma2)
        squares = ((self.data.values - linear) / sd) ** 2
        return -sign * (squares + np.log(2 * np.pi * (sd * self.units.outcome_scale) ** 2)) / 2

    def _linear(self, xi: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return xi[..., None] + np.einsum("...p,ip->...i", gamma, self.data.design)[..., None, :]

    def _residual_sd(self, gamma: np.ndarray, variance: float) -> np.ndarray:
        if (roots := self.data.roots) is None:
            return np.sqrt(variance)
        rows = np.flatnonzero(roots.any(axis=(1, 2)))
        more = np.zeros((*gamma.shape[:-1], len(roots)))
        more[..., rows] = np.sum(np.tensordot(gamma, roots[rows], (-1, 1)) ** 2, axis=-1)
        return np.sqrt(variance + more)[..., None, :]
