"""The linear Gaussian model of each patient, computed for all patients at once.

Patient i has the site means μ_i = m_i + F a_i + ν_i, with patient effects a_i ~ N(0, τ_i Ω) and
spatial effects ν_i ~ N(0, τ_i K⁻¹). A noise model expresses the data as Gaussian observations of
μ_i with precision Λ_i / τ_i. Given a_i, ν_i then has the precision Q_i / τ_i, where Q_i = K + Λ_i
is banded. With ν_i integrated out, the likelihood of m_i has the precision P_i / τ_i, where P_i = K
− K Q_i⁻¹ K. Integrating out a_i adds a correction of low rank. All formulas use residuals, which
keeps float32 accurate.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxclust.models.bareb.sampler.means import Means, combine
from jaxclust.models.bareb.sampler.state import Scalar, SiteValues, Teeth
from jaxclust.numerics import banded, random
from jaxclust.numerics.banded import BandFactor
from jaxclust.numerics.dense import Gaussian
from jaxclust.numerics.fusion import fused
from jaxclust.priors.car import CAR

ByCandidate = Float[Array, "candidates patients"]


class Probit(NamedTuple):
    """The probit's latent `values`, as observations of `slope` × the mean of each tooth.

    A `precision` of None means 1. With `loadings` T, their mean also includes T f_i, where the
    frailties f_i have the prior `variances`. These are integrated out as further effects after a_i.
    """

    teeth: Teeth
    values: Float[Array, "teeth patients"]
    slope: Scalar
    precision: Float[Array, "teeth patients"] | None = None
    loadings: Float[Array, "teeth frailties"] | None = None
    variances: Float[Array, " frailties"] | None = None

    def errors(self, means: Means) -> Float[Array, "teeth candidates patients"]:
        return self.values[:, None] - self.slope * self.teeth.average(means)

    def gradient(self, probit_errors: Float[Array, "teeth candidates patients"]) -> Means:
        """The gradient in μ of the log likelihood, given the precision-weighted errors."""
        return (
            self.slope * self.teeth.site_share[:, :, None, None] * probit_errors[self.teeth.of_site]
        )

    def weigh(self, values: Float[Array, "teeth candidates patients"]) -> Array:
        return values if self.precision is None else values * self.precision[:, None]


class Spatial(NamedTuple):
    """The precision of the spatial effects, K = (B − ρW) / `variance`."""

    car: CAR
    rho: Scalar
    variance: Scalar
    log_determinant: Scalar

    def multiply(self, vectors: Array) -> Array:
        return self.car.multiply(self.rho, vectors) / self.variance


class Effects(NamedTuple):
    """The loadings F of the patient effects, and the diagonal of their covariance Ω."""

    loadings: Float[Array, "blocks rows effects"]
    variances: Float[Array, " effects"]


class System(NamedTuple):
    """The Gaussian observations of each μ_i, and its prior about m_i. Parts that are off are None.

    `precision` is 0 where a value is missing. `log_normaliser` sums log(2π variance) over a
    patient's `values`, and `scales` holds τ.
    """

    values: SiteValues
    precision: SiteValues
    log_normaliser: Float[Array, " patients"]
    probit: Probit | None
    spatial: Spatial | None
    effects: Effects | None = None
    scales: Float[Array, " patients"] | None = None

    def per_scale(self, values: Any) -> Array:
        return values if self.scales is None else values / self.scales

    def effect_variances(self) -> Float[Array, "patients effects"]:
        """The prior variances of a_i, followed by those of any frailties, divided by τ_i."""
        ones = jnp.ones_like(self.log_normaliser)
        parts = [] if self.effects is None else [ones[:, None] * self.effects.variances]
        if self.probit is not None and self.probit.variances is not None:
            parts.append(self.per_scale(ones)[:, None] * self.probit.variances)
        return jnp.concatenate(parts, axis=1)


class Factor(NamedTuple):
    """The Cholesky factor L of Q, with `whitened_loadings` = L⁻¹ K F and `gram` = Fᵀ P F.

    Without the spatial term there is no L, `whitened_loadings` is F, and P is Λ.
    """

    band: BandFactor | None
    whitened_loadings: Float[Array, "blocks rows effects #patients"] | None = None
    gram: Float[Array, "patients effects effects"] | None = None

    def whiten(self, vectors: Means) -> Means:
        return vectors if self.band is None else banded.solve_lower(self.band, vectors)

    def solve_transposed(self, vectors: Means) -> Means:
        return vectors if self.band is None else banded.solve_upper(self.band, vectors)


def _gradient(
    system: System, errors: Means, probit_errors: Array | None
) -> tuple[Means, ByCandidate]:
    gradient = system.precision[:, :, None] * errors
    squares = jnp.sum(errors * gradient, axis=(0, 1))
    if system.probit is not None and probit_errors is not None:
        weighted = system.probit.weigh(probit_errors)
        gradient += system.probit.gradient(weighted)
        squares += jnp.sum(probit_errors * weighted, axis=0)
    return gradient, squares


def residuals(system: System, means: Means) -> tuple[Means, ByCandidate]:
    """The gradient of the log likelihood at μ = `means` and the sum of squares, each times τ."""
    probit_errors = None if system.probit is None else system.probit.errors(means)
    return _gradient(system, system.values[:, :, None] - means, probit_errors)


def weigh(system: System, vectors: Means) -> Means:
    """Return Λ `vectors`."""
    probit = system.probit
    probit_errors = None if probit is None else probit.slope * probit.teeth.average(vectors)
    return _gradient(system, vectors, probit_errors)[0]


def factorise(system: System) -> Factor:
    """Factorise every patient's precision matrix."""
    spatial, probit, band = system.spatial, system.probit, None
    if spatial is not None:
        shared, weighted = spatial.car.band(spatial.rho) / spatial.variance, None
        if probit is not None and probit.precision is None:
            shared += probit.slope**2 * probit.teeth.gram_band
        elif probit is not None and probit.precision is not None:
            weights = probit.precision[probit.teeth.of_site]
            weighted = probit.slope**2 * probit.teeth.gram_band, weights
        band = banded.factorise(shared, system.precision, weighted)
    factor = Factor(band)
    if system.effects is not None:
        factor = _with_effects(system, factor, system.effects.loadings[..., None])
    if probit is not None and probit.loadings is not None:
        factor = _with_frailties(factor, probit, probit.loadings)
    return factor


