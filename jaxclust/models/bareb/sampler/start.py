"""Starting values: a search for patient clusters, then regressions through their site means."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxclust.models.bareb.sampler.conditionals import patient_mask
from jaxclust.models.bareb.sampler.state import BAREBModel, State, Tunings
from jaxclust.models.protocol import present
from jaxclust.numerics import banded, random
from jaxclust.numerics.counter import quick_key
from jaxclust.numerics.dense import solve_gaussian
from jaxclust.numerics.metropolis import initial_tuning
from jaxclust.numerics.row_search import search_rows
from jaxclust.priors.normal import Normal

_SITE_CLUSTERS = 5
_LINE_RESTARTS = 32
# The smooth part of a patient's chart is mostly spatial effects and covariates, so the search
# removes most of it. The smoother is a typical CAR term, in units of the noise variance.
_SMOOTH_SHARE = 0.7
_SMOOTHER_RHO, _SMOOTHER_PRECISION = 0.99, 3.0


def _regress(design: Array, weights: Array, response: Array, prior: Normal) -> Array:
    """Ridge coefficients for each row of `weights` and `response`."""
    weighted = weights[:, None] * design.T
    information = (
        jnp.sum(weighted * response[..., None, :], axis=-1) + prior.centre / prior.scale**2
    )
    return solve_gaussian(weighted @ design + jnp.diag(prior.scale**-2), information)


def _fit_lines(
    key: Array, z: Array, weights: Array, means: Array, prior: Normal, n_lines: int
) -> tuple[Array, Array]:
    """Site labels and atoms from the best of many runs of k-regressions (Späth, 1979).

    The restarts avoid clusters that cut across the true lines, a local mode that splits and merges
    rarely leave.
    """
    n_sites, size = z.shape

    def run(uniforms: Array) -> tuple[Array, Array, Array]:
        def refit(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            atoms = _regress(z, carry[0] * weights, means, prior)
            errors = weights * (means - atoms @ z.T) ** 2
            members = jax.nn.one_hot(errors.argmin(axis=0), n_lines, dtype=z.dtype, axis=0)
            return members, atoms, errors.min(axis=0).sum()

        chosen = jax.nn.one_hot((uniforms * n_sites).astype(int), n_sites, dtype=z.dtype).sum(1)
        start = chosen, jnp.zeros_like(uniforms), jnp.zeros((), z.dtype)
        members, atoms, loss = lax.fori_loop(0, 15, refit, start)
        return members.argmax(axis=0).astype(jnp.int32), atoms, loss

    labels, atoms, losses = lax.map(run, random.uniform(key, (_LINE_RESTARTS, n_lines, size)))
    return labels[losses.argmin()], atoms[losses.argmin()]


def _two_way_fit(y: Array, observed: Array, members: Array) -> tuple[Array, Array]:
    """Patient levels and each cluster's site means, by alternating least squares."""

    def alternate(_: Array, fit: tuple[Array, Array]) -> tuple[Array, Array]:
        sites = members.T @ (observed * (y - fit[0][:, None])) / (members.T @ observed + 1e-3)
        levels = jnp.sum(observed * (y - members @ sites), axis=1) / (observed.sum(axis=1) + 1e-3)
        return levels, sites

    levels = jnp.sum(y, axis=1) / (observed.sum(axis=1) + 1e-3)
    return lax.fori_loop(0, 4, alternate, (levels, jnp.zeros_like(members.T @ y)))


def _profiles(model: BAREBModel, y: Array, observed: Array, unequal_variances: bool) -> Array:
    """Each patient's residual profile, with roughly independent errors of unit variance."""
    data = model.data
    counted = data.masked(jnp.ones_like(y[:, 0]))
    levels, sites = _two_way_fit(y, observed, counted[:, None])
    x, level = data.x - data.x.T.mean(axis=1, where=data.mask), levels.mean(where=data.mask)
    weights = counted[None] / y.T.var(where=data.mask)
    slopes = _regress(x, weights, levels - level, model.priors.beta)
    errors = observed * (y - sites - level - x @ slopes.T)
    if data.car is None:
        smooth = errors.sum(axis=1, keepdims=True) / (observed.sum(axis=1, keepdims=True) + 1)
    else:
        band = _SMOOTHER_PRECISION * data.car.band(jnp.asarray(_SMOOTHER_RHO))
        by_block = errors.T.reshape(*data.order.shape, 1, -1)
        smooth = banded.solve(banded.factorise(band, data.observed), by_block).reshape(y.T.shape).T
    squares = jnp.sum(observed * (errors - smooth) ** 2) + model.priors.sigma2.scale
    precision = observed.sum() / squares
    if unequal_variances:
        # A patient with a large variance must not be mistaken for a cluster.
        own = jnp.sum(observed * (errors - smooth) ** 2, axis=1) + 10 / precision
        precision = ((observed.sum(axis=1) + 10) / own)[:, None]
    return observed * (errors - _SMOOTH_SHARE * smooth) * jnp.sqrt(precision)


