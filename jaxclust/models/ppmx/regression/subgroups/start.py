"""The starting values of a chain: the best of many runs of EM."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.models import membership, multistart
from jaxclust.models.ppmx.regression.sampler import ordinal
from jaxclust.models.ppmx.regression.subgroups import density, kernel
from jaxclust.models.ppmx.regression.subgroups.density import Parameters, State, SubgroupModel
from jaxclust.models.ppmx.sampler import hierarchy, masking
from jaxclust.models.protocol import present
from jaxclust.numerics import intervals
from jaxclust.numerics.dense import solve_gaussian
from jaxclust.numerics.products import weighted_grams

# The search takes the variance of the smooth terms' coefficients as fixed.
_CURVE_VARIANCE = 0.02
_ONE_CLUSTER_STEPS = 8
_HIGHEST = lax.Precision.HIGHEST


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=_HIGHEST)


def _with_better_cutpoints(model: SubgroupModel, old: Parameters, shares: Array) -> Parameters:
    """Take a cautious step on each cutpoint, and then rescale the latent response.

    The second is parameter-expanded EM (Liu, Rubin and Wu, 1998). Without it, the cutpoints and the
    coefficients would take hundreds of steps to grow together.
    """
    y, mean, log_steps = model.data.y, density.means(model, old), present(old.log_steps)

    def log_density(log_steps: Array) -> Array:
        terms = density.log_densities_at(model, old._replace(log_steps=log_steps), mean)
        return jnp.sum(shares * terms) + present(model.priors.log_steps).log_density(log_steps)

    levels = jnp.arange(1, len(log_steps) + 1)[:, None]
    information = shares.sum(axis=0) * (
        (y == levels) + (y > levels) * jnp.exp(2 * log_steps)[:, None]
    )
    log_steps += jnp.clip(jax.grad(log_density)(log_steps) / (information.sum(axis=1) + 1), -1, 1)

    errors = intervals.moments(*(end - mean for end in ordinal.bounds(y, log_steps)))
    sd = jnp.sqrt(jnp.sum(shares * (1 - errors.shrinkage + errors.mean**2)) / shares.sum())
    centre = model.priors.y_centre * (jnp.arange(len(old.common)) == 0)
    own = (old.own + centre) / sd - centre
    return Parameters(own, old.common / sd, old.curves / sd, None, log_steps - jnp.log(sd))


def _improver(model: SubgroupModel) -> multistart.Improve:
    """Build an M step that updates the cluster-specific and the shared coefficients in turn."""
    priors, design, size = (
        model.priors,
        masking.zeroed(model, model.data.design),
        len(model.priors.own),
    )
    hyperprior, n_curves = priors.hyperprior, design.shape[1] - size
    x = design[:, :size] * priors.own
    shared = design * jnp.append(~priors.own, jnp.ones(n_curves, bool))
    penalty = jnp.append(hyperprior.mean_sd**-2, jnp.full(n_curves, 1 / _CURVE_VARIANCE, x.dtype))
    # One fixed matrix gives every step of the shared coefficients its direction.
    inverse = jnp.linalg.inv(_times(shared.T, shared) / hyperprior.scale + jnp.diag(penalty))

    def unexplained(parameters: Parameters) -> Array:
        """Return the variance that missing covariates add to each response."""
        if model.data.incomplete is None:
            return jnp.zeros_like(parameters.own[:, :1])
        return _times(
            density.missing_slopes(model, parameters) ** 2, model.data.incomplete.spread.T**2
        )

    def improve(parameters: Parameters, shares: Array) -> tuple[Parameters, Array]:
        mean, sigma2 = density.means(model, parameters), density.variances(parameters)[:, None]
        errors = model.data.y - mean
        if parameters.log_steps is not None:
            errors = jax.grad(lambda m: density.log_densities_at(model, parameters, m).sum())(mean)
        weights = shares / (sigma2 + unexplained(parameters))

        prior = 1 / (sigma2 * hyperprior.spread_scale + hyperprior.mean_sd**2)
        precision = weighted_grams(weights, x, priors.n_clusters)
        precision += prior[:, None] * jnp.eye(size, dtype=x.dtype)
        step = solve_gaussian(precision, _times(weights * errors, x) - prior * parameters.own)
        errors -= _times(step, x.T)

        values = jnp.append(parameters.common, parameters.curves.ravel())
        score = _times(jnp.sum(weights * errors, axis=0), shared) - penalty * values
        direction = _times(inverse, score)
        change = _times(shared, direction)
        curvature = jnp.sum(weights * change**2) + jnp.sum(penalty * direction**2)
        length = jnp.sum(score * direction) / jnp.where(curvature > 0, curvature, 1)
        values, errors = values + length * direction, errors - length * change
        parameters = parameters._replace(
            own=parameters.own + step,
            common=values[:size],
            curves=values[size:].reshape(parameters.curves.shape),
        )
        if parameters.log_steps is not None:
            parameters = _with_better_cutpoints(model, parameters, shares)
            return parameters, density.log_densities(model, parameters, None)

        weights *= sigma2
        squares = jnp.sum(weights * errors**2 * sigma2 / (sigma2 + unexplained(parameters)), axis=1)
        logs = jnp.log((squares + hyperprior.scale) / (weights.sum(axis=1) + 2 * hyperprior.shape))
        parameters = parameters._replace(log_sigma2=logs)
        variance = jnp.exp(logs)[:, None] + unexplained(parameters)
        return parameters, -(jnp.log(variance) + errors**2 / variance) / 2

    return improve


def _one_cluster(model: SubgroupModel, improve: multistart.Improve) -> Parameters:
    """Fit the same regression of all items in every component that is in use."""
    priors, options, weights = model.priors, model.options, density.items(model).weights
    own = jnp.zeros((options.n_components, len(priors.own)), weights.dtype)
    curves = jnp.zeros((options.n_curves, options.basis_size), weights.dtype)
    blank = Parameters(own, own[0], curves, own[:, 0], None)
    if priors.log_steps is not None:
        blank = blank._replace(log_sigma2=None, log_steps=priors.log_steps.centre)
    shares = density.used(model)[:, None] * weights
    return lax.fori_loop(0, _ONE_CLUSTER_STEPS, lambda _, old: improve(old, shares)[0], blank)


def initial_state(key: Array, model: SubgroupModel) -> State:
    improve, items, data = _improver(model), density.items(model), model.data
    single = _one_cluster(model, improve)
    errors = masking.standardised(model, (data.y - density.means(model, single)[0])[:, None])
    features = jnp.column_stack([data.y, errors, jnp.abs(errors), items.design[:, 1:]])
    features = masking.standardised(model, features)
    best = multistart.search(key, items, model.options.n_components, features, improve, single)

    used, prior = density.used(model), model.priors.hyperprior
    found = best.parameters._replace(own=best.parameters.own * used[:, None])
    if found.log_sigma2 is not None:
        found = found._replace(log_sigma2=found.log_sigma2 * used)
    weights, count = (used / density.variances(found))[:, None], used.sum()
    mean = jnp.sum(weights * found.own, axis=0) / weights.sum()
    spread = prior.spread_scale + jnp.sum(weights * (found.own - mean) ** 2, axis=0) / 2
    spread /= (hierarchy.SPREAD_SHAPE + count / 2).astype(spread.dtype)
    scale = jnp.maximum(
        prior.shape * count / weights.sum(), 2 * hierarchy.LEAST_SCALE * prior.scale
    )
    shape, curve_scale = kernel.curve_posterior(found.curves)
    state = State(
        best.responsibilities.argmax(axis=0).astype(jnp.int32),
        found,
        None,  # type: ignore[arg-type]
        hierarchy.Hierarchy(mean, spread, scale),
        curve_scale / shape,
        jnp.zeros_like(data.y),
        None if data.incomplete is None else jnp.zeros_like(data.incomplete.spread),
    )
    gate = membership.start(best.gamma, items, density.joined(model, state))
    return state._replace(membership=gate)
