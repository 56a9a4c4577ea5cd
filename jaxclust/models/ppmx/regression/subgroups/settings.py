"""The options of the subgroup model, its priors, and the layout of its data."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxclust.models import membership
from jaxclust.models.configured import Prepared
from jaxclust.models.hyperparameters import fixed_size
from jaxclust.models.options import BaseSettings
from jaxclust.models.ppmx.logit import LogitCovariates
from jaxclust.models.ppmx.regression.sampler.state import Data, Incomplete
from jaxclust.models.ppmx.regression.study import settings as usual
from jaxclust.models.ppmx.regression.study.dataset import Study
from jaxclust.models.ppmx.regression.subgroups import design as designs
from jaxclust.models.ppmx.regression.subgroups.density import Options, Priors
from jaxclust.models.ppmx.sampler.prior import regression_priors
from jaxclust.models.ppmx.study.missing_priors import missing_priors, of_columns


class Settings(BaseSettings, options=usual.SubgroupOptions): ...


def prepare(study: Study, settings: Settings) -> Prepared:
    return usual.transformed(_prepare, study, settings)


def _prepare(study: Study, settings: Settings) -> Prepared:
    n_clusters, n_components = fixed_size(settings)
    common = designs.named_terms(study.encoder, settings.common, "common")
    smooth = designs.smooth_terms(study, settings.smooth)
    own, terms = np.ones(study.x.shape[1] + 1, bool), designs.term_columns(study.encoder)
    own[[1 + column for name in common for column in terms[name]]] = False
    logit = LogitCovariates.of(study.similarity_x)
    logit_design = logit.scaling.design(logit.matrix(study.similarity_x.values))
    membership.require_rows(n_clusters, len(study.y), int(own.sum()) + (not study.levels))

    design = designs.Design.of(study, smooth)
    values, spread = design.filled(study.x)
    values[:, : len(design.centres)] -= design.centres
    matrix = np.column_stack([np.ones(len(values)), values / design.units])
    # Levels stay as they are, and a numeric response is standardised.
    centre, scale = (0.0, 1.0) if study.levels else (study.y.mean(), study.y.std())
    y = (study.y - centre) / scale
    origin, hyperprior, log_steps = usual.learned_priors(
        y, matrix[:, : len(own)], len(study.levels), settings
    )
    centre = origin if study.levels else centre

    incomplete = columns = None
    if (lacking := np.asarray(spread.any(axis=0))).any():
        curves = {
            spline.column: spline.basis(study.x[:, spline.column]) for spline in design.splines
        }
        found = missing_priors(study.x, study.encoder, study.imputer, curves=curves)
        found = found._replace(centres=found.centres / design.units, sds=found.sds / design.units)
        incomplete = Incomplete(of_columns(found, lacking), (spread / design.units)[:, lacking])
        columns = np.eye(matrix.shape[1])[1:][lacking]
    arrays: tuple[Any, ...] = y, matrix, logit_design, incomplete
    parts: tuple[Any, ...] = (
        np.asarray(n_clusters, np.int32),
        own,
        hyperprior,
        np.asarray(centre, float),
        np.asarray(scale, float),
        design.to_units(),
        columns,
        log_steps,
    )
    family = "ordinal" if study.levels else "gaussian"
    filled = Settings(
        n_clusters=n_clusters,
        max_clusters=None if settings.max_clusters is None else n_components,
        common=common,
        smooth=smooth,
        family=family,
        **regression_priors(settings),
    )
    options = Options(n_components, len(smooth), designs.BASIS_SIZE)
    return Prepared(Data(*arrays), Priors(*parts), options, filled)
