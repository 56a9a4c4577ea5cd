"""Sentences that describe the fitted model, for the methods section of a paper."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxclust.data.messages import count, listing, show
from jaxclust.models.protocol import present
from jaxclust.models.rpc.sampler import outcome
from jaxclust.models.rpc.study.survey import Survey

PAPER = (
    "Stephenson, B. J. K., Herring, A. H. and Olshan, A. (2020). Robust clustering with "
    "subpopulation-specific deviations. Journal of the American Statistical Association "
    "115(530), 521-537."
)
DESIGN = (
    "Williams, M. R. and Savitsky, T. D. (2021). Uncertainty estimation for pseudo-Bayesian "
    "inference under complex sampling. International Statistical Review 89, 72-107."
)


def describe_answers(study: Survey, settings: Mapping[str, Any]) -> list[str]:
    items = count(len(study.items), "categorical item")
    prior = (
        f"Each class's answer probabilities had Dirichlet({settings['theta_concentration']:.3g}) "
        "priors, and missing answers were left out of the likelihood."
    )
    if not settings["local"]:
        return [
            f"The answers to {items} were modelled by a latent class model, in which they are "
            "independent within a class: robust profile clustering (Stephenson et al., 2020) "
            "without local deviations.",
            prior,
        ]
    (shape, rate), owner = settings["beta_prior"], settings["local_clusters"]
    return [
        f"The answers to {items} were modelled by robust profile clustering (Stephenson et al., "
        f"2020) in {count(len(study.subpopulations), 'subpopulation')}: an answer follows the "
        "subject's global latent class with a probability ν for that subpopulation and item, and "
        f"otherwise one of at most {settings['max_local_clusters']} local clusters of the "
        f"subpopulation, drawn for each {'subject' if owner == 'subject' else 'answer'}.",
        prior,
        f"The local clusters' weights had Dirichlet({settings['local_concentration']:.3g}) priors, "
        f"their answer probabilities Dirichlet({settings['local_theta_concentration']:.3g}), ν "
        f"Beta(1, β), and each subpopulation's β gamma (shape {shape:g}, rate {rate:g}).",
    ]


def describe_weights(settings: Mapping[str, Any]) -> list[str]:
    return [
        f"The number of classes was learned by an overfitted mixture of {settings['max_clusters']} "
        f"components, whose weights had a Dirichlet({settings['concentration']:.3g}) prior."
    ]


def describe_design(study: Survey, *, adjusted: bool) -> list[str]:
    if (design := study.design) is None:
        return []
    weighted = (
        f"Each subject's likelihood was raised to their sampling weight ({show(design.column)}), "
        "scaled to a mean of 1."
    )
    if not adjusted:
        return [weighted, "The intervals were not adjusted for the sampling design."]
    strata = int(design.stratum.max()) + 1
    return [
        weighted,
        f"The draws were widened to the sandwich variance of the design, with "
        f"{len(design.stratum):,} sampling units in {strata:,} "
        f"{'strata' if strata > 1 else 'stratum'} (Williams and Savitsky, 2021).",
    ]


def describe_outcome(study: Survey) -> list[str]:
    own = present(study.outcome)
    terms = [*[study.subpopulation_name] * (len(study.subpopulations) > 1), *own.encoder.columns]
    found = [
        f"The {own.quantity} was modelled jointly with the answers, by a "
        f"{'probit' if own.levels else 'normal linear'} regression on the class"
        + (f", adjusted for {listing(terms, 100)}." if terms else "."),
        f"With the {'predictors' if own.levels else 'outcome and the predictors'} standardised, "
        f"the classes' intercepts had N(0, {outcome.LEVEL_SD:g}²) priors and the coefficients "
        f"N(0, {outcome.COEFFICIENT_SD:g}²).",
    ]
    if terms:
        found.append(
            "Each class's outcome was standardised to the sample's confounders, which were taken "
            "as fixed, so its interval does not include their sampling variation."
        )
    if not own.levels:
        found.append(
            f"The residual variance had an inverse gamma ({outcome.VARIANCE_SHAPE:g}, "
            f"{outcome.VARIANCE_SCALE:g}) prior."
        )
    if lacking := int(np.isnan(own.x[study.counted]).any(axis=1).sum()):
        found.append(
            f"Missing confounders of {count(lacking, 'subject')} were imputed in the sampler, as "
            "missing at random, from a multivariate normal model given the other confounders and "
            "the principal components of the answers, with its parameters fixed at their estimates."
        )
    return found
