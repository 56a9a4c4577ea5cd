"""The parameters of the subgroup model, and their likelihood and prior.

Nothing is augmented: a censored gap counts by its survival function. A cluster's skew-normal is
held by its mean, standard deviation and skewness, in which the likelihood is
regular even at symmetry, and so suits Hamiltonian Monte Carlo.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxclust.models import membership
from jaxclust.models.ppmx.gap_times.sampler.conditionals import HALF_NORMAL_MEAN, Shapes
from jaxclust.models.ppmx.gap_times.sampler.state import Data
from jaxclust.models.ppmx.sampler.conjugate import VariancePrior
from jaxclust.models.protocol import Model
from jaxclust.numerics.segments import differentiable_segment_sum

# A skew-normal's skewness is below 0.995, and near that bound its density has a cliff.
MOST_SKEWNESS = 0.95
# As a share of the log gaps' sd. Without a bound, a cluster of tied gaps would shrink to a point.
LEAST_SD = 0.01
LOG_SD_CENTRE = -0.5
_HIGHEST = lax.Precision.HIGHEST


class Parameters(NamedTuple):
    """The parameters, in units of the log gaps' sd and for standardised covariates.

    Attributes
    ----------
    level
        The mean log gap at the covariates' means, less that of all log gaps.
    log_sd, skew
        log(sd − `LEAST_SD`) − `LOG_SD_CENTRE`, and atanh(skewness / `MOST_SKEWNESS`).
    beta, deviations
        A cluster's coefficient is `beta`, plus its deviation where the covariate is specific.
    """

    level: Float[Array, " components"]
    log_sd: Float[Array, " components"]
    skew: Float[Array, " components"]
    beta: Float[Array, " fixed"]
    deviations: Float[Array, "components fixed"]
    beta_gap: Float[Array, "numbers varying"]


class Priors(NamedTuple):
    """The priors: each parameter is normal about 0, and `beta_gap` has the variances ξ².

    `mean` and `sd` are the log gaps', and `x_unit` and `w_unit` are the coefficients that a
    standardised coefficient of 1 stands for.
    """

    n_clusters: Int[Array, ""]
    specific: Bool[Array, " fixed"]
    mean: Float[Array, ""]
    sd: Float[Array, ""]
    x_unit: Float[Array, " fixed"]
    w_unit: Float[Array, " varying"]
    w_centre: Float[Array, " varying"]
    level_sd: Float[Array, ""]
    log_sd_sd: Float[Array, ""]
    skew_sd: Float[Array, ""]
    beta_sd: Float[Array, ""]
    deviation_sd: Float[Array, ""]
    xi2: VariancePrior


class State(NamedTuple):
    """One point of the chain. `imputed` is what each missing covariate adds to its place in `x`."""

    labels: Int[Array, " subjects"]
    parameters: Parameters
    xi2: Float[Array, " varying"]
    membership: membership.Membership
    imputed: Float[Array, "subjects fixed"] | None = None


class Options(NamedTuple):
    """The sizes on which the compiled program depends."""

    n_components: int
    gap_numbers: int


SubgroupModel = Model[Data, Priors, State, Options]


def items(model: SubgroupModel) -> membership.Items:
    design = model.data.covariates
    weights = jnp.ones(len(design)) if model.mask is None else model.mask
    return membership.Items(design, weights.astype(design.dtype), model.priors.n_clusters)


def standard_sds(parameters: Parameters) -> Array:
    return LEAST_SD + jnp.exp(parameters.log_sd + LOG_SD_CENTRE)


def shapes(priors: Priors, parameters: Parameters) -> tuple[Array, Array, Array]:
    """Return each cluster's α for centred covariates, its ψ and its σ²."""
    sd = priors.sd * standard_sds(parameters)
    shift = sd * jnp.cbrt(2 * MOST_SKEWNESS * jnp.tanh(parameters.skew) / (4 - math.pi))
    psi = shift / HALF_NORMAL_MEAN
    return priors.mean + priors.sd * parameters.level - shift, psi, sd**2 + shift**2 - psi**2


def slopes(priors: Priors, parameters: Parameters) -> Float[Array, "components fixed"]:
    """Return each cluster's slopes in the user's units."""
    return (parameters.beta + jnp.where(priors.specific, parameters.deviations, 0)) * priors.x_unit


def varying_origin(priors: Priors, parameters: Parameters) -> Array:
    """Return what the time-varying covariates' means add to a first gap. `level` includes it."""
    return jnp.sum(priors.w_centre * priors.w_unit * parameters.beta_gap[0])


def log_densities(
    model: SubgroupModel, parameters: Parameters, imputed: Array | None
) -> Float[Array, "components subjects"]:
    """Return the log density of each subject's log gaps in each cluster."""
    data, priors = model.data, model.priors
    x = data.x if imputed is None else data.x + imputed
    # The derivative of a parameter that is looked up for each gap would be a scatter.
    fixed = jnp.matmul(slopes(priors, parameters), x[data.subject].T, precision=_HIGHEST)
    numbers = (data.number == jnp.arange(len(parameters.beta_gap))[:, None]).astype(x.dtype)
    own = jnp.matmul((parameters.beta_gap * priors.w_unit).T, numbers, precision=_HIGHEST)
    log_gaps = jnp.concatenate([data.log_complete, data.log_waited])
    residuals = log_gaps - jnp.sum(own * data.w.T, axis=0) - fixed
    residuals += varying_origin(priors, parameters)
    complete, waited = jnp.split(residuals, [len(data.log_complete)], axis=1)
    laws = Shapes.of(*(values[:, None] for values in shapes(priors, parameters)))
    terms = jnp.hstack([laws.log_density(complete), laws.log_survival(waited)])
    return differentiable_segment_sum(data.masked(terms.T), data.subject, len(x)).T


def prior_sds(priors: Priors, xi2: Array) -> Parameters:
    by_cluster = priors.level_sd, priors.log_sd_sd, priors.skew_sd
    return Parameters(*by_cluster, priors.beta_sd, priors.deviation_sd, jnp.sqrt(xi2))


def log_prior(priors: Priors, parameters: Parameters, xi2: Array) -> Array:
    """Return the log prior of the parameters given ξ², up to a constant."""
    squares = jax.tree.map(lambda a, sd: jnp.sum((a / sd) ** 2), parameters, prior_sds(priors, xi2))
    return -jnp.stack(squares).sum() / 2


def joined(model: SubgroupModel, state: State) -> membership.Joined:
    return membership.Joined(
        lambda parameters: log_densities(model, parameters, state.imputed),
        state.parameters,
        lambda parameters: log_prior(model.priors, parameters, state.xi2),
    )
