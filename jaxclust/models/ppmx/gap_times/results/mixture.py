"""Mixtures of skew-normal log gaps, given the time that each has already lasted."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import elementwise
from scipy.special import ndtri, softmax

from jaxclust.numerics import fusion, skew_normal
from jaxclust.numerics.chunks import chunks
from jaxclust.numerics.rules import own_program

_BATCH = 16_384
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(10)
# The distance from the peak, in standard deviations, that the quadrature of a mean covers.
_REACH = 5.0
# A finite stand-in for the logarithm of no time at all.
_NO_TIME = -1e4

_log_density = fusion.jit(fusion.fused(skew_normal.log_density))
_log_survival = fusion.jit(fusion.fused(skew_normal.log_survival))


def log_time(time: np.ndarray | float) -> np.ndarray:
    """The logarithm, kept finite at 0."""
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(time), _NO_TIME)


def _in_batches(function: Callable, z: np.ndarray, slant: np.ndarray) -> np.ndarray:
    """Evaluate in batches of one length, so that a single compilation serves every shape."""
    flat = [values.ravel() for values in np.broadcast_arrays(z, slant)]
    result = np.empty(flat[0].size)
    with own_program():
        for part in chunks(len(result), 1, budget=_BATCH):
            size = part.stop - part.start
            pair = [v[part] if size == _BATCH else np.resize(v[part], _BATCH) for v in flat]
            result[part] = np.asarray(function(*pair))[:size]
    return result.reshape(np.broadcast_shapes(z.shape, slant.shape))


class Components(NamedTuple):
    """Skew-normal distributions of the log gap. The arrays broadcast against each other."""

    location: np.ndarray
    scale: np.ndarray
    slant: np.ndarray

    def take(self, index: object) -> Components:
        return Components(*(values[index] for values in self))  # type: ignore[call-overload]

    def mean_log(self) -> np.ndarray:
        """The mean of the log gap."""
        return self.location + self.scale * self.slant * np.sqrt(2 / np.pi / (1 + self.slant**2))

    def standardise(self, log_gap: np.ndarray) -> np.ndarray:
        return (log_gap - self.location) / self.scale

    def log_density(self, log_gap: np.ndarray) -> np.ndarray:
        return _in_batches(_log_density, self.standardise(log_gap), self.slant) - np.log(self.scale)

    def log_survival(self, log_gap: np.ndarray) -> np.ndarray:
        return _in_batches(_log_survival, self.standardise(log_gap), self.slant)

    def mean_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The mean gap, given that its logarithm lies between `low` and `high`."""
        start, stop = self.standardise(low), self.standardise(high)
        # The light tail falls faster, by the slant, and the factor exp(log gap) moves the peak.
        left, right = (1 + np.maximum(sign * self.slant, 0) ** 2 for sign in (1, -1))
        peak = self.scale / right
        bottom = -np.sqrt(np.minimum(stop, 0) ** 2 + _REACH**2 / left)
        top = peak + np.sqrt(np.maximum(start - peak, 0) ** 2 + _REACH**2 / right)
        # Under a large slant the density is steep around 0, so the quadrature is split there.
        shoulder = 3 * self.slant / (1 + self.slant**2)
        edges = np.clip([bottom, shoulder, top], start, stop)[..., None]
        widths = np.diff(edges, axis=0)
        z = edges[:-1] + widths * (_NODES + 1) / 2
        terms = _in_batches(_log_density, z, self.slant[..., None]) + log_time(widths)
        shares = softmax(terms + np.log(_NODE_WEIGHTS), axis=(0, -1))
        gaps = np.exp(self.location[..., None] + self.scale[..., None] * z)
        return np.sum(shares * gaps, axis=(0, -1))


class Mixture:
    """Each row's distribution of a gap that has lasted for `waited`.

    Parameters
    ----------
    weights, components
        (rows, components). The weights add up to 1, and are those given the wait.
    waited
        (rows), in the user's unit like every other time here.
    """

    def __init__(self, weights: np.ndarray, components: Components, waited: np.ndarray) -> None:
        self.weights, self.components, self.waited = weights, components, waited
        self._log_waited = log_time(waited)[:, None]
        self._log_lasted = components.log_survival(self._log_waited)

    def survival(self, time: np.ndarray | float) -> np.ndarray:
        """The probability that each row's gap is longer than `time`."""
        return np.minimum(self._survival(log_time(time).reshape(-1, 1), np.s_[:]), 1)

    def quantile(self, level: float) -> np.ndarray:
        """Each row's quantile, solved on the probit scale, where the log time is nearly linear."""
        target = ndtri(level)

        def excess(log_further: np.ndarray, rows: np.ndarray) -> np.ndarray:
            log_gap = np.logaddexp(self._log_waited[rows], log_further[:, None])
            return -ndtri(np.clip(self._survival(log_gap, rows), 1e-300, 1 - 1e-16)) - target

        (location, scale, _), means = self.components, self.components.mean_log()
        centre = np.sum(self.weights * means, axis=1)
        variances = (means - centre[:, None]) ** 2 + scale**2 - (means - location) ** 2
        spread = np.sqrt(np.sum(self.weights * variances, axis=1))
        guess = centre + spread * target
        low, rows = guess - spread - 2 * (self.waited > 0), (np.arange(len(guess)),)
        bracket = elementwise.bracket_root(excess, low, guess + spread, args=rows).bracket
        root = elementwise.find_root(excess, bracket, args=rows, tolerances={"fatol": 1e-4})
        return self.waited + np.exp(root.x)

    def restricted_mean(self, limit: float) -> np.ndarray:
        """The mean of the gap cut off at `limit`, or at the wait where that is longer."""
        cut = np.maximum(limit, self.waited)[:, None]
        beyond = self._lasting(np.log(cut), np.s_[:])
        within = self.components.mean_between(self._log_waited, np.log(cut))
        return np.sum(self.weights * (beyond * cut + (1 - beyond) * within), axis=1)

    def _lasting(self, log_gap: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        log_ratio = self.components.take(rows).log_survival(log_gap) - self._log_lasted[rows]
        return np.exp(np.minimum(log_ratio, 0))

    def _survival(self, log_gap: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        return np.einsum("rc,rc->r", self.weights[rows], self._lasting(log_gap, rows))
