"""Updates of the conjugate regression, which both variants of the model use.

Each maps `(key, model, state)` to a new state. Under the default model, `model` must be the result
of `hierarchical.conjugate_model`. `split_or_merge` integrates β and σ² out, so `update_parameters`
must follow it.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models.blocks import Moved
from jaxclust.models.ppmx.regression.sampler.state import RegressionModel, State
from jaxclust.models.ppmx.sampler import masking, split_merge
from jaxclust.models.ppmx.sampler.conjugate import Moments, Posterior, Rows
from jaxclust.numerics import random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.imports import late_import


def cluster_posterior(model: RegressionModel, labels: Array) -> Posterior:
    """The posterior of each component's σ² and whitened coefficients, given these labels."""
    rows = model.priors.whiten(model.data)
    counts = masking.sizes(model, labels, rows.dtype)
    return model.priors.sigma2.update(Moments.of_rows(rows, labels, counts))


@fused
def split_or_merge(
    key: Array, model: RegressionModel, state: State, *, settling: Array | bool = False
) -> Moved:
    """Propose to split a cluster or to merge two. The move is exact unless `settling`."""
    items = Rows(model.priors.whiten(model.data).T)
    if (incomplete := model.data.incomplete) is not None:
        key, own_key = jax.random.split(key)
        scored = split_merge.scored_items(own_key, settling, incomplete.priors.count > 0)
        items = items._replace(scored=scored)
    return split_merge.split_or_merge(key, model, state, items, settling)


@fused
def update_parameters(key: Array, model: RegressionModel, state: State) -> State:
    """Draw every component's σ² and β from their normal–inverse gamma conditional."""
    variance_key, beta_key = jax.random.split(key)
    posterior, priors = cluster_posterior(model, state.labels), model.priors
    sigma2 = posterior.draw_variances(variance_key)
    noise = jnp.sqrt(sigma2)[:, None] * random.normal(beta_key, state.beta.shape)
    beta = priors.beta_mean + posterior.unit.transform(noise) @ priors.beta_root.T
    return state._replace(beta=beta, sigma2=sigma2)


def log_density(model: RegressionModel, state: State, *, with_variances: bool = True) -> Array:
    """The log density of the responses, and of the occupied components' β and σ²."""
    dist, data, priors = late_import("numpyro.distributions"), model.data, model.priors
    means, sd = jnp.sum(data.design * state.beta[state.labels], axis=1), jnp.sqrt(state.sigma2)
    total = dist.Normal(means, sd[state.labels]).log_prob(data.y).sum(where=data.mask)
    standard = jnp.linalg.solve(priors.beta_root, (state.beta - priors.beta_mean).T)
    base = dist.Normal(0, sd).log_prob(standard).sum(axis=0)
    # The root is triangular.
    base -= jnp.log(jnp.diag(priors.beta_root)).sum()
    if with_variances:
        base += dist.InverseGamma(*priors.sigma2).log_prob(state.sigma2)
    return total + jnp.sum(base, where=masking.occupied(model, state.labels))
