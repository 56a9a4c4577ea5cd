"""One patient's linear Gaussian model, for all patients at once.

Patient i has the site means μ_i = m_i + F a_i + ν_i, with a_i ~ N(0, τ_i Ω) and
ν_i ~ N(0, τ_i K⁻¹). A noise model turns the data into Gaussian readings of μ_i, whose precision is
Λ_i / τ_i. Given a_i, ν_i then has the precision Q_i / τ_i with Q_i = K + Λ_i, which is banded, and
the evidence about m_i has the precision P_i / τ_i with P_i = K − K Q_i⁻¹ K. The effects a_i add a
correction of low rank. Everything is written in residuals, which keeps float32 accurate.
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
    """`values` read `slope` × the mean of each tooth. A `precision` of None is 1.

    With `loadings` T they also read T f_i, for frailties with the prior `variances`. These are then
    integrated out, as further effects after a_i.
    """

    teeth: Teeth
    values: Float[Array, "teeth patients"]
    slope: Scalar
    precision: Float[Array, "teeth patients"] | None = None
    loadings: Float[Array, "teeth frailties"] | None = None
    variances: Float[Array, " frailties"] | None = None

    def surprise(self, means: Means) -> Float[Array, "teeth candidates patients"]:
        return self.values[:, None] - self.slope * self.teeth.average(means)

    def pull(self, surprise: Float[Array, "teeth candidates patients"]) -> Means:
        """The gradient in μ that these weighted residuals give."""
        return self.slope * self.teeth.site_share[:, :, None, None] * surprise[self.teeth.of_site]

    def weigh(self, values: Float[Array, "teeth candidates patients"]) -> Array:
        return values if self.precision is None else values * self.precision[:, None]


class Spatial(NamedTuple):
    """K = (B − ρW) / `variance`."""

    car: CAR
    rho: Scalar
    variance: Scalar
    log_determinant: Scalar

    def multiply(self, vectors: Array) -> Array:
        return self.car.multiply(self.rho, vectors) / self.variance


class Effects(NamedTuple):
    """F, and the diagonal of Ω."""

    loadings: Float[Array, "blocks rows effects"]
    variances: Float[Array, " effects"]


class System(NamedTuple):
    """The readings of each μ_i, and its prior about m_i. Parts that are off are None.

    `precision` is 0 where nothing was read. `log_volume` sums log(2π variance) over a patient's
    `values`, and `scales` holds τ.
    """

    values: SiteValues
    precision: SiteValues
    log_volume: Float[Array, " patients"]
    probit: Probit | None
    spatial: Spatial | None
    effects: Effects | None = None
    scales: Float[Array, " patients"] | None = None

    def per_scale(self, values: Any) -> Array:
        return values if self.scales is None else values / self.scales

    def effect_variances(self) -> Float[Array, "patients effects"]:
        """Of a_i and then of any frailties, over τ_i."""
        ones = jnp.ones_like(self.log_volume)
        parts = [] if self.effects is None else [ones[:, None] * self.effects.variances]
        if self.probit is not None and self.probit.variances is not None:
            parts.append(self.per_scale(ones)[:, None] * self.probit.variances)
        return jnp.concatenate(parts, axis=1)


class Factor(NamedTuple):
    """Q = L Lᵀ, and for the effects `reach` = L⁻¹ K F and `gram` = Fᵀ P F.

    Without the spatial term there is no L, `reach` is F and P is Λ.
    """

    band: BandFactor | None
    reach: Float[Array, "blocks rows effects #patients"] | None = None
    gram: Float[Array, "patients effects effects"] | None = None

    def whiten(self, vectors: Means) -> Means:
        return vectors if self.band is None else banded.solve_lower(self.band, vectors)

    def spread(self, vectors: Means) -> Means:
        return vectors if self.band is None else banded.solve_upper(self.band, vectors)


def _pull(system: System, errors: Means, surprise: Array | None) -> tuple[Means, ByCandidate]:
    pull = system.precision[:, :, None] * errors
    squares = jnp.sum(errors * pull, axis=(0, 1))
    if system.probit is not None and surprise is not None:
        weighted = system.probit.weigh(surprise)
        pull += system.probit.pull(weighted)
        squares += jnp.sum(surprise * weighted, axis=0)
    return pull, squares


def residuals(system: System, means: Means) -> tuple[Means, ByCandidate]:
    """τ × the gradient of the log likelihood at μ = `means`, and τ × the sum of squares."""
    surprise = None if system.probit is None else system.probit.surprise(means)
    return _pull(system, system.values[:, :, None] - means, surprise)


def weigh(system: System, vectors: Means) -> Means:
    """Λ `vectors`."""
    probit = system.probit
    surprise = None if probit is None else probit.slope * probit.teeth.average(vectors)
    return _pull(system, vectors, surprise)[0]


def factorise(system: System) -> Factor:
    """The factor of every patient."""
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
    pulled = system.spatial.multiply(loadings[..., 0])[..., None]
    reach = factor.whiten(pulled * jnp.ones_like(system.log_volume))
    return Factor(factor.band, reach, _inner(loadings, pulled) - _inner(reach, reach))


def _with_frailties(factor: Factor, probit: Probit, loadings: Array) -> Factor:
    weighted = probit.weigh(loadings[..., None] * jnp.ones_like(probit.values[0]))
    whitened = factor.whiten(probit.pull(weighted))
    gram = _inner(loadings[None, ..., None], weighted[None])
    reach = jnp.zeros_like(whitened) if factor.band is None else -whitened
    gram -= _inner(reach, reach)
    if factor.reach is None or factor.gram is None:
        return Factor(factor.band, reach, gram)
    cross = _inner(factor.reach, whitened)
    own = factor.reach * jnp.ones_like(probit.values[0])
    gram = jnp.block([[factor.gram, cross], [cross.mT, gram]])
    return Factor(factor.band, jnp.concatenate([own, reach], axis=2), gram)


def _inner(left: Array, right: Array) -> Float[Array, "patients left right"]:
    return jnp.moveaxis(banded.inner_products(left, right), -1, 0)


def effect_scores(
    system: System, factor: Factor, means: Means, whitened: Means
) -> Float[Array, "candidates patients effects"]:
    """τ × the gradient in the effects, with ν integrated out, from the whitened pull."""
    assert factor.reach is not None
    scores = _inner(factor.reach, whitened)
    if (probit := system.probit) is not None and probit.loadings is not None:
        direct = _inner(
            probit.loadings[None, ..., None], probit.weigh(probit.surprise(means))[None]
        )
        scores += jnp.pad(direct, ((0, 0), (scores.shape[1] - direct.shape[1], 0), (0, 0)))
    return scores.transpose(2, 0, 1)


@fused
def effect_conditional(gram: Array, variances: Array, scores: Array) -> Gaussian:
    """Of each patient's effects, for τ_i = 1."""
    precision = gram + jnp.eye(gram.shape[-1], dtype=gram.dtype) / variances[..., None]
    shape = scores.shape + scores.shape[-1:]
    return Gaussian.from_information(jnp.broadcast_to(precision, shape), scores)


