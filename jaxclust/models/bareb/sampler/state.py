"""BAREB's data, priors and state, as named tuples of arrays."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxclust.models.protocol import Model
from jaxclust.numerics import random
from jaxclust.numerics.metropolis import Tuning
from jaxclust.priors.car import CAR
from jaxclust.priors.normal import Normal

Scalar = Float[Array, ""]
SiteValues = Float[Array, "blocks rows patients"]

LOSS_VARIABLES = "c", "tooth_effects", "sigma2_frailty"
"""The parameters of tooth loss that all patients share."""


class Parts(NamedTuple):
    """The parts of the robust model that are on. The transform is applied to the data instead."""

    patient_scale: bool
    patient_intercept: bool
    anatomy: bool
    site_effects: bool
    frailty: bool
    rounded: bool


class Options(NamedTuple):
    """The options that shape the compiled program. `robust` is None for the paper's model."""

    n_components: int
    n_site_components: int
    spatial: bool
    missingness: bool
    repulsive: bool
    site_rounds: int
    robust: Parts | None = None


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
        """Return R `values`: the average over each tooth's sites."""
        flat = values.reshape(-1, *values.shape[2:])
        share = self.member_share.reshape(self.members.shape + (1,) * (flat.ndim - 1))
        return jnp.sum(share * flat[self.members], axis=1)

    def draw_latents(self, key: Array, means: Float[Array, "teeth patients"]) -> Array:
        """Draw the probit's latent variables: positive for a missing tooth, else negative."""
        sign = jnp.where(self.missing, 1.0, -1.0)
        return means + sign * random.truncated_normal(key, -sign * means)


class RobustData(NamedTuple):
    """The additional data of the robust model. Fields of parts that are off are None.

    A rounded response lies between `lower` and `upper` on the model's scale; an unrounded one has
    the `log_jacobian` of its transform. `effect_kinds` assigns a variance to each column of the
    loadings. `links` holds the CAR graph of each kind of neighbour, and `tooth_loadings` map a
    patient's frailties to terms of the probit.
    """

    lower: SiteValues | None = None
    upper: SiteValues | None = None
    log_jacobian: Float[Array, " patients"] | float = 0.0
    effect_kinds: Float[Array, "effects kinds"] | None = None
    mid_sites: Float[Array, "blocks rows"] | None = None
    links: Float[Array, "kinds blocks rows width+1"] | None = None
    degrees: Float[Array, "kinds blocks rows"] | None = None
    tooth_loadings: Float[Array, "teeth frailties"] | None = None


class Data(NamedTuple):
    """The study, with sites in block order: no pair of neighbours and no tooth spans two blocks.

    `y` is on the model's scale, and `loadings` map a patient's effects to the sites. `order` gives
    the user's column at each position, and `rank` the position of each column. Patients are on the
    last axis, so that the banded recurrences vectorise over them.

    A patient outside the `mask` has latent variables like any other, but enters no sum over
    patients.
    """

    y: SiteValues
    observed: SiteValues
    x: Float[Array, "patients covariates"]
    z: Float[Array, "sites site_covariates"]
    order: Int[Array, "blocks rows"]
    rank: Int[Array, " sites"]
    car: CAR | None
    teeth: Teeth | None
    loadings: Float[Array, "blocks rows effects"] | None = None
    robust: RobustData | None = None
    mask: Bool[Array, " patients"] | None = None

    @property
    def n_counted(self) -> Array | int:
        """The number of patients in the mask."""
        return len(self.x) if self.mask is None else self.mask.sum(dtype=self.y.dtype)

    def masked(self, values: Float[Array, "*batch patients"]) -> Float[Array, "*batch patients"]:
        """Return `values`, with 0 for each patient outside the mask."""
        return values if self.mask is None else jnp.where(self.mask, values, 0)

    def total(self, values: Float[Array, "*batch patients"]) -> Scalar:
        """The sum of all values of the patients in the mask."""
        return self.masked(values).sum()

    def members(
        self, labels: Int[Array, " patients"], n_components: int
    ) -> Float[Array, "components patients"]:
        """Indicators of each component's members, among the patients in the mask."""
        return self.masked((labels == jnp.arange(n_components)[:, None]).astype(self.y.dtype))

    def to_columns(self, values: SiteValues) -> Float[Array, "patients sites"]:
        return values.reshape(len(self.rank), -1)[self.rank].T

    def to_blocks(self, values: Float[Array, "patients sites"]) -> SiteValues:
        return values.T[self.order]