def initial_state(key: Array, model: BAREBModel, *, unequal_variances: bool = False) -> State:
    """The clusters, coefficients and probit of a first state. Its σ² is the residual variance."""
    data, priors, options = model.data, model.priors, model.options
    n_sites = len(data.z)
    y, observed = (data.masked(a).reshape(n_sites, -1).T for a in (data.y, data.observed))
    mask = patient_mask(model)
    label_key, line_key, jitter_key = jax.random.split(quick_key(key), 3)

    profiles = _profiles(model, y, observed, unequal_variances)
    labels = search_rows(label_key, profiles, observed, mask)
    members = data.members(labels, options.n_components).T
    levels, sites = _two_way_fit(y, observed, members)
    errors = observed * (y - levels[:, None] - members @ sites)
    variance = (jnp.sum(errors**2) + priors.sigma2.scale) / (observed.sum() + 1)

    # Move what the covariates leave of the patients' levels into the site means.
    sizes = members.sum(axis=0)[:, None]
    x_means, level_means = (members.T @ a / (sizes + 1e-3) for a in (data.x, levels[:, None]))
    weights = members.T / variance
    beta = _regress(data.x - members @ x_means, weights, levels - level_means, priors.beta)
    sites += level_means - jnp.sum(x_means * beta, axis=1, keepdims=True)

    weights = members.T @ observed / variance
    n_lines = min(_SITE_CLUSTERS, options.n_site_components, n_sites)
    site_labels, gamma = jax.vmap(_fit_lines, (0, None, 0, 0, None, None))(
        jax.random.split(line_key, options.n_components),
        data.z,
        weights,
        sites,
        priors.gamma,
        n_lines,
    )
    gamma = jnp.pad(gamma, ((0, 0), (0, options.n_site_components - n_lines), (0, 0)))

    # Atoms without data would coincide, and the DPP gives such atoms zero density.
    jitter = 1e-3 * random.normal(jitter_key, (beta.size + gamma.size,))
    beta += priors.beta.scale * jitter[: beta.size].reshape(beta.shape)
    gamma += priors.gamma.scale * jitter[beta.size :].reshape(gamma.shape)
    log_weights = jnp.where(mask, jnp.log(sizes[:, 0] + 1), -jnp.inf)
    state = State(
        patient_labels=labels,
        log_weights=jax.nn.log_softmax(log_weights),
        beta=beta,
        site_labels=site_labels[:, data.rank],
        site_active=jnp.tile(
            jnp.arange(options.n_site_components) < n_lines, (options.n_components, 1)
        ),
        gamma=gamma,
        theta_beta=None,
        theta_gamma=None,
        sigma2=variance,
        sigma2_spatial=None,
        rho=None,
        spatial_effects=None,
        c=None,
        tooth_latents=None,
        tuning=Tunings(None, None, None, None),
    )
    tuning = state.tuning
    if options.repulsive:
        theta = jnp.full(options.n_components, 1e-3 * priors.gamma.scale.min())
        walks = jax.vmap(initial_tuning, (0, None))(jnp.log(theta)[:, None], 1.0)
        state, tuning = state._replace(theta_gamma=theta), tuning._replace(theta_gamma=walks)
    if options.repulsive and beta.size:
        theta = 1e-3 * priors.beta.scale.min()
        walk = initial_tuning(jnp.log(theta)[None], 1.0)
        state, tuning = state._replace(theta_beta=theta), tuning._replace(theta_beta=walk)
    if options.missingness:
        missing = present(data.teeth).missing.T
        n_teeth = missing.shape[1] * data.n_counted
        c = jnp.stack([ndtri((data.total(missing.T) + 0.5) / (n_teeth + 1)), 0]).astype(y.dtype)
        state = state._replace(c=c, tooth_latents=jnp.where(missing, 0.5, -0.5).astype(y.dtype))
        tuning = tuning._replace(c=initial_tuning(c, 0.1 * priors.c.scale / n_teeth**0.5))
    return state._replace(tuning=tuning)
