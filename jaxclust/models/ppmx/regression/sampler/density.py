"""The joint density of the regression model."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxclust.models.ppmx.regression.sampler import hierarchical, ordinal
from jaxclust.models.ppmx.regression.sampler.state import RegressionModel, State
from jaxclust.models.ppmx.sampler import hierarchy, partition
from jaxclust.models.protocol import occupied, present
from jaxclust.numerics.imports import late_import


def log_joint(model: RegressionModel, state: State) -> Array:
    """The parameters of empty slots are left out."""
    dist, plain = late_import("numpyro.distributions"), hierarchical.conjugate_model(model, state)
    data, priors, spread = plain.data, plain.priors, jnp.sqrt(state.sigma2)
    means = jnp.sum(data.design * state.beta[state.labels], axis=1)
    total = dist.Normal(means, spread[state.labels]).log_prob(data.y).sum(where=data.mask)
    standard = jnp.linalg.solve(priors.beta_root, (state.beta - priors.beta_mean).T)
    base = dist.Normal(0, spread).log_prob(standard).sum(axis=0)
    # The root is triangular.
    base -= jnp.log(jnp.diag(priors.beta_root)).sum()
    if state.latent is None:
        base += dist.InverseGamma(*priors.sigma2).log_prob(state.sigma2)
    else:
        lower, upper = ordinal.bounds(model.data.y, state.latent.log_steps)
        total += present(priors.log_steps).log_density(state.latent.log_steps)
        inside = jnp.all((lower <= data.y) & (data.y <= upper), where=data.mask)
        total += jnp.where(inside, 0, -jnp.inf)
    if state.imputed is not None:
        total += hierarchical.log_missing_prior(model, state)
    if state.hierarchy is not None:
        total += hierarchy.log_prior(
            present(priors.hyperprior), state.hierarchy, state.latent is None
        )
    total += jnp.sum(base, where=occupied(model, state.labels))
    return total + partition.own_similarity(model).log_prior(model, state)
