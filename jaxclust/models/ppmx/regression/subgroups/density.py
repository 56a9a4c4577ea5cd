"""The subgroup model's arrays and densities, for a standardised response and covariates.

In component k the response has the mean x θ_k + x c + B a. A coefficient is either each cluster's
own (θ), with the learned prior of `hierarchy`, or common to all (c). B holds the smooth terms,
whose coefficients a have a variance λ for each covariate. Which coefficients are a cluster's own,
and how many components are in use, are arrays, so that all choices share one program. What is not
in use has a standard normal prior and no likelihood.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxclust.models import membership
from jaxclust.models.ppmx.regression.sampler import ordinal
from jaxclust.models.ppmx.regression.sampler.state import Data
from jaxclust.models.ppmx.sampler import hierarchy, masking, missing
from jaxclust.models.protocol import Model, present
from jaxclust.numerics import intervals
from jaxclust.numerics.products import rows_times, vector_times
from jaxclust.priors.normal import Normal

# λ ~ IG(shape, scale): a curve costs next to nothing where the truth is a line.
CURVE_SHAPE, CURVE_SCALE = 1.0, 0.002
_HIGHEST = lax.Precision.HIGHEST


class Options(NamedTuple):
    """The sizes on which the compiled program depends."""

    n_components: int
    n_curves: int
    basis_size: int

    @property
    def learned(self) -> bool:
        """The priors are learned, as those of `similarity="model"` are."""
        return True


class Priors(NamedTuple):
    """The hyperparameters, and the arrays that select a model within the compiled program.

    Attributes
    ----------
    own
        Marks the linear columns whose coefficients differ by cluster.
    y_centre, y_scale, to_units
        Turn the standardised response and coefficients back into the user's units.
    incomplete_columns
        Marks the place in the design of each column that has missing values.
    log_steps
        The prior of the log distances between an ordinal response's cutpoints.
    """

    n_clusters: Int[Array, ""]
    own: Bool[Array, " linear"]
    hyperprior: hierarchy.Hyperprior
    y_centre: Float[Array, ""]
    y_scale: Float[Array, ""]
    to_units: Float[Array, "linear linear"]
    incomplete_columns: Float[Array, "incomplete columns"] | None = None
    log_steps: Normal | None = None


class Parameters(NamedTuple):
    """What Hamiltonian Monte Carlo moves. An ordinal response has `log_steps` and no variances."""

    own: Float[Array, "components linear"]
    common: Float[Array, " linear"]
    curves: Float[Array, "curves basis"]
    log_sigma2: Float[Array, " components"] | None
    log_steps: Float[Array, " levels-2"] | None


class State(NamedTuple):
    """One point of the chain. `offsets` are the missing covariates less their imputed means."""

    labels: Int[Array, " items"]
    parameters: Parameters
    membership: membership.Membership
    hierarchy: hierarchy.Hierarchy
    curve_variances: Float[Array, " curves"]
    log_predictive: Float[Array, " items"]
    offsets: Float[Array, "items incomplete"] | None = None


SubgroupModel = Model[Data, Priors, State, Options]


def items(model: SubgroupModel) -> membership.Items:
    weights = masking.zeroed(model, jnp.ones_like(model.data.y))
    return membership.Items(model.data.covariates, weights, model.priors.n_clusters)


def used(model: SubgroupModel) -> Bool[Array, " components"]:
    return jnp.arange(model.options.n_components) < model.priors.n_clusters


def variances(parameters: Parameters) -> Float[Array, " components"]:
    logs = parameters.log_sigma2
    return jnp.ones_like(parameters.own[:, 0]) if logs is None else jnp.exp(logs)


def linear(model: SubgroupModel, parameters: Parameters) -> Float[Array, "components linear"]:
    return jnp.where(model.priors.own, parameters.own, parameters.common)


def missing_slopes(
    model: SubgroupModel, parameters: Parameters
) -> Float[Array, "components incomplete"]:
    curves = jnp.tile(parameters.curves.ravel(), (model.options.n_components, 1))
    columns = present(model.priors.incomplete_columns)
    return jnp.sum(jnp.hstack([linear(model, parameters), curves])[:, None] * columns, axis=-1)


def _means_given(model: SubgroupModel, offsets: Array | None) -> Callable[[Parameters], Array]:
    # The design is prepared here, so that a trajectory does not do that in each step.
    x, basis = jnp.split(completed_design(model, offsets).T, [len(model.priors.own)])

    def means(parameters: Parameters) -> Array:
        lines = rows_times(linear(model, parameters), x, stop=model.priors.n_clusters)
        return lines + (vector_times(parameters.curves.ravel(), basis) + origin(model))

    return means


def means(
    model: SubgroupModel, parameters: Parameters, offsets: Array | None = None
) -> Float[Array, "components items"]:
    return _means_given(model, offsets)(parameters)


def origin(model: SubgroupModel) -> Array | float:
    """An ordinal response keeps its levels, so the centre belongs to its latent values."""
    return 0.0 if model.priors.log_steps is None else model.priors.y_centre


def completed_design(model: SubgroupModel, offsets: Array | None) -> Array:
    if offsets is None:
        return model.data.design
    columns = present(model.priors.incomplete_columns)
    return model.data.design + jnp.matmul(offsets, columns, precision=_HIGHEST)


@jax.custom_jvp
def _log_mass(lower: Array, upper: Array) -> Array:
    return intervals.moments(lower, upper).log_mass


@_log_mass.defjvp
def _log_mass_jvp(ends: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    value = _log_mass(*ends)
    lower, upper = (jnp.exp(-(end**2) / 2 - value) / math.sqrt(2 * math.pi) for end in ends)
    return value, upper * changes[1] - lower * changes[0]


def log_densities_at(model: SubgroupModel, parameters: Parameters, mean: Array) -> Array:
    """Return the log density of each item's response in each component, given these means."""
    y = model.data.y
    if parameters.log_steps is not None:
        return _log_mass(*(end - mean for end in ordinal.bounds(y, parameters.log_steps)))
    logs = present(parameters.log_sigma2)[:, None]
    return -(math.log(2 * math.pi) + logs + (y - mean) ** 2 * jnp.exp(-logs)) / 2


