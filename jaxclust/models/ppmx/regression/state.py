"""The arrays that the regression kernel works on."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxclust.models.ppmx.conjugate import VariancePrior
from jaxclust.models.ppmx.prior import PartitionPrior
from jaxclust.numerics.metropolis import Tuning
from jaxclust.priors.similarity import Covariates


class Data(NamedTuple):
    y: Float[Array, " items"]
    design: Float[Array, "items size"]
    covariates: Covariates


class Priors(NamedTuple):
    """β given σ² is normal, with mean `beta_mean` and covariance σ² `beta_root` `beta_root`ᵀ."""

    partition: PartitionPrior
    beta_mean: Float[Array, " size"]
    beta_root: Float[Array, "size size"]
    sigma2: VariancePrior

    def whiten(self, data: Data) -> Float[Array, "items size+1"]:
        """Rows (design, response) for which the prior is N(0, σ² I)."""
        return jnp.column_stack(
            [data.design @ self.beta_root, data.y - data.design @ self.beta_mean]
        )


class State(NamedTuple):
    """One point of the chain. The parameters of an empty slot are a draw from the prior."""

    labels: Int[Array, " items"]
    log_u: Float[Array, ""]
    beta: Float[Array, "slots size"]
    sigma2: Float[Array, " slots"]
    log_predictive: Float[Array, " items"]
    tuning: Tuning
