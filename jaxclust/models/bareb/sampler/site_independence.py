"""An independence proposal for all site clusters of a patient cluster, with σ²_site and θ_γ.

Real site means form a continuum, which two wide clusters describe about as well as four narrow
ones. No split or merge leads from one description to the other, since every atom and σ²_site must
change at once. This update does so in three exact steps:

1. An auxiliary Gaussian variable cancels the dependence between the sites in the likelihood
   (Martens and Sutskever, 2010). Given it, each site mean has one independent observation, so the
   site effects and labels can be integrated out, which leaves a finite mixture of regressions.
2. That mixture is fitted by EM with each number of clusters. Candidates are drawn around the fits,
   and one of them or the current value is picked by iterated sampling importance resampling
   (Andrieu, Doucet and Holenstein, 2010).
3. The labels and the site effects are drawn from their conditional.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float
from scipy import special

from jaxclust.models.bareb.sampler import random_effects
from jaxclust.models.bareb.sampler.conditionals import patient_mask
from jaxclust.models.bareb.sampler.marginal import SufficientStatistics
from jaxclust.models.bareb.sampler.site_clusters import SiteClusters
from jaxclust.models.bareb.sampler.state import BAREBModel, Priors, State
from jaxclust.models.blocks import Moved
from jaxclust.models.protocol import present
from jaxclust.numerics import lapack, random
from jaxclust.numerics.dense import product, solve_gaussian
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import select
from jaxclust.numerics.padded import map_used
from jaxclust.numerics.platforms import by_platform, on_accelerator
from jaxclust.numerics.transforms import positive_log
from jaxclust.priors import dpp

# A state with more site clusters than this is left to the other moves.
_MOST_CLUSTERS = 5
_ATTEMPTS = 2
# For each number of clusters: the steps of EM, and the candidates from a Student t around the fit.
_EM_STEPS, _CANDIDATES, _DEGREES_OF_FREEDOM = 15, 12, 8
# Power iteration approaches the largest eigenvalue from below, so its estimate needs a margin.
_POWER_STEPS, _MARGIN = 15, 1.1


class Mixture(NamedTuple):
    """The mixture's parameters. Used components come first, sorted by level; `logits[0]` is 0."""

    gamma: Float[Array, "components site_covariates"]
    logits: Float[Array, " components"]
    log_variance: Float[Array, ""]
    log_theta: Float[Array, ""]

    def flat(self) -> Array:
        return jnp.concatenate([part.ravel() for part in self])

    def moved(self, step: Array) -> Mixture:
        parts = jnp.split(step, np.cumsum([part.size for part in self[:-1]]))
        return Mixture(
            *(old + part.reshape(old.shape) for old, part in zip(self, parts, strict=True))
        )


class Observations(NamedTuple):
    """Independent observations of the site means, their error variances, and the covariates."""

    values: Float[Array, " sites"]
    errors: Float[Array, " sites"]
    z: Float[Array, "sites site_covariates"]

    def log_densities(self, means: Array, log_variance: Array) -> Array:
        total = jnp.exp(log_variance) + self.errors
        return -(positive_log(total) + (self.values - means) ** 2 / total) / 2

    def means(self, gamma: Array) -> Float[Array, "components sites"]:
        return jnp.asarray(sum(gamma[:, k, None] * self.z[:, k] for k in range(self.z.shape[1])))

    def allocate(
        self, mixture: Mixture, used: Array
    ) -> tuple[Float[Array, "components sites"], Array]:
        """The probability of each label, and the log likelihood with the labels summed out."""
        log_weights = jax.nn.log_softmax(jnp.where(used, mixture.logits, -jnp.inf))
        terms = log_weights[:, None] + self.log_densities(
            self.means(mixture.gamma), mixture.log_variance
        )
        top = terms.max(axis=0)
        weights = jnp.exp(terms - top)
        totals = weights.sum(axis=0)
        return weights / totals, jnp.sum(top + positive_log(totals))


