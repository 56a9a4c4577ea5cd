"""Expectation propagation: a patient's likelihood when values are only known to lie in intervals.

A rounded response and a tooth's probit latent are such values, and their joint probability has no
closed form. Each interval is replaced by a Gaussian pseudo-observation that gives its value the
right mean and variance given all the others. To first order the result does not depend on errors in
the pseudo-observations, so those of one draw can be used for similar draws. The patient's scale τ
is integrated out under the inverse gamma kernel that matches the likelihood's value, slope and
curvature at its mode.

Only scores and predictions use this approximation, which is exact if there are no intervals.

References
----------
Cunningham, Hennig and Lacoste-Julien (2011). Gaussian probabilities and expectation propagation.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxclust.models.bareb.sampler import gaussian
from jaxclust.models.bareb.sampler.gaussian import ByCandidate, Covariances, Probit, System
from jaxclust.models.bareb.sampler.means import Means, probit_offsets
from jaxclust.models.bareb.sampler.state import Approximation, Data, RobustData, SiteValues, State
from jaxclust.numerics import intervals
from jaxclust.numerics.transforms import positive_log

# The parallel updates are damped, since they overshoot in a run of lost teeth or of zeros.
_STEP = 0.75
# A value that is certain to lie in its interval still gets a finite pseudo-variance.
_LEAST_SHRINKAGE = 1e-7


class Posterior(NamedTuple):
    """The posterior of μ_i and of the probits, with the patient's scale at its mode.

    `readings` is the effective number of observations that inform the scale.
    """

    mean: SiteValues
    probits: Array
    covariances: Covariances
    scales: Array
    readings: Array


def _robust_data(data: Data) -> RobustData:
    """The paper's model is scored as a robust one with every part off."""
    return data.robust or RobustData()


def begin(data: Data) -> Approximation:
    """The first approximation: each rounded value at its centre, with a uniform's variance."""
    variances = latents = latent_variances = None
    robust, ones = _robust_data(data), jnp.ones_like(data.y[0, 0])
    constant = robust.log_jacobian * ones
    if robust.upper is not None:
        widths = 2 * (robust.upper - data.y)
        variances = widths**2 / 12
        constant += jnp.sum(data.observed * jnp.log(widths), axis=(0, 1))
    if data.teeth is not None:
        latents = jnp.where(data.teeth.missing, 1.25, -1.25) * ones
        latent_variances = jnp.ones_like(latents)
    count = data.observed.sum(axis=(0, 1))
    return Approximation(data.y, variances, latents, latent_variances, constant, ones, ones, count)


def _system(data: Data, base: System, state: State, current: Approximation) -> System:
    """The system `base`, with the pseudo-observations and scales of the approximation."""
    precision, probit = base.precision, None
    if current.variances is not None:
        precision /= 1 + precision * current.variances / current.scales
    variances = current.scales / (precision + 1 - data.observed)
    normaliser = jnp.sum(data.observed * positive_log(2 * jnp.pi * variances), axis=(0, 1))
    if data.teeth is not None and current.latents is not None and state.c is not None:
        assert current.latent_variances is not None
        probit = Probit(
            data.teeth,
            current.latents - probit_offsets(data, state._replace(frailties=None)),
            state.c[1],
            current.scales / (1 + current.latent_variances),
            _robust_data(data).tooth_loadings,
            state.sigma2_frailty,
        )
    return System(
        current.values, precision, normaliser, probit, base.spatial, base.effects, current.scales
    )


def log_likelihood(
    data: Data,
    base: System,
    state: State,
    current: Approximation,
    means: Means,
) -> ByCandidate:
    """The log of p(patient i's data | m_i) on the data's scale, with the latents integrated out."""
    total, squares = gaussian.log_likelihood(_system(data, base, state, current), means)
    total += current.log_constant
    if (df := state.df) is None:
        return total
    squares, shape = current.share * squares, (df + current.readings) / 2
    total += (squares + current.readings * jnp.log(2 * current.scales / df)) / 2
    return (
        total + gammaln(shape) - gammaln(df / 2) - shape * jnp.log1p(squares * current.scales / df)
    )


