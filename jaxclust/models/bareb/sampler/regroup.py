"""A jump to a wholly new set of site clusters, together with the variance of the sites' effects.

Real site means form a continuum, which two wide clusters describe about as well as four narrow
ones. No split or merge leads from one description to the other, since every atom and σ²_site must
change at once. So a surrogate, in which the sites' estimated means are independent and their labels
sum out, is fitted by EM with each number of clusters. Candidates are drawn about these fits, and
one is picked by importance resampling, which is reversible for the surrogate. The ratio of the true
likelihood to the surrogate's then decides (Liu, 2001, section 9.4). The sites' effects are
integrated out, and must be drawn anew.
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

from jaxclust.models.bareb.sampler import free_effects
from jaxclust.models.bareb.sampler.conditionals import patient_mask
from jaxclust.models.bareb.sampler.marginal import Evidence
from jaxclust.models.bareb.sampler.site_clusters import SiteClusters
from jaxclust.models.bareb.sampler.state import BAREBModel, Priors, State
from jaxclust.models.blocks import Moved
from jaxclust.numerics import lapack, random
from jaxclust.numerics.dense import product, solve_gaussian
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import acceptance_probability, select
from jaxclust.numerics.padded import map_used
from jaxclust.numerics.transforms import positive_log
from jaxclust.priors import dpp

# A state with more site clusters than this is left to the other moves.
_MOST_CLUSTERS = 5
_CANDIDATES = 6
_EM_STEPS = 20
_DEGREES_OF_FREEDOM = 8


class Mixture(NamedTuple):
    """The leading slots are in use, in the order of their mean level. `logits[0]` is 0."""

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


class Surrogate(NamedTuple):
    """Independent estimates of the sites' means, and the variances of their errors."""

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
    surrogate: Surrogate, priors: Priors, used: Array, offsets: Array
) -> tuple[Mixture, Array]:
    """An EM fit from parallel lines, and each site's gradient there."""
    values, errors, z = surrogate
    assert priors.robust is not None
    base, count = priors.gamma, used.sum()
    shape, typical = 2 * free_effects.VARIANCE_SHAPE, priors.robust.site_effect_scale

    def regress(weights: Array) -> Array:
        weighted = weights[:, None] * z.T
        information = product(weighted, values) + base.centre / base.scale**2
        return solve_gaussian(product(z.T, weighted) + jnp.diag(base.scale**-2), information)

    def step(_: Array, carry: tuple[Array, Mixture]) -> tuple[Array, Mixture]:
        shares, mixture = carry
        precision = 1 / (jnp.exp(mixture.log_variance) + errors)
        gamma, sizes = regress(shares * precision), jnp.log(shares.sum(axis=1) + 1)
        squares = jnp.sum(shares * (values - surrogate.means(gamma)) ** 2, axis=0)
        upward = jnp.sum(squares * precision**2) + shape * jnp.exp(-mixture.log_variance)
        change = jnp.log(upward / (precision.sum() + shape / typical**2))
        mixture = Mixture(gamma, sizes - sizes[0], mixture.log_variance + change, log_theta)
        return surrogate.allocate(mixture, used)[0], mixture

    residuals = values - surrogate.means(regress(1 / (values.var() + errors)[None]))[0]
    spread = jnp.sqrt(jnp.mean(residuals**2 + errors))
    # Two atoms or more keep the range of repulsion near their distance.
    log_theta = jnp.log(
        jnp.minimum(jnp.where(count > 1, 2 * spread, jnp.inf), priors.theta_gamma_scale)
    )
    distances = count * (residuals / spread - offsets[:, None])
    shares = jax.nn.softmax(jnp.where(used[:, None], -(distances**2), -jnp.inf), axis=0)
    blank = jnp.zeros((len(used), z.shape[1]), z.dtype)
    start = Mixture(blank, blank[:, 0], 2 * jnp.log(spread / count), log_theta)
    shares, mixture = lax.fori_loop(0, _EM_STEPS, step, (shares, start))

    precision = 1 / (jnp.exp(mixture.log_variance) + errors)
    pull = (values - surrogate.means(mixture.gamma)) * precision
    weights = jax.nn.softmax(jnp.where(used, mixture.logits, -jnp.inf))
    stretch = jnp.sum(shares * (pull**2 - precision), axis=0) * jnp.exp(mixture.log_variance) / 2
    of_gamma = ((shares * pull)[:, None] * z.T).reshape(-1, len(z))
    return mixture, jnp.vstack([of_gamma, shares - weights[:, None], stretch, 0 * stretch])


