"""The arrays that the regression kernel works on."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxclust.models.ppmx.sampler.conjugate import UnitVariance, VariancePrior
from jaxclust.models.ppmx.sampler.hierarchy import Hierarchy, Hyperprior
from jaxclust.models.ppmx.sampler.missing import Missing
from jaxclust.models.ppmx.sampler.prior import Options
from jaxclust.models.protocol import Model
from jaxclust.numerics.dense import row_products
from jaxclust.numerics.metropolis import Tuning
from jaxclust.priors.normal import Normal


class Incomplete(NamedTuple):
    """The priors of the missing values, and the scale in which the state holds them."""

    priors: Missing
    spread: Float[Array, "items incomplete"]


class Data(NamedTuple):
    """The items. An ordinal `y` counts levels from 0, and `design` has a missing value's mean."""

    y: Float[Array, " items"]
    design: Float[Array, "items size"]
    covariates: Any
    incomplete: Incomplete | None = None
    mask: Bool[Array, " items"] | None = None
    log_jacobian: Float[Array, " items"] | None = None
    """If `y` is a transform of the response, the log Jacobian of that transform."""


class Priors(NamedTuple):
    """β given σ² is normal, with mean `beta_mean` and covariance σ² `beta_root` `beta_root`ᵀ.

    With a `hyperprior`, those two only turn the hierarchy's standard units into the user's, and
    `to_standard` is the root's inverse. `incomplete_columns` places those columns in the
    design, and `log_steps` is the prior of an ordinal response's cutpoints.
    """

    partition: Any
    beta_mean: Float[Array, " size"]
    beta_root: Float[Array, "size size"]
    sigma2: VariancePrior | UnitVariance
    hyperprior: Hyperprior | None = None
    to_standard: Float[Array, "size size"] | None = None
    incomplete_columns: Float[Array, "incomplete size"] | None = None
    log_steps: Normal | None = None

    def whiten(self, data: Data) -> Float[Array, "items size+1"]:
        """Rows (design, response) for which the prior is N(0, σ² I); 0 for a masked item."""
        weights = jnp.vstack([self.beta_root.T, -self.beta_mean])
        columns = row_products(weights, data.design, 0 * weights[:, 0])
        columns = lax.dynamic_update_index_in_dim(columns, columns[-1] + data.y, -1, 0)
        return (columns if data.mask is None else jnp.where(data.mask, columns, 0)).T


class Imputed(NamedTuple):
    """Each missing value's offset from its expected value, in units of `Incomplete.spread`."""

    residual: Float[Array, "items incomplete"]


class Latent(NamedTuple):
    """The values behind an ordinal response, and the log steps between its cutpoints."""

    values: Float[Array, " items"]
    log_steps: Float[Array, " levels-2"]
    tuning: Tuning | None


class State(NamedTuple):
    """One point of the chain. The parameters of an empty component are a draw from the prior.

    The fields after `tuning` belong to `similarity="model"`, and are None where they do not apply.
    `unrest` is the label change rate: the mean share of labels that a warm-up sweep changed.
    """

    labels: Int[Array, " items"]
    log_u: Float[Array, ""]
    beta: Float[Array, "components size"]
    sigma2: Float[Array, " components"]
    log_predictive: Float[Array, " items"]
    tuning: Tuning
    kappa: Float[Array, ""] | None = None
    hierarchy: Hierarchy | None = None
    imputed: Imputed | None = None
    latent: Latent | None = None
    unrest: Float[Array, ""] | None = None


RegressionModel = Model[Data, Priors, State, Options]
