"""The joint density, written apart from the sampler so that each checks the other."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxclust.models.bareb import marginal
from jaxclust.models.bareb.conditionals import patient_mask
from jaxclust.models.bareb.state import State
from jaxclust.models.protocol import Model
from jaxclust.numerics.imports import late_import
from jaxclust.priors import dpp


def log_likelihood(model: Model, state: State) -> Array:
    """log p(y, g, ν | the rest), up to a constant; -inf if a latent contradicts its tooth."""
    data, dist = model.data, late_import("numpyro.distributions")
    means = marginal.full_means(data, state)
    total = jnp.sum(data.observed * dist.Normal(means, jnp.sqrt(state.sigma2)).log_prob(data.y))
    if state.spatial_effects is not None and state.sigma2_spatial is not None:
        effects = data.to_blocks(state.spatial_effects)
        total -= (
            0.5 * jnp.sum(effects * data.car.multiply(state.rho, effects)) / state.sigma2_spatial
        )
        total += 0.5 * len(data.x) * data.car.log_determinant(state.rho, state.sigma2_spatial)
    if state.c is not None and state.tooth_latents is not None:
        latents = state.tooth_latents.T
        total += (
            dist.Normal(state.c[0] + state.c[1] * data.teeth.average(means)).log_prob(latents).sum()
        )
        consistent = jnp.where(data.teeth.missing, latents >= 0, latents <= 0)
        total = jnp.where(consistent.all(), total, -jnp.inf)
    return total


def log_prior(model: Model, state: State) -> Array:
    """Of all but ν and g. Each cluster's atoms count as a set, and φ is integrated out."""
    dist = late_import("numpyro.distributions")
    priors, mask = model.priors, patient_mask(model)
    log_weights = jnp.where(mask, state.log_weights, 0)
    total = jnp.sum((priors.patient_concentration - 1) * log_weights)
    total += log_weights[state.patient_labels].sum()
    total += jnp.sum(dist.Normal(*priors.beta).log_prob(state.beta), where=mask[:, None])
    total += jnp.sum(_log_site_prior(model, state), where=mask)
    total += dist.InverseGamma(*priors.sigma2).log_prob(state.sigma2)
    if state.theta_beta is not None:
        total += dist.HalfNormal(priors.theta_beta_scale).log_prob(state.theta_beta)
        total += dpp.log_repulsion(
            state.beta, mask, state.theta_beta, priors.beta.scale, free_count=False
        )
    if state.rho is not None:
        total += dist.InverseGamma(*priors.sigma2_spatial).log_prob(state.sigma2_spatial)
        total += jnp.where((priors.rho[0] < state.rho) & (state.rho < priors.rho[1]), 0, -jnp.inf)
    if state.c is not None:
        total += dist.Normal(*priors.c).log_prob(state.c).sum()
    return total


def _log_site_prior(model: Model, state: State) -> Array:
    dist = late_import("numpyro.distributions")
    priors, active = model.priors, state.site_active
    alpha = priors.site_concentration
    sizes = jax.nn.one_hot(state.site_labels, model.options.site_slots, dtype=float).sum(axis=1)
    total = jnp.sum(
        dist.Normal(*priors.gamma).log_prob(state.gamma), (1, 2), where=active[..., None]
    )
    if state.theta_gamma is None:
        return total + jnp.sum(jnp.log(alpha) + gammaln(jnp.maximum(sizes, 1)), 1, where=active)

    def repulsion(atoms: Array, active: Array, theta: Array) -> Array:
        return dpp.log_repulsion(atoms, active, theta, priors.gamma.scale, free_count=True)

    mass = alpha * active.sum(axis=1)
    total += gammaln(mass) - gammaln(mass + sizes.sum(axis=1))
    total += jnp.sum(gammaln(alpha + sizes) - gammaln(alpha), axis=1, where=active)
    total += dist.HalfNormal(priors.theta_gamma_scale).log_prob(state.theta_gamma)
    return total + jax.vmap(repulsion)(state.gamma, active, state.theta_gamma)
