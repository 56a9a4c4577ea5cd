"""The cohesion of the normalised generalised gamma process; σ = 0 is the Dirichlet process.

With the auxiliary u, a partition of n items has the density

    uⁿ⁻¹ exp(−Ψ(u)) ∏ κ Γ(n_j − σ) / Γ(1 − σ) · (1 + u)^(σ − n_j),   Ψ(u) = κ((1 + u)^σ − 1)/σ.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from scipy import optimize, special

from jaxclust.errors import InputError


class NGG(NamedTuple):
    kappa: Array
    sigma: Array

    def log_new_mass(self, log_u: Array) -> Array:
        """The log weight κ(1 + u)^σ of a new cluster, where an existing one has n_j − σ."""
        return jnp.log(self.kappa) + self.sigma * jax.nn.softplus(log_u)

    def log_cohesions(self, sizes: Array, log_u: Array) -> Array:
        """Each cluster's log cohesion, without (1 + u)^(−n_j), whose product is constant."""
        terms = gammaln(jnp.append(jnp.maximum(sizes, 1), 1) - self.sigma)
        return jnp.where(sizes > 0, terms[:-1] - terms[-1] + self.log_new_mass(log_u), 0)

    def log_auxiliary(self, log_u: Array, n_items: int) -> Array:
        """The factors of the log density that no partition changes, with the Jacobian of log u."""
        growth, positive = jax.nn.softplus(log_u), self.sigma > 0
        sigma = jnp.where(positive, self.sigma, 1)
        exponent = jnp.where(positive, jnp.expm1(self.sigma * growth) / sigma, growth)
        return -n_items * jax.nn.softplus(-log_u) - self.kappa * exponent


def _log_stirling(n_items: int, sigma: float, most: int) -> np.ndarray:
    """log Σ ∏ Γ(n_j − σ)/Γ(1 − σ) over the partitions into 1…most clusters."""
    counts = np.arange(1, most + 1)
    row = np.where(counts == 1, 0.0, -np.inf)
    for n in range(1, n_items):
        grown = row + np.log(np.maximum(n - sigma * counts, 1e-300))
        row = np.logaddexp(grown, np.concatenate([[-np.inf], row[:-1]]))
    return row


def _probabilities(
    log_stirling: np.ndarray, n_items: int, kappa: float, sigma: float
) -> np.ndarray:
    counts = np.arange(1, len(log_stirling) + 1)
    if sigma == 0:
        rising = special.gammaln(kappa + n_items) - special.gammaln(kappa)
        return np.exp(log_stirling + counts * np.log(kappa) - rising)
    # The integrand in log u rises sharply near log n, and may fall only thousands further on.
    t, step = np.linspace(-4.5, 16, 12_000, retstep=True)
    log_u = np.log(n_items / (1 + kappa)) + np.sinh(t)
    growth = np.logaddexp(0, log_u)
    with np.errstate(over="ignore"):
        base = -n_items * np.logaddexp(0, -log_u) - kappa * np.expm1(sigma * growth) / sigma
    base += np.log(np.cosh(t) * step) - special.gammaln(n_items)
    integrals = [np.logaddexp.reduce(base + count * sigma * growth) for count in counts]
    return np.exp(log_stirling + counts * np.log(kappa) + integrals)


def cluster_count_prior(n_items: int, kappa: float, sigma: float) -> np.ndarray:
    """P(k clusters) for k = 1, 2, …, up to where less than 1e-7 is left."""
    most = min(n_items, 64)
    while True:
        probabilities = _probabilities(_log_stirling(n_items, sigma, most), n_items, kappa, sigma)
        if most == n_items or probabilities.sum() > 1 - 1e-7:
            return probabilities
        most = min(2 * most, n_items)


def kappa_for_mean(mean: float, n_items: int, sigma: float) -> float:
    """The κ under which the prior mean of the number of clusters is `mean`."""

    def excess(log_kappa: float) -> float:
        probabilities = cluster_count_prior(n_items, float(np.exp(log_kappa)), sigma)
        return float(probabilities @ np.arange(1, len(probabilities) + 1) - mean)

    if not 1 < mean < n_items:
        raise InputError(f"The mean number of clusters must lie between 1 and {n_items}.")
    low = np.log(1e-8 if sigma else 1e-3 * (mean - 1) / n_items)
    if (least := excess(low)) >= 0:
        raise InputError(
            f"With sigma={sigma:g}, {n_items:,} items have {least + mean:.3g} clusters on average "
            "however small kappa is. Ask for more, or lower sigma."
        )
    high = 0.0
    while excess(high) < 0:
        low, high = high, high + 1
    return float(np.exp(optimize.brentq(excess, low, high, xtol=1e-8)))