def _with_effects(system: System, factor: Factor, loadings: Array) -> Factor:
    if system.spatial is None:
        return Factor(None, loadings, _inner(loadings, weigh(system, loadings)))
    prior_weighted = system.spatial.multiply(loadings[..., 0])[..., None]
    whitened_loadings = factor.whiten(prior_weighted * jnp.ones_like(system.log_normaliser))
    return Factor(
        factor.band,
        whitened_loadings,
        _inner(loadings, prior_weighted) - _inner(whitened_loadings, whitened_loadings),
    )


def _with_frailties(factor: Factor, probit: Probit, loadings: Array) -> Factor:
    weighted = probit.weigh(loadings[..., None] * jnp.ones_like(probit.values[0]))
    whitened = factor.whiten(probit.gradient(weighted))
    gram = _inner(loadings[None, ..., None], weighted[None])
    whitened_loadings = jnp.zeros_like(whitened) if factor.band is None else -whitened
    gram -= _inner(whitened_loadings, whitened_loadings)
    if factor.whitened_loadings is None or factor.gram is None:
        return Factor(factor.band, whitened_loadings, gram)
    cross = _inner(factor.whitened_loadings, whitened)
    own = factor.whitened_loadings * jnp.ones_like(probit.values[0])
    gram = jnp.block([[factor.gram, cross], [cross.mT, gram]])
    return Factor(factor.band, jnp.concatenate([own, whitened_loadings], axis=2), gram)


def _inner(left: Array, right: Array) -> Float[Array, "patients left right"]:
    return jnp.moveaxis(banded.inner_products(left, right), -1, 0)


def effect_scores(
    system: System, factor: Factor, means: Means, whitened: Means
) -> Float[Array, "candidates patients effects"]:
    """τ × the gradient in the patient effects with ν integrated out, given L⁻¹ × that in μ."""
    assert factor.whitened_loadings is not None
    scores = _inner(factor.whitened_loadings, whitened)
    if (probit := system.probit) is not None and probit.loadings is not None:
        direct = _inner(probit.loadings[None, ..., None], probit.weigh(probit.errors(means))[None])
        scores += jnp.pad(direct, ((0, 0), (scores.shape[1] - direct.shape[1], 0), (0, 0)))
    return scores.transpose(2, 0, 1)


