"""The subgroup model and its priors, in sentences for a paper."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxclust.models import membership
from jaxclust.models.ppmx.methods import in_words
from jaxclust.models.ppmx.regression.results import methods as usual
from jaxclust.models.ppmx.regression.subgroups.density import CURVE_SCALE, CURVE_SHAPE
from jaxclust.models.ppmx.regression.subgroups.design import BASIS_SIZE


def describe_subgroups(model: Any) -> list[str]:
    """Describe the regressions, their priors, the membership model and the missing values."""
    study, settings, priors, k = model.study, model.settings, model.priors, model.n_slots
    (subject, kind, terms), scale = usual.subject_of(model), float(priors.y_scale)
    found = [f"We modelled {subject} by one {kind} regression on {terms}."]
    if k > 1:
        own = "coefficients" if study.levels else "coefficients and residual variance"
        found = [
            f"We modelled {subject} by a mixture of experts (Jacobs et al., 1991): {k} {kind} "
            f"regressions on {terms}, in which each cluster had its own {own}."
        ]
    hyperprior = priors.hyperprior._replace(
        mean_sd=scale * priors.hyperprior.mean_sd, scale=scale**2 * priors.hyperprior.scale
    )
    found += usual.describe_hierarchy(hyperprior, float(priors.y_centre), priors.log_steps)
    if settings["common"]:
        found.append(
            f"The coefficients of {in_words(settings['common'])} were instead common to all "
            "clusters, with the prior of μ."
        )
    if settings["smooth"]:
        found.append(
            f"All clusters shared a smooth term in {in_words(settings['smooth'])}, spanned by "
            f"cos(πju)/j for j = 1 to {BASIS_SIZE} of the covariate's mid-rank u, made orthogonal "
            "to its linear term. Its coefficients were N(0, λ), with "
            f"λ ~ IG({CURVE_SHAPE:g}, {CURVE_SCALE * scale**2:.3g}) for each covariate."
        )
    found += usual.describe_missing(study)
    if k > 1:
        columns = in_words(study.similarity_x.encoder.columns or ["no covariate"])
        found += [f"Membership of the clusters depended on {columns}.", membership.PRIOR]
        if np.isnan(study.similarity_x.values).any():
            found.append("In that logit, a missing covariate took its mean given the others.")
    return found
