"""One sweep of the subgroup model. Each update maps `(key, model, state)` to a new state."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models import membership
from jaxclust.models.blocks import Moved, Phase, Sweep
from jaxclust.models.ppmx.gap_times.sampler.hierarchical import draw_missing
from jaxclust.models.ppmx.gap_times.subgroups import density
from jaxclust.models.ppmx.gap_times.subgroups.density import State, SubgroupModel
from jaxclust.numerics import random
from jaxclust.numerics.metropolis import independence_step

BLOCKS = ("membership", "imputed", "labels", "xi2")


def sweep(run: Sweep) -> None:
    # The labels are summed out of these two, and then drawn.
    run("membership", update_parameters, phase=run.phase)
    if run.state.imputed is not None:
        run("imputed", update_imputed)
    run("labels", update_labels)
    if run.state.xi2.size:
        run("xi2", update_xi2)


def update_parameters(
    key: Array, model: SubgroupModel, state: State, phase: Phase | None = None
) -> Moved:
    """Update the logit and all the clusters' parameters together, by Hamiltonian Monte Carlo."""
    items, joined = density.items(model), density.joined(model, state)
    logit, parameters, rate = membership.update(key, state.membership, items, joined, phase)
    return Moved(state._replace(membership=logit, parameters=parameters), rate)


def update_imputed(key: Array, model: SubgroupModel, state: State) -> State:
    """Propose each subject's missing covariates from their prior, and accept or reject them."""
    proposal_key, accept_key = jax.random.split(key)

    def weighed(imputed: Array | None) -> tuple[Array | None, Array]:
        table = density.log_densities(model, state.parameters, imputed)
        contrasts = state.membership.contrasts
        return imputed, membership.log_likelihood(contrasts, density.items(model), table)

    def decide(key: Array, present: tuple, proposed: tuple) -> Array:
        return independence_step(key, present, proposed, lambda end: end[1])[0][0]

    keys = jax.random.split(accept_key, len(state.labels))
    ends = weighed(state.imputed), weighed(draw_missing(proposal_key, model.data))
    return state._replace(imputed=jax.vmap(decide)(keys, *ends))


def update_labels(key: Array, model: SubgroupModel, state: State) -> State:
    """Draw all subjects' clusters at once."""
    table = density.log_densities(model, state.parameters, state.imputed)
    labels = membership.draw_labels(key, state.membership, density.items(model), table)
    return state._replace(labels=labels)


def update_xi2(key: Array, model: SubgroupModel, state: State) -> State:
    """Draw the variance of each time-varying covariate's coefficients."""
    prior, beta_gap = model.priors.xi2, state.parameters.beta_gap
    gammas = random.gamma(key, jnp.full_like(state.xi2, prior.shape + len(beta_gap) / 2))
    return state._replace(xi2=(prior.scale + jnp.sum(beta_gap**2, axis=0) / 2) / gammas)