class InverseGamma(NamedTuple):
    shape: Scalar
    scale: Scalar


class RobustPriors(NamedTuple):
    """A gamma prior on df − 2, and the scales of the priors on the effects and the ratios."""

    df_shape: Scalar
    df_rate: Scalar
    patient_effect_scale: Scalar
    site_effect_scale: Scalar
    anatomy_scale: Scalar
    frailty_scale: Scalar


class Priors(NamedTuple):
    """The hyperparameters. Patient components with an index of `n_clusters` or more are masked."""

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
    robust: RobustPriors | None = None


class Tunings(NamedTuple):
    variances: Tuning | None
    c: Tuning | None
    theta_beta: Tuning | None
    theta_gamma: Tuning | None
    sigma2_patient: Tuning | None = None
    sigma2_site: Tuning | None = None
    df: Tuning | None = None


class Approximation(NamedTuple):
    """Gaussian pseudo-observations that replace interval constraints: see `propagation`.

    A rounded response is replaced by `values`, observed with the additional `variances`, and a
    tooth's latent variable by `latents`. They were fitted with the patients' scales at `scales`.
    The likelihood of a scale is approximated by an inverse gamma kernel, in which `readings` is the
    effective number of observations and `share` multiplies the sum of squares.
    """

    values: SiteValues
    variances: SiteValues | None
    latents: Float[Array, "teeth patients"] | None
    latent_variances: Float[Array, "teeth patients"] | None
    log_constant: Float[Array, " patients"]
    scales: Float[Array, " patients"]
    share: Float[Array, " patients"]
    readings: Float[Array, " patients"]


class State(NamedTuple):
    """One state of the chain, with sites in the user's order. Parts that are off are None.

    Site cluster d of patient cluster s exists where `site_active[s, d]`; elsewhere `gamma` holds an
    arbitrary value. The site weights φ are integrated out. The fields after `tuning` belong to the
    robust model. `approximation` is used only for the recorded log likelihood.
    """

    patient_labels: Int[Array, " patients"]
    log_weights: Float[Array, " components"]
    beta: Float[Array, "components covariates"]
    site_labels: Int[Array, "components sites"]
    site_active: Bool[Array, "components site_components"]
    gamma: Float[Array, "components site_components site_covariates"]
    theta_beta: Scalar | None
    theta_gamma: Float[Array, " components"] | None
    sigma2: Scalar
    sigma2_spatial: Scalar | None
    rho: Scalar | None
    spatial_effects: Float[Array, "patients sites"] | None
    c: Float[Array, "2"] | None
    tooth_latents: Float[Array, "patients teeth"] | None
    tuning: Tunings
    patient_scales: Float[Array, " patients"] | None = None
    df: Scalar | None = None
    patient_effects: Float[Array, "patients effects"] | None = None
    sigma2_patient: Float[Array, " kinds"] | None = None
    site_effects: Float[Array, "components sites"] | None = None
    sigma2_site: Float[Array, " components"] | None = None
    mid_noise_ratio: Scalar | None = None
    link_weights: Float[Array, " kinds"] | None = None
    tooth_effects: Float[Array, " teeth"] | None = None
    frailties: Float[Array, "patients frailties"] | None = None
    sigma2_frailty: Float[Array, " frailties"] | None = None
    unrounded: Float[Array, "patients sites"] | None = None
    approximation: Approximation | None = None


BAREBModel = Model[Data, Priors, State, Options]
