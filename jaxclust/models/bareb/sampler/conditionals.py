"""BAREB's updates at fixed dimension. Each maps `(key, model, state)` to a new state.

The updates of the variances, the coefficients and the labels integrate the spatial effects out, so
`update_spatial_effects` must run after them and before anything that conditions on ν (van Dyk and
Park, 2008). Likewise `update_c` integrates the teeth's latent variables out, and
`update_tooth_latents` must follow it. Each noise model has its updates in its own module.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.models.bareb.sampler import gaussian, marginal, means
from jaxclust.models.bareb.sampler.gaussian import Factor
from jaxclust.models.bareb.sampler.marginal import SufficientStatistics
from jaxclust.models.bareb.sampler.noise import noise_of
from jaxclust.models.bareb.sampler.state import BAREBModel, State
from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import present
from jaxclust.numerics import random
from jaxclust.numerics.dense import Gaussian, solve_gaussian
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import Tuning, adaptive_step, independence_step
from jaxclust.numerics.special import log_ndtr
from jaxclust.priors import dpp
from jaxclust.priors.normal import Normal


def patient_mask(model: BAREBModel) -> Array:
    """A mask of the patient components in use: the first `n_clusters`."""
    return jnp.arange(model.options.n_components) < model.priors.n_clusters


def update_weights(key: Array, model: BAREBModel, state: State) -> State:
    """Draw the weights of the patient clusters from their Dirichlet conditional."""
    sizes = model.data.members(state.patient_labels, model.options.n_components).sum(axis=1)
    concentration = model.priors.patient_concentration + sizes
    return state._replace(log_weights=random.log_dirichlet(key, concentration, patient_mask(model)))


def update_patient_labels(
    key: Array, model: BAREBModel, state: State, factor: Factor | None = None, *, power: Any = 1.0
) -> State:
    """Draw all patients' clusters at once, with ν integrated out.

    Parameters
    ----------
    factor
        The result of `marginal.factorise`, if it is already known.
    power
        An exponent on the likelihood, for tempering.
    """
    data = model.data
    system = noise_of(data).system(data, state)
    factor = gaussian.factorise(system) if factor is None else factor
    fit = -gaussian.squares(system, factor, means.cluster_means(data, state)) / 2
    labels = random.categorical(key, power * fit.T + state.log_weights, patient_mask(model))
    return state._replace(patient_labels=labels)


def coefficient_system(
    model: BAREBModel, evidence: SufficientStatistics, site_labels: Array, gamma: Array
) -> tuple[Array, Array]:
    """The precision and score of one patient cluster's flattened (β, γ), without repulsion.

    Parameters
    ----------
    evidence
        That cluster's sufficient statistics, expanded about its current coefficients.
    site_labels, gamma
        Its site labels and their atoms.
    """
    data, priors, n_atoms = model.data, model.priors, len(gamma)
    members = jax.nn.one_hot(site_labels[data.order.ravel()], n_atoms, dtype=gamma.dtype)
    design = (members[:, :, None] * data.z[:, None]).reshape(len(members), -1)
    weighted = evidence.site_precision @ design.reshape(*evidence.site_precision.shape[:2], -1)
    cross = evidence.cross_precision @ design
    precision = jnp.block(
        [[evidence.beta_precision, cross], [cross.T, design.T @ weighted.reshape(design.shape)]]
    )
    centre, scale = (
        jnp.concatenate([of_beta, jnp.tile(of_gamma, n_atoms)])
        for of_beta, of_gamma in zip(priors.beta, priors.gamma, strict=True)
    )
    position = jnp.concatenate([evidence.beta, gamma.ravel()])
    score = jnp.concatenate([evidence.beta_score, evidence.site_score @ design])
    return precision + jnp.diag(scale**-2), score + (centre - position) / scale**2


def update_coefficients(
    key: Array, model: BAREBModel, state: State, evidence: SufficientStatistics | None = None
) -> Moved:
    """Update each patient cluster's β and γ together, with ν integrated out.

    The independence proposal is their Gaussian conditional under the base measure, so the
    acceptance ratio is that of the DPP determinants.

    Parameters
    ----------
    evidence
        The clusters' sufficient statistics, if they are already known.
    """
    draw_key, accept_key = jax.random.split(key)
    evidence = marginal.current_statistics(model.data, state, evidence)
    system = jax.vmap(coefficient_system, (None, 0, 0, 0))(
        model, evidence, state.site_labels, state.gamma
    )
    step = solve_gaussian(*system, random.normal(draw_key, system[1].shape))
    beta_step, gamma_step = jnp.split(step, [state.beta.shape[1]], axis=1)
    beta, gamma = state.beta + beta_step, state.gamma + gamma_step.reshape(state.gamma.shape)
    return accept_coefficients(accept_key, model, state, beta, gamma)


def accept_coefficients(
    key: Array, model: BAREBModel, state: State, beta: Array, gamma: Array
) -> Moved:
    """Accept or reject each cluster's proposed β and γ by the ratio of the DPP determinants."""
    if not model.options.repulsive:
        return Moved(state._replace(beta=beta, gamma=gamma), jnp.ones((), beta.dtype))
    return _accept_in_turn(key, state, beta, gamma, patient_mask(model))


