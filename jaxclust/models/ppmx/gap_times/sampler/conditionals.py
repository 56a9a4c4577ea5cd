"""Updates of the gap-time model, which both of its variants use.

Each maps `(key, model, state)` to a new state. Under the default model, `model` must be the result
of `hierarchical.conjugate_model`.

Conditioning on the latent variables (η and the censored lengths) makes the labels and ψ mix slowly.
So `update_labels` and `update_shapes` integrate them out, and `update_latents` must follow those.
`split_or_merge` integrates the clusters' parameters out, and `update_coefficients` must follow it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.models.blocks import Moved
from jaxclust.models.ppmx.gap_times.sampler.state import Data, GapModel, State
from jaxclust.models.ppmx.sampler import masking, partition, split_merge
from jaxclust.models.ppmx.sampler.conjugate import Moments
from jaxclust.numerics import random, skew_normal
from jaxclust.numerics.dense import solve_gaussian
from jaxclust.numerics.fusion import computed_once, fused
from jaxclust.numerics.imports import late_import
from jaxclust.numerics.metropolis import walk_each
from jaxclust.numerics.segments import segment_sum

_SHAPE_STEPS = 3
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)


class Shapes(NamedTuple):
    """The skew-normal's location, scale and slant, which follow from (α, ψ, σ²)."""

    location: Array
    scale: Array
    log_scale: Array
    slant: Array

    @classmethod
    def of(cls, alpha: Array, psi: Array, sigma2: Array) -> Shapes:
        scale = jnp.sqrt(sigma2 + psi**2)
        return cls(alpha, scale, jnp.log(scale), psi * lax.rsqrt(sigma2))

    def take(self, labels: Array | slice) -> Shapes:
        return Shapes(*(values[labels] for values in self))

    def log_density(self, value: Array) -> Array:
        z = (value - self.location) * (1 / self.scale)
        return skew_normal.log_density(z, self.slant) - self.log_scale

    def log_survival(self, value: Array) -> Array:
        return skew_normal.log_survival((value - self.location) * (1 / self.scale), self.slant)


def _split_gaps(data: Data, values: Array) -> list[Array]:
    """Split one value for each gap into those of the complete and of the censored gaps."""
    return jnp.split(values, [len(data.log_complete)])


def _residuals(data: Data, state: State) -> list[Array]:
    observed = jnp.concatenate([data.log_complete, data.log_waited])
    return _split_gaps(data, observed - data.offsets(state))


def _log_likelihoods(data: Data, residuals: list[Array], shapes: Shapes) -> Array:
    terms = shapes.log_density(residuals[0][:, None]), shapes.log_survival(residuals[1][:, None])
    return data.sum_gaps(*terms, data.subject, len(data.x))


def subject_log_likelihood(data: Data, state: State) -> Array:
    """Each subject's log likelihood in each component, with the latent variables integrated out."""
    shapes = Shapes.of(state.alpha, state.psi, state.sigma2)
    return _log_likelihoods(data, _residuals(data, state), shapes)


@fused
def update_labels(key: Array, model: GapModel, state: State) -> State:
    """Draw the subjects' labels, given every component's parameters."""
    shapes, residuals = (
        Shapes.of(state.alpha, state.psi, state.sigma2),
        _residuals(model.data, state),
    )

    def log_likelihood(components: Array) -> Array:
        return _log_likelihoods(model.data, residuals, shapes.take(components)).T

    return partition.own_similarity(model).draw_labels(key, model, state, log_likelihood)


def _from_moments(position: Array, pivot: Array) -> tuple[Array, Array, Array]:
    """(α, ψ, σ²) from the mean's standard score about `pivot`, the log sd and asinh(ψ/σ)."""
    slant, sd = jnp.sinh(position[:, 2]), jnp.exp(position[:, 1])
    sigma2 = sd**2 / (1 + (1 - HALF_NORMAL_MEAN**2) * slant**2)
    psi = slant * jnp.sqrt(sigma2)
    return pivot + sd * position[:, 0] - HALF_NORMAL_MEAN * psi, psi, sigma2


