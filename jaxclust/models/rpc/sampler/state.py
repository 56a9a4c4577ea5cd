"""The arrays that RPC's kernel works on."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxclust.models.membership import Membership
from jaxclust.models.protocol import Model
from jaxclust.numerics.segments import segment_sum, tally

Scalar = Float[Array, ""]

FEW_COMPONENTS = 12
"""With at most this many components, the sampler expects all to be occupied."""


class Options(NamedTuple):
    """The static options that shape the compiled program.

    Without local components, ν is 1. `joint_hmc` moves θ₀ together with the logit for membership.
    """

    n_components: int
    n_local_components: int
    n_subpopulations: int
    start: str
    split_merge: int
    keep_empty: bool
    by_subject: bool = False
    outcome: bool = False
    joint_hmc: bool = False


class OutcomeData(NamedTuple):
    """The outcome's regression, in standard units.

    `sign` is 0 for an outcome that is unknown. Otherwise it is 1 or -1 for a binary one, and 1 for
    a continuous one, which has `values`. Where confounders are missing, a subject's are normal with
    the mean `design` and the covariance RRᵀ, for their R among the `roots`.
    """

    sign: Float[Array, " subjects"]
    design: Float[Array, "subjects predictors"]
    values: Float[Array, " subjects"] | None = None
    roots: Float[Array, "subjects predictors missing"] | None = None


class Data(NamedTuple):
    """The answers and the other data on each subject.

    A missing answer has the code `levels`, one past the last level of the widest item. `shuffle` is
    a fixed random order for the sequential allocation of a split, with masked subjects last. With
    `weights`, every count is weighted. A subject outside the `mask` enters no count, and has a
    weight of 0 if there are weights. `membership` is the design matrix of the logit for membership.
    """

    answers: Int[Array, "items subjects"]
    subpopulation: Int[Array, " subjects"]
    valid: Bool[Array, "items levels"]
    answered: Int[Array, "subpopulations items"]
    shuffle: Int[Array, " subjects"]
    unshuffle: Int[Array, " subjects"]
    weights: Float[Array, " subjects"] | None = None
    outcome: OutcomeData | None = None
    mask: Bool[Array, " subjects"] | None = None
    membership: Float[Array, "subjects columns"] | None = None

    def weighted(self, values: Float[Array, "... subjects"]) -> Array:
        values = values if self.mask is None else jnp.where(self.mask, values, 0)
        return values if self.weights is None else values * self.weights

    def unweighted_tally(self, groups: Int[Array, "... subjects"], n_groups: int) -> Array:
        """Count the unmasked subjects in each group, ignoring their weights."""
        if self.mask is None:
            return tally(groups.ravel(), n_groups)
        return tally(jnp.where(self.mask, groups, n_groups).ravel(), n_groups + 1)[:-1]

    def tally(self, groups: Int[Array, "... subjects"], n_groups: int) -> Array:
        """Count the unmasked subjects in each group, with their weights."""
        if self.weights is None:
            return self.unweighted_tally(groups, n_groups)
        weights = jnp.broadcast_to(self.weights, groups.shape)
        return segment_sum(weights.ravel(), groups.ravel(), n_groups)

    def cells(self) -> Int[Array, "items subjects"]:
        """Return each answer's row in a table over (subpopulation, item, level or missing)."""
        n_items, n_levels = self.valid.shape
        items = jnp.arange(n_items, dtype=jnp.int32)[:, None]
        return (self.subpopulation * n_items + items) * (n_levels + 1) + self.answers


class Priors(NamedTuple):
    """The hyperparameters. In a padded model, `active` is 1 for the real components, else 0."""

    concentration: Scalar
    local_concentration: Scalar
    theta_concentration: Scalar
    local_theta_concentration: Scalar
    beta_shape: Scalar
    beta_rate: Scalar
    active: Float[Array, " components"] | None = None
    local_active: Float[Array, " local_components"] | None = None

    def weight_shapes(self) -> Array:
        """Return the Dirichlet parameters of π."""
        return self.concentration * (1 if self.active is None else self.active)

    def local_weight_shapes(self) -> Array:
        """Return the Dirichlet parameters of λ."""
        return self.local_concentration * (1 if self.local_active is None else self.local_active)


class Local(NamedTuple):
    """The subpopulations' part of the state.

    `counts` tallies the local answers by their local cluster L. `labels` holds each subject's L if
    local clusters belong to subjects.
    """

    logit_nu: Float[Array, "subpopulations items"]
    beta: Float[Array, " subpopulations"]
    log_weights: Float[Array, "subpopulations local_components"]
    theta: Float[Array, "subpopulations items levels local_components"]
    is_global: Bool[Array, "items subjects"]
    counts: Int[Array, "subpopulations items levels local_components"]
    labels: Int[Array, " subjects"] | None = None

    def shares(self) -> Float[Array, "subpopulations items levels local_components"]:
        """Return λ θ₁, the terms of φ."""
        return self.theta * jnp.exp(self.log_weights)[:, None, None]

    def profiles(self) -> Float[Array, "subpopulations items levels"]:
        """Return φ, the local answer probabilities with L summed out."""
        return self.shares().sum(axis=-1)


class Effects(NamedTuple):
    """The outcome's parameters: ξ by cluster, γ by predictor, and σ² if it is continuous."""

    levels: Float[Array, " components"]
    coefficients: Float[Array, " predictors"]
    variance: Scalar | None = None


class State(NamedTuple):
    """One point of the chain. `log_likelihood` is a by-product of the last update of the labels.

    A logit for `membership` takes the place of `log_weights`, which then stay 0.
    """

    labels: Int[Array, " subjects"]
    log_weights: Float[Array, " components"]
    theta: Float[Array, "items levels components"]
    local: Local | None
    log_likelihood: Float[Array, " subjects"]
    effects: Effects | None = None
    membership: Membership | None = None

    def parts(self) -> tuple[Array, Array]:
        """Return ν θ₀ and (1 − ν) φ, which broadcast to (subpopulations, items, levels, K)."""
        if self.local is None:
            return self.theta[None], jnp.zeros((), self.theta.dtype)
        logit = self.local.logit_nu[:, :, None, None]
        local = jax.nn.sigmoid(-logit) * self.local.profiles()[..., None]
        return jax.nn.sigmoid(logit) * self.theta, local


RPCModel = Model[Data, Priors, State, Options]
