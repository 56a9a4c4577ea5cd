"""A chain's start: the best mixture of censored normal regressions that multistart EM finds."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.models import membership, multistart
from jaxclust.models.ppmx.gap_times.sampler.hierarchical import draw_missing
from jaxclust.models.ppmx.gap_times.subgroups import density
from jaxclust.models.ppmx.gap_times.subgroups.density import Parameters, State, SubgroupModel
from jaxclust.models.ppmx.sampler import masking
from jaxclust.numerics import random
from jaxclust.numerics.dense import solve_gaussian
from jaxclust.numerics.segments import segment_sum
from jaxclust.numerics.special import log_ndtr

_HIGHEST = lax.Precision.HIGHEST
# The prior sample size of each variance, which keeps it from collapsing on a few gaps.
_PRIOR_GAPS = 2.0

Regressions = tuple[Array, Array]
"""The coefficients, as `_layout` orders them, and each component's standard deviation."""


def initial_state(key: Array, model: SubgroupModel) -> State:
    data, priors, n_components = model.data, model.priors, model.options.n_components
    search_key, skew_key, missing_key = jax.random.split(key, 3)
    y = (jnp.concatenate([data.log_complete, data.log_waited]) - priors.mean) / priors.sd
    x = data.x * priors.x_unit / priors.sd
    design = jnp.column_stack(
        [jnp.ones_like(y), x[data.subject], (data.w - priors.w_centre) * priors.w_unit / priors.sd]
    )
    censored = jnp.arange(len(y)) >= len(data.log_complete)
    xi2 = jnp.full_like(priors.w_unit, priors.xi2.scale / priors.xi2.shape)
    maps, sds = _layout(model, xi2)

    def standard_errors(regressions: Regressions) -> tuple[Array, Array]:
        means = jnp.matmul(maps @ regressions[0], design.T, precision=_HIGHEST)
        return means, (y - means) / regressions[1][:, None]

    def improve(regressions: Regressions, shares: Array) -> tuple[Regressions, Array]:
        (means, z), sd = standard_errors(regressions), regressions[1][:, None]
        hazards = jnp.exp(jax.scipy.stats.norm.logpdf(z) - log_ndtr(-z))
        filled = jnp.where(censored, means + sd * hazards, y)
        unknown = jnp.where(censored, sd**2 * jnp.clip(1 + hazards * (z - hazards), 0, 1), 0)
        shares = data.masked(shares.T[data.subject]).T
        grams = jnp.einsum("kg,ga,gb->kab", shares / sd**2, design, design, precision=_HIGHEST)
        precision = jnp.einsum("kap,kab,kbq->pq", maps, grams, maps, precision=_HIGHEST)
        score = jnp.einsum("kap,ka->p", maps, shares / sd**2 * filled @ design, precision=_HIGHEST)
        ridge = jnp.diag(sds**-2 + 1e-5 * jnp.diag(precision))
        coefficients = solve_gaussian(precision + ridge, score)
        errors = filled - jnp.matmul(maps @ coefficients, design.T, precision=_HIGHEST)
        squares, counts = jnp.sum(shares * (errors**2 + unknown), axis=1), shares.sum(axis=1)
        squares += _PRIOR_GAPS * squares.sum() / counts.sum()
        sd = jnp.maximum(jnp.sqrt(squares / (counts + _PRIOR_GAPS)), 2 * density.LEAST_SD)
        z = standard_errors((coefficients, sd))[1]
        terms = jnp.where(censored, log_ndtr(-z), -(z**2) / 2 - jnp.log(sd)[:, None])
        return (coefficients, sd), segment_sum(data.masked(terms.T), data.subject, len(x)).T

    # Groups may differ in their level, in their censoring, or in the sign of a slope.
    rows = data.masked(jnp.stack([y, censored.astype(y.dtype), jnp.ones_like(y)], axis=1))
    sums = segment_sum(rows, data.subject, len(x))
    outcomes = masking.standardised(model, sums[:, :2] / jnp.maximum(sums[:, 2:], 1))
    products = outcomes[:, :1] * x * priors.specific
    features = jnp.hstack([outcomes, products, data.covariates[:, 1:]])
    items, blank = density.items(model), (jnp.zeros_like(sds), jnp.ones(n_components, y.dtype))
    best = multistart.search(search_key, items, n_components, features, improve, blank)

    coefficients, sd = best.parameters
    level, beta, deviations, varying = jnp.split(coefficients, _ends(model))
    parameters = Parameters(
        level,
        jnp.log(sd - density.LEAST_SD) - density.LOG_SD_CENTRE,
        0.1 * random.normal(skew_key, (n_components,)),
        beta,
        deviations.reshape(n_components, len(beta)),
        jnp.tile(varying, (model.options.gap_numbers, 1)),
    )
    labels = best.responsibilities.argmax(axis=0).astype(jnp.int32)
    imputed = draw_missing(missing_key, data)
    state = State(labels, parameters, xi2, None, imputed)  # type: ignore[arg-type]
    logit = membership.start(best.gamma, items, density.joined(model, state))
    return state._replace(membership=logit)


def _ends(model: SubgroupModel) -> list[int]:
    n_components, n_fixed = model.options.n_components, model.data.x.shape[1]
    return np.cumsum([n_components, n_fixed, n_components * n_fixed]).tolist()


def _layout(model: SubgroupModel, xi2: Array) -> tuple[Array, Array]:
    """Return each cluster's regression as a linear map of the coefficients, and their prior sds.

    They are the levels, `beta`, the deviations, and one coefficient for all gaps of each
    time-varying covariate.
    """
    priors, n_components, ends = model.priors, model.options.n_components, _ends(model)
    size = ends[-1] + len(xi2)
    level, beta, deviations, varying = jnp.split(jnp.eye(size, dtype=xi2.dtype), ends)
    own = beta + priors.specific[:, None] * deviations.reshape(n_components, len(beta), size)
    maps = jnp.concatenate([level[:, None], own, jnp.tile(varying, (n_components, 1, 1))], axis=1)
    sds = jnp.stack([priors.level_sd, priors.beta_sd, priors.deviation_sd])
    return maps, jnp.concatenate([jnp.repeat(sds, np.diff([0, *ends])), jnp.sqrt(xi2)])