@fused
def _accept_in_turn(key: Array, state: State, beta: Array, gamma: Array, mask: Array) -> Moved:
    """The clusters take turns, because the repulsion between their β couples them."""

    def accept(current: Array, inputs: Any) -> tuple[Array, Any]:
        key, is_own, atoms, new_atoms, active, theta = inputs

        def log_weight(position: tuple[Array, Array]) -> Array:
            repulsion = dpp.log_determinant(position[1], active, theta)
            if state.theta_beta is None:
                return repulsion
            return repulsion + dpp.log_determinant(position[0], mask, state.theta_beta)

        proposal = jnp.where(is_own[:, None], beta, current), new_atoms
        (current, atoms), rate = independence_step(key, (current, atoms), proposal, log_weight)
        return current, (atoms, rate)

    keys, is_own = jax.random.split(key, len(beta)), jnp.eye(len(beta), dtype=bool)
    inputs = (keys, is_own, state.gamma, gamma, state.site_active, state.theta_gamma)
    beta, (gamma, rates) = lax.scan(accept, state.beta, inputs)
    return Moved(state._replace(beta=beta, gamma=gamma), jnp.mean(rates, where=mask))


def _theta_step(
    scales: Array, theta_scale: Array, adapting: Array | bool, *, free_count: bool
) -> Callable[..., tuple[Array, Tuning, Array]]:
    """Build a random-walk Metropolis step on the logarithm of a range of repulsion."""

    def step(
        key: Array, theta: Array, tuning: Tuning, atoms: Array, active: Array
    ) -> tuple[Array, Tuning, Array]:
        def log_density(position: Array) -> Array:
            theta = jnp.exp(position[0])
            repulsion = dpp.log_repulsion(atoms, active, theta, scales, free_count=free_count)
            return repulsion - 0.5 * (theta / theta_scale) ** 2 + position[0]

        start = jnp.log(theta)[None]
        position, tuning, rate = adaptive_step(key, start, log_density, tuning, adapting=adapting)
        return jnp.exp(position[0]), tuning, rate

    return step


def update_theta_beta(
    key: Array, model: BAREBModel, state: State, *, adapting: Array | bool = False
) -> Moved:
    """Update the range of repulsion between patient clusters. It is tuned while `adapting`."""
    priors = model.priors
    step = _theta_step(priors.beta.scale, priors.theta_beta_scale, adapting, free_count=False)
    theta, tuning, rate = fused(step)(
        key, state.theta_beta, state.tuning.theta_beta, state.beta, patient_mask(model)
    )
    tunings = state.tuning._replace(theta_beta=tuning)
    return Moved(state._replace(theta_beta=theta, tuning=tunings), rate)