def _fit(
    observations: Observations, priors: Priors, used: Array, offsets: Array
) -> tuple[Mixture, Array]:
    """Fit the mixture by EM from parallel lines. Also returns each site's score at the fit."""
    values, errors, z = observations
    base, count = priors.gamma, used.sum()
    shape, typical = 2 * random_effects.VARIANCE_SHAPE, present(priors.robust).site_effect_scale

    def regress(weights: Array) -> Array:
        weighted = weights[:, None] * z.T
        information = product(weighted, values) + base.centre / base.scale**2
        return solve_gaussian(product(z.T, weighted) + jnp.diag(base.scale**-2), information)

    def step(_: Array, carry: tuple[Array, Mixture]) -> tuple[Array, Mixture]:
        shares, mixture = carry
        precision = 1 / (jnp.exp(mixture.log_variance) + errors)
        gamma, sizes = regress(shares * precision), jnp.log(shares.sum(axis=1) + 1)
        squares = jnp.sum(shares * (values - observations.means(gamma)) ** 2, axis=0)
        upward = jnp.sum(squares * precision**2) + shape * jnp.exp(-mixture.log_variance)
        change = jnp.log(upward / (precision.sum() + shape / typical**2))
        mixture = Mixture(gamma, sizes - sizes[0], mixture.log_variance + change, log_theta)
        return observations.allocate(mixture, used)[0], mixture

    residuals = values - observations.means(regress(1 / (values.var() + errors)[None]))[0]
    spread = jnp.sqrt(jnp.mean(residuals**2 + errors))
    # With two atoms or more, the range of repulsion is close to their distance.
    log_theta = jnp.log(
        jnp.minimum(jnp.where(count > 1, 2 * spread, jnp.inf), priors.theta_gamma_scale)
    )
    distances = count * (residuals / spread - offsets[:, None])
    shares = jax.nn.softmax(jnp.where(used[:, None], -(distances**2), -jnp.inf), axis=0)
    blank = jnp.zeros((len(used), z.shape[1]), z.dtype)
    start = Mixture(blank, blank[:, 0], 2 * jnp.log(spread / count), log_theta)
    shares, mixture = lax.fori_loop(0, _EM_STEPS, step, (shares, start))

    precision = 1 / (jnp.exp(mixture.log_variance) + errors)
    gradient = (values - observations.means(mixture.gamma)) * precision
    weights = jax.nn.softmax(jnp.where(used, mixture.logits, -jnp.inf))
    of_variance = (
        jnp.sum(shares * (gradient**2 - precision), axis=0) * jnp.exp(mixture.log_variance) / 2
    )
    of_gamma = ((shares * gradient)[:, None] * z.T).reshape(-1, len(z))
    return mixture, jnp.vstack([of_gamma, shares - weights[:, None], of_variance, 0 * of_variance])


def log_mixture_posterior(
    observations: Observations, priors: Priors, mixture: Mixture, used: Array
) -> Array:
    """The log posterior density of `Mixture.flat`; -inf if the atoms are not sorted."""
    gamma, logits, log_variance, log_theta = mixture
    alpha, count, theta = priors.site_concentration, used.sum(), jnp.exp(log_theta)
    log_weights = jax.nn.log_softmax(jnp.where(used, logits, -jnp.inf))
    total = jnp.sum(alpha * log_weights + priors.gamma.log_density(gamma), where=used)
    total += gammaln(count * alpha) - count * gammaln(alpha)
    total += dpp.log_determinant(gamma, used, theta)
    total += log_theta - (theta / priors.theta_gamma_scale) ** 2 / 2
    total += random_effects.log_variance_prior(log_variance, priors)
    levels = product(gamma, observations.z.mean(axis=0))
    ordered = jnp.all((levels[1:] > levels[:-1]) | ~used[1:])
    return jnp.where(ordered, total + observations.allocate(mixture, used)[1], -jnp.inf)


def log_proposal(squares: Array, sizes: np.ndarray, log_roots: Array) -> Array:
    """The log density of Student's t in `sizes` dimensions, for each number of clusters (rows)."""
    df, sizes = _DEGREES_OF_FREEDOM, sizes[:, None]
    constant = special.gammaln((df + sizes) / 2) - sizes * np.log(df * np.pi) / 2
    return constant + log_roots[:, None] - (df + sizes) * jnp.log1p(squares / df) / 2


def _masks(most: int, size: int) -> tuple[Any, Any]:
    """The used components and the free entries of `Mixture.flat`, by number of clusters (rows)."""
    used = np.tri(most, dtype=bool)
    free = [used.repeat(size, 1), used & (np.arange(most) > 0), np.ones((most, 2), bool)]
    return used, np.hstack(free)


