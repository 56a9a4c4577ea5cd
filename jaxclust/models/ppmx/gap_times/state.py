"""The arrays that the gap-time kernel works on."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxclust.models.ppmx.conjugate import VariancePrior
from jaxclust.models.ppmx.prior import PartitionPrior
from jaxclust.numerics.metropolis import Tuning
from jaxclust.priors.normal import Normal
from jaxclust.priors.similarity import Covariates


class Data(NamedTuple):
    """Gaps lie flat, so that a long history pads no other: first the complete, then the censored.

    `x` has `x_centre` taken off, and `number` is each gap's row of `beta_gap`.
    """

    log_complete: Float[Array, " complete"]
    log_waited: Float[Array, " censored"]
    subject: Int[Array, " gaps"]
    number: Int[Array, " gaps"]
    w: Float[Array, "gaps varying"]
    x: Float[Array, "subjects fixed"]
    x_centre: Float[Array, " fixed"]
    covariates: Covariates

    def offsets(self, state: State) -> Float[Array, " gaps"]:
        """The covariates' part of each log gap."""
        varying = jnp.sum(self.w * state.beta_gap[self.number], axis=1)
        return jnp.sum(self.x * state.beta, axis=1)[self.subject] + varying


class Priors(NamedTuple):
    """Given σ², (α, ψ) has the centre of `location`, and σ times its scale."""

    partition: PartitionPrior
    location: Normal
    sigma2: VariancePrior
    beta: Normal
    xi2: VariancePrior


class State(NamedTuple):
    """One point of the chain. `alpha` is for centred covariates.

    `eta` and `log_censored` are the half-normal latents and the full lengths of the censored gaps.
    The parameters of an empty slot are a draw from the prior.
    """

    labels: Int[Array, " subjects"]
    log_u: Float[Array, ""]
    alpha: Float[Array, " slots"]
    psi: Float[Array, " slots"]
    sigma2: Float[Array, " slots"]
    beta: Float[Array, " fixed"]
    beta_gap: Float[Array, "numbers varying"]
    xi2: Float[Array, " varying"]
    eta: Float[Array, " gaps"]
    log_censored: Float[Array, " censored"]
    log_predictive: Float[Array, " subjects"]
    tuning: Tuning