class _Factors(NamedTuple):
    """Pseudo-observations of a noisy quantity, and its posterior `mean` and `variance`."""

    values: Array
    variances: Array
    noise: Array
    prior_mean: Array
    mean: Array
    variance: Array

    def _cavity(self) -> tuple[Array, Array]:
        """The cavity distribution: the noisy value's mean and variance given all the others."""
        total = self.noise + self.variances
        others = self.variance / jnp.maximum(1 - self.variance / total, 1e-6)
        return self.mean - others * (self.values - self.mean) / total, others + self.noise

    def matched(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """The moment-matched values and variances for these intervals, and their log constants."""
        centre, variance = self._cavity()
        sd = jnp.sqrt(variance)
        within = intervals.moments((lower - centre) / sd, (upper - centre) / sd)
        shrinkage = jnp.maximum(within.shrinkage, _LEAST_SHRINKAGE)
        old = (1 - _STEP) / (self.noise + self.variances)
        new = _STEP / (self.noise + variance * (1 / shrinkage - 1))
        values = (old * self.values + new * (centre + sd * within.mean / shrinkage)) / (old + new)
        variances = jnp.maximum(1 / (old + new) - self.noise, 0)
        total = variance + variances
        misfit = positive_log(2 * jnp.pi * total) + (values - centre) ** 2 / total
        return values, variances, within.log_mass + misfit / 2

    def scale_terms(self, *, noise_scales: bool) -> Array:
        """Terms of τ's likelihood: squares, their part that scales, a weight and its square."""
        variance = self._cavity()[1]
        force = (self.values - self.mean) / (self.noise + self.variances)
        scaled = self.mean - self.prior_mean + noise_scales * self.noise * force
        weight = (variance - (not noise_scales) * self.noise) / (variance + self.variances)
        return jnp.stack(
            [force * (self.values - self.prior_mean), force * scaled, weight, weight**2]
        )


def refine(
    data: Data,
    base: System,
    state: State,
    current: Approximation,
    means: SiteValues,
) -> tuple[Approximation, Posterior]:
    """One step of expectation propagation. Also returns the posterior before the step."""
    system = _system(data, base, state, current)
    factor = gaussian.factorise(system)
    deviations, effects = gaussian.deviations(system, factor, means)
    mean, probits = means + deviations, jnp.zeros_like(means[0, :1])
    covariances, seen = gaussian.conditional_covariances(system, factor), data.observed > 0
    noise = current.scales / jnp.where(seen, base.precision, 1)
    extra = jnp.zeros_like(noise) if current.variances is None else current.variances
    sites = _Factors(current.values, extra, noise, means, mean, seen * covariances.site)
    terms = jnp.sum(seen * sites.scale_terms(noise_scales=True), axis=(1, 2))
    better, robust = current, _robust_data(data)
    constant = robust.log_jacobian * jnp.ones_like(current.readings)
    if robust.lower is not None and robust.upper is not None:
        values, variances, logs = sites.matched(robust.lower, robust.upper)
        better = better._replace(values=seen * values, variances=seen * variances)
        constant += jnp.sum(logs, axis=(0, 1), where=seen)
    if (probit := system.probit) is not None:
        assert current.latents is not None and current.latent_variances is not None
        teeth, ones = probit.teeth, jnp.ones_like(current.latents)
        before = current.latents - probit.errors(means[:, :, None])[:, 0]
        frail = 0.0 if effects is None else gaussian.frailty_terms(probit, effects.T)
        probits = before + probit.slope * teeth.average(deviations) + frail
        lost = _Factors(
            current.latents, current.latent_variances, ones, before, probits, covariances.probit
        )
        terms += lost.scale_terms(noise_scales=False).sum(axis=1)
        if probit.variances is not None and effects is not None:
            # The frailties do not grow with the scale either.
            own = slice(-len(probit.variances), None)
            squares = jnp.sum(effects[:, own] ** 2 / probit.variances, axis=1)
            weight = jnp.sum(1 - covariances.effects[own].T / probit.variances, axis=1)
            terms -= jnp.stack([0 * squares, squares, weight, 0 * weight])
        bounds = jnp.where(teeth.missing, 0, -jnp.inf), jnp.where(teeth.missing, jnp.inf, 0)
        values, variances, logs = lost.matched(*bounds)
        better = better._replace(latents=values, latent_variances=variances)
        constant += logs.sum(axis=0)
    better = better._replace(log_constant=constant)
    if (df := state.df) is not None:
        squares, scaled, weight, curvature = jnp.maximum(terms, 1e-12)
        kept = jnp.minimum(curvature / weight, 1)
        better = better._replace(
            scales=(df + current.scales * scaled) / (df + weight),
            share=kept * scaled / squares,
            readings=jnp.maximum(weight - (1 - kept) * scaled, 0),
        )
    return better, Posterior(mean, probits, covariances, current.scales, better.readings)