def log_shape_jacobian(psi: Array, sigma2: Array) -> Array:
    """The log Jacobian of (α, ψ, σ²) by (mean, log sd, asinh(ψ/σ)), up to a constant."""
    return jnp.log(sigma2) + 0.5 * jnp.log(sigma2 + psi**2)


@fused
def update_shapes(key: Array, model: GapModel, state: State) -> Moved:
    """Random walks on each cluster's mean, spread and skewness, with the latents integrated out.

    These three are nearly independent, where α, ψ and σ² are not. Under heavy censoring the data
    fix only the probability of an event by the typical time observed, so the mean is measured from
    that time, in standard deviations.
    """
    data, priors, n_components = model.data, model.priors, model.options.n_components
    labels = state.labels[data.subject]
    (complete, waited), owners = _residuals(data, state), _split_gaps(data, labels)
    ones = jnp.ones_like(state.eta)
    rows = [ones, ones.at[len(complete) :].set(0), jnp.concatenate([complete, waited])]
    counts, events, sums = segment_sum(data.masked(jnp.stack(rows, axis=1)), labels, n_components).T
    pivot = jnp.where(counts > 0, sums / jnp.maximum(counts, 1), priors.location.centre[0])
    scales = jnp.array([0.8, 0.7, 5.0]) * lax.rsqrt(events[:, None] + 4)

    def log_density(position: Array) -> Array:
        alpha, psi, sigma2 = _from_moments(position, pivot)
        shapes = Shapes.of(alpha, psi, sigma2)
        densities = shapes.take(owners[0]).log_density(complete)
        survivals = shapes.take(owners[1]).log_survival(waited)
        total = data.sum_gaps(densities, survivals, labels, n_components)
        standard = (jnp.stack([alpha, psi], 1) - priors.location.centre) / priors.location.scale
        total -= (priors.sigma2.scale + jnp.sum(standard**2, axis=1) / 2) / sigma2
        total += log_shape_jacobian(psi, sigma2) + position[:, 1]
        return total - (priors.sigma2.shape + 2) * jnp.log(sigma2)

    step_key, accept_key = jax.random.split(key)
    noise = random.normal(step_key, (_SHAPE_STEPS, n_components, 4))
    # Skewness is poorly determined near symmetry, so its steps come in many sizes.
    steps = scales * noise[..., :3] * jnp.exp(jnp.array([0, 0, 1.0]) * noise[..., 3:])
    sd = jnp.sqrt(state.sigma2 + (1 - HALF_NORMAL_MEAN**2) * state.psi**2)
    mean, slant = state.alpha + HALF_NORMAL_MEAN * state.psi, state.psi * lax.rsqrt(state.sigma2)
    start = jnp.stack([(mean - pivot) / sd, jnp.log(sd), jnp.arcsinh(slant)], axis=1)
    position, rates = walk_each(accept_key, start, steps, log_density)
    alpha, psi, sigma2 = _from_moments(position, pivot)
    rate = jnp.mean(rates, where=counts > 0)
    return Moved(state._replace(alpha=alpha, psi=psi, sigma2=sigma2), rate)


@fused
def update_latents(key: Array, model: GapModel, state: State) -> State:
    """Draw the full length of each censored gap with its η integrated out, and then every η."""
    length_key, eta_key = jax.random.split(key)
    data = model.data
    labels = state.labels[data.subject]
    shapes = Shapes.of(state.alpha, state.psi, state.sigma2).take(labels)
    centres = data.offsets(state) + shapes.location
    centre, scale, slant = (_split_gaps(data, a)[1] for a in (centres, shapes.scale, shapes.slant))
    drawn = skew_normal.draw_above(length_key, (data.log_waited - centre) / scale, slant)
    log_censored = jnp.maximum(centre + scale * drawn, data.log_waited)
    z = (jnp.concatenate([data.log_complete, log_censored]) - centres) / shapes.scale
    mean = shapes.slant * z
    eta = (mean + random.truncated_normal(eta_key, -mean)) * lax.rsqrt(1 + shapes.slant**2)
    return state._replace(eta=eta, log_censored=log_censored)


