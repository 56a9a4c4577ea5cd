"""Integrate the robust model's random effects out of the clusters' sufficient statistics.

A common shift of the members' patient effects is confounded with β and γ, and so are the site
effects δ_sj ~ N(0, σ²_site). Conditioning on either would make the coefficients and the site labels
mix slowly. Both are Gaussian, so each is integrated out by a Schur complement. This module also
updates the site effects and their variance.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxclust.models.bareb.sampler import marginal
from jaxclust.models.bareb.sampler.conditionals import patient_mask
from jaxclust.models.bareb.sampler.marginal import SufficientStatistics
from jaxclust.models.bareb.sampler.noise import noise_of
from jaxclust.models.bareb.sampler.state import BAREBModel, Priors, State
from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import present
from jaxclust.numerics import lapack, random
from jaxclust.numerics.imports import late_import
from jaxclust.numerics.metropolis import Tuning, adaptive_step, initial_tuning
from jaxclust.numerics.padded import map_used

# The shape of the gamma prior on σ²_site. Above 1 it avoids 0, where the site labels mix slowly.
VARIANCE_SHAPE = 3.0


def log_variance_prior(log_variance: Array, priors: Priors) -> Array:
    """The log prior density of log σ²_site."""
    relative = jnp.exp(log_variance) / present(priors.robust).site_effect_scale ** 2
    return VARIANCE_SHAPE * jnp.sum(log_variance - relative)


def dense_site_precision(statistics: SufficientStatistics) -> Array:
    """One cluster's block-diagonal site precision, as a dense matrix."""
    blocks, rows, _ = statistics.site_precision.shape
    apart = jnp.eye(blocks, dtype=statistics.beta.dtype)[:, None, :, None]
    return (statistics.site_precision[:, :, None] * apart).reshape(blocks * rows, -1)


def joint_quadratic(statistics: SufficientStatistics) -> tuple[Array, Array]:
    """One cluster's precision and score, over β and then the sites."""
    sites = dense_site_precision(statistics)
    cross = statistics.cross_precision
    precision = jnp.block([[statistics.beta_precision, cross], [cross.T, sites]])
    return precision, jnp.concatenate([statistics.beta_score, statistics.site_score])


def _integrated(
    statistics: SufficientStatistics, cross: Array, precision: Array, score: Array
) -> SufficientStatistics:
    """Integrate out Gaussian variables with this `precision`, `score` and `cross` precision."""
    own_precision, own_score = joint_quadratic(statistics)
    root = lapack.cholesky(precision)
    whitened = lapack.solve_lower(root, jnp.column_stack([cross, score]))
    explained = whitened[:, :-1].T @ whitened
    own_precision, own_score = own_precision - explained[:, :-1], own_score - explained[:, -1]
    p = len(statistics.beta)
    return statistics._replace(
        beta_score=own_score[:p],
        site_score=own_score[p:],
        beta_precision=own_precision[:p, :p],
        cross_precision=own_precision[:p, p:],
        site_precision=own_precision[None, p:, p:],
    )


def without_common_shifts(
    model: BAREBModel, state: State, statistics: SufficientStatistics
) -> SufficientStatistics:
    """Integrate out the mean of each cluster's patient effects, and their trend in x.

    The patients' effects must be drawn anew before anything conditions on them.
    """
    data = model.data
    system = noise_of(data).system(data, state)
    if system.effects is None or state.patient_effects is None:
        return statistics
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

    def one(statistics: SufficientStatistics, members: Array) -> SufficientStatistics:
        weighted = design.T * (system.per_scale(members)[:, None] / variances).ravel()
        precision, score = joint_quadratic(statistics)
        cross = mimicked.T @ precision
        own = cross @ mimicked + weighted @ design
        # With few members some shifts change no patient's effects, and so have zero precision.
        ridge = jnp.finfo(own.dtype).eps ** 0.6 * jnp.diag(own)
        own += jnp.diag(jnp.where(ridge > 0, ridge, 1))
        return _integrated(statistics, cross, own, mimicked.T @ score - weighted @ effects)

    return map_used(one, patient_mask(model), statistics, members)


def about_no_site_effects(
    model: BAREBModel, state: State, statistics: SufficientStatistics
) -> SufficientStatistics:
    """Expand the statistics about δ = 0, so that they describe the total site means."""
    assert state.site_effects is not None
    origin = statistics.site_means - state.site_effects[:, model.data.order.ravel()]
    moved = jax.vmap(SufficientStatistics.moved_to)(statistics, statistics.beta, origin)
    return moved._replace(site_means=statistics.site_means)


