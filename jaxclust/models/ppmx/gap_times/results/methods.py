"""The model of the gaps and its priors, in sentences for a paper."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxclust.models.ppmx.methods import in_words, numbers
from jaxclust.models.ppmx.sampler.conjugate import VariancePrior
from jaxclust.models.ppmx.sampler.hierarchy import SPREAD_SHAPE


def describe_likelihood(model: Any, xi2: VariancePrior, n_clusters: int | None = None) -> list[str]:
    """The regression of the log gaps, and the censoring."""
    study, encoder = model.study, model.study.fixed.encoder
    terms = [*encoder.columns, *(" × ".join(factors) for factors in encoder.products)]
    time = "times between a subject's events" if study.number.any() else "time to the event"
    kind = "a mixture of " + f"{n_clusters} " * bool(n_clusters) + "skew-normal regressions"
    own = ", and each cluster had its own intercept α, skewness parameter ψ and variance σ²"
    if n_clusters == 1:
        kind, own = "a skew-normal regression", ""
    found = [
        f"We fitted an accelerated failure time model, in which the logarithm of the {time} "
        f"followed {kind} on {in_words(terms or ['an intercept alone'])}{own}."
    ]
    if study.w_names:
        found.append(
            f"The time-varying {in_words(study.varying.columns)} had a coefficient for each gap, "
            f"and gaps from number {model.options.gap_numbers} on shared theirs. Each was "
            f"N(0, ξ²), with ξ² ~ IG({', '.join(map(numbers, xi2))})."
        )
    if study.censored.any():
        found.append(
            f"Of {len(study.gap):,} times, {study.censored.sum():,} were right-censored, and "
            "censoring was taken to be non-informative."
        )
    if np.isnan(study.x).any():
        found.append(
            "Missing covariates were taken as missing at random, and were imputed within the model."
        )
    return found


def describe_priors(model: Any) -> list[str]:
    """The priors of the clusters' parameters, and of the coefficients that the clusters share."""
    priors, where = model.priors, " at the covariates' means" * bool(model.data.x_centre.any())
    where += " (with the time-varying covariates at 0)" * bool(model.study.w_names)
    centre = ", ".join(f"{value:.3g}" for value in priors.location.centre)
    if (shared := priors.hyperprior) is None:
        found = [
            f"The pair (α, ψ){where} was normal with mean ({centre}) and variances "
            f"{numbers(priors.location.scale**2)} times σ², and "
            f"σ² ~ IG({numbers(priors.sigma2.shape)}, {numbers(priors.sigma2.scale)})."
        ]
    else:
        found = [
            f"The pair (α, ψ){where} was N(μ, σ² diag T). The shared mean μ was normal about "
            f"({centre}) with standard deviation {numbers(shared.mean_sd)}, and T was "
            f"IG({SPREAD_SHAPE:g}, {numbers(shared.spread_scale)}).",
            f"The variances were σ² ~ IG({numbers(priors.sigma2.shape)}, b), and b was exponential "
            f"with mean {numbers(shared.scale)}.",
        ]
    if model.study.x_names:
        found.append(
            f"The clusters shared the coefficients of {in_words(model.study.x_names)}, which were "
            f"normal with mean {numbers(priors.beta.centre)} and standard deviation "
            f"{numbers(priors.beta.scale)}."
        )
    return found
