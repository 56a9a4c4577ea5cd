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

FEW_CLUSTERS = 12
"""Up to so many slots, the sampler expects all to be in use."""


class Options(NamedTuple):
    """What shapes the compiled program. Without local clusters, ν is 1."""

    n_components: int
    n_local_components: int
    n_subpopulations: int
    start: str
    split_merge: int
    keep_empty: bool
    by_subject: bool = False
    outcome: bool = False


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
    """A missing answer has the code `levels`, one past the widest item's last.

    `shuffle` is a fixed random order of the subjects, for the split's sequential allocation, in
    which those who count come first. With `weights`, every count is a weighted one. A subject
    outside the `mask` is in no count, and has a weight of 0 if there are weights. `membership`
    is the design of the logit that a fixed number of classes has.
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

    def head_count(self, groups: Int[Array, "... subjects"], n_groups: int) -> Array:
        """How often each group occurs among the subjects who count, whatever their weights."""
        if self.mask is None:
            return tally(groups.ravel(), n_groups)
        return tally(jnp.where(self.mask, groups, n_groups).ravel(), n_groups + 1)[:-1]

    def tally(self, groups: Int[Array, "... subjects"], n_groups: int) -> Array:
        if self.weights is None:
            return self.head_count(groups, n_groups)
        weights = jnp.broadcast_to(self.weights, groups.shape)
        return segment_sum(weights.ravel(), groups.ravel(), n_groups)

    def cells(self) -> Int[Array, "items subjects"]:
        """Each answer's row in a table over (subpopulation, item, level or missing)."""
        n_items, n_levels = self.valid.shape
        items = jnp.arange(n_items, dtype=jnp.int32)[:, None]
        return (self.subpopulation * n_items + items) * (n_levels + 1) + self.answers


class Priors(NamedTuple):
    """A model that is padded to share a program marks its `active` slots with 1."""

    concentration: Scalar
    local_concentration: Scalar
    theta_concentration: Scalar
    local_theta_concentration: Scalar
    beta_shape: Scalar
    beta_rate: Scalar
    active: Float[Array, " components"] | None = None
    local_active: Float[Array, " local_components"] | None = None

    def of_components(self) -> Array:
        return self.concentration * (1 if self.active is None else self.active)

    def of_local_components(self) -> Array:
        return self.local_concentration * (1 if self.local_active is None else self.local_active)


class Local(NamedTuple):
    """The subpopulations' part of the state. `counts` tallies the local answers by their L.

    There are `labels` where L belongs to the subject.
    """

    logit_nu: Float[Array, "subpopulations items"]
    beta: Float[Array, " subpopulations"]
    log_weights: Float[Array, "subpopulations local_components"]
    theta: Float[Array, "subpopulations items levels local_components"]
    is_global: Bool[Array, "items subjects"]
    counts: Int[Array, "subpopulations items levels local_components"]
    labels: Int[Array, " subjects"] | None = None

    def shares(self) -> Float[Array, "subpopulations items levels local_components"]:
        return self.theta * jnp.exp(self.log_weights)[:, None, None]

    def profiles(self) -> Float[Array, "subpopulations items levels"]:
        """φ: the local answer probabilities, with L summed out."""
        return self.shares().sum(axis=-1)


class Effects(NamedTuple):
    """Of the outcome: ξ for each cluster, γ for the predictors, and σ² if it is continuous."""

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
        """ν θ and (1 − ν) φ, which broadcast to (subpopulations, items, levels, slots)."""
        if self.local is None:
            return self.theta[None], jnp.zeros((), self.theta.dtype)
        logit = self.local.logit_nu[:, :, None, None]
        local = jax.nn.sigmoid(-logit) * self.local.profiles()[..., None]
        return jax.nn.sigmoid(logit) * self.theta, local


RPCModel = Model[Data, Priors, State, Options]