@fused
def effect_conditional(gram: Array, variances: Array, scores: Array) -> Gaussian:
    """The Gaussian conditional of each patient's effects, for τ_i = 1."""
    precision = gram + jnp.eye(gram.shape[-1], dtype=gram.dtype) / variances[..., None]
    shape = scores.shape + scores.shape[-1:]
    return Gaussian.from_information(jnp.broadcast_to(precision, shape), scores)


def effect_terms(gram: Array, variances: Array, scores: Array) -> tuple[Array, Array]:
    """The sum of squares that the effects explain, and their term of the log determinant."""
    conditional = effect_conditional(gram, variances, scores)
    normaliser = 2 * conditional.half_log_determinant() + jnp.log(variances).sum(axis=-1)
    return jnp.sum(conditional.whitened**2, axis=-1), normaliser


def _terms(system: System, factor: Factor, means: Means) -> tuple[ByCandidate, Array | float]:
    gradient, squares = residuals(system, means)
    whitened = factor.whiten(gradient)
    if factor.band is not None:
        squares -= jnp.sum(whitened**2, axis=(0, 1))
    if factor.gram is None:
        return system.per_scale(squares), 0.0
    scores = effect_scores(system, factor, means, whitened)
    explained, normaliser = effect_terms(factor.gram, system.effect_variances(), scores)
    return system.per_scale(squares - explained), normaliser


def squares(system: System, factor: Factor, means: Means) -> ByCandidate:
    """−2 × the part of the log likelihood that depends on m_i, with a and ν integrated out."""
    return _terms(system, factor, means)[0]


def log_likelihood(system: System, means: Means) -> tuple[ByCandidate, ByCandidate]:
    """The log density of the observations given m_i, and the result of `squares`."""
    factor = factorise(system)
    total, normaliser = _terms(system, factor, means)
    return -0.5 * (total + normaliser + _log_normaliser(system, factor)), total


def _log_normaliser(system: System, factor: Factor) -> Array:
    normaliser = system.log_normaliser
    if (probit := system.probit) is not None:
        normaliser += len(probit.values) * jnp.log(2 * jnp.pi)
        if probit.precision is not None:
            normaliser -= jnp.log(system.per_scale(probit.precision)).sum(axis=0)
    if system.spatial is not None and factor.band is not None:
        normaliser += banded.log_determinant(factor.band) - system.spatial.log_determinant
    return normaliser


class Precisions(NamedTuple):
    """The log precision of each site's error, and the upper band and log determinant of K."""

    log_precision: Array
    band: Array | None
    log_determinant: Array | None

    @classmethod
    def of(cls, log_precision: Array, spatial: Spatial | None) -> Precisions:
        if spatial is None:
            return cls(log_precision, None, None)
        band = spatial.car.band(spatial.rho) / spatial.variance
        return cls(log_precision, band, spatial.log_determinant)


def log_likelihood_and_slopes(
    system: System, means: SiteValues, derivatives: Precisions
) -> tuple[Float[Array, " patients"], Float[Array, "parameters patients"]]:
    """Each patient's log likelihood and its gradient, for a system without patient effects.

    The last axis of `derivatives` runs over the parameters. By Fisher's identity, the gradient is
    the conditional mean of the gradient given ν.
    """
    factor, errors = factorise(system), system.values - means
    gradient, total = residuals(system, means[:, :, None])
    slopes, variances = jnp.zeros((), means.dtype), jnp.zeros((), means.dtype)
    if factor.band is not None and derivatives.band is not None:
        assert derivatives.log_determinant is not None
        whitened = factor.whiten(gradient)
        total -= jnp.sum(whitened**2, axis=(0, 1))
        effects, band = factor.solve_transposed(whitened)[:, :, 0], banded.inverse_band(factor.band)
        errors, variances = errors - effects, band[:, :, 0]
        standard = effects * jnp.sqrt(system.per_scale(1.0))
        slopes = derivatives.log_determinant[:, None] - banded.traces(
            derivatives.band, band, standard
        )
    misfit = (system.precision > 0) - system.precision * (system.per_scale(errors**2) + variances)
    slopes += jnp.tensordot(derivatives.log_precision, misfit, ([0, 1], [0, 1]))
    return -0.5 * (system.per_scale(total[0]) + _log_normaliser(system, factor)), slopes / 2


