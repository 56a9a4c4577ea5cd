"""The options of the subgroup model, its priors, and the layout of its data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from math import prod
from typing import Any

import numpy as np

from jaxclust.data.frames import column_names
from jaxclust.data.messages import listing, show
from jaxclust.data.settings import integer_in_range, positive_number
from jaxclust.errors import InputError
from jaxclust.models import membership
from jaxclust.models.configured import Prepared
from jaxclust.models.ppmx.gap_times.study import settings as usual
from jaxclust.models.ppmx.gap_times.study.dataset import Study
from jaxclust.models.ppmx.gap_times.subgroups.density import Options, Priors
from jaxclust.models.ppmx.logit import LogitCovariates
from jaxclust.models.ppmx.sampler.conjugate import VariancePrior

_MOST_CLUSTERS = 32
# The standard deviations of the priors of `density.Parameters`.
_LEVEL_SD, _LOG_SD_SD, _SKEW_SD, _BETA_SD, _DEVIATION_SD = 2.0, 1.0, 0.5, 1.0, 0.5


@dataclass(frozen=True)
class Settings:
    """The keyword options that go with `n_clusters`; `GapTimes` documents them."""

    n_clusters: Any = None
    max_clusters: Any = None
    cluster_specific: Any = None
    distinct_gaps: Any = usual.Settings.distinct_gaps
    log_gap_moments: Any = None
    beta_scale: Any = None
    beta_spread: Any = None


def without_contradictions(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options without those of the other models, which must be unset."""
    others = {f.name for f in fields(usual.Settings)} - {f.name for f in fields(Settings)}
    for name in sorted(others & set(given)):
        if given[name] is not None or name == "similarity":
            raise InputError(
                f"{name} is an option of the product partition model, and n_clusters asks for "
                f"another model, with a logit for membership. Leave out {name}, or n_clusters."
            )
    return {name: value for name, value in given.items() if name not in others}


def prepare(study: Study, settings: Settings) -> Prepared:
    n_clusters = n_components = integer_in_range(
        settings.n_clusters, "n_clusters", 1, _MOST_CLUSTERS
    )
    if settings.max_clusters is not None:
        n_components = integer_in_range(settings.max_clusters, "max_clusters", 1, _MOST_CLUSTERS)
    if n_components < n_clusters:
        raise InputError(
            f"max_clusters={n_components} contradicts n_clusters={n_clusters}. Leave "
            "max_clusters out."
        )
    names, specific = _specific(study, settings.cluster_specific)
    logit = LogitCovariates.of(study.guide, "subject")
    design = logit.scaling.design(logit.matrix(study.guide.values))
    membership.require_rows(n_clusters, int(np.sum(~study.censored)), 3 + specific.sum(), "event")
    membership.require_rows(n_clusters, len(study.ids), design.shape[1], "subject")

    data, distinct = usual.lay_out(study, design, settings.distinct_gaps, centred=True)
    mean, sd = usual.log_gap_moments(study, settings.log_gap_moments)
    scale, spread = (
        1.0 if (value := getattr(settings, name)) is None else positive_number(value, name)
        for name in ("beta_scale", "beta_spread")
    )
    units = (sd / usual.spreads(values) for values in (data.x, study.w))
    sds = scale * _LEVEL_SD, _LOG_SD_SD, _SKEW_SD, scale * _BETA_SD, spread * _DEVIATION_SD
    xi2: Any = map(np.asarray, (2.0, usual.GAP_COEFFICIENT_SHARE))
    scales = mean, sd, *units, study.w.mean(axis=0), *sds
    parts: Any = map(np.asarray, (np.int32(n_clusters), specific, *scales))
    priors = Priors._make([*parts, VariancePrior(*xi2)])
    most = None if settings.max_clusters is None else n_components
    filled = Settings(n_clusters, most, names, distinct, (mean, sd), scale, spread)
    return Prepared(data, priors, Options(n_components, distinct), filled)


def _specific(study: Study, given: Any) -> tuple[list[str], np.ndarray]:
    """The terms that `cluster_specific` names, and a mask over the columns of `x`."""
    encoder = study.fixed.encoder
    widths = {c: max(len(k) - 1, 1) for c, k in zip(encoder.columns, encoder.levels, strict=True)}
    terms = {str(column): width for column, width in widths.items()}
    terms |= {
        ":".join(factors): prod(map(widths.__getitem__, factors)) for factors in encoder.products
    }
    names = column_names(given, "cluster_specific")
    for name in names:
        if name in study.varying.columns:
            raise InputError(
                f"cluster_specific names the time-varying {show(name)}, but only the effect of a "
                "fixed covariate can differ by cluster. Leave it out."
            )
        if str(name) not in terms:
            raise InputError(
                f"cluster_specific names {show(name)}, which is not among the covariates "
                f"({listing(list(terms)) or 'there are none'}). Add it to covariates too."
            )
    chosen = [term in map(str, names) for term in terms]
    return list(map(str, names)), np.repeat(np.array(chosen, bool), list(terms.values()))
