"""A step of the shared coefficients for data in which most gaps are censored.

Conditioning on the imputed lengths of those gaps makes the coefficients mix slowly, so this step
integrates the lengths out.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models.ppmx.gap_times.sampler import conditionals
from jaxclust.models.ppmx.gap_times.sampler.conditionals import Shapes
from jaxclust.models.ppmx.gap_times.sampler.state import GapModel, State
from jaxclust.numerics.newton import Slopes, newton_step
from jaxclust.numerics.segments import segment_sum

# Censored gaps for each complete one, above which the step repays its cost.
_HEAVY = 1.0


def update_coefficients(key: Array, model: GapModel, state: State) -> State:
    """The conjugate draw; under heavy censoring then `shift_coefficients`, and new latents."""
    data, keys = model.data, jax.random.split(key, 3)
    state = conditionals.update_coefficients(keys[0], model, state)
    heavy = len(data.log_waited) > _HEAVY * len(data.log_complete)
    if not (heavy and state.beta.size + state.xi2.size):
        return state
    state = shift_coefficients(keys[1], model, state)
    return conditionals.update_latents(keys[2], model, state)


def shift_coefficients(key: Array, model: GapModel, state: State) -> State:
    """Move β and the first gap's coefficients by Newton proposals; `update_latents` must follow.

    Each α moves with them, so that the mean of its cluster's complete gaps stays where it is.
    """
    data, priors, n_fixed = model.data, model.priors, len(state.beta)
    labels, n_complete = state.labels[data.subject], len(data.log_complete)
    # The coordinates are standard normal under the prior.
    units = jnp.concatenate([priors.beta.scale, jnp.sqrt(state.xi2)])
    start = jnp.concatenate([state.beta - priors.beta.centre, state.beta_gap[0]]) / units
    design = jnp.hstack([data.x[data.subject], data.w * (data.number == 0)[:, None]]) * units
    rows = data.masked(jnp.column_stack([design, jnp.ones_like(state.eta)]))[:n_complete]
    sums = segment_sum(rows, labels[:n_complete], model.options.n_components)
    centres = sums[:, :-1] / jnp.maximum(sums[:, -1:], 1)
    design = data.masked(design - centres[labels])
    shapes = Shapes.of(state.alpha, state.psi, state.sigma2).take(labels)
    residuals = jnp.concatenate([data.log_complete, data.log_waited]) - data.offsets(state)
    precision = 1 / (priors.location.scale[0] ** 2 * state.sigma2)

    def log_likelihoods(values: Array) -> Array:
        first, rest = slice(n_complete), slice(n_complete, None)
        densities = shapes.take(first).log_density(values[first])
        return jnp.concatenate([densities, shapes.take(rest).log_survival(values[rest])])

    def evaluate(position: Array) -> Slopes:
        step = position - start
        values = residuals - design @ step
        terms, scores = jax.jvp(log_likelihoods, (values,), (-jnp.ones_like(values),))
        distance = state.alpha - centres @ step - priors.location.centre[0]
        value = data.masked(terms).sum() - (precision @ distance**2 + position @ position) / 2
        return Slopes(value, (precision * distance) @ centres - position, design.T * scores)

    step = newton_step(key, start, evaluate)[0] - start
    return state._replace(
        alpha=state.alpha - centres @ step,
        beta=state.beta + (step * units)[:n_fixed],
        beta_gap=state.beta_gap.at[0].add((step * units)[n_fixed:]),
    )
