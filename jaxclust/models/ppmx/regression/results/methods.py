"""The regression of PPMx and its priors, in sentences for a paper."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxclust.data.messages import show
from jaxclust.models.ppmx.methods import in_words, numbers
from jaxclust.models.ppmx.sampler.hierarchy import SPREAD_SHAPE


def describe_regression(model: Any) -> list[str]:
    """The likelihood, its priors as numbers, and the treatment of missing covariates."""
    (subject, kind, terms), priors = subject_of(model), model.priors
    own = "coefficients" if model.study.levels else "coefficients and residual variance"
    found = [
        f"We modelled {subject} by a mixture of {kind} regressions on {terms}, in which each "
        f"cluster had its own {own}."
    ]
    if model.options.learned:
        found += describe_hierarchy(priors.hyperprior, priors.beta_mean[0], priors.log_steps)
    else:
        found += _conjugate(model)
    return found + describe_missing(model.study)


def subject_of(model: Any) -> tuple[str, str, str]:
    """The words for the modelled quantity, the kind of regression, and its terms."""
    study, encoder = model.study, model.study.encoder
    subject, kind = str(study.response), "normal linear"
    if len(study.levels) == 2:
        subject, kind = f"the probability that {subject} is {show(study.levels[1])}", "probit"
    elif study.levels:
        subject, kind = f"{subject} ({' < '.join(map(str, study.levels))})", "ordinal probit"
    elif model.settings.get("transform") == "log":
        subject = f"the logarithm of {subject}"
    terms = [*encoder.columns, *(" × ".join(factors) for factors in encoder.products)]
    return subject, kind, in_words(terms or ["an intercept alone"])


def describe_missing(study: Any) -> list[str]:
    if not np.isnan(study.x).any():
        return []
    return [
        "Missing covariates were taken as missing at random, and were imputed within the model "
        "given the other covariates: by a multinomial logit for a discrete covariate, and by a "
        "linear regression with a normal mixture for its errors otherwise."
    ]


def describe_hierarchy(hyperprior: Any, centre: float, log_steps: Any) -> list[str]:
    """The learned priors. `log_steps` is that of an ordinal response's cutpoints, or None."""
    mean_sd, spreads, scale, shape = map(np.asarray, hyperprior)
    ordinal = log_steps is not None
    slopes = ""
    if len(spreads) > 1:
        slopes = f" and IG({SPREAD_SHAPE:g}, {numbers(spreads[1:])}) for the slopes"
    found = [
        "For standardised covariates, a cluster's coefficients were "
        f"N(μ, {'' if ordinal else 'σ² '}diag T). The shared mean μ was normal with standard "
        f"deviation {numbers(mean_sd)}, about {float(centre):.3g} for the intercept "
        f"and 0 otherwise, and T was IG({SPREAD_SHAPE:g}, {spreads[0]:.3g}) for the "
        f"intercept{slopes}."
    ]
    if not ordinal:
        found.append(
            f"The variances were σ² ~ IG({float(shape):g}, b), and b was "
            f"exponential with mean {float(scale):.3g}."
        )
    elif log_steps.centre.size:
        centre, spread = log_steps
        found.append(
            "The clusters shared the cutpoints. The first was 0, and the logarithms of the steps "
            f"between them were normal with mean {numbers(centre)} and standard "
            f"deviation {numbers(spread)}."
        )
    return found


def _conjugate(model: Any) -> list[str]:
    settings = model.settings
    variance, (shape, scale) = np.asarray(settings["beta_variance"]), settings["sigma2_prior"]
    spread = f"B diagonal with entries {numbers(variance.diagonal())}"
    if np.count_nonzero(variance) > len(variance):
        spread = f"B a full matrix with diagonal {numbers(variance.diagonal())}"
    return [
        f"A cluster's coefficients, the intercept first, were N(μ, σ² B), with "
        f"μ = {numbers(settings['beta_mean'])} and {spread}, and σ² ~ IG({shape:.3g}, {scale:.3g})."
    ]