def effect_terms(gram: Array, variances: Array, scores: Array) -> tuple[Array, Array]:
    """The squares that the effects explain, and what they add to the log determinant."""
    conditional = effect_conditional(gram, variances, scores)
    volume = 2 * conditional.half_log_determinant() + jnp.log(variances).sum(axis=-1)
    return jnp.sum(conditional.whitened**2, axis=-1), volume


def _terms(system: System, factor: Factor, means: Means) -> tuple[ByCandidate, Array | float]:
    pull, squares = residuals(system, means)
    whitened = factor.whiten(pull)
    if factor.band is not None:
        squares -= jnp.sum(whitened**2, axis=(0, 1))
    if factor.gram is None:
        return system.per_scale(squares), 0.0
    scores = effect_scores(system, factor, means, whitened)
    explained, volume = effect_terms(factor.gram, system.effect_variances(), scores)
    return system.per_scale(squares - explained), volume


def squares(system: System, factor: Factor, means: Means) -> ByCandidate:
    """−2 × the part of the log likelihood that depends on m_i, with a and ν integrated out."""
    return _terms(system, factor, means)[0]


def log_likelihood(system: System, means: Means) -> tuple[ByCandidate, ByCandidate]:
    """The log density of the readings given m_i, and its `squares`."""
    factor = factorise(system)
    total, volume = _terms(system, factor, means)
    return -0.5 * (total + volume + _log_volume(system, factor)), total


def _log_volume(system: System, factor: Factor) -> Array:
    volume = system.log_volume
    if (probit := system.probit) is not None:
        volume += len(probit.values) * jnp.log(2 * jnp.pi)
        if probit.precision is not None:
            volume -= jnp.log(system.per_scale(probit.precision)).sum(axis=0)
    if system.spatial is not None and factor.band is not None:
        volume += banded.log_determinant(factor.band) - system.spatial.log_determinant
    return volume


class Shapes(NamedTuple):
    """The log precision of each site's reading, and K's upper band and log determinant."""

    log_precision: Array
    band: Array | None
    log_determinant: Array | None

    @classmethod
    def of(cls, log_precision: Array, spatial: Spatial | None) -> Shapes:
        if spatial is None:
            return cls(log_precision, None, None)
        band = spatial.car.band(spatial.rho) / spatial.variance
        return cls(log_precision, band, spatial.log_determinant)


