"""An overrelaxed update of each patient cluster's means: its β, atoms γ and site effects δ.

Where patient clusters overlap, their means and the patients' labels follow each other in small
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
from jaxclust.models.bareb.sampler.conditionals import accept_coefficients, patient_mask
from jaxclust.models.bareb.sampler.marginal import SufficientStatistics
from jaxclust.models.bareb.sampler.state import BAREBModel, State
from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import present
from jaxclust.numerics import lapack, random
from jaxclust.numerics.padded import map_used

# The correlation of the proposal with the current point: 0 is a Gibbs draw, and -1 a reflection.
CORRELATION = -0.9


def update_site_means(
    key: Array, model: BAREBModel, state: State, statistics: SufficientStatistics | None = None
) -> Moved:
    """Update β, γ and δ together, given the site labels.

    The proposal is reversible for their Gaussian conditional under the base measure, so the
    acceptance ratio is that of the DPP determinants.
    """
    data, priors, places = model.data, model.priors, model.data.order.ravel()
    n_components, n_atoms, _ = state.gamma.shape
    n_covariates, n_sites = state.beta.shape[1], len(data.z)
    centre, scale = (
        jnp.concatenate([of_beta, jnp.zeros(n_sites, data.z.dtype), jnp.tile(of_gamma, n_atoms)])
        for of_beta, of_gamma in zip(priors.beta, priors.gamma, strict=True)
    )
    base_precision = jnp.where(scale > 0, scale, jnp.inf) ** -2

    def propose(
        statistics: SufficientStatistics,
        labels: Array,
        beta: Array,
        gamma: Array,
        effects: Array,
        variance: Array,
        noise: Array,
    ) -> tuple[Array, Array, Array]:
        # The coordinates are β, the site means z γ + δ, and γ, which the likelihood then lacks.
        members = jax.nn.one_hot(labels, n_atoms, dtype=gamma.dtype)
        design = (members[:, :, None] * data.z[:, None]).reshape(n_sites, -1)
        precision, score = random_effects.joint_quadratic(statistics)
        score -= precision[:, n_covariates:] @ effects
        precision, score = jnp.pad(precision, (0, gamma.size)), jnp.pad(score, (0, gamma.size))

        of_effects = jnp.block(
            [[jnp.eye(n_sites, dtype=gamma.dtype), -design], [-design.T, design.T @ design]]
        )
        precision += jnp.pad(of_effects / variance, (n_covariates, 0)) + jnp.diag(base_precision)
        score += jnp.concatenate([0 * beta, -effects, effects @ design]) / variance
        score += (centre - jnp.concatenate([beta, 0 * effects, gamma.ravel()])) * base_precision

        root = lapack.cholesky(precision)
        to_mean = lapack.solve_lower(root, score)
        whitened = (1 - CORRELATION) * to_mean + (1 - CORRELATION**2) ** 0.5 * noise
        step = lapack.solve_lower(root, whitened, transposed=True)
        beta_step, mean_step, gamma_step = jnp.split(step, [n_covariates, n_covariates + n_sites])
        effects += mean_step - design @ gamma_step
        return beta + beta_step, gamma + gamma_step.reshape(gamma.shape), effects

    noise_key, accept_key = jax.random.split(key)
    current = state.beta, state.gamma, present(state.site_effects)[:, places]
    beta, gamma, effects = map_used(
        propose,
        patient_mask(model),
        random_effects.current_statistics(model, state, statistics),
        state.site_labels[:, places],
        *current,
        state.sigma2_site,
        random.normal(noise_key, (n_components, len(centre))),
        keep=current,
    )
    moved, rate = accept_coefficients(accept_key, model, state, beta, gamma)
    accepted = jnp.all(moved.gamma == gamma, axis=(1, 2))
    effects = jnp.where(accepted[:, None], effects[:, data.rank], present(state.site_effects))
    return Moved(moved._replace(site_effects=effects), rate)