def without_site_effects(
    model: BAREBModel, state: State, statistics: SufficientStatistics
) -> SufficientStatistics:
    """Integrate δ out of the statistics that `about_no_site_effects` returned."""
    assert state.sigma2_site is not None

    def one(statistics: SufficientStatistics, sd: Array) -> SufficientStatistics:
        cross = sd * joint_quadratic(statistics)[0][len(statistics.beta) :]
        own = sd * cross[:, len(statistics.beta) :] + jnp.eye(len(cross), dtype=cross.dtype)
        return _integrated(statistics, cross, own, sd * statistics.site_score)

    return map_used(one, patient_mask(model), statistics, jnp.sqrt(state.sigma2_site))


def _conditional(statistics: SufficientStatistics, variance: Array) -> tuple[Array, Array]:
    """The Cholesky factor L of the precision of one cluster's δ / σ_site, and Lᵀ × its mean."""
    precision = statistics.site_precision
    root = lapack.cholesky(
        variance * precision + jnp.eye(precision.shape[-1], dtype=precision.dtype)
    )
    score = jnp.sqrt(variance) * statistics.site_score.reshape(precision.shape[:-1])
    return root, lapack.solve_lower(root, score[..., None])


def log_integral(statistics: SufficientStatistics, variance: Array) -> Array:
    """One cluster's log likelihood with δ integrated out, relative to that at δ = 0."""
    root, whitened = _conditional(statistics, variance)
    return jnp.sum(whitened**2) / 2 - jnp.log(jnp.diagonal(root, 0, -2, -1)).sum()


def current_statistics(
    model: BAREBModel, state: State, statistics: SufficientStatistics | None
) -> SufficientStatistics:
    """The result of `about_no_site_effects`, expanded about `state`. It is computed if None."""
    current = marginal.current_statistics(model.data, state, statistics)
    return about_no_site_effects(model, state, current) if statistics is None else current


def update_sigma2_site(
    key: Array,
    model: BAREBModel,
    state: State,
    statistics: SufficientStatistics | None = None,
    *,
    adapting: Array | bool = False,
) -> Moved:
    """Update the variance of each cluster's site effects, with those effects integrated out."""
    assert state.sigma2_site is not None

    def step(key: Array, start: Array, tuning: Tuning, statistics: SufficientStatistics) -> Any:
        def log_density(position: Array) -> Array:
            prior = log_variance_prior(position, model.priors)
            return prior + log_integral(statistics, jnp.exp(position[0]))

        return adaptive_step(key, start, log_density, tuning, adapting=adapting, jump=True)

    start = jnp.log(state.sigma2_site)[:, None], state.tuning.sigma2_site
    positions, tuning, rates = map_used(
        step,
        patient_mask(model),
        jax.random.split(key, model.options.n_components),
        *start,
        current_statistics(model, state, statistics),
        keep=(*start, jnp.zeros_like(state.sigma2_site)),
    )
    tunings = state.tuning._replace(sigma2_site=tuning)
    state = state._replace(sigma2_site=jnp.exp(positions[:, 0]), tuning=tunings)
    return Moved(state, jnp.mean(rates, where=patient_mask(model)))


def update_site_effects(
    key: Array, model: BAREBModel, state: State, statistics: SufficientStatistics | None = None
) -> State:
    """Draw all site effects δ_sj from their Gaussian conditional."""
    assert state.sigma2_site is not None

    def draw(statistics: SufficientStatistics, variance: Array, noise: Array) -> Array:
        root, whitened = _conditional(statistics, variance)
        standard = lapack.solve_lower(
            root, whitened + noise.reshape(whitened.shape), transposed=True
        )
        return jnp.sqrt(variance) * standard.ravel()

    noise = random.normal(key, state.site_labels.shape)
    current = current_statistics(model, state, statistics)
    effects = map_used(draw, patient_mask(model), current, state.sigma2_site, noise)
    return state._replace(site_effects=effects[:, model.data.rank])


def log_prior(model: BAREBModel, state: State) -> Array:
    """The log prior density of the site effects and their variances."""
    dist, variances = late_import("numpyro.distributions"), present(state.sigma2_site)
    rate = VARIANCE_SHAPE / present(model.priors.robust).site_effect_scale ** 2
    effects = dist.Normal(0, jnp.sqrt(variances)).log_prob(present(state.site_effects).T)
    terms = dist.Gamma(VARIANCE_SHAPE, rate).log_prob(variances) + effects.sum(axis=0)
    return jnp.sum(terms, where=patient_mask(model))


def start(state: State) -> State:
    """Add site effects to an initial state, whose σ² is the residual variance."""
    variances = jnp.full(len(state.beta), state.sigma2 / 50)
    walks = jax.vmap(initial_tuning, (0, None))(jnp.log(variances)[:, None], 0.5)
    return state._replace(
        site_effects=jnp.zeros(state.site_labels.shape, variances.dtype),
        sigma2_site=variances,
        tuning=state.tuning._replace(sigma2_site=walks),
    )