def log_surrogate(surrogate: Surrogate, priors: Priors, mixture: Mixture, used: Array) -> Array:
    """The density of `Mixture.flat`; -inf if the atoms are out of order."""
    gamma, logits, log_variance, log_theta = mixture
    alpha, count, theta = priors.site_concentration, used.sum(), jnp.exp(log_theta)
    log_weights = jax.nn.log_softmax(jnp.where(used, logits, -jnp.inf))
    total = jnp.sum(alpha * log_weights + priors.gamma.log_density(gamma), where=used)
    total += gammaln(count * alpha) - count * gammaln(alpha)
    total += dpp.log_determinant(gamma, used, theta)
    total += log_theta - (theta / priors.theta_gamma_scale) ** 2 / 2
    total += free_effects.log_variance_prior(log_variance, priors)
    levels = product(gamma, surrogate.z.mean(axis=0))
    ordered = jnp.all((levels[1:] > levels[:-1]) | ~used[1:])
    return jnp.where(ordered, total + surrogate.allocate(mixture, used)[1], -jnp.inf)


def log_proposal(squares: Array, sizes: np.ndarray, log_roots: Array) -> Array:
    """Of Student's t in `sizes` dimensions, one for each number of clusters (rows)."""
    df, sizes = _DEGREES_OF_FREEDOM, sizes[:, None]
    constant = special.gammaln((df + sizes) / 2) - sizes * np.log(df * np.pi) / 2
    return constant + log_roots[:, None] - (df + sizes) * jnp.log1p(squares / df) / 2


def _resample(
    key: Array,
    surrogate: Surrogate,
    priors: Priors,
    present: Mixture,
    count: Array,
    n_components: int,
) -> tuple[Mixture, Array]:
    """A mixture and its number of clusters, by a kernel that is reversible for the surrogate."""
    most, size = present.gamma.shape
    used: Any = np.tri(most, dtype=bool)
    dtype = present.gamma.dtype
    offsets = special.ndtri(np.where(used, (np.arange(most) + 0.5) / used.sum(1)[:, None], 0.5))
    free = np.hstack([used.repeat(size, 1), used & (np.arange(most) > 0), np.ones((most, 2), bool)])
    fit = fused(jax.vmap(_fit, (None, None, 0, 0)))
    centres, gradients = fit(surrogate, priors, used, jnp.asarray(offsets, dtype))
    gradients *= free[..., None]
    floor = jnp.concatenate([jnp.tile(priors.gamma.scale**-2, most), jnp.ones(most + 2) / 2])
    curvature = gradients @ gradients.mT + jnp.where(free, floor, 1)[..., None] * jnp.eye(
        len(floor)
    )
    roots = lapack.cholesky(curvature)

    noise_key, choice_key = jax.random.split(key)
    noise = random.normal(noise_key, (most, len(floor) + _DEGREES_OF_FREEDOM, _CANDIDATES))
    noise, tails = jnp.split(noise, [len(floor)], axis=1)
    noise *= lax.rsqrt(jnp.mean(tails**2, axis=1, keepdims=True))
    steps = lapack.solve_lower(roots, noise, transposed=True)
    # The present mixture is the first candidate with its number of clusters.
    is_present = (np.arange(1, most + 1) == count)[:, None, None] & (np.arange(_CANDIDATES) == 0)
    own = present.flat() - jax.vmap(Mixture.flat)(centres)
    steps = free[..., None] * jnp.where(is_present, own[..., None], steps)
    candidates = jax.vmap(jax.vmap(Mixture.moved, (None, 1)))(centres, steps)

    def log_target(mixture: Mixture, used: Array) -> Array:
        normaliser = dpp.log_normaliser(
            priors.gamma.scale, jnp.exp(mixture.log_theta), n_components
        )
        return log_surrogate(surrogate, priors, mixture, used) - normaliser

    log_roots = jnp.log(jnp.diagonal(roots, 0, 1, 2)).sum(axis=1)
    weights = fused(jax.vmap(jax.vmap(log_target, (0, None))))(candidates, used)
    weights -= log_proposal(jnp.sum((roots.mT @ steps) ** 2, axis=1), free.sum(axis=1), log_roots)
    row, column = divmod(random.categorical(choice_key, weights.ravel()), _CANDIDATES)
    return jax.tree.map(lambda part: part[row, column], candidates), row + 1


