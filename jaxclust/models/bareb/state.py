"""The arrays that BAREB's kernel works on."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxclust.numerics.metropolis import Tuning
from jaxclust.priors.car import CAR
from jaxclust.priors.normal import Normal

Scalar = Float[Array, ""]
SiteValues = Float[Array, "blocks rows patients"]


class Options(NamedTuple):
    """What shapes the compiled program."""

    slots: int
    site_slots: int
    spatial: bool
    missingness: bool
    repulsive: bool
    site_rounds: int


class Teeth(NamedTuple):
    """The groups of sites that go missing together. R averages the sites of each tooth."""

    missing: Bool[Array, "teeth patients"]
    of_site: Int[Array, "blocks rows"]
    site_share: Float[Array, "blocks rows"]
    members: Int[Array, "teeth largest"]
    member_share: Float[Array, "teeth largest"]
    gram: Float[Array, "blocks rows rows"]
    gram_band: Float[Array, "blocks rows width+1"]

    def average(self, values: Float[Array, "blocks rows ..."]) -> Float[Array, "teeth ..."]:
        """R `values`."""
        flat = values.reshape(-1, *values.shape[2:])
        share = self.member_share.reshape(self.members.shape + (1,) * (flat.ndim - 1))
        return jnp.sum(share * flat[self.members], axis=1)


class Data(NamedTuple):
    """The study, with its sites in block order: no neighbours or teeth span two blocks.

    `order` gives the user's column at each place, and `rank` the place of each column. Patients
    are on the last axis, so that the banded recurrences vectorise over them.
    """

    y: SiteValues
    observed: SiteValues
    x: Float[Array, "patients covariates"]
    z: Float[Array, "sites site_covariates"]
    order: Int[Array, "blocks rows"]
    rank: Int[Array, " sites"]
    car: CAR | None
    teeth: Teeth | None

    def to_columns(self, values: SiteValues) -> Float[Array, "patients sites"]:
        return values.reshape(len(self.rank), -1)[self.rank].T

    def to_blocks(self, values: Float[Array, "patients sites"]) -> SiteValues:
        return values.T[self.order]


class InverseGamma(NamedTuple):
    shape: Scalar
    scale: Scalar


class Priors(NamedTuple):
    """The hyperparameters. Patient clusters from `n_clusters` on are masked."""

    n_clusters: Int[Array, ""]
    patient_concentration: Scalar
    site_concentration: Scalar
    beta: Normal
    gamma: Normal
    theta_beta_scale: Scalar
    theta_gamma_scale: Scalar
    sigma2: InverseGamma
    sigma2_spatial: InverseGamma
    rho: Float[Array, "2"]
    c: Normal


class Tunings(NamedTuple):
    variances: Tuning | None
    c: Tuning | None
    theta_beta: Tuning | None
    theta_gamma: Tuning | None


class State(NamedTuple):
    """One point of the chain, with sites in the user's order. Parts that are off are None.

    Site cluster d of patient cluster s exists where `site_active[s, d]`; elsewhere `gamma` holds
    a value that means nothing. The site weights φ are integrated out.
    """

    patient_labels: Int[Array, " patients"]
    log_weights: Float[Array, " slots"]
    beta: Float[Array, "slots covariates"]
    site_labels: Int[Array, "slots sites"]
    site_active: Bool[Array, "slots site_slots"]
    gamma: Float[Array, "slots site_slots site_covariates"]
    theta_beta: Scalar | None
    theta_gamma: Float[Array, " slots"] | None
    sigma2: Scalar
    sigma2_spatial: Scalar | None
    rho: Scalar | None
    spatial_effects: Float[Array, "patients sites"] | None
    c: Float[Array, "2"] | None
    tooth_latents: Float[Array, "patients teeth"] | None
    tuning: Tunings
