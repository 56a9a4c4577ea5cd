"""The robust noise model: the paper's, with whichever of these parts are on.

- A scale τ_i ~ IG(df/2, df/2) multiplies all of a patient's variances.
- The patient has effects of their own: an intercept, and contrasts between the types of site.
- Each kind of neighbour has its own weight in the CAR term, and mid sites their own noise.
- A rounded response is a latent value that is known to lie in an interval.

The variances and the scales are identified only through the scales' prior. The random walks
therefore act on each variance times the geometric mean of the scales, and `update_df` includes a
likelihood-invariant move that trades the one against the other.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxclust.models.bareb.sampler import gaussian, propagation
from jaxclust.models.bareb.sampler.gaussian import (
    ByCandidate,
    Effects,
    Factor,
    Precisions,
    Spatial,
    System,
)
from jaxclust.models.bareb.sampler.means import cluster_means, full_means, own_means, patient_means
from jaxclust.models.bareb.sampler.noise import paper
from jaxclust.models.bareb.sampler.state import Approximation, BAREBModel, Data, State
from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import present
from jaxclust.numerics import banded, intervals, random
from jaxclust.numerics.imports import late_import
from jaxclust.numerics.metropolis import adaptive_step, initial_tuning
from jaxclust.numerics.newton import Slopes, newton_step

VARIABLES: tuple[str, ...] = (
    *paper.VARIABLES,
    "df",
    "sigma2_patient",
    "mid_noise_ratio",
    "link_weights",
    "patient_scales",
    "patient_effects",
)

# With fewer degrees of freedom a patient's values would have no variance.
LEAST_DF = 2.0


def system(data: Data, state: State) -> System:
    values, precision, normaliser, probit, spatial, *_ = paper.system(data, state)
    effects, scales = None, state.patient_scales
    if state.unrounded is not None:
        values = data.to_blocks(state.unrounded)
    if state.mid_noise_ratio is not None:
        noise = _site_noise(data, state)[..., None]
        precision = data.observed * (1 / noise)
        normaliser = jnp.sum(data.observed * jnp.log(2 * jnp.pi * noise), axis=(0, 1))
    if spatial is not None and state.link_weights is not None:
        spatial = _weighted(data, spatial, jnp.concatenate([jnp.ones(1), state.link_weights]))
    if data.loadings is not None:
        kinds = present(present(data.robust).effect_kinds)
        variances = jnp.sum(kinds * present(state.sigma2_patient), axis=1)
        effects = Effects(data.loadings, variances)
    if scales is not None:
        normaliser += data.observed.sum(axis=(0, 1)) * jnp.log(scales)
        if probit is not None:
            # The probit's noise alone does not grow with the scale.
            probit = probit._replace(precision=jnp.broadcast_to(scales, probit.values.shape))
    return System(values, precision, normaliser, probit, spatial, effects, scales)


def _site_noise(data: Data, state: State) -> Array:
    mid_sites = present(data.robust).mid_sites
    if mid_sites is None or state.mid_noise_ratio is None:
        return jnp.full(data.order.shape, state.sigma2)
    return state.sigma2 * jnp.where(mid_sites > 0, state.mid_noise_ratio, 1)


def _weighted(data: Data, spatial: Spatial, weights: Array) -> Spatial:
    robust = present(data.robust)
    degrees = jnp.sum(weights[:, None, None] * present(robust.degrees), axis=0)
    links = jnp.sum(weights[:, None, None, None] * present(robust.links), axis=0)
    car = spatial.car._replace(degrees=degrees, links=links)
    normaliser = banded.single_log_determinant(car.band(spatial.rho) / spatial.variance)
    return spatial._replace(car=car, log_determinant=normaliser)


def _log_level(data: Data, state: State) -> Array:
    """The log of the scales' geometric mean."""
    scales = state.patient_scales
    return jnp.zeros_like(state.sigma2) if scales is None else jnp.log(scales).mean(where=data.mask)


