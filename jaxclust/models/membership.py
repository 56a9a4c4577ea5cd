"""Cluster membership as a multinomial logit in covariates, for a fixed number of clusters.

Item i is in cluster k with probability softmax(wᵢ γ_k), where wᵢ is 1 and its standardised
covariates. γ is held in the orthonormal Helmert basis, so that its prior treats all clusters alike:
slopes are N(0, τ²), intercepts are N(0, 4τ²), and τ² is inverse gamma (2, 1). This is the gating
network of a mixture of experts (Jacobs et al., 1991), and the concomitant-variable model of latent
class regression (Dayton and Macready, 1988).

The number of clusters is an array, so that models padded to one size share a program. The first
k − 1 Helmert contrasts span the first k clusters. The others have τ = 1 and no effect.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxclust.data.collinearity import require_independent
from jaxclust.data.messages import count
from jaxclust.errors import InputError
from jaxclust.models.blocks import Phase
from jaxclust.numerics import hamiltonian, random
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import Tuning, adaptive_step, initial_tuning
from jaxclust.numerics.products import rows_times
from jaxclust.numerics.softmax import log_mixture

if TYPE_CHECKING:
    import xarray as xr

RECORDED = "membership_coefficients"
"""The recorded variable, shaped (clusters, columns), which is among a model's cluster variables."""

PRIOR = (
    "Membership followed a multinomial logit in the standardised covariates, with sum-to-zero "
    "coefficients: the slopes had N(0, τ²) priors, the intercepts N(0, 4τ²), and τ² an inverse "
    "gamma (2, 1) prior. They were updated by Hamiltonian Monte Carlo with the labels summed out."
)

_SCALE_SHAPE, _SCALE_RATE, _INTERCEPT_VARIANCE = 2.0, 1.0, 4.0
_HIGHEST = lax.Precision.HIGHEST


class Items(NamedTuple):
    """What the membership model needs of a model's data and priors.

    Attributes
    ----------
    design
        The result of `Scaling.design`.
    weights
        The power of each item's likelihood: 1, a survey weight, or 0 for a masked item.
    n_clusters
        The number of components in use, which may be fewer than the arrays hold.
    """

    design: Float[Array, "items columns"]
    weights: Float[Array, " items"]
    n_clusters: Array


class Joined(NamedTuple):
    """The components' side of the mixture, and those of its parameters that HMC moves as well.

    Attributes
    ----------
    log_densities
        From `parameters` to each item's log density in each component, shaped (components, items).
        It must be finite for masked items and unused components too.
    parameters
        A pytree of unconstrained arrays on a scale of about 1, or () to move the logit alone.
    log_prior
        Their log prior density, with the Jacobian of any transformation. It must be proper.
    learned_precisions
        A pytree like `parameters`: the prior precision of each one whose prior variance another
        update draws, and 0 for the others.
    fusible
        Whether both functions and their gradients can stand inside a `fused` kernel.
    """

    log_densities: Callable[[Any], Float[Array, "components items"]]
    parameters: Any = ()
    log_prior: Callable[[Any], Array | float] = lambda _: 0.0
    learned_precisions: Any = None
    fusible: bool = False


class Membership(NamedTuple):
    """The part of a model's state that this module updates."""

    contrasts: Float[Array, "components-1 columns"]
    tau2: Float[Array, ""]
    hmc: hamiltonian.Tuning
    walk: Tuning


def helmert(n_components: int) -> np.ndarray:
    """Return orthonormal contrasts, whose column j sets component j + 1 against 0…j."""
    rows, columns = np.arange(n_components)[:, None], np.arange(1, n_components)
    return ((rows < columns) - columns * (rows == columns)) / np.sqrt(columns * (columns + 1))


def _in_use(contrasts: Array, n_clusters: Array) -> Array:
    return (jnp.arange(1, len(contrasts) + 1) < n_clusters)[:, None]


def coefficients(contrasts: Array, n_clusters: Array) -> Float[Array, "components columns"]:
    """Return γ for each cluster. It sums to zero over the clusters."""
    basis = jnp.asarray(helmert(len(contrasts) + 1), contrasts.dtype)
    return jnp.sum(basis[..., None] * (contrasts * _in_use(contrasts, n_clusters)), axis=1)


def logits(gamma: Array, columns: Array, n_clusters: Array) -> Float[Array, "components items"]:
    """Return each item's log odds of each cluster against the first; −inf if that is unused.

    `columns` is the transpose of the design.
    """
    used = (jnp.arange(len(gamma)) < n_clusters)[:, None]
    return jnp.where(used, rows_times(gamma - gamma[0], columns, 1, n_clusters), -jnp.inf)


