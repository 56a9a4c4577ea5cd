"""The effects that would hold a cluster's coefficients in place, integrated out of its evidence.

A shift of all members' intercepts mimics a change of β or γ, and so do the sites' own effects
δ_sj ~ N(0, σ²_site). Both are Gaussian, so each leaves the evidence by a Schur complement. The
site moves then see a mixture with overlapping components, in which no run of sites sticks together.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxclust.models.bareb.sampler import marginal
from jaxclust.models.bareb.sampler.conditionals import patient_mask
from jaxclust.models.bareb.sampler.marginal import Evidence
from jaxclust.models.bareb.sampler.noise import noise_of
from jaxclust.models.bareb.sampler.state import BAREBModel, Priors, State
from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import present
from jaxclust.numerics import lapack, random
from jaxclust.numerics.metropolis import Tuning, adaptive_step, initial_tuning
from jaxclust.numerics.padded import map_used

# Of the gamma prior on σ²_site. Above 1 it avoids 0, where the sites would stick together again.
VARIANCE_SHAPE = 3.0


def log_variance_prior(log_variance: Array, priors: Priors) -> Array:
    """The density of log σ²_site."""
    assert priors.robust is not None
    relative = jnp.exp(log_variance) / priors.robust.site_effect_scale**2
    return VARIANCE_SHAPE * jnp.sum(log_variance - relative)


def dense_site_precision(evidence: Evidence) -> Array:
    """One cluster's, as a single matrix."""
    blocks, rows, _ = evidence.site_precision.shape
    apart = jnp.eye(blocks, dtype=evidence.beta.dtype)[:, None, :, None]
    return (evidence.site_precision[:, :, None] * apart).reshape(blocks * rows, -1)


def _joined(evidence: Evidence) -> tuple[Array, Array]:
    """One cluster's precision and score, over β and then the sites."""
    sites = dense_site_precision(evidence)
    cross = evidence.cross_precision
    precision = jnp.block([[evidence.beta_precision, cross], [cross.T, sites]])
    return precision, jnp.concatenate([evidence.beta_score, evidence.site_score])


def _integrated(evidence: Evidence, cross: Array, precision: Array, score: Array) -> Evidence:
    """Without Gaussian unknowns that have this `precision`, `score` and `cross` precision."""
    own_precision, own_score = _joined(evidence)
    root = lapack.cholesky(precision)
    whitened = lapack.solve_lower(root, jnp.column_stack([cross, score]))
    explained = whitened[:, :-1].T @ whitened
    own_precision, own_score = own_precision - explained[:, :-1], own_score - explained[:, -1]
    p = len(evidence.beta)
    return evidence._replace(
        beta_score=own_score[:p],
        site_score=own_score[p:],
        beta_precision=own_precision[:p, :p],
        cross_precision=own_precision[:p, p:],
        site_precision=own_precision[None, p:, p:],
    )


def without_common_shifts(model: BAREBModel, state: State, evidence: Evidence) -> Evidence:
    """Integrate out what a cluster's members' effects share: their mean, and a trend in x.

    The patients' effects must be drawn anew before anything conditions on them.
    """
    data = model.data
    system = noise_of(data).system(data, state)
    if system.effects is None or state.patient_effects is None:
        return evidence
    loadings, variances = system.effects
    (n_patients, p), k = data.x.shape, len(variances)
    # A shift is a trend of the intercepts, then a constant for each effect.
    trend = data.x * present(model.options.robust).patient_intercept
    first = jnp.eye(k, 1, dtype=trend.dtype)
    identity = jnp.broadcast_to(jnp.eye(k, dtype=trend.dtype), (n_patients, k, k))
    design = jnp.concatenate([first * trend[:, None], identity], axis=2).reshape(n_patients * k, -1)
    on_beta = jnp.eye(p, dtype=trend.dtype) * present(model.options.robust).patient_intercept
    mimicked = block_diag(on_beta, loadings.reshape(-1, k)) if p else loadings.reshape(-1, k)
    effects = state.patient_effects.ravel()
    members = data.members(state.patient_labels, len(state.beta))

    def one(evidence: Evidence, members: Array) -> Evidence:
        weighted = design.T * (system.per_scale(members)[:, None] / variances).ravel()
        precision, score = _joined(evidence)
        cross = mimicked.T @ precision
        own = cross @ mimicked + weighted @ design
        # With few members some shifts move nobody, and have no precision.
        ridge = jnp.finfo(own.dtype).eps ** 0.6 * jnp.diag(own)
        own += jnp.diag(jnp.where(ridge > 0, ridge, 1))
        return _integrated(evidence, cross, own, mimicked.T @ score - weighted @ effects)

    return map_used(one, patient_mask(model), evidence, members)