def _rescaled(approximation: Approximation, log_factor: Array) -> Approximation:
    return approximation._replace(scales=approximation.scales * jnp.exp(log_factor))


def observed_log_likelihood(data: Data, state: State) -> ByCandidate:
    data = data._replace(teeth=None)
    approximation = propagation.begin(data)
    if state.approximation is not None:
        approximation = _rescaled(state.approximation, _log_level(data, state))
    means = cluster_means(data, state)
    return propagation.log_likelihood(data, system(data, state), state, approximation, means)


def log_prior(model: BAREBModel, state: State) -> Array:
    dist, priors = late_import("numpyro.distributions"), present(model.priors.robust)
    total = paper.log_prior(model, state)
    if state.df is not None:
        total += dist.Gamma(priors.df_shape, priors.df_rate).log_prob(state.df - LEAST_DF)
        of_scales = dist.InverseGamma(state.df / 2, state.df / 2)
        total += model.data.total(of_scales.log_prob(state.patient_scales))
    if state.sigma2_patient is not None:
        # The square of a half-normal.
        square = dist.Gamma(0.5, 0.5 / priors.patient_effect_scale**2)
        total += square.log_prob(state.sigma2_patient).sum()
    for ratio in (state.mid_noise_ratio, state.link_weights):
        if ratio is not None:
            total += dist.LogNormal(0, priors.anatomy_scale).log_prob(ratio).sum()
    return total


def within_intervals(data: Data, state: State) -> Array:
    """True if every unrounded value lies in the interval of its recorded value."""
    robust, values = present(data.robust), data.to_blocks(present(state.unrounded))
    inside = (present(robust.lower) <= values) & (values <= present(robust.upper))
    return jnp.all(inside, where=data.masked(data.observed) > 0)


def start(model: BAREBModel, state: State) -> State:
    """Add the noise model's parameters to an initial state, whose σ² is the residual variance."""
    data, robust, parts = model.data, present(model.data.robust), present(model.options.robust)
    variance, state, n_patients = state.sigma2, paper.start(model, state), len(data.x)
    errors = data.observed * (data.y - own_means(data, state))
    counts = data.observed.sum(axis=(0, 1))
    levels = errors.sum(axis=(0, 1)) / (counts + 1)
    walk_scale = 2 / data.n_counted**0.5
    tuning, one = state.tuning, jnp.ones_like(variance)
    if parts.patient_scale:
        squares = jnp.sum(data.observed * (errors - levels) ** 2, axis=(0, 1))
        scales = (10 + squares / variance) / (10 + counts)
        state = state._replace(patient_scales=scales, df=10 * one)
        tuning = tuning._replace(df=initial_tuning(_df_position(data, state), walk_scale))
    if data.loadings is not None:
        effects = jnp.zeros((n_patients, data.loadings.shape[-1]), variance.dtype)
        variances = jnp.full(present(robust.effect_kinds).shape[1], variance / 20)
        if parts.patient_intercept:
            effects = effects.at[:, 0].set(levels)
            variances += (jnp.arange(len(variances)) == 0) * jnp.mean(levels**2, where=data.mask)
        state = state._replace(patient_effects=effects, sigma2_patient=variances)
        tuning = tuning._replace(sigma2_patient=initial_tuning(jnp.log(variances), walk_scale))
    if robust.mid_sites is not None:
        state = state._replace(mid_noise_ratio=one)
    if robust.links is not None:
        state = state._replace(link_weights=jnp.ones(len(robust.links) - 1, variance.dtype))
    if parts.rounded:
        approximation = propagation.begin(data._replace(teeth=None))
        state = state._replace(unrounded=data.to_columns(data.y), approximation=approximation)
    return state._replace(tuning=tuning._replace(variances=None))


def _ratios(state: State) -> list[Array]:
    given = state.mid_noise_ratio, state.link_weights
    return [jnp.atleast_1d(ratio) for ratio in given if ratio is not None]


