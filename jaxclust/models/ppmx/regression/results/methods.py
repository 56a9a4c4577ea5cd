"""The regression of PPMx and its priors, in sentences for a paper."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxclust.data.messages import show
from jaxclust.models.ppmx.methods import in_words, numbers
from jaxclust.models.ppmx.sampler.hierarchy import SPREAD_SHAPE


def describe_regression(model: Any) -> list[str]:
    """The likelihood, its priors as numbers, and the treatment of missing covariates."""
    study, encoder = model.study, model.study.encoder
    subject, kind = str(study.response), "normal linear"
    if len(study.levels) == 2:
        subject, kind = f"the probability that {subject} is {show(study.levels[1])}", "probit"
    elif study.levels:
        subject, kind = f"{subject} ({' < '.join(map(str, study.levels))})", "ordinal probit"
    elif model.settings.get("transform") == "log":
        subject = f"the logarithm of {subject}"
    terms = [*encoder.columns, *(" × ".join(factors) for factors in encoder.products)]
    own = "coefficients" if study.levels else "coefficients and residual variance"
    found = [
        f"We modelled {subject} by a mixture of {kind} regressions on "
        f"{in_words(terms or ['an intercept alone'])}, in which each cluster had its own {own}.",
        *(_hierarchy(model) if model.options.learned else _conjugate(model)),
    ]
    if np.isnan(study.x).any():
        found.append(
            "Missing covariates were taken as missing at random, and were imputed within the model "
            "given the other covariates: by a multinomial logit for a discrete covariate, and by a "
            "linear regression with a normal mixture for its errors otherwise."
        )
    return found


def _hierarchy(model: Any) -> list[str]:
    priors, levels = model.priors, model.study.levels
    mean_sd, spreads, scale, _ = map(np.asarray, priors.hyperprior)
    slopes = ""
    if len(spreads) > 1:
        slopes = f" and IG({SPREAD_SHAPE:g}, {numbers(spreads[1:])}) for the slopes"
    found = [
        "For standardised covariates, a cluster's coefficients were "
        f"N(μ, {'' if levels else 'σ² '}diag T). The shared mean μ was normal with standard "
        f"deviation {numbers(mean_sd)}, about {float(priors.beta_mean[0]):.3g} for the intercept "
        f"and 0 otherwise, and T was IG({SPREAD_SHAPE:g}, {spreads[0]:.3g}) for the "
        f"intercept{slopes}."
    ]
    if not levels:
        found.append(
            f"The variances were σ² ~ IG({float(priors.sigma2.shape):g}, b), and b was "
            f"exponential with mean {float(scale):.3g}."
        )
    elif len(levels) > 2:
        centre, spread = priors.log_steps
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
