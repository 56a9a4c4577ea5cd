"""The robust noise: the paper's, with whichever of these parts are on.

- A scale τ_i ~ IG(df/2, df/2) multiplies all of a patient's variances.
- The patient has effects of their own: an intercept, and contrasts between the types of site.
- Each kind of neighbour has its own weight in the CAR term, and mid sites their own noise.
- A rounded response is a latent value that is known to lie in an interval.

The variances and the scales are identified only through the scales' prior. So the walks work on
each variance times the geometric mean of the scales, and `update_df` moves along that ridge.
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
    Shapes,
    Spatial,
    System,
)
from jaxclust.models.bareb.sampler.means import cluster_means, full_means, own_means, patient_means
from jaxclust.models.bareb.sampler.noise import paper
from jaxclust.models.bareb.sampler.state import Approximation, BAREBModel, Data, State
from jaxclust.models.blocks import Moved, Sweep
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
# Early in warm-up the variances climb to their mode.
_CLIMBING_SWEEPS = 60
_REFINING_INTERVAL = 5


def system(data: Data, state: State) -> System:
    assert data.robust is not None
    values, precision, volume, probit, spatial, *_ = paper.system(data, state)
    effects, scales = None, state.patient_scales
    if state.unrounded is not None:
        values = data.to_blocks(state.unrounded)
    if state.mid_noise_ratio is not None:
        noise = _site_noise(data, state)[..., None]
        precision = data.observed * (1 / noise)
        volume = jnp.sum(data.observed * jnp.log(2 * jnp.pi * noise), axis=(0, 1))
    if spatial is not None and state.link_weights is not None:
        spatial = _weighted(data, spatial, jnp.concatenate([jnp.ones(1), state.link_weights]))
    if data.loadings is not None and data.robust.effect_kinds is not None:
        assert state.sigma2_patient is not None
        variances = jnp.sum(data.robust.effect_kinds * state.sigma2_patient, axis=1)
        effects = Effects(data.loadings, variances)
    if scales is not None:
        volume += data.observed.sum(axis=(0, 1)) * jnp.log(scales)
        if probit is not None:
            # The probit's noise alone does not grow with the scale.
            probit = probit._replace(precision=jnp.broadcast_to(scales, probit.values.shape))
    return System(values, precision, volume, probit, spatial, effects, scales)


def _site_noise(data: Data, state: State) -> Array:
    if data.robust is None or data.robust.mid_sites is None or state.mid_noise_ratio is None:
        return jnp.full(data.order.shape, state.sigma2)
    return state.sigma2 * jnp.where(data.robust.mid_sites > 0, state.mid_noise_ratio, 1)


def _weighted(data: Data, spatial: Spatial, weights: Array) -> Spatial:
    assert data.robust and data.robust.degrees is not None and data.robust.links is not None
    degrees = jnp.sum(weights[:, None, None] * data.robust.degrees, axis=0)
    links = jnp.sum(weights[:, None, None, None] * data.robust.links, axis=0)
    car = spatial.car._replace(degrees=degrees, links=links)
    volume = banded.single_log_determinant(car.band(spatial.rho) / spatial.variance)
    return spatial._replace(car=car, log_determinant=volume)


def _log_level(data: Data, state: State) -> Array:
    """The log of the scales' geometric mean."""
    scales = state.patient_scales
    return jnp.zeros_like(state.sigma2) if scales is None else jnp.log(scales).mean(where=data.mask)


def _rescaled(guess: Approximation, log_factor: Array) -> Approximation:
    return guess._replace(scales=guess.scales * jnp.exp(log_factor))


def observed_log_likelihood(data: Data, state: State) -> ByCandidate:
    data = data._replace(teeth=None)
    guess = propagation.begin(data)
    if state.approximation is not None:
        guess = _rescaled(state.approximation, _log_level(data, state))
    means = cluster_means(data, state)
    return propagation.log_likelihood(data, system(data, state), state, guess, means)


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


def start(model: BAREBModel, state: State, variance: Array) -> State:
    data, robust, parts = model.data, present(model.data.robust), present(model.options.robust)
    state, n_patients = paper.start(model, state, variance), len(data.x)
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
        guess = propagation.begin(data._replace(teeth=None))
        state = state._replace(unrounded=data.to_columns(data.y), approximation=guess)
    return state._replace(tuning=tuning._replace(variances=None))