def update_variances(
    key: Array, model: BAREBModel, state: State, *, climbing: Array | bool = False
) -> Moved:
    """Update σ², σ²_sp, ρ and the anatomy's ratios by Newton proposals, with ν integrated out."""
    data, priors = model.data, model.priors
    means, shared = patient_means(data, state), paper.unconstrain_variances(model, state)

    def at(position: Array) -> tuple[State, Array]:
        moved, prior = paper.constrain_variances(priors, state, position)
        logs = position[len(shared) :]
        if state.mid_noise_ratio is not None:
            moved = moved._replace(mid_noise_ratio=jnp.exp(logs[0]))
        if state.link_weights is not None:
            moved = moved._replace(link_weights=jnp.exp(logs[-len(state.link_weights) :]))
        return moved, prior - 0.5 * jnp.sum((logs / present(priors.robust).anatomy_scale) ** 2)

    def precisions(position: Array) -> tuple[Array, Precisions]:
        moved, prior = at(position)
        return prior, Precisions.of(-jnp.log(_site_noise(data, moved)), system(data, moved).spatial)

    def evaluate(position: Array) -> Slopes:
        (moved, prior), (of_prior, of_precisions) = at(position), jax.jacfwd(precisions)(position)
        given_effects = system(data, moved)._replace(effects=None)
        values, slopes = gaussian.log_likelihood_and_slopes(given_effects, means, of_precisions)
        value = jnp.where(prior > -jnp.inf, prior + data.total(values), -jnp.inf)
        # The scores' covariance estimates the curvature, so a masked patient gets the mean score.
        centre = slopes.mean(axis=1, where=data.mask)
        centred = data.masked(slopes - centre[:, None])
        return Slopes(value, of_prior + data.n_counted * centre, centred)

    start = jnp.concatenate([shared, *map(jnp.log, _ratios(state))])
    position, rate = newton_step(key, start, evaluate, climbing=climbing)
    return Moved(at(position)[0], rate)


def log_square_prior(log_variance: Array, scale: Array) -> Array:
    """The log density of the logarithm of a variance whose square root is half-normal."""
    return jnp.sum(log_variance - jnp.exp(log_variance) / scale**2) / 2


def update_sigma2_patient(
    key: Array,
    model: BAREBModel,
    state: State,
    factor: Factor | None = None,
    *,
    adapting: Array | bool = False,
) -> Moved:
    """Update the variances of the patient effects, with those effects and ν integrated out."""
    data, observations = model.data, system(model.data, state)
    level = _log_level(data, state)
    factor = gaussian.factorise(observations) if factor is None else factor
    means = own_means(data, state)[:, :, None]
    whitened = factor.whiten(gaussian.residuals(observations, means)[0])
    gram, scores = factor.gram, gaussian.effect_scores(observations, factor, means, whitened)[0]
    assert gram is not None and state.sigma2_patient is not None
    kinds, priors = present(present(data.robust).effect_kinds), present(model.priors.robust)

    def log_density(position: Array) -> Array:
        variances = jnp.sum(kinds * jnp.exp(position - level), axis=1)
        explained, normaliser = gaussian.effect_terms(gram, variances, scores)
        prior = log_square_prior(position - level, priors.patient_effect_scale)
        return prior + data.total(observations.per_scale(explained) - normaliser) / 2

    start = jnp.log(state.sigma2_patient) + level
    position, tuning, rate = adaptive_step(
        key, start, log_density, present(state.tuning.sigma2_patient), adapting=adapting, jump=True
    )
    tunings = state.tuning._replace(sigma2_patient=tuning)
    return Moved(state._replace(sigma2_patient=jnp.exp(position - level), tuning=tunings), rate)