def deviations(
    system: System, factor: Factor, means: SiteValues, key: Array | None = None
) -> tuple[SiteValues, Float[Array, "patients effects"] | None]:
    """Draw μ_i − m_i and the patient effects from their conditional; without a key, its means."""
    sd = jnp.sqrt(jnp.ones_like(means[0, 0]) if system.scales is None else system.scales)
    whitened, effects = factor.whiten(residuals(system, means[:, :, None])[0]), None
    total = jnp.zeros_like(means) if factor.band is None else whitened[:, :, 0]
    if factor.whitened_loadings is not None and factor.gram is not None:
        scores = effect_scores(system, factor, means[:, :, None], whitened)[0]
        noise = jnp.zeros((), means.dtype)
        if key is not None:
            key, effect_key = jax.random.split(key)
            noise = sd[:, None] * random.normal(effect_key, scores.shape)
        conditional = effect_conditional(factor.gram, system.effect_variances(), scores)
        effects = fused(Gaussian.transform)(conditional, noise)
        total += combine(factor.whitened_loadings, effects.T)
    if key is not None and factor.band is not None:
        total += sd * random.normal(key, total.shape)
    return factor.solve_transposed(total[:, :, None])[:, :, 0], effects


class Covariances(NamedTuple):
    """The variances of μ and of the probit's mean, and each site's covariance with its tooth.

    `effects` holds the variances of the patient effects. Parts that are off are 0.
    """

    site: SiteValues
    probit: Float[Array, "teeth patients"]
    shared: SiteValues
    effects: Float[Array, "effects patients"]


def conditional_covariances(system: System, factor: Factor) -> Covariances:
    """The posterior covariances given the observations."""
    probit, site = system.probit, jnp.zeros_like(system.values)
    of_probit = site[0, :1] if probit is None else jnp.zeros_like(probit.values)
    covariances = Covariances(site, of_probit, site, site[0, :0])
    if factor.band is not None:
        band = banded.inverse_band(factor.band)
        covariances = covariances._replace(site=band[:, :, 0])
        if probit is not None:
            shares = probit.teeth.gram_band / probit.teeth.site_share[..., None]
            shared = probit.slope * banded.row_sums(band * shares[..., None])
            covariances = covariances._replace(
                probit=probit.slope * probit.teeth.average(shared), shared=shared
            )
    if factor.whitened_loadings is not None and factor.gram is not None:
        conditional = effect_conditional(factor.gram, system.effect_variances(), factor.gram[:, 0])
        conditional = conditional._replace(whitened=jnp.zeros_like(conditional.whitened))
        identity = jnp.eye(factor.gram.shape[-1], dtype=site.dtype)
        roots = fused(jax.vmap(Gaussian.transform, (None, 0)))(conditional, identity).mT
        whitened_loadings = factor.solve_transposed(factor.whitened_loadings)

        def add(covariances: Covariances, root: Array) -> tuple[Covariances, None]:
            direction = combine(whitened_loadings, root)
            covariances = covariances._replace(site=covariances.site + direction**2)
            if probit is None:
                return covariances, None
            moved = probit.slope * probit.teeth.average(direction) + frailty_terms(probit, root)
            shared = covariances.shared + direction * moved[probit.teeth.of_site]
            return covariances._replace(probit=covariances.probit + moved**2, shared=shared), None

        covariances = lax.scan(add, covariances, roots)[0]._replace(
            effects=jnp.sum(roots**2, axis=0)
        )
    return (
        covariances
        if system.scales is None
        else Covariances(*(system.scales * part for part in covariances))
    )


def frailty_terms(probit: Probit, effects: Float[Array, "effects patients"]) -> Array | float:
    """The frailties' term T f_i of the probit, from the last rows of `effects`."""
    if probit.loadings is None:
        return 0.0
    return combine(probit.loadings[None, ..., None], effects[-probit.loadings.shape[1] :])[0]
