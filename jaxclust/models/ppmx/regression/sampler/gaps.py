"""Missing covariates in the regression.

A gap holds the value that the item's other covariates predict, plus its standard deviation times a
residual r. In each cluster a covariate's residuals are normal, with a mean and a variance that the
observed values inform. Given those, r integrates out of the response's distribution.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxclust.models.ppmx.regression.sampler.state import Data, Imputed, Priors, State
from jaxclust.numerics import random
from jaxclust.numerics.imports import late_import
from jaxclust.numerics.segments import segment_sum
from jaxclust.priors.auxiliary import NormalModel, Sums, normal_coefficients

RESIDUALS = NormalModel(0.0, 1.0, 2.0, 1.5)
# Observed residuals are tempered so far that their shape cannot make clusters.
OBSERVED_WEIGHT = 0.25


def start(data: Data, slots: int) -> Imputed | None:
    if data.gaps is None:
        return None
    zeros = jnp.zeros((slots, data.gaps.spread.shape[1]), data.design.dtype)
    return Imputed(0 * data.gaps.spread, zeros, zeros + 1)


def _sums(weights: Array, values: Array) -> Sums:
    return jnp.stack([weights, weights * values, weights * values**2], axis=1)


def observed_sums(data: Data) -> Sums:
    assert data.gaps is not None
    return _sums(data.gaps.weight, data.gaps.residual)


def all_sums(data: Data, imputed: Imputed) -> Sums:
    """Each item's terms in the likelihood of its cluster's residuals."""
    assert data.gaps is not None
    absent = (data.gaps.spread > 0).astype(imputed.residual.dtype)
    sums = observed_sums(data) + _sums(absent, imputed.residual)
    return sums if data.mask is None else jnp.where(data.mask[:, None, None], sums, 0)


def completed_design(data: Data, priors: Priors, imputed: Imputed) -> Array:
    assert data.gaps is not None and priors.gap_columns is not None
    return data.design + (data.gaps.spread * imputed.residual) @ priors.gap_columns


def _slopes(priors: Priors, state: State) -> Float[Array, "slots incomplete"]:
    assert priors.gap_columns is not None
    return jnp.sum(state.beta[:, None] * priors.gap_columns, axis=-1)


def effects(data: Data, priors: Priors, state: State) -> tuple[Array, Array, Array]:
    """Slots × items: what the gaps add to the response's mean and variance, and to the score."""
    assert data.gaps is not None and state.imputed is not None
    slopes, spread, (_, mean, variance) = _slopes(priors, state), data.gaps.spread.T, state.imputed
    seen = jnp.einsum("kpq,ipq->ki", normal_coefficients(mean, variance), observed_sums(data))
    return (slopes * mean) @ spread, (slopes**2 * variance) @ spread**2, seen


def draw_parameters(key: Array, data: Data, state: State) -> Imputed:
    """Each cluster's mean and variance of the residuals."""
    assert state.imputed is not None
    gamma_key, normal_key = jax.random.split(key)
    totals = segment_sum(all_sums(data, state.imputed), state.labels, len(state.beta))
    posterior = RESIDUALS.update(totals)
    noise = random.normal(normal_key, state.imputed.mean.shape)
    mean, variance = posterior.transform(random.gamma(gamma_key, posterior.shape), noise)
    return state.imputed._replace(mean=mean, variance=variance)


def draw_residuals(key: Array, data: Data, priors: Priors, state: State, y: Array) -> Imputed:
    """Given the response `y`: a draw from the prior, corrected by its error in the response."""
    assert data.gaps is not None and state.imputed is not None
    labels, sigma2 = state.labels, state.sigma2[state.labels]
    slopes, variance = _slopes(priors, state)[labels], state.imputed.variance[labels]
    noise, slopes = random.normal(key, (len(y), slopes.shape[1] + 1)), slopes * data.gaps.spread
    drawn = state.imputed.mean[labels] + jnp.sqrt(variance) * noise[:, 1:]
    error = y - jnp.sum(data.design * state.beta[labels], axis=1) - jnp.sum(slopes * drawn, axis=1)
    error = (error - jnp.sqrt(sigma2) * noise[:, 0]) / (sigma2 + jnp.sum(slopes**2 * variance, 1))
    drawn += variance * slopes * error[:, None]
    return state.imputed._replace(residual=jnp.where(data.gaps.spread > 0, drawn, 0))


def log_density(data: Data, state: State) -> Float[Array, " slots"]:
    """Of each cluster's residuals and their parameters."""
    assert state.imputed is not None
    dist, (_, mean, variance) = late_import("numpyro.distributions"), state.imputed
    totals = segment_sum(all_sums(data, state.imputed), state.labels, len(mean))
    terms = jnp.sum(normal_coefficients(mean, variance) * totals, axis=1)
    terms += dist.Normal(0, jnp.sqrt(variance / RESIDUALS.strength)).log_prob(mean)
    return jnp.sum(terms + dist.InverseGamma(*RESIDUALS[2:]).log_prob(variance), axis=1)