def update_theta_gamma(
    key: Array, model: BAREBModel, state: State, *, adapting: Array | bool = False
) -> Moved:
    """Update each range of repulsion between site clusters. It is tuned while `adapting`."""
    priors = model.priors
    step = _theta_step(priors.gamma.scale, priors.theta_gamma_scale, adapting, free_count=True)
    keys = jax.random.split(key, model.options.n_components)
    theta, tuning, rates = fused(jax.vmap(step))(
        keys, state.theta_gamma, state.tuning.theta_gamma, state.gamma, state.site_active
    )
    state = state._replace(theta_gamma=theta, tuning=state.tuning._replace(theta_gamma=tuning))
    return Moved(state, jnp.mean(rates, where=patient_mask(model)))


def update_spatial_effects(
    key: Array, model: BAREBModel, state: State, factor: Factor | None = None
) -> State:
    """Draw every patient's ν, and any patient effects, from their Gaussian conditional.

    Parameters
    ----------
    factor
        The result of `marginal.factorise`, if it is already known.
    """
    data = model.data
    system = noise_of(data).system(data, state)
    factor = gaussian.factorise(system) if factor is None else factor
    total, own = gaussian.deviations(system, factor, means.own_means(data, state), key)
    if own is not None:
        total -= means.combine(present(data.loadings)[..., None], own.T)
    spatial = None if system.spatial is None else data.to_columns(total)
    return state._replace(spatial_effects=spatial, patient_effects=own)


def probit_conditional(
    prior: Normal, tooth_means: Array, latents: Array, *, mask: Array | None = None
) -> Gaussian:
    """The Gaussian conditional of c: the Bayesian regression of the latents on (1, R μ).

    Parameters
    ----------
    prior
        The normal prior of c.
    tooth_means, latents
        R μ and the latent variables g, each shaped (teeth, patients).
    mask
        The patients to include; all by default.
    """
    design = jnp.stack([jnp.ones_like(tooth_means), tooth_means])
    design = (design if mask is None else jnp.where(mask, design, 0)).reshape(2, -1)
    precision = design @ design.T + jnp.diag(prior.scale**-2)
    information = design @ latents.ravel() + prior.centre / prior.scale**2
    return Gaussian.from_information(precision, information)


def update_c(
    key: Array, model: BAREBModel, state: State, *, adapting: Array | bool = False
) -> Moved:
    """Draw the probit coefficients given the latents, then update them with those integrated out.

    The first step (Albert and Chib, 1993) needs no tuning, but mixes slowly when tooth loss is well
    predicted. The second is a Metropolis step, which is tuned while `adapting`.
    """
    assert state.tooth_latents is not None and state.tuning.c is not None
    draw_key, walk_key = jax.random.split(key)
    teeth, prior = present(model.data.teeth), model.priors.c
    tooth_means = teeth.average(means.full_means(model.data, state))
    conditional = probit_conditional(prior, tooth_means, state.tooth_latents.T, mask=model.mask)
    c = conditional.transform(random.normal(draw_key, (2,)))

    def log_density(c: Array) -> Array:
        score = c[0] + c[1] * tooth_means
        terms = fused(log_ndtr)(jnp.where(teeth.missing, score, -score))
        return model.data.total(terms) + prior.log_density(c)

    c, tuning, rate = adaptive_step(
        walk_key, c, log_density, state.tuning.c, adapting=adapting, jump=True
    )
    return Moved(state._replace(c=c, tuning=state.tuning._replace(c=tuning)), rate)


def update_tooth_latents(key: Array, model: BAREBModel, state: State) -> State:
    """Draw the probit's latent variables g: positive for a missing tooth, else negative."""
    latents = present(model.data.teeth).draw_latents(key, means.probits(model.data, state))
    return state._replace(tooth_latents=latents.T)
