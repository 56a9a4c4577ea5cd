"""The likelihood with the spatial effects ν integrated out.

Given the probit latents g, patient i's data are Gaussian evidence about μ_i = m_i + ν_i, with
precision Λ_i = diag(observed_i)/σ² + c₁² RᵀR. With K the CAR precision, ν_i has the conditional
precision Q_i = K + Λ_i, and the evidence about m_i has the precision P_i = K − K Q_i⁻¹ K.
Everything is written in residuals from the current means, which keeps float32 accurate.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxclust.models.bareb.state import Data, SiteValues, State
from jaxclust.numerics import banded
from jaxclust.numerics.banded import BandFactor
from jaxclust.numerics.dense import product, symmetric_product
from jaxclust.numerics.fusion import fused

Means = Float[Array, "blocks rows candidates patients"]


def site_means(data: Data, state: State) -> Float[Array, "slots sites"]:
    """z_j γ for each patient cluster, in block order."""
    labels = state.site_labels[:, data.order.ravel(), None]
    return jnp.sum(data.z * jnp.take_along_axis(state.gamma, labels, axis=1), axis=-1)


def cluster_means(data: Data, state: State) -> Means:
    """m_i as it would be in each patient cluster."""
    sites = site_means(data, state).T.reshape(*data.order.shape, -1, 1)
    return sites + state.beta @ data.x.T


def own_means(data: Data, state: State) -> SiteValues:
    """m_i in the patient's own cluster."""
    sites = site_means(data, state).T[:, state.patient_labels].reshape(data.y.shape)
    return sites + jnp.sum(data.x * state.beta[state.patient_labels], axis=-1)


def full_means(data: Data, state: State) -> SiteValues:
    """μ_i, which includes the spatial effects."""
    means = own_means(data, state)
    return means if state.spatial_effects is None else means + data.to_blocks(state.spatial_effects)


def residuals(
    data: Data, state: State, means: Means
) -> tuple[Means, Float[Array, "candidates patients"]]:
    """The gradient of log p(y_i, g_i | μ_i) at μ_i = `means`, and the weighted sum of squares."""
    errors = data.observed[:, :, None] * (data.y[:, :, None] - means)
    pull = errors / state.sigma2
    squares = jnp.sum(errors * pull, axis=(0, 1))
    if (teeth := data.teeth) is not None:
        assert state.c is not None and state.tooth_latents is not None
        surprise = state.tooth_latents.T[:, None] - state.c[0] - state.c[1] * teeth.average(means)
        pull += state.c[1] * teeth.site_share[:, :, None, None] * surprise[teeth.of_site]
        squares += jnp.sum(surprise**2, axis=0)
    return pull, squares


def factorise(data: Data, state: State) -> BandFactor | None:
    """Q_i for every patient; None without the spatial term."""
    if data.car is None:
        return None
    assert state.rho is not None and state.sigma2_spatial is not None
    shared = data.car.band(state.rho) / state.sigma2_spatial
    if data.teeth is not None and state.c is not None:
        shared += state.c[1] ** 2 * data.teeth.gram_band
    return banded.factorise(shared, data.observed / state.sigma2)


def log_kernel(
    data: Data, state: State, means: Means, factor: BandFactor | None
) -> Float[Array, "candidates patients"]:
    """The part of log p(y_i, g_i | m_i) that depends on m_i."""
    pull, squares = residuals(data, state, means)
    return -0.5 * (squares if factor is None else squares - banded.inverse_quadratic(factor, pull))


def log_likelihood(data: Data, state: State, means: Means) -> Float[Array, "candidates patients"]:
    """log p(y_i, g_i | m_i)."""
    factor = factorise(data, state)
    constant = data.observed.sum(axis=(0, 1)) * jnp.log(2 * jnp.pi * state.sigma2)
    if data.teeth is not None:
        constant += len(data.teeth.members) * jnp.log(2 * jnp.pi)
    if data.car is not None and factor is not None:
        assert state.rho is not None and state.sigma2_spatial is not None
        constant += banded.log_determinant(factor)
        constant -= data.car.log_determinant(state.rho, state.sigma2_spatial)
    return log_kernel(data, state, means, factor) - 0.5 * constant


