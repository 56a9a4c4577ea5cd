"""The prior on partitions of either PPMx model, in sentences for a paper."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxclust.models.ppmx.similarities import marginal

_ARGIENTO = (
    "Argiento, R., Corradin, R., Guglielmi, A. and Lanzarone, E. Clustering blood donors via "
    "mixtures of product partition models with covariates."
)
_MULLER = (
    "Müller, P., Quintana, F. and Rosner, G. L. (2011). A product partition model with regression "
    "on covariates. Journal of Computational and Graphical Statistics 20, 260-278."
)
_QUINTANA = (
    "Quintana, F., Müller, P. and Papoila, A. L. (2015). Cluster-specific variable selection for "
    "product partition models. Scandinavian Journal of Statistics 42, 1065-1077."
)
_FORMS = {"A": "exp(−t^α)", "B": "(1 + t)^(−α)", "C": "(1 + t)^(−t)"}


def references(model: Any) -> tuple[str, ...]:
    """The papers that define the model in force."""
    return (_MULLER, _QUINTANA, _ARGIENTO) if model.options.learned else (_ARGIENTO, _MULLER)


def in_words(names: Iterable[object]) -> str:
    """All the names, as in "a, b and c"."""
    *others, last = map(str, names)
    return f"{', '.join(others)} and {last}" if others else last


def numbers(values: Any) -> str:
    """One number if all are the same, and otherwise all in parentheses."""
    shown = [f"{value:.3g}" for value in np.ravel(values)]
    return shown[0] if len(set(shown)) == 1 else f"({', '.join(shown)})"


def describe_partition_prior(model: Any) -> list[str]:
    """The cohesion and the similarity, with their priors as numbers."""
    columns = model.study.similarity_x.encoder.columns
    if model.options.learned:
        return _learned(model, columns)
    settings, kind = model.settings, model.settings["similarity"]
    found = [
        "The partition had the product partition prior of Argiento et al., with the cohesion of a "
        f"normalised generalised gamma process (κ = {settings['kappa']:.3g}, "
        f"σ = {settings['sigma']:.3g}) and at most {model.n_slots} clusters."
    ]
    if kind is None or not columns:
        return [*found, "The covariates had no part in that prior."]
    power = f", α = {settings['similarity_power']:.3g}" * (kind != "C")
    distance = {"arctan": "arctangent of the"}.get(settings["distance"], settings["distance"])
    return [
        *found,
        f"A cluster's similarity was {_FORMS[kind]} with t = λD{power} and "
        f"λ = {settings['lam']:.3g}, where D sums its members' distances to their centre in "
        f"{in_words(columns)}: the {distance} Mahalanobis distance for numbers, and the share of "
        "mismatches for categories.",
    ]


def _learned(model: Any, columns: tuple[Any, ...]) -> list[str]:
    n_components, (_, strength, shape, scale) = model.n_slots, marginal.NORMAL
    kappa = model.settings["kappa_prior"]
    found = [
        "The partition had a product partition prior (Müller et al., 2011), with the cohesion of "
        f"Dirichlet(κ/{n_components}) weights on {n_components} components and "
        f"κ ~ Gamma({kappa[0]:g}, rate {kappa[1]:g})."
    ]
    if not columns:
        return found
    own = 1 / (1 + np.exp(-float(model.priors.partition.log_odds)))
    return [
        *found,
        f"A cluster's similarity was the marginal likelihood of its {in_words(columns)}, raised to "
        f"the power {numbers(model.settings['similarity_weights'])}.",
        f"In each cluster, a covariate had a distribution of its own with probability {own:.2g} "
        "(Quintana et al., 2015): for the whitened normal scores of a number, N(m, v) with "
        f"v ~ IG({shape:g}, {scale:g}) and m ~ N(0, {1 / strength:g}v); for a category, Dirichlet "
        "probabilities centred on the sample's.",
    ]
