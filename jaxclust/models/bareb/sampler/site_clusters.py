"""Updates of the site clusters within each patient cluster, with ν and φ integrated out.

The atoms of a patient cluster form a set, stored in the active components. As a set they have the
density det C · ∏ q(γ_d), without the factor D! of an ordered list. New atoms are drawn directly, so
no move has a Jacobian.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float, Int

from jaxclust.models.bareb.sampler import marginal
from jaxclust.models.bareb.sampler.conditionals import patient_mask
from jaxclust.models.bareb.sampler.marginal import SufficientStatistics
from jaxclust.models.bareb.sampler.state import BAREBModel, State
from jaxclust.models.blocks import Moved
from jaxclust.numerics import coupled_labels, random
from jaxclust.numerics.dense import product
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.metropolis import acceptance_probability, select
from jaxclust.numerics.padded import map_used
from jaxclust.priors import dpp
from jaxclust.priors.normal import Normal


class SiteClusters(NamedTuple):
    """The site clusters of one patient cluster, with sites in block order."""

    labels: Int[Array, " sites"]
    active: Bool[Array, " site_components"]
    gamma: Float[Array, "site_components site_covariates"]

    def sizes(self) -> Float[Array, " site_components"]:
        return jax.nn.one_hot(self.labels, len(self.active), dtype=self.gamma.dtype).sum(axis=0)


class SitePrior(NamedTuple):
    """The site clusters' prior: a DPP with Dirichlet weights, or an urn if `theta` is None."""

    base: Normal
    concentration: Float[Array, ""]
    theta: Float[Array, ""] | None

    def log_density(self, clusters: SiteClusters) -> Float[Array, ""]:
        """The log prior density, up to a term that depends only on θ."""
        sizes, active, alpha = clusters.sizes(), clusters.active, self.concentration
        atoms = self.base.log_density(clusters.gamma)
        if self.theta is None:
            return jnp.sum(atoms + jnp.log(alpha) + gammaln(jnp.maximum(sizes, 1)), where=active)
        mass = alpha * active.sum()
        # All arguments share one call of gammaln, which is slow to compile.
        terms = gammaln(jnp.append(alpha + sizes, jnp.stack([alpha, mass, mass + sizes.sum()])))
        labels = jnp.sum(atoms + terms[:-3] - terms[-3], where=active) + terms[-2] - terms[-1]
        return labels + dpp.log_determinant(clusters.gamma, active, self.theta)

    def log_ratio(self, above: SiteClusters, below: SiteClusters) -> Float[Array, ""]:
        both = jax.vmap(self.log_density)(jax.tree.map(lambda *a: jnp.stack(a), above, below))
        return both[0] - both[1]

    def draw_atoms(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.base.centre + self.base.scale * random.normal(key, shape)


SiteMove = Callable[
    [Array, SiteClusters, SitePrior, Array, SufficientStatistics], tuple[SiteClusters, Array]
]


def in_each_cluster(
    move: SiteMove,
    key: Array,
    model: BAREBModel,
    state: State,
    statistics: SufficientStatistics | None,
) -> Moved:
    """Run `move(key, clusters, prior, z, statistics)` in every patient cluster."""
    data, priors = model.data, model.priors

    def one(
        key: Array, clusters: SiteClusters, theta: Array | None, statistics: SufficientStatistics
    ) -> tuple[SiteClusters, Array]:
        prior = SitePrior(priors.gamma, priors.site_concentration, theta)
        return move(key, clusters, prior, data.z, statistics)

    inputs = (
        jax.random.split(key, model.options.n_components),
        SiteClusters(state.site_labels[:, data.order.ravel()], state.site_active, state.gamma),
        state.theta_gamma,
        marginal.current_statistics(data, state, statistics),
    )

    def in_turn(used: Array, inputs: Any) -> tuple[SiteClusters, Array]:
        return map_used(
            one, used, *inputs, keep=(inputs[1], jnp.zeros(len(used), state.gamma.dtype))
        )

    moved, rates = fused(in_turn)(patient_mask(model), inputs)
    state = state._replace(
        site_labels=moved.labels[:, data.rank], site_active=moved.active, gamma=moved.gamma
    )
    return Moved(state, jnp.mean(rates, where=patient_mask(model)))


def _draw_labels(
    key: Array, clusters: SiteClusters, prior: SitePrior, z: Array, statistics: SufficientStatistics
) -> tuple[SiteClusters, Array]:
    atom_key, key = jax.random.split(key)
    (labels, active, gamma), alpha = clusters, prior.concentration
    if prior.theta is None:
        # Empty components are the auxiliary clusters of Algorithm 8 of Neal (2000).
        gamma = jnp.where(active[:, None], gamma, prior.draw_atoms(atom_key, gamma.shape))
    shifts = product(gamma, z) - statistics.site_means[:, None]
    coupling = coupled_labels.Coupling(shifts, statistics.site_score, statistics.site_precision)

    def urn(sizes: Array) -> Array:
        return jnp.where(sizes > 0, sizes, alpha / jnp.sum(sizes == 0))

    if prior.theta is None:
        labels = coupled_labels.draw_in_turn(key, labels, coupling, urn)
        active = clusters._replace(labels=labels).sizes() > 0
    else:
        labels = coupled_labels.draw_under_dirichlet(key, labels, coupling, alpha, active)
    return SiteClusters(labels, active, gamma), jnp.ones((), gamma.dtype)


def update_site_labels(
    key: Array, model: BAREBModel, state: State, statistics: SufficientStatistics | None = None
) -> State:
    """Draw each site's cluster in turn, allowing for the dependence between nearby sites."""
    return in_each_cluster(_draw_labels, key, model, state, statistics).state


def log_birth_ratio(prior: SitePrior, born: SiteClusters, before: SiteClusters) -> Array:
    """The Metropolis–Hastings–Green ratio of adding one empty atom, drawn from q."""
    atom = jnp.sum(prior.base.log_density(born.gamma), where=born.active & ~before.active)
    n_empty = jnp.sum(born.active & (born.sizes() == 0))
    return prior.log_ratio(born, before) - atom - jnp.log(n_empty)


def _birth_or_death(
    key: Array, clusters: SiteClusters, prior: SitePrior, _: Array, __: SufficientStatistics
) -> tuple[SiteClusters, Array]:
    atom_key, uniform_key = jax.random.split(key)
    kind, pick, test = random.uniform(uniform_key, (3,))
    birth = kind < 0.5
    labels, active, gamma = clusters
    candidates = jnp.where(birth, ~active, active & (clusters.sizes() == 0))
    component = jnp.arange(len(active)) == random.choose(pick, jnp.zeros(len(active)), candidates)
    gamma = jnp.where(
        birth & component[:, None], prior.draw_atoms(atom_key, gamma.shape[1:]), gamma
    )
    more, fewer = (
        SiteClusters(labels, mask, gamma) for mask in (active | component, active & ~component)
    )
    log_ratio = log_birth_ratio(prior, more, fewer)
    rate = acceptance_probability(jnp.where(birth, log_ratio, -log_ratio)) * candidates.any()
    return select(test < rate, select(birth, more, fewer), clusters), rate


def birth_or_death(
    key: Array, model: BAREBModel, state: State, statistics: SufficientStatistics | None = None
) -> Moved:
    """Propose to add or remove an empty site cluster (Richardson and Green, 1997)."""
    return in_each_cluster(_birth_or_death, key, model, state, statistics)
