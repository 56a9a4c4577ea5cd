"""The likelihood and posterior of new patients in each draw, by expectation propagation."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import logsumexp

from jaxclust.models.bareb.results.thinned import Thinned
from jaxclust.models.bareb.sampler import propagation
from jaxclust.models.bareb.sampler.noise import noise_of
from jaxclust.models.bareb.sampler.state import LOSS_VARIABLES, Approximation, Data, State
from jaxclust.models.bareb.study import settings
from jaxclust.numerics import fusion
from jaxclust.numerics.rules import own_program

# Chunks have one size, so that any number of patients shares one compilation.
_MOST_PATIENTS, _MOST_VALUES = 32, 1_000_000
# Each draw starts from the approximation of the previous draw, and so needs few steps.
_FIRST_STEPS, _LATER_STEPS = 15, 3


class PatientPosteriors(NamedTuple):
    """The log likelihood and the fields of `propagation.Posterior`, for new patients.

    The last axes are (patients, clusters, draws). Sites come first, in the user's order, or teeth.
    """

    log_likelihood: Any
    scales: Any
    readings: Any
    probits: Any
    probit_variance: Any
    mean: Any
    variance: Any
    shared: Any


def _through_draws(
    data: Data, states: State, site_means: Array, levels: Array
) -> PatientPosteriors:
    def one_draw(
        approximation: Approximation, inputs: tuple[State, Array, Array, Array]
    ) -> tuple[Approximation, PatientPosteriors]:
        state, sites, levels, steps = inputs
        means = sites[data.order][..., None] + levels
        given = data, noise_of(data).system(data, state), state

        def step(_: Array, carry: tuple[Approximation, ...]) -> Any:
            return propagation.refine(*given, carry[0], means)

        shapes = jax.eval_shape(step, 0, (approximation,))[1]
        blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        approximation, found = lax.fori_loop(0, steps, step, (approximation, blank))
        total = propagation.log_likelihood(*given, approximation, means[:, :, None])[0]
        of_teeth = found.probits.T, found.covariances.probit.T
        of_sites = map(
            data.to_columns, (found.mean, found.covariances.site, found.covariances.shared)
        )
        return approximation, PatientPosteriors(
            total, found.scales, found.readings, *of_teeth, *of_sites
        )

    steps = jnp.full(len(levels), _LATER_STEPS).at[0].set(_FIRST_STEPS)
    return lax.scan(one_draw, propagation.begin(data), (states, site_means, levels, steps))[1]


@functools.cache
def _compiled() -> Any:
    return fusion.jit(_through_draws)


def patient_posteriors(
    draws: Thinned, x: np.ndarray, y: np.ndarray
) -> Iterator[tuple[np.ndarray, PatientPosteriors]]:
    """Yield chunks of patients, with their likelihood and posterior in every cluster and draw."""
    model = draws.model
    shared = {name for name in noise_of(model.data).VARIABLES if not name.startswith("patient_")}
    values: dict[str, Any] = {
        n: draws.take(n).T for n in {*shared, *LOSS_VARIABLES} & set(draws.draws)
    }
    values = dict.fromkeys(State._fields) | values
    states = State(**values)
    site_means = draws.site_means[draws.graph.rank]
    size = int(np.clip(_MOST_VALUES // (y.shape[1] * draws.count), 1, _MOST_PATIENTS))
    for start in range(0, len(y), size):
        rows = np.arange(start, min(start + size, len(y)))
        padded = np.resize(rows, size)
        data = settings.arrange(
            model.study, model.source.settings, model.options, y[padded], x[padded]
        )
        levels = np.tensordot(x[padded], draws.beta, axes=1)
        with own_program():
            clusters = [
                _compiled()(data, states, site_means[:, cluster].T, levels[:, cluster].T)
                for cluster in range(len(draws.weights))
            ]
        parts = (
            np.stack(part, axis=1)[:, :, : len(rows)].T for part in zip(*clusters, strict=True)
        )
        yield rows, PatientPosteriors(*parts)


def log_scores(draws: Thinned, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each patient's log posterior predictive density or probability."""
    scores = np.empty(len(y))
    for rows, found in patient_posteriors(draws, x, y):
        scores[rows] = logsumexp(found.log_likelihood, axis=(1, 2), b=draws.weights / draws.count)
    return scores