def log_softmax(gamma: Array, items: Items) -> Float[Array, "components items"]:
    """Return the log prior probability of each cluster for each item; −inf if it is unused."""
    return jax.nn.log_softmax(logits(gamma, items.design.T, items.n_clusters), axis=0)


def log_probabilities(contrasts: Array, items: Items) -> Float[Array, "components items"]:
    """Return `log_softmax` of the coefficients that these contrasts stand for."""
    return log_softmax(coefficients(contrasts, items.n_clusters), items)


def _logits_of_contrasts(items: Items) -> Callable[[Array], Array]:
    # The design is transposed here, so that a trajectory does not do that in each step.
    columns, n_clusters = items.design.T, items.n_clusters
    return lambda contrasts: logits(coefficients(contrasts, n_clusters), columns, n_clusters)


def log_likelihood(contrasts: Array, items: Items, log_densities: Array) -> Float[Array, " items"]:
    """Return each item's unweighted log density with its label summed out; 0 if it is masked."""
    terms = log_mixture(_logits_of_contrasts(items)(contrasts), log_densities)
    return jnp.where(items.weights > 0, terms, 0)


def _squares(contrasts: Array) -> Array:
    is_intercept = np.arange(contrasts.shape[1]) == 0
    return contrasts**2 / np.where(is_intercept, _INTERCEPT_VARIANCE, 1).astype(contrasts.dtype)


def log_prior(state: Membership, n_clusters: Array) -> Array:
    """Return the log density of the contrasts in use and of τ², up to a constant."""
    shape, rate = _scale_posterior(state.contrasts, n_clusters)
    return -(shape + 1) * jnp.log(state.tau2) - rate / state.tau2


def _scale_posterior(contrasts: Array, n_clusters: Array) -> tuple[Array, Array]:
    size = jnp.asarray((n_clusters - 1) * contrasts.shape[1], contrasts.dtype)
    squares = jnp.sum(_squares(contrasts) * _in_use(contrasts, n_clusters))
    return _SCALE_SHAPE + size / 2, _SCALE_RATE + squares / 2


def _target(items: Items, joined: Joined, contrasts: Array, tau2: Array) -> hamiltonian.Target:
    position, unravel = ravel_pytree((contrasts, joined.parameters))
    logits_at = _logits_of_contrasts(items)
    # Unused contrasts need some proper density, or they would drift without bound.
    variances = jnp.where(_in_use(contrasts, items.n_clusters), tau2, 1)

    def terms(flat: Array) -> Array:
        contrasts, parameters = unravel(flat)
        return log_mixture(logits_at(contrasts), joined.log_densities(parameters))

    def prior(flat: Array) -> Array:
        contrasts, parameters = unravel(flat)
        return joined.log_prior(parameters) - 0.5 * jnp.sum(_squares(contrasts) / variances)

    least_mass = jnp.where(jnp.arange(len(position)) < contrasts.size, 0, jnp.ones_like(position))
    if (learned := joined.learned_precisions) is None:
        learned = jax.tree.map(jnp.zeros_like, joined.parameters)
    precisions = ravel_pytree((_squares(jnp.ones_like(contrasts)) / variances, learned))[0]
    return hamiltonian.Target(
        position, unravel, terms, items.weights, prior, least_mass, precisions
    )


def start(gamma: Float[Array, "components columns"], items: Items, joined: Joined) -> Membership:
    """Return the state at the coefficients `gamma`, with a mass matrix that suits that point."""
    contrasts = jnp.matmul(helmert(len(gamma)).T.astype(gamma.dtype), gamma, precision=_HIGHEST)
    contrasts *= _in_use(contrasts, items.n_clusters)
    shape, rate = _scale_posterior(contrasts, items.n_clusters)
    tau2 = rate / (shape - 1)
    hmc = hamiltonian.initial_tuning(_target(items, joined, contrasts, tau2))
    return Membership(contrasts, tau2, hmc, initial_tuning(jnp.log(tau2)[None], 0.3))


def update(
    key: Array, state: Membership, items: Items, joined: Joined, phase: Phase | None = None
) -> tuple[Membership, Any, Array]:
    """Move γ, τ² and the joined parameters with the labels summed out.

    The labels must be drawn anew, by `draw_labels`, before any update conditions on them.

    Returns
    -------
    The state, the joined parameters, and the acceptance probability of the HMC step.
    """
    target, tuning = _target(items, joined, state.contrasts, state.tau2), state.hmc
    if not target.position.size:
        return state, joined.parameters, jnp.ones_like(state.tau2)
    if phase is not None:
        tuning = hamiltonian.renew_mass(target, tuning, phase.iteration, phase.warmup)
    adapting, logits_at = phase is not None and phase.adapting, _logits_of_contrasts(items)

    def move(keys: Array) -> tuple[Membership, Any, Array]:
        (contrasts, parameters), hmc, rate = hamiltonian.step(keys[0], target, tuning, adapting)
        tables = logits_at(contrasts), joined.log_densities(parameters)
        moved = state._replace(contrasts=contrasts, hmc=hmc)
        return _rescale(keys[1], moved, items, *tables, adapting), parameters, rate

    keys = jax.random.split(key, 3)
    moved, parameters, rate = (fused(move) if joined.fusible else move)(keys)
    shape, scale = _scale_posterior(moved.contrasts, items.n_clusters)
    return moved._replace(tau2=scale / random.gamma(keys[2], shape)), parameters, rate


