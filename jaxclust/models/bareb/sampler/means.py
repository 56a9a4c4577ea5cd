"""The means of the model, with the sites in block order."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxclust.models.bareb.sampler.state import Data, SiteValues, State

Means = Float[Array, "blocks rows candidates patients"]


def atom_means(data: Data, state: State) -> Float[Array, "components sites"]:
    """z_j γ for each patient cluster."""
    labels = state.site_labels[:, data.order.ravel(), None]
    return jnp.sum(data.z * jnp.take_along_axis(state.gamma, labels, axis=1), axis=-1)


def site_means(data: Data, state: State) -> Float[Array, "components sites"]:
    """z_j γ and the sites' own effects."""
    means = atom_means(data, state)
    return (
        means if state.site_effects is None else means + state.site_effects[:, data.order.ravel()]
    )


def cluster_means(data: Data, state: State) -> Means:
    """m_i as it would be in each patient cluster."""
    sites = site_means(data, state).T.reshape(*data.order.shape, -1, 1)
    return sites + state.beta @ data.x.T


def own_means(data: Data, state: State) -> SiteValues:
    """m_i in the patient's own cluster."""
    sites = site_means(data, state).T[:, state.patient_labels].reshape(data.y.shape)
    return sites + jnp.sum(data.x * state.beta[state.patient_labels], axis=-1)


def patient_means(data: Data, state: State) -> SiteValues:
    """m_i and the patient's own effects: all but ν."""
    means = own_means(data, state)
    if data.loadings is None or state.patient_effects is None:
        return means
    return means + combine(data.loadings[..., None], state.patient_effects.T)


def full_means(data: Data, state: State) -> SiteValues:
    """μ_i, which includes the spatial effects."""
    means = patient_means(data, state)
    return means if state.spatial_effects is None else means + data.to_blocks(state.spatial_effects)


def probit_offsets(data: Data, state: State) -> Float[Array, "#teeth #patients"]:
    """What the probit of tooth loss holds beside c₁ R μ. Frailties that are None count as 0."""
    assert state.c is not None
    offsets = state.c[:1, None]
    if state.tooth_effects is not None:
        offsets += state.tooth_effects[:, None]
    if state.frailties is not None and data.robust is not None:
        assert data.robust.tooth_loadings is not None
        offsets += jnp.sum(data.robust.tooth_loadings * state.frailties[:, None], axis=-1).T
    return offsets


def probits(data: Data, state: State) -> Float[Array, "teeth patients"]:
    """The mean of each tooth's latent."""
    assert state.c is not None and data.teeth is not None
    return probit_offsets(data, state) + state.c[1] * data.teeth.average(full_means(data, state))


def combine(
    columns: Float[Array, "blocks rows effects #patients"],
    amounts: Float[Array, "effects patients"],
) -> SiteValues:
    """Each patient's sum of the columns. Written out, so that it fuses with what uses it."""
    return jnp.asarray(sum(columns[:, :, k] * amounts[k] for k in range(len(amounts))))