def _pinned(key: Array, evidence: Evidence, z: Array, effects: Array) -> Evidence:
    """Add a noisy reading of how the site means follow z, which the patients leave loose."""
    precision = free_effects.dense_site_precision(evidence)
    strength = jnp.diag(precision).mean()
    projection = z @ lapack.solve_factored(lapack.cholesky(z.T @ z), z.T)
    reading = strength * effects + jnp.sqrt(jnp.abs(strength)) * random.normal(key, effects.shape)
    return evidence._replace(
        site_precision=(precision + strength * projection)[None],
        site_score=evidence.site_score + projection @ reading,
    )


def _surrogate(evidence: Evidence, z: Array, priors: Priors) -> Surrogate:
    """It depends on the evidence alone, and not on the point that this is expanded about."""
    # As if each site's mean had an atom's prior.
    precision, ridge = evidence.site_precision[0], 1 / jnp.mean(z**2 @ priors.gamma.scale**2)
    root = lapack.cholesky(precision + ridge * jnp.eye(len(z)))
    score = evidence.site_score + ridge * (z @ priors.gamma.centre - evidence.site_means)
    values = evidence.site_means + lapack.solve_factored(root, score)
    return Surrogate(values, jnp.diag(root) ** -2, z)


class _Own(NamedTuple):
    clusters: SiteClusters
    variance: Array
    theta: Array


def _jump(
    key: Array, own: _Own, effects: Array, evidence: Evidence, z: Array, priors: Priors
) -> tuple[_Own, Array]:
    pin_key, weight_key, choice_key, label_key, verdict_key = jax.random.split(key, 5)
    (_, active, gamma), n_components = own.clusters, len(own.clusters.active)
    evidence, most = _pinned(pin_key, evidence, z, effects), min(_MOST_CLUSTERS, n_components)
    surrogate = _surrogate(evidence, z, priors)

    order = jnp.argsort(jnp.where(active, gamma @ z.mean(axis=0), jnp.inf))[:most]
    logits = random.log_gamma(weight_key, priors.site_concentration + own.clusters.sizes()[order])
    present = Mixture(gamma[order], logits - logits[0], jnp.log(own.variance), jnp.log(own.theta))
    chosen, count = _resample(choice_key, surrogate, priors, present, active.sum(), n_components)
    shares = surrogate.allocate(chosen, jnp.arange(most) < count)[0]
    labels = random.choose_weighted(random.uniform(label_key, (len(z),)), shares.T)
    clusters = SiteClusters(
        labels, jnp.arange(n_components) < count, gamma.at[:most].set(chosen.gamma)
    )
    proposal = _Own(clusters, jnp.exp(chosen.log_variance), jnp.exp(chosen.log_theta))

    def log_correction(own: _Own) -> Array:
        means = jnp.sum(z * own.clusters.gamma[own.clusters.labels], axis=1)
        step = means - evidence.site_means
        moved = evidence._replace(
            site_score=evidence.site_score - evidence.site_precision[0] @ step
        )
        total = step @ (evidence.site_score + moved.site_score) / 2
        total += free_effects.log_integral(moved, own.variance)
        return total - surrogate.log_densities(means, jnp.log(own.variance)).sum()

    both = jax.vmap(log_correction)(jax.tree.map(lambda *a: jnp.stack(a), proposal, own))
    rate = acceptance_probability(both[0] - both[1]) * (active.sum() <= most)
    return select(random.uniform(verdict_key) < rate, proposal, own), rate


def regroup_sites(
    key: Array, model: BAREBModel, state: State, evidence: Evidence | None = None
) -> Moved:
    """Propose one jump in every patient cluster."""
    assert state.sigma2_site is not None and state.site_effects is not None
    assert state.theta_gamma is not None
    data, places = model.data, model.data.order.ravel()
    clusters = SiteClusters(state.site_labels[:, places], state.site_active, state.gamma)
    own = _Own(clusters, state.sigma2_site, state.theta_gamma)
    (moved, variance, theta), rates = map_used(
        partial(_jump, z=data.z, priors=model.priors),
        patient_mask(model),
        jax.random.split(key, model.options.n_components),
        own,
        state.site_effects[:, places],
        free_effects.current_evidence(model, state, evidence),
        keep=(own, jnp.zeros_like(state.sigma2_site)),
    )
    state = state._replace(
        site_labels=moved.labels[:, data.rank],
        site_active=moved.active,
        gamma=moved.gamma,
        sigma2_site=variance,
        theta_gamma=theta,
    )
    return Moved(state, jnp.mean(rates, where=patient_mask(model)))
