"""Sentences for a paper's methods section, which state the fitted model and its priors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from jaxclust.data.messages import count
from jaxclust.models.bareb.sampler.noise.robust import LEAST_DF
from jaxclust.models.bareb.sampler.random_effects import VARIANCE_SHAPE

_BAREB = (
    "Li, Y., Bandyopadhyay, D., Xie, F. and Xu, Y. (2020). BAREB: a Bayesian repulsive biclustering"
    " model for periodontal data. Statistics in Medicine 39(16), 2139–2151."
)
_PROPAGATION = (
    "Cunningham, J. P., Hennig, P. and Lacoste-Julien, S. (2011). Gaussian probabilities and"
    " expectation propagation."
)


def references(model: Any) -> tuple[str, ...]:
    return (_BAREB, _PROPAGATION) if model.source.settings.rounded else (_BAREB,)


def sentences(model: Any) -> list[str]:
    parts = _clusters, _response, _noise, _patients, _tooth_loss
    return [sentence for part in parts for sentence in part(model)]


def _number(value: Any) -> str:
    return f"{float(value):.3g}"


def _joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _normals(names: Sequence[str], prior: Any) -> str:
    entries = zip(names, *prior, strict=True)
    return _joined([f"N({_number(m)}, {_number(s)}²) for {name}" for name, m, s in entries])


def _inverse_gamma(prior: Any) -> str:
    return f"an inverse gamma prior (shape {_number(prior.shape)}, scale {_number(prior.scale)})"


def _clusters(model: Any) -> list[str]:
    study, settings, priors = model.study, model.source.settings, model.priors
    kind = "the BAREB" if settings.parts is None else "a robust extension of the BAREB"
    found = [
        f"We modelled {study.response_name} at {count(len(study.sites), 'site')} of each"
        f" patient with {kind} biclustering model (Li et al., 2020),"
        f" with {count(settings.n_clusters, 'patient cluster')} and at most"
        f" {count(settings.max_site_clusters, 'site cluster')} within each.",
        "The weights of the patient clusters had a symmetric Dirichlet prior with concentration"
        f" {_number(priors.patient_concentration)}, and "
        + (
            "those of the site clusters one with concentration"
            if settings.repulsive
            else "the site clusters followed a Pólya urn with mass"
        )
        + f" {_number(priors.site_concentration)}.",
    ]
    for level, names, prior, scale in (
        ("patient", study.x_names, priors.beta, priors.theta_beta_scale),
        ("site", study.z_names, priors.gamma, priors.theta_gamma_scale),
    ):
        if not names:
            continue
        opening = f"Each {level} cluster had its own coefficients, under"
        found.append(
            f"{opening} a repulsive determinantal point process prior with the base measure"
            f" {_normals(names, prior)}, and a half-normal prior of scale {_number(scale)} on the"
            " range of repulsion."
            if settings.repulsive
            else f"{opening} the independent priors {_normals(names, prior)}."
        )
    if settings.site_effects:
        found.append(
            "Each site deviated from its site cluster by a normal effect, whose variance had a"
            f" gamma prior with shape {_number(VARIANCE_SHAPE)} and mean"
            f" {_number(settings.site_effect_scale**2)}."
        )
    return found


def _response(model: Any) -> list[str]:
    scale, found = model.source.settings.scale, []
    if scale.shift is not None:
        found.append(
            f"The model described k log(1 + y/k) with k = {_number(scale.shift)}; parameters and"
            " priors are on that scale, and effects and predictions on the scale of the data."
        )
    if scale.rounded:
        floor = ", with 0 standing for every value below 0.5" * scale.floor
        found.append(
            f"Measurements were treated as rounded to whole numbers{floor}; their pointwise"
            " likelihood was approximated by expectation propagation (Cunningham et al., 2011)."
        )
    return found


def _noise(model: Any) -> list[str]:
    settings, priors = model.source.settings, model.priors
    found = [f"The errors were normal, and their variance had {_inverse_gamma(priors.sigma2)}."]
    if settings.spatial:
        ends = ", including the two sides at each end of a tooth" * settings.tooth_ends
        found.append(
            f"A conditional autoregressive term linked neighbouring sites{ends}; its variance had"
            f" {_inverse_gamma(priors.sigma2_spatial)}, and its dependence parameter a uniform"
            f" prior from {_number(priors.rho[0])} to {_number(priors.rho[1])}."
        )
    if settings.anatomy:
        links = ", and the weight of each kind of neighbour," * settings.spatial
        found.append(
            f"The ratio of the mid sites' error variance to the others'{links} had a log-normal"
            f" prior (0, {_number(priors.robust.anatomy_scale)}²)."
        )
    return found


def _patients(model: Any) -> list[str]:
    settings, found = model.source.settings, []
    effects = ["a random intercept"] * settings.patient_intercept
    if effects := effects + ["random contrasts between four types of site"] * settings.anatomy:
        found.append(
            f"Each patient had {_joined(effects)}, with a half-normal prior of scale"
            f" {_number(settings.patient_effect_scale)} on each standard deviation."
        )
    if settings.patient_scale:
        shape, rate = map(_number, settings.df_prior)
        found.append(
            "All of a patient's variances were multiplied by an inverse gamma (df/2, df/2) factor,"
            f" where df − {_number(LEAST_DF)} had a gamma prior (shape {shape}, rate {rate})."
        )
    return found


def _tooth_loss(model: Any) -> list[str]:
    study, settings = model.study, model.source.settings
    if not settings.missingness:
        incomplete = not model.data.observed.all()
        return ["Missing measurements were assumed to be missing at random."] * incomplete
    unit = "tooth" if study.is_mouth else "group of sites"
    priors = _normals(("the intercept", "the slope"), model.priors.c)
    found = [
        f"The probability that a {unit} was missing followed a probit regression on its mean"
        f" level, with the priors {priors}."
    ]
    if settings.frailty:
        scale = _number(settings.frailty_scale)
        found.append(
            f"The probit also had an N(0, {scale}²) effect of each {unit}, and normal frailties of"
            f" each patient, with half-normal priors of scale {scale} on their standard deviations."
        )
    return found
