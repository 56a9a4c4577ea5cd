"""The arrays that RPC's kernel works on."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

Scalar = Float[Array, ""]


class Options(NamedTuple):
    """What shapes the compiled program. Without local clusters, ν is 1."""

    slots: int
    local_slots: int
    n_subpopulations: int
    start: str
    split_merge: int
    keep_empty: bool


class Data(NamedTuple):
    """A missing answer has the code `levels`, one past the widest item's last.

    `shuffle` is a fixed random order of the subjects, for the split's sequential allocation.
    """

    answers: Int[Array, "items subjects"]
    subpopulation: Int[Array, " subjects"]
    valid: Bool[Array, "items levels"]
    answered: Int[Array, "subpopulations items"]
    shuffle: Int[Array, " subjects"]
    unshuffle: Int[Array, " subjects"]

    def cells(self) -> Int[Array, "items subjects"]:
        """Each answer's row in a table over (subpopulation, item, level or missing)."""
        n_items, n_levels = self.valid.shape
        items = jnp.arange(n_items, dtype=jnp.int32)[:, None]
        return (self.subpopulation * n_items + items) * (n_levels + 1) + self.answers


class Priors(NamedTuple):
    concentration: Scalar
    local_concentration: Scalar
    theta_concentration: Scalar
    local_theta_concentration: Scalar
    beta_shape: Scalar
    beta_rate: Scalar


class Local(NamedTuple):
    """The subpopulations' part of the state. `counts` tallies the local answers by their L."""

    logit_nu: Float[Array, "subpopulations items"]
    beta: Float[Array, " subpopulations"]
    log_weights: Float[Array, "subpopulations local_slots"]
    theta: Float[Array, "subpopulations items levels local_slots"]
    is_global: Bool[Array, "items subjects"]
    counts: Int[Array, "subpopulations items levels local_slots"]

    def shares(self) -> Float[Array, "subpopulations items levels local_slots"]:
        return self.theta * jnp.exp(self.log_weights)[:, None, None]

    def profiles(self) -> Float[Array, "subpopulations items levels"]:
        """φ: the local answer probabilities, with L summed out."""
        return self.shares().sum(axis=-1)


class State(NamedTuple):
    """One point of the chain. `log_likelihood` is a by-product of the last update of the labels."""

    labels: Int[Array, " subjects"]
    log_weights: Float[Array, " slots"]
    theta: Float[Array, "items levels slots"]
    local: Local | None
    log_likelihood: Float[Array, " subjects"]

    def parts(self) -> tuple[Array, Array]:
        """ν θ and (1 − ν) φ, which broadcast to (subpopulations, items, levels, slots)."""
        if self.local is None:
            return self.theta[None], jnp.zeros((), self.theta.dtype)
        logit = self.local.logit_nu[:, :, None, None]
        local = jax.nn.sigmoid(-logit) * self.local.profiles()[..., None]
        return jax.nn.sigmoid(logit) * self.theta, local
