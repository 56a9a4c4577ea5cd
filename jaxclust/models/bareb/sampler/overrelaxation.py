"""An overrelaxed update of each patient cluster's site means: its atoms γ and site effects δ.

Where patient clusters overlap, their site means and the patients' labels follow each other in small
steps. Reflecting the means through their conditional mean, instead of drawing them afresh, nearly
doubles the length of each step.

References
----------
Adler (1981). Over-relaxation method for the Monte Carlo evaluation of the partition function for
multiquadratic actions. Physical Review D 23, 2901-2904.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models.bareb.sampler import random_effects
from jaxclust.models.bareb.sampler.conditionals import patient_mask
from jaxclust.models.bareb.sampler.marginal import SufficientStatistics
from jaxclust.models.bareb.sampler.state import BAREBModel, State
from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import present
from jaxclust.numerics import lapack, random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import independence_step
from jaxclust.numerics.padded import map_used
from jaxclust.priors import dpp

# The correlation of the proposal with the current point: 0 is a Gibbs draw, and -1 a reflection.
CORRELATION = -0.9


def update_site_means(
    key: Array, model: BAREBModel, state: State, statistics: SufficientStatistics | None = None
) -> Moved:
    """Update γ and δ together, given β and the site labels.

    The proposal is reversible for their Gaussian conditional under the base measure, so the
    acceptance ratio is that of the DPP determinants.
    """
    data, base, places = model.data, model.priors.gamma, model.data.order.ravel()
    n_components, n_atoms, size = state.gamma.shape

    def propose(
        statistics: SufficientStatistics,
        labels: Array,
        gamma: Array,
        effects: Array,
        variance: Array,
        noise: Array,
    ) -> tuple[Array, Array]:
        # The coordinates are the site means z γ + δ, then γ, so the likelihood does not involve γ.
        members = jax.nn.one_hot(labels, n_atoms, dtype=gamma.dtype)
        design = (members[:, :, None] * data.z[:, None]).reshape(len(labels), -1)
        of_means = random_effects.dense_site_precision(statistics)
        mean_score = statistics.site_score - of_means @ effects - effects / variance
        of_means += jnp.eye(len(labels), dtype=gamma.dtype) / variance
        of_gamma = design.T @ design / variance + jnp.diag(jnp.tile(base.scale**-2, n_atoms))
        gamma_score = effects @ design / variance - ((gamma - base.centre) / base.scale**2).ravel()
        cross = -design / variance

        root = lapack.cholesky(jnp.block([[of_means, cross], [cross.T, of_gamma]]))
        to_mean = lapack.solve_lower(root, jnp.append(mean_score, gamma_score))
        whitened = (1 - CORRELATION) * to_mean + (1 - CORRELATION**2) ** 0.5 * noise
        step = lapack.solve_lower(root, whitened, transposed=True)
        mean_step, gamma_step = jnp.split(step, [len(labels)])
        return gamma + gamma_step.reshape(gamma.shape), effects + mean_step - design @ gamma_step

    noise_key, accept_key = jax.random.split(key)
    mask, current = patient_mask(model), (state.gamma, present(state.site_effects)[:, places])
    proposal = map_used(
        propose,
        mask,
        random_effects.current_statistics(model, state, statistics),
        state.site_labels[:, places],
        *current,
        state.sigma2_site,
        random.normal(noise_key, (n_components, len(data.z) + n_atoms * size)),
        keep=current,
    )
    rates = jnp.ones(n_components, state.gamma.dtype)
    if state.theta_gamma is not None:
        keys = jax.random.split(accept_key, n_components)
        proposal, rates = fused(jax.vmap(_accept))(
            keys, current, proposal, state.site_active, state.theta_gamma
        )
    moved = state._replace(gamma=proposal[0], site_effects=proposal[1][:, data.rank])
    return Moved(moved, jnp.mean(rates, where=mask))


def _accept(
    key: Array,
    current: tuple[Array, Array],
    proposal: tuple[Array, Array],
    active: Array,
    theta: Array,
) -> tuple[tuple[Array, Array], Array]:
    return independence_step(
        key, current, proposal, lambda point: dpp.log_determinant(point[0], active, theta)
    )