def _proposals(observations: Observations, priors: Priors, most: int) -> tuple[Mixture, Array]:
    """The EM fits with 1 to `most` clusters, and Cholesky factors of their information."""
    (used, free), dtype = _masks(most, observations.z.shape[1]), observations.z.dtype
    offsets = special.ndtri(np.where(used, (np.arange(most) + 0.5) / used.sum(1)[:, None], 0.5))
    fit = fused(jax.vmap(_fit, (None, None, 0, 0)))
    centres, gradients = fit(observations, priors, used, jnp.asarray(offsets, dtype))
    gradients *= free[..., None]
    floor = jnp.concatenate([jnp.tile(priors.gamma.scale**-2, most), jnp.ones(most + 2) / 2])
    ridge = jnp.where(free, floor, 1)[..., None] * jnp.eye(len(floor))
    return centres, lapack.cholesky(gradients @ gradients.mT + ridge)


def _resample(
    key: Array,
    observations: Observations,
    priors: Priors,
    current: Mixture,
    count: Array,
    n_components: int,
) -> tuple[Mixture, Array, Array]:
    """Draw a mixture and its number of clusters. Also returns the probability of a new value."""
    used, free = _masks(*current.gamma.shape)
    most, size = free.shape
    centres, roots = _proposals(observations, priors, most)
    noise_key, choice_key = jax.random.split(key)
    noise = random.normal(noise_key, (most, size + _DEGREES_OF_FREEDOM, _CANDIDATES))
    noise, tails = jnp.split(noise, [size], axis=1)
    noise *= lax.rsqrt(jnp.mean(tails**2, axis=1, keepdims=True))
    steps = lapack.solve_lower(roots, noise, transposed=True)
    # The current mixture is the first candidate with its number of clusters.
    is_current = (np.arange(1, most + 1) == count)[:, None, None] & (np.arange(_CANDIDATES) == 0)
    own = current.flat() - jax.vmap(Mixture.flat)(centres)
    steps = free[..., None] * jnp.where(is_current, own[..., None], steps)
    candidates = jax.vmap(jax.vmap(Mixture.moved, (None, 1)))(centres, steps)

    def log_target(mixture: Mixture, used: Array) -> Array:
        normaliser = dpp.log_normaliser(
            priors.gamma.scale, jnp.exp(mixture.log_theta), n_components
        )
        return log_mixture_posterior(observations, priors, mixture, used) - normaliser

    log_roots = jnp.log(jnp.diagonal(roots, 0, 1, 2)).sum(axis=1)
    weights = fused(jax.vmap(jax.vmap(log_target, (0, None))))(candidates, used)
    weights -= log_proposal(jnp.sum((roots.mT @ steps) ** 2, axis=1), free.sum(axis=1), log_roots)
    row, column = divmod(random.categorical(choice_key, weights.ravel()), _CANDIDATES)
    rate = jnp.sum(jax.nn.softmax(weights, axis=None), where=~is_current[:, 0])
    return jax.tree.map(lambda part: part[row, column], candidates), row + 1, rate


def _powers_by_squaring(matrix: Array, vector: Array) -> Array:
    power = matrix
    for _ in range(_POWER_STEPS.bit_length()):
        power = jnp.matmul(power, power, precision="highest")
        power /= jnp.abs(power).max()
    return matrix @ (power @ vector / jnp.linalg.norm(power @ vector))


@on_accelerator(_powers_by_squaring)
def _power_iteration(matrix: Array, vector: Array) -> Array:
    """A vector whose norm approaches the largest eigenvalue of `matrix`."""
    return lax.fori_loop(0, _POWER_STEPS, lambda _, v: matrix @ (v / jnp.linalg.norm(v)), vector)


def _diagonal_bound(precision: Array, floor: Array) -> Array:
    """The entries of a small diagonal matrix D for which D − `precision` is positive definite."""
    # Rounding can leave a site without data a precision of either sign.
    diagonal = jnp.maximum(jnp.diag(precision), 0) + floor
    start = jnp.asarray(np.random.default_rng(0).normal(size=len(diagonal)), diagonal.dtype)
    eigenvalue = jnp.linalg.norm(_power_iteration(precision / diagonal[:, None], start))
    return _MARGIN * jnp.fmax(eigenvalue, 1) * diagonal


