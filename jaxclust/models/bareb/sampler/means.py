"""The means of the model, with the sites in block order."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxclust.models.bareb.sampler.state import Data, SiteValues, State
from jaxclust.models.protocol import present

Means = Float[Array, "blocks rows candidates patients"]


def atom_means(data: Data, state: State) -> Float[Array, "components sites"]:
    """The site means z_j γ of each patient cluster."""
    labels = state.site_labels[:, data.order.ravel(), None]
    return jnp.sum(data.z * jnp.take_along_axis(state.gamma, labels, axis=1), axis=-1)


def site_means(data: Data, state: State) -> Float[Array, "components sites"]:
    """The site means z_j γ of each patient cluster, plus any site effects."""
    means = atom_means(data, state)
    return (
        means if state.site_effects is None else means + state.site_effects[:, data.order.ravel()]
    )


def cluster_means(data: Data, state: State) -> Means:
    """The mean m_i that each patient would have in each patient cluster."""
    sites = site_means(data, state).T.reshape(*data.order.shape, -1, 1)
    return sites + state.beta @ data.x.T


def own_means(data: Data, state: State) -> SiteValues:
    """The mean m_i of each patient in their current cluster."""
    sites = site_means(data, state).T[:, state.patient_labels].reshape(data.y.shape)
    return sites + jnp.sum(data.x * state.beta[state.patient_labels], axis=-1)


def patient_means(data: Data, state: State) -> SiteValues:
    """The mean m_i plus the patient effects: everything except ν."""
    means = own_means(data, state)
    if data.loadings is None or state.patient_effects is None:
        return means
    return means + combine(data.loadings[..., None], state.patient_effects.T)


def full_means(data: Data, state: State) -> SiteValues:
    """The site means μ_i, including the patient effects and the spatial effects."""
    means = patient_means(data, state)
    return means if state.spatial_effects is None else means + data.to_blocks(state.spatial_effects)


def probit_offsets(data: Data, state: State) -> Float[Array, "#teeth #patients"]:
    """The terms of the probit of tooth loss other than c₁ R μ. Frailties of None count as 0."""
    assert state.c is not None
    offsets = state.c[:1, None]
    if state.tooth_effects is not None:
        offsets += state.tooth_effects[:, None]
    if state.frailties is not None:
        loadings = present(present(data.robust).tooth_loadings)
        offsets += jnp.sum(loadings * state.frailties[:, None], axis=-1).T
    return offsets


def probits(data: Data, state: State) -> Float[Array, "teeth patients"]:
    """The mean of each tooth's latent variable."""
    assert state.c is not None and data.teeth is not None
    return probit_offsets(data, state) + state.c[1] * data.teeth.average(full_means(data, state))


def combine(
    columns: Float[Array, "blocks rows effects #patients"],
    amounts: Float[Array, "effects patients"],
) -> SiteValues:
    """Each patient's linear combination of the columns, unrolled so that XLA can fuse it."""
    return jnp.asarray(sum(columns[:, :, k] * amounts[k] for k in range(len(amounts))))