def whitened_rows(model: GapModel, state: State) -> Array:
    """Rows (1, η, residual log gap) of the clusters' regressions, for a prior N(0, σ² I)."""
    data, (centre, scale) = model.data, model.priors.location
    residuals = jnp.concatenate([data.log_complete, state.log_censored]) - data.offsets(state)
    residuals = computed_once(residuals - centre[0] - centre[1] * state.eta)
    rows = jnp.stack([jnp.full_like(state.eta, scale[0]), scale[1] * state.eta, residuals], axis=1)
    return data.masked(rows)


def _moments(data: Data, rows: Array, groups: Array, n_groups: int) -> Moments:
    counts = segment_sum(data.masked(jnp.ones_like(rows[:, 0])), groups, n_groups)
    return Moments.of_rows(rows, groups, counts)


@fused
def split_or_merge(
    key: Array, model: GapModel, state: State, *, settling: Array | bool = False
) -> Moved:
    """Propose to split a cluster or to merge two, given the latents. Exact unless `settling`."""
    data = model.data
    moments = _moments(data, whitened_rows(model, state), data.subject, len(data.x))
    if data.missing is not None:
        key, own_key = jax.random.split(key)
        scored = split_merge.scored_items(own_key, settling, data.missing.count > 0)
        moments = Moments(moments.products * scored[:, None, None], moments.counts * scored)
    return split_merge.split_or_merge(key, model, state, moments, settling)


def _shared_system(model: GapModel, state: State, rows: Array, sigma2: Array) -> tuple[Array, ...]:
    """The precision and score of a step in (β, β_gap) given α = ψ = 0, and the cross products.

    The cross products are those of the shared covariates with (1, η), for each component.
    """
    data, prior, n_components = model.data, model.priors.beta, model.options.n_components
    (n_numbers, n_varying), n_fixed = state.beta_gap.shape, len(state.beta)
    labels = state.labels[data.subject]
    by_subject = segment_sum(rows, data.subject, len(data.x))
    fixed_sums = segment_sum(data.x[:, :, None] * by_subject[:, None], state.labels, n_components)
    cells = labels * n_numbers + data.number
    varying_sums = segment_sum(data.w[:, :, None] * rows[:, None], cells, n_components * n_numbers)
    sums = jnp.concatenate([fixed_sums, varying_sums.reshape(n_components, -1, 3)], axis=1)

    weights = 1 / sigma2[state.labels]
    gaps = by_subject[:, 0] / model.priors.location.scale[0]
    fixed = (data.x.T * (weights * gaps)) @ data.x
    both = jnp.concatenate([data.x[data.subject], data.w], axis=1)
    weighted = weights[data.subject, None] * data.w
    by_number = segment_sum(weighted[:, :, None] * both[:, None], data.number, n_numbers)
    size = n_numbers * n_varying
    cross = by_number[..., :n_fixed].reshape(size, n_fixed)
    varying = jnp.eye(n_numbers)[:, None, :, None] * by_number[:, :, None, n_fixed:]
    precision = jnp.block([[fixed, cross.T], [cross, varying.reshape(size, size)]])

    prior_precision = jnp.concatenate([prior.scale**-2, jnp.tile(1 / state.xi2, n_numbers)])
    to_prior = jnp.concatenate([prior.centre - state.beta, -state.beta_gap.ravel()])
    score = jnp.sum(sums[..., 2] / sigma2[:, None], axis=0) + prior_precision * to_prior
    return precision + jnp.diag(prior_precision), score, sums[..., :2]


