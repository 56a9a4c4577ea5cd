"""The arrays that the gap-time kernel works on."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxclust.models.ppmx.sampler.conjugate import VariancePrior
from jaxclust.models.ppmx.sampler.hierarchy import Hierarchy, Hyperprior
from jaxclust.models.ppmx.sampler.missing import Missing
from jaxclust.models.ppmx.sampler.prior import Options
from jaxclust.models.protocol import Model
from jaxclust.numerics.metropolis import Tuning
from jaxclust.numerics.segments import segment_sum
from jaxclust.priors.normal import Normal


class Data(NamedTuple):
    """All subjects' gaps in one vector, the complete ones first, so that no history is padded.

    `x` is centred at `x_centre`, and `number` is each gap's row of `beta_gap`. In a subset,
    the gaps that are not `real` are padding, whose `w` is 0. Where a covariate is missing, `x` has
    its expected value and `missing` the prior of its offset from that. A subject outside the `mask`
    has no gaps.
    """

    log_complete: Float[Array, " complete"]
    log_waited: Float[Array, " censored"]
    subject: Int[Array, " gaps"]
    number: Int[Array, " gaps"]
    w: Float[Array, "gaps varying"]
    x: Float[Array, "subjects fixed"]
    x_centre: Float[Array, " fixed"]
    covariates: Any
    real: Bool[Array, " gaps"] | None = None
    missing: Missing | None = None
    mask: Bool[Array, " subjects"] | None = None

    def masked(self, values: Array, gaps: slice = slice(None)) -> Array:
        """`values`, which have a row for each of these gaps, with 0 for the padding."""
        if self.real is None:
            return values
        return jnp.where(jnp.expand_dims(self.real[gaps], range(1, values.ndim)), values, 0)

    def sum_gaps(
        self, complete: Array, censored: Array, groups: Int[Array, " gaps"], n_groups: int
    ) -> Array:
        """Each group's sum of the terms of its complete and its censored gaps."""
        first, rest = slice(len(complete)), slice(len(complete), None)
        total = segment_sum(self.masked(complete, first), groups[first], n_groups)
        return total + segment_sum(self.masked(censored, rest), groups[rest], n_groups)

    def offsets(self, state: State) -> Float[Array, " gaps"]:
        """The covariates' part of each log gap."""
        varying = jnp.sum(self.w * state.beta_gap[self.number], axis=1)
        return jnp.sum(self.x * state.beta, axis=1)[self.subject] + varying


class Priors(NamedTuple):
    """Given σ², (α, ψ) has the centre of `location`, and σ times its scale.

    With a `hyperprior`, that centre is only the origin of the learned one.
    """

    partition: Any
    location: Normal
    sigma2: VariancePrior
    beta: Normal
    xi2: VariancePrior
    hyperprior: Hyperprior | None = None


class State(NamedTuple):
    """One point of the chain. `alpha` is for centred covariates.

    `eta` and `log_censored` are the half-normal latents and the full lengths of the censored gaps.
    The parameters of an empty component are a draw from the prior. The fields after `tuning` belong
    to `similarity="model"`; `imputed` is what each missing covariate adds to its expected value.
    """

    labels: Int[Array, " subjects"]
    log_u: Float[Array, ""]
    alpha: Float[Array, " components"]
    psi: Float[Array, " components"]
    sigma2: Float[Array, " components"]
    beta: Float[Array, " fixed"]
    beta_gap: Float[Array, "numbers varying"]
    xi2: Float[Array, " varying"]
    eta: Float[Array, " gaps"]
    log_censored: Float[Array, " censored"]
    log_predictive: Float[Array, " subjects"]
    tuning: Tuning
    kappa: Float[Array, ""] | None = None
    hierarchy: Hierarchy | None = None
    imputed: Float[Array, "subjects fixed"] | None = None


GapModel = Model[Data, Priors, State, Options]