def update_unrounded(key: Array, model: BAREBModel, state: State) -> State:
    """Draw the responses before rounding, from normals truncated to their intervals."""
    data, observations = model.data, system(model.data, state)
    means, seen = full_means(data, state), data.observed > 0
    sd = lax.rsqrt(observations.per_scale(jnp.where(seen, observations.precision, 1)))
    lower, upper = present(present(data.robust).lower), present(present(data.robust).upper)
    bounds = jnp.where(seen, (lower - means) / sd, -1), jnp.where(seen, (upper - means) / sd, 1)
    values = jnp.clip(means + sd * intervals.draw(key, *bounds), lower, upper)
    return state._replace(unrounded=data.to_columns(seen * values))


def update_patient_scales(key: Array, model: BAREBModel, state: State) -> State:
    """Draw each patient's scale τ_i from its inverse gamma conditional."""
    assert state.df is not None
    data, observations = model.data, system(model.data, state)
    squares = observations.precision * (observations.values - full_means(data, state)) ** 2
    count = state.df + data.observed.sum(axis=(0, 1))
    if observations.spatial is not None:
        spatial = data.to_blocks(present(state.spatial_effects))
        squares += spatial * observations.spatial.multiply(spatial)
        count += len(data.z)
    total = state.df + squares.sum(axis=(0, 1))
    if observations.effects is not None and state.patient_effects is not None:
        total += jnp.sum(state.patient_effects**2 / observations.effects.variances, axis=1)
        count += len(observations.effects.variances)
    return state._replace(patient_scales=total / (2 * random.gamma(key, count / 2)))


def _df_position(data: Data, state: State) -> Array:
    assert state.df is not None
    return jnp.stack([jnp.log(state.df - LEAST_DF), _log_level(data, state)])


def update_df(
    key: Array, model: BAREBModel, state: State, *, adapting: Array | bool = False
) -> Moved:
    """Update df, together with a likelihood-invariant rescaling of the scales and the variances."""
    assert state.patient_scales is not None and state.tuning.df is not None
    data, priors, scales = model.data, model.priors, state.patient_scales
    start, variances = _df_position(data, state), paper.unconstrain_variances(model, state)
    robust, mean_inverse = present(priors.robust), jnp.mean(1 / scales, where=data.mask)

    def at(position: Array) -> tuple[State, Array]:
        change, df = position[1] - start[1], LEAST_DF + jnp.exp(position[0])
        undone = variances - (jnp.arange(len(variances)) < 2) * change
        moved, total = paper.constrain_variances(priors, state, undone)
        moved = moved._replace(df=df, patient_scales=scales * jnp.exp(change), rho=state.rho)
        if state.sigma2_patient is not None:
            logs = jnp.log(state.sigma2_patient) - change
            total += log_square_prior(logs, robust.patient_effect_scale)
            moved = moved._replace(sigma2_patient=jnp.exp(logs))
        total += robust.df_shape * position[0] - robust.df_rate * (df - LEAST_DF)
        kernel = jnp.log(df / 2) - position[1] - mean_inverse * jnp.exp(-change)
        return moved, total + data.n_counted * (df / 2 * kernel - gammaln(df / 2))

    position, tuning, rate = adaptive_step(
        key, start, lambda end: at(end)[1], state.tuning.df, adapting=adapting, jump=True
    )
    return Moved(at(position)[0]._replace(tuning=state.tuning._replace(df=tuning)), rate)


def refine_approximation(
    _: Array, model: BAREBModel, state: State, *, due: Array | bool = True
) -> State:
    """Take one step of expectation propagation for the recorded log likelihood, if `due`."""
    data, level = model.data._replace(teeth=None), _log_level(model.data, state)

    def refined(approximation: Approximation) -> Approximation:
        means, base = own_means(data, state), system(data, state)
        better, _ = propagation.refine(data, base, state, _rescaled(approximation, level), means)
        return _rescaled(better, -level)

    return state._replace(
        approximation=lax.cond(due, refined, lambda same: same, state.approximation)
    )