def update_coefficients(key: Array, model: GapModel, state: State) -> State:
    """Draw each σ² with α and ψ integrated out; then β, β_gap, α and ψ as one Gaussian.

    Clusters follow the covariates, so α and β are confounded and must move together.
    """
    variance_key, noise_key = jax.random.split(key)
    priors, n_components = model.priors, model.options.n_components
    rows = whitened_rows(model, state)
    moments = _moments(model.data, rows, state.labels[model.data.subject], n_components)
    posterior = priors.sigma2.update(moments)
    sigma2 = fused(type(posterior).draw_variances)(posterior, variance_key)
    n_shared = state.beta.size + state.beta_gap.size
    noise = random.normal(noise_key, (n_shared + 2 * n_components,))
    own_noise = jnp.sqrt(sigma2)[:, None] * noise[n_shared:].reshape(n_components, 2)

    if n_shared:
        precision, score, cross = _shared_system(model, state, rows, sigma2)
        root, whitened = posterior.unit
        # Solve rootᵀ overlap = cross, which integrates α and ψ out.
        first = cross[..., 0] / root[:, :1, 0]
        overlap = jnp.stack([first, (cross[..., 1] - root[:, :1, 1] * first) / root[:, 1:, 1]], -1)
        weighted = overlap / sigma2[:, None, None]
        precision -= jnp.einsum("kpa,kqa->pq", weighted, overlap)
        score -= jnp.sum(weighted * whitened[:, None], axis=(0, 2))
        step = solve_gaussian(precision, score, noise[:n_shared])
        own_noise -= jnp.sum(overlap * step[:, None], axis=1)
        fixed, varying = jnp.split(step, [state.beta.size])
        beta_gap = state.beta_gap + varying.reshape(state.beta_gap.shape)
        state = state._replace(beta=state.beta + fixed, beta_gap=beta_gap)

    location = priors.location.centre + priors.location.scale * posterior.unit.transform(own_noise)
    return state._replace(alpha=location[:, 0], psi=location[:, 1], sigma2=sigma2)


@fused
def update_xi2(key: Array, model: GapModel, state: State) -> State:
    """Draw the variance of each time-varying covariate's coefficients."""
    prior = model.priors.xi2
    shape = jnp.full_like(state.xi2, prior.shape + len(state.beta_gap) / 2)
    scale = prior.scale + jnp.sum(state.beta_gap**2, axis=0) / 2
    return state._replace(xi2=scale / random.gamma(key, shape))


def log_density(model: GapModel, state: State) -> Array:
    """The log density of the gaps, the latents, the coefficients and the occupied components."""
    dist, data, priors = late_import("numpyro.distributions"), model.data, model.priors
    labels, sd = state.labels[data.subject], jnp.sqrt(state.sigma2)
    means = data.offsets(state) + state.alpha[labels] + state.psi[labels] * state.eta
    log_gaps = jnp.concatenate([data.log_complete, state.log_censored])
    terms = dist.Normal(means, sd[labels]).log_prob(log_gaps) - state.eta**2 / 2
    total = jnp.sum(data.masked(terms)) + priors.beta.log_density(state.beta)
    location = dist.Normal(priors.location.centre, sd[:, None] * priors.location.scale)
    base = location.log_prob(jnp.stack([state.alpha, state.psi], axis=1)).sum(axis=1)
    base += dist.InverseGamma(*priors.sigma2).log_prob(state.sigma2)
    total += jnp.sum(base, where=masking.occupied(model, state.labels))
    if state.xi2.size:  # NumPyro cannot take the density of no values.
        total += dist.Normal(0, jnp.sqrt(state.xi2)).log_prob(state.beta_gap).sum()
        total += dist.InverseGamma(*priors.xi2).log_prob(state.xi2).sum()
    possible = jnp.all(state.eta >= 0) & jnp.all(state.log_censored >= data.log_waited)
    return jnp.where(possible, total, -jnp.inf)