def about_no_site_effects(model: BAREBModel, state: State, evidence: Evidence) -> Evidence:
    """The evidence as it would be with δ = 0."""
    assert state.site_effects is not None
    origin = evidence.site_means - state.site_effects[:, model.data.order.ravel()]
    moved = jax.vmap(Evidence.moved_to)(evidence, evidence.beta, origin)
    return moved._replace(site_means=evidence.site_means)


def without_site_effects(model: BAREBModel, state: State, evidence: Evidence) -> Evidence:
    """Integrate δ out of the evidence that `about_no_site_effects` gave."""
    assert state.sigma2_site is not None

    def one(evidence: Evidence, sd: Array) -> Evidence:
        cross = sd * _joined(evidence)[0][len(evidence.beta) :]
        own = sd * cross[:, len(evidence.beta) :] + jnp.eye(len(cross), dtype=cross.dtype)
        return _integrated(evidence, cross, own, sd * evidence.site_score)

    return map_used(one, patient_mask(model), evidence, jnp.sqrt(state.sigma2_site))


def _conditional(evidence: Evidence, variance: Array) -> tuple[Array, Array]:
    """Of one cluster's δ / σ_site, by block: Cholesky's L of its precision, and Lᵀ × its mean."""
    precision = evidence.site_precision
    root = lapack.cholesky(
        variance * precision + jnp.eye(precision.shape[-1], dtype=precision.dtype)
    )
    score = jnp.sqrt(variance) * evidence.site_score.reshape(precision.shape[:-1])
    return root, lapack.solve_lower(root, score[..., None])


def log_integral(evidence: Evidence, variance: Array) -> Array:
    """What one cluster's log likelihood gains over that at δ = 0, when δ is integrated out."""
    root, whitened = _conditional(evidence, variance)
    return jnp.sum(whitened**2) / 2 - jnp.log(jnp.diagonal(root, 0, -2, -1)).sum()


def current_evidence(model: BAREBModel, state: State, evidence: Evidence | None) -> Evidence:
    """What `about_no_site_effects` gave, about `state`; it is gathered anew if none is given."""
    current = marginal.current_evidence(model.data, state, evidence)
    return about_no_site_effects(model, state, current) if evidence is None else current


def update_sigma2_site(
    key: Array,
    model: BAREBModel,
    state: State,
    evidence: Evidence | None = None,
    *,
    adapting: Array | bool = False,
) -> Moved:
    """The variance of each cluster's site effects, with those effects integrated out."""
    assert state.sigma2_site is not None

    def step(key: Array, start: Array, tuning: Tuning, evidence: Evidence) -> Any:
        def log_density(position: Array) -> Array:
            prior = log_variance_prior(position, model.priors)
            return prior + log_integral(evidence, jnp.exp(position[0]))

        return adaptive_step(key, start, log_density, tuning, adapting=adapting, jump=True)

    start = jnp.log(state.sigma2_site)[:, None], state.tuning.sigma2_site
    positions, tuning, rates = map_used(
        step,
        patient_mask(model),
        jax.random.split(key, model.options.n_components),
        *start,
        current_evidence(model, state, evidence),
        keep=(*start, jnp.zeros_like(state.sigma2_site)),
    )
    tunings = state.tuning._replace(sigma2_site=tuning)
    state = state._replace(sigma2_site=jnp.exp(positions[:, 0]), tuning=tunings)
    return Moved(state, jnp.mean(rates, where=patient_mask(model)))


def update_site_effects(
    key: Array, model: BAREBModel, state: State, evidence: Evidence | None = None
) -> State:
    """Every δ_sj, from their Gaussian conditional."""
    assert state.sigma2_site is not None

    def draw(evidence: Evidence, variance: Array, noise: Array) -> Array:
        root, whitened = _conditional(evidence, variance)
        standard = lapack.solve_lower(
            root, whitened + noise.reshape(whitened.shape), transposed=True
        )
        return jnp.sqrt(variance) * standard.ravel()

    noise = random.normal(key, state.site_labels.shape)
    current = current_evidence(model, state, evidence)
    effects = map_used(draw, patient_mask(model), current, state.sigma2_site, noise)
    return state._replace(site_effects=effects[:, model.data.rank])


def start(state: State, variance: Array) -> State:
    """Add the sites' effects to a first state whose residuals have this variance."""
    variances = jnp.full(len(state.beta), variance / 50)
    walks = jax.vmap(initial_tuning, (0, None))(jnp.log(variances)[:, None], 0.5)
    return state._replace(
        site_effects=jnp.zeros(state.site_labels.shape, variance.dtype),
        sigma2_site=variances,
        tuning=state.tuning._replace(sigma2_site=walks),
    )
