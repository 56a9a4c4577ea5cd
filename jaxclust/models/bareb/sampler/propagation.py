"""Expectation propagation: a patient's likelihood when values are only known to lie in intervals.

A rounded response and a tooth's probit latent are such values, and their joint probability has no
closed form. Each interval gets a Gaussian stand-in that gives its value the right mean and variance
given all the others. The result does not change, to first order, with errors in the stand-ins, so
those of one draw serve its neighbours. The patient's scale τ is integrated out through the inverse
gamma kernel that matches the likelihood's value, slope and curvature at its mode.

The sampler uses none of this. It serves scores and predictions, and is exact without intervals.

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
from jaxclust.models.bareb.sampler.gaussian import ByCandidate, Probit, Spread, System
from jaxclust.models.bareb.sampler.means import Means, probit_offsets
from jaxclust.models.bareb.sampler.state import Approximation, Data, SiteValues, State
from jaxclust.numerics import intervals
from jaxclust.numerics.transforms import positive_log

# All stand-ins move at once, and would overshoot in a run of lost teeth or of zeros.
_STEP = 0.75
# A value that is certain to lie in its interval still gets a stand-in of finite variance.
_LEAST_SHRINKAGE = 1e-7


class Posterior(NamedTuple):
    """Of μ_i and the probits, at the scale's mode; so many `readings` inform the scale."""

    mean: SiteValues
    probits: Array
    spread: Spread
    scales: Array
    readings: Array


def begin(data: Data) -> Approximation:
    """A rounded value at its centre, with the variance of a uniform."""
    variances = latents = latent_variances = None
    ones = jnp.ones_like(data.y[0, 0])
    constant = 0 * ones if data.robust is None else data.robust.log_jacobian
    if data.robust is not None and data.robust.upper is not None:
        widths = 2 * (data.robust.upper - data.y)
        variances = widths**2 / 12
        constant += jnp.sum(data.observed * jnp.log(widths), axis=(0, 1))
    if data.teeth is not None:
        latents = jnp.where(data.teeth.missing, 1.25, -1.25) * ones
        latent_variances = jnp.ones_like(latents)
    count = data.observed.sum(axis=(0, 1))
    return Approximation(data.y, variances, latents, latent_variances, constant, ones, ones, count)


def _system(data: Data, base: System, state: State, guess: Approximation) -> System:
    """`base`, with the stand-ins for its readings and its scales."""
    precision, probit = base.precision, None
    if guess.variances is not None:
        precision /= 1 + precision * guess.variances / guess.scales
    variances = guess.scales / (precision + 1 - data.observed)
    volume = jnp.sum(data.observed * positive_log(2 * jnp.pi * variances), axis=(0, 1))
    if data.teeth is not None and guess.latents is not None and state.c is not None:
        assert guess.latent_variances is not None
        probit = Probit(
            data.teeth,
            guess.latents - probit_offsets(data, state._replace(frailties=None)),
            state.c[1],
            guess.scales / (1 + guess.latent_variances),
            None if data.robust is None else data.robust.tooth_loadings,
            state.sigma2_frailty,
        )
    return System(guess.values, precision, volume, probit, base.spatial, base.effects, guess.scales)


def log_likelihood(
    data: Data,
    base: System,
    state: State,
    guess: Approximation,
    means: Means,
) -> ByCandidate:
    """log p(patient i's data | m_i) on the data's own scale, with all else of i integrated out."""
    total, squares = gaussian.log_likelihood(_system(data, base, state, guess), means)
    total += guess.log_constant
    if (df := state.df) is None:
        return total
    squares, shape = guess.share * squares, (df + guess.readings) / 2
    total += (squares + guess.readings * jnp.log(2 * guess.scales / df)) / 2
    return total + gammaln(shape) - gammaln(df / 2) - shape * jnp.log1p(squares * guess.scales / df)


class _Readings(NamedTuple):
    """Stand-ins that read `mean`, whose conditional variance is `spread`, through `noise`."""

    values: Array
    variances: Array
    noise: Array
    prior_mean: Array
    mean: Array
    spread: Array

    def _cavity(self) -> tuple[Array, Array]:
        """The mean and variance of the noisy value given the other readings."""
        total = self.noise + self.variances
        others = self.spread / jnp.maximum(1 - self.spread / total, 1e-6)
        return self.mean - others * (self.values - self.mean) / total, others + self.noise

    def matched(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Better values and variances for these intervals, and the log of each one's constant."""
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
        """Each reading's squares, their part that τ governs, its weight for τ, and that squared."""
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
    guess: Approximation,
    means: SiteValues,
) -> tuple[Approximation, Posterior]:
    """One step towards the best stand-ins, and the posterior under the given ones."""
    system = _system(data, base, state, guess)
    factor = gaussian.factorise(system)
    deviations, effects = gaussian.deviations(system, factor, means)
    mean, probits = means + deviations, jnp.zeros_like(means[0, :1])
    spread, seen = gaussian.conditional_spread(system, factor), data.observed > 0
    noise = guess.scales / jnp.where(seen, base.precision, 1)
    extra = jnp.zeros_like(noise) if guess.variances is None else guess.variances
    sites = _Readings(guess.values, extra, noise, means, mean, seen * spread.site)
    terms = jnp.sum(seen * sites.scale_terms(noise_scales=True), axis=(1, 2))
    better = guess
    constant = 0 * guess.readings if data.robust is None else data.robust.log_jacobian
    if data.robust is not None and data.robust.lower is not None:
        assert data.robust.upper is not None
        values, variances, logs = sites.matched(data.robust.lower, data.robust.upper)
        better = better._replace(values=seen * values, variances=seen * variances)
        constant += jnp.sum(logs, axis=(0, 1), where=seen)
    if (probit := system.probit) is not None:
        assert guess.latents is not None and guess.latent_variances is not None
        teeth, ones = probit.teeth, jnp.ones_like(guess.latents)
        before = guess.latents - probit.surprise(means[:, :, None])[:, 0]
        frail = 0.0 if effects is None else gaussian.frailty_terms(probit, effects.T)
        probits = before + probit.slope * teeth.average(deviations) + frail
        lost = _Readings(
            guess.latents, guess.latent_variances, ones, before, probits, spread.probit
        )
        terms += lost.scale_terms(noise_scales=False).sum(axis=1)
        if probit.variances is not None and effects is not None:
            # The frailties do not grow with the scale either.
            own = slice(-len(probit.variances), None)
            squares = jnp.sum(effects[:, own] ** 2 / probit.variances, axis=1)
            weight = jnp.sum(1 - spread.effects[own].T / probit.variances, axis=1)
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
            scales=(df + guess.scales * scaled) / (df + weight),
            share=kept * scaled / squares,
            readings=jnp.maximum(weight - (1 - kept) * scaled, 0),
        )
    return better, Posterior(mean, probits, spread, guess.scales, better.readings)