def _rescale(
    key: Array,
    state: Membership,
    items: Items,
    logits: Array,
    log_densities: Array,
    adapting: Array | bool,
) -> Membership:
    """Scale γ and τ together by a random walk, since τ² can hardly move while γ is fixed."""
    origin = jnp.log(state.tau2)

    def log_density(log_tau2: Array) -> Array:
        terms = log_mixture(logits * jnp.exp((log_tau2[0] - origin) / 2), log_densities)
        prior = -_SCALE_SHAPE * log_tau2[0] - _SCALE_RATE * jnp.exp(-log_tau2[0])
        return jnp.sum(items.weights * terms) + prior

    moved, walk, _ = adaptive_step(key, origin[None], log_density, state.walk, adapting=adapting)
    # The unused contrasts do not depend on τ, so they stay as they are.
    in_use = _in_use(state.contrasts, items.n_clusters)
    factor = jnp.where(in_use, jnp.exp((moved[0] - origin) / 2), 1)
    return Membership(state.contrasts * factor, jnp.exp(moved[0]), state.hmc, walk)


def draw_labels(key: Array, state: Membership, items: Items, log_densities: Array) -> Array:
    """Draw all items' labels at once, from their full conditional."""
    logits = _logits_of_contrasts(items)(state.contrasts)
    return random.categorical(key, (logits + log_densities).T)


def record(state: Membership, items: Items, log_densities: Array) -> dict[str, Array]:
    """Return the membership model's part of a draw, with each item's log likelihood."""
    terms = log_likelihood(state.contrasts, items, log_densities)
    return {
        RECORDED: coefficients(state.contrasts, items.n_clusters),
        "membership_scale": jnp.sqrt(state.tau2),
        "log_likelihood": terms.astype(jnp.float32),
    }


class Scaling(NamedTuple):
    """How the membership covariates are standardised.

    `steps` is a natural change of each: a standard deviation, or the distance of its two values.
    """

    names: tuple[str, ...]
    centres: np.ndarray
    scales: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, names: Sequence[str], unit: str = "row") -> Scaling:
        """Learn the scaling from the unmasked items' encoded covariates, without an intercept."""
        require_independent(matrix, names, what="membership covariate", unit=unit)
        scales = matrix.std(axis=0)
        two_valued = np.array([len(np.unique(column)) == 2 for column in matrix.T], bool)
        steps = np.where(two_valued, np.ptp(matrix, axis=0), scales)
        return cls(tuple(names), matrix.mean(axis=0), scales, steps)

    def design(self, matrix: np.ndarray) -> np.ndarray:
        """Return a column of ones, and the standardised covariates."""
        return np.column_stack([np.ones(len(matrix)), (matrix - self.centres) / self.scales])

    def probabilities(self, gamma: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Return membership probabilities (..., clusters, items) for draws of `RECORDED`."""
        logits = gamma @ self.design(matrix).T
        odds = np.exp(logits - logits.max(axis=-2, keepdims=True))
        return odds / odds.sum(axis=-2, keepdims=True)

    def log_odds(self, gamma: np.ndarray) -> xr.DataArray:
        """Convert relabelled draws of `RECORDED` to the units of the user's covariates."""
        import xarray as xr

        slopes = gamma[..., 1:] / self.scales
        values = np.concatenate([gamma[..., :1] - slopes @ self.centres[:, None], slopes], axis=-1)
        return xr.DataArray(
            values,
            {"cluster": range(gamma.shape[2]), "membership_term": ["intercept", *self.names]},
            ("chain", "draw", "cluster", "membership_term"),
            name="membership",
            attrs={"steps": self.steps.tolist()},
        )


def require_rows(n_clusters: int, n_rows: int, each: int, unit: str = "row") -> None:
    """Raise an InputError unless there are two rows for each cluster's `each` parameters."""
    most = max(n_rows // (2 * max(each, 1)), 1)
    if n_clusters > most:
        raise InputError(
            f"n_clusters={n_clusters} is more than {count(n_rows, unit)} can carry: each cluster "
            f"has {count(each, 'parameter')} of its own, and needs two {unit}s for each. Use at "
            f"most {count(most, 'cluster')}, or fewer covariates."
        )