def auxiliary_term(root: Array, noise: Array) -> Array:
    """The auxiliary variable's random term of the score, whose covariance is D − precision."""
    return root @ noise


class _SiteState(NamedTuple):
    clusters: SiteClusters
    effects: Array
    variance: Array
    theta: Array


def _update_one_cluster(
    key: Array, own: _SiteState, statistics: SufficientStatistics, z: Array, priors: Priors
) -> tuple[_SiteState, Array]:
    n_components = len(own.clusters.active)
    most = min(_MOST_CLUSTERS, n_components)
    precision = random_effects.dense_site_precision(statistics)
    diagonal = _diagonal_bound(precision, 1 / jnp.mean(z**2 @ priors.gamma.scale**2))
    root = lapack.cholesky(jnp.diag(diagonal) - precision)

    def attempt(own: _SiteState, key: Array) -> tuple[_SiteState, Array]:
        noise_key, weight_key, choice_key, label_key = jax.random.split(key, 4)
        noise = random.normal(noise_key, (2, len(z)))
        labels, active, gamma = own.clusters
        means = jnp.sum(z * gamma[labels], axis=1) + own.effects
        score = statistics.site_score - precision @ (means - statistics.site_means)
        observations = Observations(
            means + (score + auxiliary_term(root, noise[0])) / diagonal, 1 / diagonal, z
        )

        order = jnp.argsort(jnp.where(active, gamma @ z.mean(axis=0), jnp.inf))[:most]
        sizes = own.clusters.sizes()[order]
        logits = random.log_gamma(weight_key, priors.site_concentration + sizes)
        current = Mixture(
            gamma[order], logits - logits[0], jnp.log(own.variance), jnp.log(own.theta)
        )
        chosen, count, rate = _resample(
            choice_key, observations, priors, current, active.sum(), n_components
        )

        shares = observations.allocate(chosen, jnp.arange(most) < count)[0]
        labels = random.choose_weighted(random.uniform(label_key, (len(z),)), shares.T)
        clusters = SiteClusters(
            labels, jnp.arange(n_components) < count, gamma.at[:most].set(chosen.gamma)
        )
        variance = jnp.exp(chosen.log_variance)
        effect_variances = 1 / (diagonal + 1 / variance)
        residuals = observations.values - jnp.sum(z * chosen.gamma[labels], axis=1)
        effects = effect_variances * diagonal * residuals + jnp.sqrt(effect_variances) * noise[1]
        proposal = _SiteState(clusters, effects, variance, jnp.exp(chosen.log_theta))
        # The rate is NaN if D was too small, which does not depend on the state.
        possible = (active.sum() <= most) & ~jnp.isnan(rate)
        return select(possible, proposal, own), jnp.where(possible, rate, 0)

    def repeat(times: int) -> tuple[_SiteState, Array]:
        moved, rates = lax.scan(attempt, own, jax.random.split(key, times))
        return moved, rates.mean()

    return by_platform(partial(repeat, _ATTEMPTS), partial(repeat, 1))


def propose_site_clusters(
    key: Array, model: BAREBModel, state: State, statistics: SufficientStatistics | None = None
) -> Moved:
    """Update the site clusters, site effects, σ²_site and θ_γ of every patient cluster."""
    assert state.sigma2_site is not None and state.site_effects is not None
    assert state.theta_gamma is not None
    data, places = model.data, model.data.order.ravel()
    clusters = SiteClusters(state.site_labels[:, places], state.site_active, state.gamma)
    own = _SiteState(clusters, state.site_effects[:, places], state.sigma2_site, state.theta_gamma)
    (moved, effects, variance, theta), rates = map_used(
        partial(_update_one_cluster, z=data.z, priors=model.priors),
        patient_mask(model),
        jax.random.split(key, model.options.n_components),
        own,
        random_effects.current_statistics(model, state, statistics),
        keep=(own, jnp.zeros_like(state.sigma2_site)),
    )
    state = state._replace(
        site_labels=moved.labels[:, data.rank],
        site_active=moved.active,
        gamma=moved.gamma,
        site_effects=effects[:, data.rank],
        sigma2_site=variance,
        theta_gamma=theta,
    )
    return Moved(state, jnp.mean(rates, where=patient_mask(model)))
