"""The likelihood with the spatial effects ν integrated out, for any noise model."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxclust.models.bareb.sampler import gaussian
from jaxclust.models.bareb.sampler.gaussian import ByCandidate, Factor
from jaxclust.models.bareb.sampler.means import Means, atom_means, patient_means
from jaxclust.models.bareb.sampler.noise import noise_of
from jaxclust.models.bareb.sampler.state import Data, State
from jaxclust.numerics import banded
from jaxclust.numerics.dense import product, symmetric_product
from jaxclust.numerics.fusion import fused


def factorise(data: Data, state: State) -> Factor:
    """Factorise the patients' precisions. They depend only on the variances, scales and c."""
    return gaussian.factorise(noise_of(data).system(data, state))


def log_likelihood(data: Data, state: State, means: Means) -> ByCandidate:
    """The log of p(y_i, g_i | m_i), given the noise model's latent variables."""
    return gaussian.log_likelihood(noise_of(data).system(data, state), means)[0]


def pointwise_log_likelihood(data: Data, state: State) -> Float[Array, " patients"]:
    """The log probability of each patient's observed values, with label and effects summed out."""
    by_cluster = noise_of(data).observed_log_likelihood(data, state)
    return data.masked(jax.nn.logsumexp(by_cluster + state.log_weights[:, None], axis=0))


class SufficientStatistics(NamedTuple):
    """Each patient cluster's log likelihood, as a quadratic in its β and its site means z γ.

    The quadratic is expanded about `beta` and `site_means`. It is valid while the patient labels,
    the noise model, c and g do not change. Fields have a leading axis over patient clusters, except
    inside a map over those.
    """

    beta: Float[Array, "*components covariates"]
    site_means: Float[Array, "*components sites"]
    beta_score: Float[Array, "*components covariates"]
    site_score: Float[Array, "*components sites"]
    beta_precision: Float[Array, "*components covariates covariates"]
    cross_precision: Float[Array, "*components covariates sites"]
    site_precision: Float[Array, "*components blocks rows rows"]

    def weigh(self, vectors: Float[Array, "*batch sites"]) -> Float[Array, "*batch sites"]:
        """One cluster's site precision times each vector."""
        blocks = vectors.reshape(*vectors.shape[:-1], *self.site_precision.shape[:2])
        return symmetric_product(self.site_precision, blocks).reshape(vectors.shape)

    def moved_to(self, beta: Array, site_means: Array) -> SufficientStatistics:
        """One cluster's quadratic, expanded about another point."""
        beta_step, site_step = beta - self.beta, site_means - self.site_means
        beta_drop = product(self.beta_precision, beta_step)
        beta_drop += product(self.cross_precision, site_step)
        site_drop = self.weigh(site_step) + product(self.cross_precision.T, beta_step)
        return SufficientStatistics(
            beta, site_means, self.beta_score - beta_drop, self.site_score - site_drop, *self[4:]
        )


def sufficient_statistics(data: Data, state: State, factor: Factor) -> SufficientStatistics:
    """Sum the patients' log likelihoods by cluster, given their patient effects."""
    blocks, rows, n_patients = data.y.shape
    system, n_components = noise_of(data).system(data, state), len(state.beta)
    spatial, probit = system.spatial, system.probit
    weights = data.masked(system.per_scale(jnp.ones(n_patients, data.y.dtype)))
    members = weights * data.members(state.patient_labels, n_components)
    identity = jnp.eye(rows, dtype=data.y.dtype)
    gradient, _ = gaussian.residuals(system, patient_means(data, state)[:, :, None])
    # The score of m_i, and P_i times a vector of ones.
    sides = jnp.concatenate(
        [gradient, gaussian.weigh(system, jnp.ones_like(gradient[..., :1]))], axis=2
    )

    if spatial is not None and factor.band is not None:
        sides = spatial.multiply(banded.solve(factor.band, sides).reshape(blocks, rows, -1))
        inverses = banded.summed_inverses(factor.band, state.patient_labels, n_components, weights)
        sizes = members.sum(axis=1)[:, None, None, None]
        site_precision = spatial.multiply(sizes * identity - spatial.multiply(inverses).mT)
    else:
        site_precision = jnp.einsum("brn,sn->sbr", system.precision, members)[..., None] * identity
        if probit is not None:
            by_tooth = members @ probit.weigh(jnp.ones_like(probit.values[:, None]))[:, 0].T
            by_site = by_tooth[:, probit.teeth.of_site, None]
            site_precision += by_site * probit.slope**2 * probit.teeth.gram

    score, level = jnp.unstack(sides.reshape(blocks * rows, 2, n_patients), axis=1)
    covariates = members[:, None] * data.x.T
    return SufficientStatistics(
        beta=state.beta,
        site_means=atom_means(data, state),
        beta_score=covariates @ score.sum(axis=0),
        site_score=members @ score.T,
        beta_precision=(covariates * level.sum(axis=0)) @ data.x,
        cross_precision=covariates @ level.T,
        site_precision=site_precision,
    )


def current_statistics(
    data: Data, state: State, statistics: SufficientStatistics | None
) -> SufficientStatistics:
    """The `statistics` expanded about `state`. They are computed if None."""
    if statistics is None:
        return sufficient_statistics(data, state, factorise(data, state))
    return fused(jax.vmap(SufficientStatistics.moved_to))(
        statistics, state.beta, atom_means(data, state)
    )