def pointwise_log_likelihood(data: Data, state: State) -> Float[Array, " patients"]:
    """log p(observed values of patient i), with ν and the patient's label integrated out."""
    by_cluster = log_likelihood(data._replace(teeth=None), state, cluster_means(data, state))
    return jax.nn.logsumexp(by_cluster + state.log_weights[:, None], axis=0)


class Evidence(NamedTuple):
    """Each patient cluster's log likelihood, as a quadratic in its β and its site means.

    It is expanded about `beta` and `site_means`, and holds for as long as the patient labels,
    the variances, c and g stay as they are. Fields have a leading axis over patient clusters,
    except inside a vmap over those.
    """

    beta: Float[Array, "*slots covariates"]
    site_means: Float[Array, "*slots sites"]
    beta_score: Float[Array, "*slots covariates"]
    site_score: Float[Array, "*slots sites"]
    beta_precision: Float[Array, "*slots covariates covariates"]
    cross_precision: Float[Array, "*slots covariates sites"]
    site_precision: Float[Array, "*slots blocks rows rows"]

    def weigh(self, vectors: Float[Array, "*batch sites"]) -> Float[Array, "*batch sites"]:
        """One cluster's site precision times each vector."""
        blocks = vectors.reshape(*vectors.shape[:-1], *self.site_precision.shape[:2])
        return symmetric_product(self.site_precision, blocks).reshape(vectors.shape)

    def moved_to(self, beta: Array, site_means: Array) -> Evidence:
        """One cluster's quadratic, expanded about another point."""
        beta_step, site_step = beta - self.beta, site_means - self.site_means
        beta_drop = product(self.beta_precision, beta_step)
        beta_drop += product(self.cross_precision, site_step)
        site_drop = self.weigh(site_step) + product(self.cross_precision.T, beta_step)
        return Evidence(
            beta, site_means, self.beta_score - beta_drop, self.site_score - site_drop, *self[4:]
        )


def gather_evidence(
    data: Data, state: State, factor: BandFactor | None, power: Any = 1.0
) -> Evidence:
    """Sum the patients' evidence by cluster, raised to `power`."""
    blocks, rows, n_patients = data.y.shape
    members = power * jax.nn.one_hot(state.patient_labels, len(state.beta), dtype=data.y.dtype).T
    sizes = members.sum(axis=1)[:, None, None, None]
    identity = jnp.eye(rows, dtype=data.y.dtype)
    pull, _ = residuals(data, state, own_means(data, state)[:, :, None])
    level = data.observed / state.sigma2
    if data.teeth is not None and state.c is not None:
        level += state.c[1] ** 2 * data.teeth.site_share[:, :, None]
    # The score of m_i, and P_i times a vector of ones.
    sides = jnp.concatenate([pull, level[:, :, None]], axis=2)

    if data.car is not None and factor is not None:
        car, rho, variance = data.car, state.rho, state.sigma2_spatial
        assert rho is not None and variance is not None
        sides = car.multiply(rho, banded.solve(factor, sides).reshape(blocks, rows, -1)) / variance
        inverses = power * banded.summed_inverses(factor, state.patient_labels, len(state.beta))
        explained = car.multiply(rho, inverses).mT / variance
        site_precision = car.multiply(rho, sizes * identity - explained) / variance
    else:
        counts = jnp.einsum("brn,sn->sbr", data.observed, members)
        site_precision = counts[..., None] * identity / state.sigma2
        if data.teeth is not None and state.c is not None:
            site_precision += sizes * state.c[1] ** 2 * data.teeth.gram

    score, level = jnp.unstack(sides.reshape(blocks * rows, 2, n_patients), axis=1)
    covariates = members[:, None] * data.x.T
    return Evidence(
        beta=state.beta,
        site_means=site_means(data, state),
        beta_score=covariates @ score.sum(axis=0),
        site_score=members @ score.T,
        beta_precision=(covariates * level.sum(axis=0)) @ data.x,
        cross_precision=covariates @ level.T,
        site_precision=site_precision,
    )


def current_evidence(data: Data, state: State, evidence: Evidence | None) -> Evidence:
    """The evidence expanded about `state`; it is gathered anew if none is given."""
    if evidence is None:
        return gather_evidence(data, state, factorise(data, state))
    return fused(jax.vmap(Evidence.moved_to))(evidence, state.beta, site_means(data, state))
