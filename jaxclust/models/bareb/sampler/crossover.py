"""A crossover move: two site clusters exchange their sites above a cut in one covariate.

With a jaw indicator, a site cluster pairs a level of the upper jaw with one of the lower jaw. Other
pairings fit equally well, but single-site updates cannot reach them. The same holds for two
regression lines that cross. The exchange is its own reverse, and both atoms are then drawn from
their conditional.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models.bareb.sampler.marginal import SufficientStatistics
from jaxclust.models.bareb.sampler.site_clusters import SiteClusters, SitePrior, in_each_cluster
from jaxclust.models.bareb.sampler.split_merge import gain, step_conditional
from jaxclust.models.bareb.sampler.state import BAREBModel, State
from jaxclust.models.blocks import Moved
from jaxclust.numerics import random
from jaxclust.numerics.dense import product
from jaxclust.numerics.metropolis import acceptance_probability, select


def _cross_over(
    key: Array, clusters: SiteClusters, prior: SitePrior, z: Array, statistics: SufficientStatistics
) -> tuple[SiteClusters, Array]:
    labels, active, gamma = clusters
    uniform_key, normal_key = jax.random.split(key)
    uniforms, components = random.uniform(uniform_key, (5,)), jnp.arange(len(active))
    first = random.choose(uniforms[0], jnp.zeros(len(components)), active)
    second = random.choose(uniforms[1], jnp.zeros(len(components)), active & (components != first))
    varies = z.max(axis=0) > z.min(axis=0)
    values = z[:, random.choose(uniforms[2], jnp.zeros(len(varies)), varies)]
    cut = values[random.choose(uniforms[3], jnp.zeros(len(values)), values < values.max())]
    members = (labels == first) | (labels == second)
    exchanged = jnp.where(members & (values > cut), first + second - labels, labels)

    # Expand the likelihood about the point where all members have the first atom.
    origin = gamma[first]
    score = statistics.site_score - statistics.weigh(
        members * (product(z, origin) - statistics.site_means)
    )
    present = jnp.concatenate([jnp.zeros_like(origin), gamma[second] - origin])
    noise = random.normal(normal_key, present.shape)

    def weigh(labels: Array, is_new: Array) -> tuple[Array, Array]:
        """The step of the atoms, and its likelihood over its proposal density."""
        design = jnp.concatenate([(labels == first) * z.T, (labels == second) * z.T])
        precision, own_score = product(design, statistics.weigh(design)), product(design, score)
        conditional = step_conditional(precision, own_score, prior.base, origin)
        step = jnp.where(is_new, conditional.transform(noise), present)
        return step, gain(step, precision, own_score) - conditional.log_density(step)

    steps, weights = jax.vmap(weigh)(jnp.stack([labels, exchanged]), jnp.array([False, True]))
    atoms = origin + steps[1].reshape(2, -1)
    gamma = jnp.where((components == first)[:, None], atoms[0], gamma)
    proposal = SiteClusters(
        exchanged, active, jnp.where((components == second)[:, None], atoms[1], gamma)
    )
    rate = acceptance_probability(weights[1] - weights[0] + prior.log_ratio(proposal, clusters))
    # The urn has no empty clusters.
    possible = True if prior.theta is not None else jnp.all(active == (proposal.sizes() > 0))
    rate *= (active.sum() > 1) & possible
    return select(uniforms[4] < rate, proposal, clusters), rate


def cross_over(
    key: Array, model: BAREBModel, state: State, statistics: SufficientStatistics | None = None
) -> Moved:
    """Propose one crossover in every patient cluster."""
    return in_each_cluster(_cross_over, key, model, state, statistics)