def log_likelihood_and_slopes(
    system: System, means: SiteValues, derivatives: Shapes
) -> tuple[Float[Array, " patients"], Float[Array, "parameters patients"]]:
    """For a system without effects. The last axis of `derivatives` runs over the parameters.

    By Fisher's identity, the gradient is the conditional mean of the gradient given ν.
    """
    factor, errors = factorise(system), system.values - means
    pull, total = residuals(system, means[:, :, None])
    slopes, variances = jnp.zeros((), means.dtype), jnp.zeros((), means.dtype)
    if factor.band is not None and derivatives.band is not None:
        assert derivatives.log_determinant is not None
        whitened = factor.whiten(pull)
        total -= jnp.sum(whitened**2, axis=(0, 1))
        effects, band = factor.spread(whitened)[:, :, 0], banded.inverse_band(factor.band)
        errors, variances = errors - effects, band[:, :, 0]
        standard = effects * jnp.sqrt(system.per_scale(1.0))
        slopes = derivatives.log_determinant[:, None] - banded.traces(
            derivatives.band, band, standard
        )
    misfit = (system.precision > 0) - system.precision * (system.per_scale(errors**2) + variances)
    slopes += jnp.tensordot(derivatives.log_precision, misfit, ([0, 1], [0, 1]))
    return -0.5 * (system.per_scale(total[0]) + _log_volume(system, factor)), slopes / 2


def deviations(
    system: System, factor: Factor, means: SiteValues, key: Array | None = None
) -> tuple[SiteValues, Float[Array, "patients effects"] | None]:
    """μ_i − m_i and the effects: a draw from their conditional, or without a key their means."""
    spread = jnp.sqrt(jnp.ones_like(means[0, 0]) if system.scales is None else system.scales)
    whitened, effects = factor.whiten(residuals(system, means[:, :, None])[0]), None
    total = jnp.zeros_like(means) if factor.band is None else whitened[:, :, 0]
    if factor.reach is not None and factor.gram is not None:
        scores = effect_scores(system, factor, means[:, :, None], whitened)[0]
        noise = jnp.zeros((), means.dtype)
        if key is not None:
            key, effect_key = jax.random.split(key)
            noise = spread[:, None] * random.normal(effect_key, scores.shape)
        conditional = effect_conditional(factor.gram, system.effect_variances(), scores)
        effects = fused(Gaussian.transform)(conditional, noise)
        total += combine(factor.reach, effects.T)
    if key is not None and factor.band is not None:
        total += spread * random.normal(key, total.shape)
    return factor.spread(total[:, :, None])[:, :, 0], effects


class Spread(NamedTuple):
    """The variances of μ and of the probit's mean, and each site's covariance with its tooth's.

    `effects` holds those of the effects. Parts that are off are 0.
    """

    site: SiteValues
    probit: Float[Array, "teeth patients"]
    shared: SiteValues
    effects: Float[Array, "effects patients"]


def conditional_spread(system: System, factor: Factor) -> Spread:
    """Given the readings."""
    probit, site = system.probit, jnp.zeros_like(system.values)
    of_probit = site[0, :1] if probit is None else jnp.zeros_like(probit.values)
    spread = Spread(site, of_probit, site, site[0, :0])
    if factor.band is not None:
        band = banded.inverse_band(factor.band)
        spread = spread._replace(site=band[:, :, 0])
        if probit is not None:
            shares = probit.teeth.gram_band / probit.teeth.site_share[..., None]
            shared = probit.slope * banded.row_sums(band * shares[..., None])
            spread = spread._replace(
                probit=probit.slope * probit.teeth.average(shared), shared=shared
            )
    if factor.reach is not None and factor.gram is not None:
        conditional = effect_conditional(factor.gram, system.effect_variances(), factor.gram[:, 0])
        conditional = conditional._replace(whitened=jnp.zeros_like(conditional.whitened))
        identity = jnp.eye(factor.gram.shape[-1], dtype=site.dtype)
        roots = fused(jax.vmap(Gaussian.transform, (None, 0)))(conditional, identity).mT
        reach = factor.spread(factor.reach)

        def add(spread: Spread, root: Array) -> tuple[Spread, None]:
            direction = combine(reach, root)
            spread = spread._replace(site=spread.site + direction**2)
            if probit is None:
                return spread, None
            moved = probit.slope * probit.teeth.average(direction) + frailty_terms(probit, root)
            shared = spread.shared + direction * moved[probit.teeth.of_site]
            return spread._replace(probit=spread.probit + moved**2, shared=shared), None

        spread = lax.scan(add, spread, roots)[0]._replace(effects=jnp.sum(roots**2, axis=0))
    return spread if system.scales is None else Spread(*(system.scales * part for part in spread))


def frailty_terms(probit: Probit, effects: Float[Array, "effects patients"]) -> Array | float:
    """T f_i, from all of each patient's effects."""
    if probit.loadings is None:
        return 0.0
    return combine(probit.loadings[None, ..., None], effects[-probit.loadings.shape[1] :])[0]
