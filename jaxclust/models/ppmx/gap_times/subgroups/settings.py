"""The options of the subgroup model, its priors, and the layout of its data."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np

from jaxclust.data.frames import column_names
from jaxclust.data.messages import listing, show
from jaxclust.data.settings import positive_number
from jaxclust.errors import InputError
from jaxclust.models import membership
from jaxclust.models.configured import Prepared
from jaxclust.models.hyperparameters import fixed_size
from jaxclust.models.options import BaseSettings
from jaxclust.models.ppmx.gap_times.study import settings as usual
from jaxclust.models.ppmx.gap_times.study.dataset import Study
from jaxclust.models.ppmx.gap_times.subgroups.density import Options, Priors
from jaxclust.models.ppmx.logit import LogitCovariates
from jaxclust.models.ppmx.sampler.conjugate import VariancePrior

# The standard deviations of the priors of `density.Parameters`.
_LEVEL_SD, _LOG_SD_SD, _SKEW_SD, _BETA_SD, _DEVIATION_SD = 2.0, 1.0, 0.5, 1.0, 0.5


class Settings(BaseSettings, options=usual.SubgroupOptions): ...


def prepare(study: Study, settings: Settings) -> Prepared:
    n_clusters, n_components = fixed_size(settings)
    names, specific = _specific(study, settings.cluster_specific)
    logit = LogitCovariates.of(study.similarity_x, "subject")
    design = logit.scaling.design(logit.matrix(study.similarity_x.values))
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
    filled = Settings(
        n_clusters=n_clusters,
        max_clusters=None if settings.max_clusters is None else n_components,
        cluster_specific=names,
        distinct_gaps=distinct,
        log_gap_moments=(mean, sd),
        beta_scale=scale,
        beta_spread=spread,
    )
    return Prepared(data, priors, Options(n_components, distinct), filled)


def _specific(study: Study, given: Any) -> tuple[list[str], np.ndarray]:
    """Return the terms that `cluster_specific` names, and a mask over the columns of `x`."""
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
