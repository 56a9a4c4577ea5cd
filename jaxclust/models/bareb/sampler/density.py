"""The joint density, written independently of the sampler so that each can test the other."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxclust.models.bareb.sampler.conditionals import patient_mask
from jaxclust.models.bareb.sampler.means import full_means, probits
from jaxclust.models.bareb.sampler.noise import noise_of
from jaxclust.models.bareb.sampler.state import BAREBModel, State
from jaxclust.models.protocol import present
from jaxclust.numerics.imports import late_import
from jaxclust.priors import dpp


def log_likelihood(model: BAREBModel, state: State) -> Array:
    """The log of p(y, g, ν, a | the rest) up to a constant; -inf if g contradicts the data."""
    data, dist = model.data, late_import("numpyro.distributions")
    means, system = full_means(data, state), noise_of(data).system(data, state)
    precision = system.per_scale(jnp.where(data.observed > 0, system.precision, 1))
    total = data.total(data.observed * dist.Normal(means, precision**-0.5).log_prob(system.values))
    scales = jnp.ones(len(data.x)) if system.scales is None else system.scales
    if (spatial := system.spatial) is not None:
        effects = data.to_blocks(present(state.spatial_effects))
        total -= 0.5 * data.total(effects * spatial.multiply(effects) / scales)
        total += 0.5 * data.total(spatial.log_determinant - len(data.z) * jnp.log(scales))
    if system.effects is not None:
        spreads = jnp.sqrt(scales[:, None] * system.effects.variances)
        total += data.total(dist.Normal(0, spreads).log_prob(state.patient_effects).T)
    if state.c is not None and state.tooth_latents is not None:
        latents = state.tooth_latents.T
        total += data.total(dist.Normal(probits(data, state)).log_prob(latents))
        consistent = jnp.where(present(data.teeth).missing, latents >= 0, latents <= 0)
        total = jnp.where(consistent.all(where=data.mask), total, -jnp.inf)
    return total


def log_prior(model: BAREBModel, state: State) -> Array:
    """The log prior of the clusters and of c. Atoms count as sets, and φ is integrated out."""
    dist = late_import("numpyro.distributions")
    priors, mask = model.priors, patient_mask(model)
    log_weights = jnp.where(mask, state.log_weights, 0)
    total = jnp.sum((priors.patient_concentration - 1) * log_weights)
    total += model.data.total(log_weights[state.patient_labels])
    total += jnp.sum(dist.Normal(*priors.beta).log_prob(state.beta), where=mask[:, None])
    total += jnp.sum(_log_site_prior(model, state), where=mask)
    if state.theta_beta is not None:
        total += dist.HalfNormal(priors.theta_beta_scale).log_prob(state.theta_beta)
        total += dpp.log_repulsion(
            state.beta, mask, state.theta_beta, priors.beta.scale, free_count=False
        )
    if state.c is not None:
        total += dist.Normal(*priors.c).log_prob(state.c).sum()
    return total


def _log_site_prior(model: BAREBModel, state: State) -> Array:
    dist = late_import("numpyro.distributions")
    priors, active = model.priors, state.site_active
    alpha = priors.site_concentration
    sizes = jax.nn.one_hot(state.site_labels, model.options.n_site_components, dtype=float).sum(
        axis=1
    )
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