def update_marginally(run: Sweep) -> None:
    phase = run.phase
    early = phase is not None and phase.iteration < jnp.minimum(_CLIMBING_SWEEPS, phase.warmup // 2)
    run("variances", update_variances, climbing=early)


def update_before_labels(run: Sweep, factor: Factor) -> None:
    if run.state.sigma2_patient is not None:
        run("sigma2_patient", update_sigma2_patient, factor, adapting=run.adapting)


def update_given_effects(run: Sweep) -> None:
    if run.state.unrounded is not None:
        run("unrounded", update_unrounded)
    if run.state.df is not None:
        run("patient_scales", update_patient_scales)
        run("df", update_df, adapting=run.adapting)
    if run.state.approximation is not None and (phase := run.phase) is not None:
        due = phase.adapting & ((phase.warmup - 1 - phase.iteration) % _REFINING_INTERVAL == 0)
        run("approximation", refine_approximation, due=due)


def _ratios(state: State) -> list[Array]:
    given = state.mid_noise_ratio, state.link_weights
    return [jnp.atleast_1d(ratio) for ratio in given if ratio is not None]


def update_variances(
    key: Array, model: BAREBModel, state: State, *, climbing: Array | bool = False
) -> Moved:
    """σ², σ²_sp, ρ and the anatomy's ratios as one block, with ν integrated out."""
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

    def shapes(position: Array) -> tuple[Array, Shapes]:
        moved, prior = at(position)
        return prior, Shapes.of(-jnp.log(_site_noise(data, moved)), system(data, moved).spatial)

    def evaluate(position: Array) -> Slopes:
        (moved, prior), (of_prior, of_shapes) = at(position), jax.jacfwd(shapes)(position)
        given_effects = system(data, moved)._replace(effects=None)
        values, slopes = gaussian.log_likelihood_and_slopes(given_effects, means, of_shapes)
        value = jnp.where(prior > -jnp.inf, prior + data.total(values), -jnp.inf)
        # The terms' scatter gives the curvature, so a masked patient's must lie at their centre.
        centre = slopes.mean(axis=1, where=data.mask)
        centred = data.masked(slopes - centre[:, None])
        return Slopes(value, of_prior + data.n_counted * centre, centred)

    start = jnp.concatenate([shared, *map(jnp.log, _ratios(state))])
    position, rate = newton_step(key, start, evaluate, climbing=climbing)
    return Moved(at(position)[0], rate)


def log_square_prior(log_variance: Array, scale: Array) -> Array:
    """The density of the log of a variance whose root is half-normal."""
    return jnp.sum(log_variance - jnp.exp(log_variance) / scale**2) / 2


def update_sigma2_patient(
    key: Array,
    model: BAREBModel,
    state: State,
    factor: Factor | None = None,
    *,
    adapting: Array | bool = False,
) -> Moved:
    """The variances of the patients' effects, with those effects and ν integrated out."""
    data, readings = model.data, system(model.data, state)
    level = _log_level(data, state)
    factor = gaussian.factorise(readings) if factor is None else factor
    means = own_means(data, state)[:, :, None]
    whitened = factor.whiten(gaussian.residuals(readings, means)[0])
    gram, scores = factor.gram, gaussian.effect_scores(readings, factor, means, whitened)[0]
    assert gram is not None and state.sigma2_patient is not None
    kinds, priors = present(present(data.robust).effect_kinds), present(model.priors.robust)

    def log_density(position: Array) -> Array:
        variances = jnp.sum(kinds * jnp.exp(position - level), axis=1)
        explained, volume = gaussian.effect_terms(gram, variances, scores)
        prior = log_square_prior(position - level, priors.patient_effect_scale)
        return prior + data.total(readings.per_scale(explained) - volume) / 2

    start = jnp.log(state.sigma2_patient) + level
    position, tuning, rate = adaptive_step(
        key, start, log_density, present(state.tuning.sigma2_patient), adapting=adapting, jump=True
    )
    tunings = state.tuning._replace(sigma2_patient=tuning)
    return Moved(state._replace(sigma2_patient=jnp.exp(position - level), tuning=tunings), rate)


def update_unrounded(key: Array, model: BAREBModel, state: State) -> State:
    """The responses before rounding: normals, each within its interval."""
    data, readings = model.data, system(model.data, state)
    means, seen = full_means(data, state), data.observed > 0
    sd = lax.rsqrt(readings.per_scale(jnp.where(seen, readings.precision, 1)))
    lower, upper = present(present(data.robust).lower), present(present(data.robust).upper)
    bounds = jnp.where(seen, (lower - means) / sd, -1), jnp.where(seen, (upper - means) / sd, 1)
    values = jnp.clip(means + sd * intervals.draw(key, *bounds), lower, upper)
    return state._replace(unrounded=data.to_columns(seen * values))


def update_patient_scales(key: Array, model: BAREBModel, state: State) -> State:
    """Each τ_i, from its inverse gamma conditional."""
    assert state.df is not None
    data, readings = model.data, system(model.data, state)
    squares = readings.precision * (readings.values - full_means(data, state)) ** 2
    count = state.df + data.observed.sum(axis=(0, 1))
    if readings.spatial is not None:
        spatial = data.to_blocks(present(state.spatial_effects))
        squares += spatial * readings.spatial.multiply(spatial)
        count += len(data.z)
    total = state.df + squares.sum(axis=(0, 1))
    if readings.effects is not None and state.patient_effects is not None:
        total += jnp.sum(state.patient_effects**2 / readings.effects.variances, axis=1)
        count += len(readings.effects.variances)
    return state._replace(patient_scales=total / (2 * random.gamma(key, count / 2)))


def _df_position(data: Data, state: State) -> Array:
    assert state.df is not None
    return jnp.stack([jnp.log(state.df - LEAST_DF), _log_level(data, state)])


def update_df(
    key: Array, model: BAREBModel, state: State, *, adapting: Array | bool = False
) -> Moved:
    """df, with a common factor on the scales that the variances undo, so the likelihood stays."""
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
    """Improve the stand-ins behind the recorded log likelihood. No other block reads them."""
    data, level = model.data._replace(teeth=None), _log_level(model.data, state)

    def refined(guess: Approximation) -> Approximation:
        means, base = own_means(data, state), system(data, state)
        better, _ = propagation.refine(data, base, state, _rescaled(guess, level), means)
        return _rescaled(better, -level)

    return state._replace(
        approximation=lax.cond(due, refined, lambda same: same, state.approximation)
    )