def log_densities(model: SubgroupModel, parameters: Parameters, offsets: Array | None) -> Array:
    return log_densities_at(model, parameters, means(model, parameters, offsets))


def log_own_prior(model: SubgroupModel, parameters: Parameters, spread: Array) -> Array:
    """Return the log prior of the cluster-specific coefficients, with their mean integrated out."""
    own, active = parameters.own, used(model)[:, None] & model.priors.own
    variance = jnp.where(active, variances(parameters)[:, None] * spread, 1)
    precision = model.priors.hyperprior.mean_sd**-2 + jnp.sum(active / variance, axis=0)
    total = jnp.sum(jnp.sum(active * own / variance, axis=0) ** 2 / precision - jnp.log(precision))
    return (total - jnp.sum(own**2 / variance + jnp.log(variance))) / 2


def log_variance_prior(model: SubgroupModel, logs: Array, scale: Array) -> Array:
    """Return the log prior of the log variances, with the Jacobian of the logarithm."""
    terms = model.priors.hyperprior.shape * (jnp.log(scale) - logs) - scale * jnp.exp(-logs)
    return jnp.sum(jnp.where(used(model), terms, -(logs**2) / 2))


def log_prior(
    model: SubgroupModel,
    parameters: Parameters,
    shared: hierarchy.Hierarchy,
    curve_variances: Array,
) -> Array:
    """Return the parameters' log prior up to a constant, with the shared mean integrated out."""
    priors = model.priors
    total = log_own_prior(model, parameters, shared.spread)
    total -= (
        jnp.sum((parameters.common / jnp.where(priors.own, 1, priors.hyperprior.mean_sd)) ** 2) / 2
    )
    variance = curve_variances[:, None]
    total -= jnp.sum(parameters.curves**2 / variance + jnp.log(variance)) / 2
    if parameters.log_steps is not None:
        return total + present(priors.log_steps).log_density(parameters.log_steps)
    return total + log_variance_prior(model, present(parameters.log_sigma2), shared.scale)


def joined(model: SubgroupModel, state: Any) -> membership.Joined:
    means = _means_given(model, state.offsets)
    blank = jax.tree.map(jnp.zeros_like, state.parameters)
    return membership.Joined(
        lambda parameters: log_densities_at(model, parameters, means(parameters)),
        state.parameters,
        lambda parameters: log_prior(model, parameters, state.hierarchy, state.curve_variances),
        blank._replace(curves=blank.curves + 1 / state.curve_variances[:, None]),
        # The gradient of an ordinal response's cutpoints is a scatter.
        fusible=model.priors.log_steps is None,
    )


def log_joint(model: SubgroupModel, state: State) -> Array:
    """Return the log joint density of the state, with the shared mean integrated out."""
    priors, shared, own = model.priors, state.hierarchy, items(model)
    table = log_densities(model, state.parameters, state.offsets)
    table += membership.log_probabilities(state.membership.contrasts, own)
    terms = jnp.take_along_axis(table, state.labels[None], axis=0)[0]
    if state.offsets is not None:
        terms += missing.log_prior(present(model.data.incomplete).priors, state.offsets)
    total = terms.sum(where=model.mask) + membership.log_prior(state.membership, priors.n_clusters)
    total += log_prior(model, state.parameters, shared, state.curve_variances)
    spreads = (hierarchy.SPREAD_SHAPE + 1) * jnp.log(shared.spread)
    total -= jnp.sum(spreads + priors.hyperprior.spread_scale / shared.spread, where=priors.own)
    total -= (priors.log_steps is None) * shared.scale / priors.hyperprior.scale
    curves = (CURVE_SHAPE + 1) * jnp.log(state.curve_variances)
    return total - jnp.sum(curves + CURVE_SCALE / state.curve_variances)
