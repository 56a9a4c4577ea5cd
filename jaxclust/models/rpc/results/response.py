"""The outcome's mean as a function of the covariates, from which its effects are computed."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxclust.models.membership import RECORDED
from jaxclust.models.protocol import present
from jaxclust.models.response import Components, Kept, MeanResponse
from jaxclust.models.rpc.results.regression import Regression
from jaxclust.models.rpc.study import codes
from jaxclust.models.rpc.study.survey import Survey
from jaxclust.partitions.components import ClusterMap


class OutcomeResponse(MeanResponse):
    """The outcome's mean. A missing covariate keeps its imputation when another is changed."""

    cluster_contrasts = True

    def __init__(
        self,
        study: Survey,
        regression: Regression,
        draws: Mapping[str, np.ndarray],
        clusters: ClusterMap,
    ) -> None:
        self._study, self._regression, self._draws = study, regression, draws
        self._outcome, self._design = present(study.outcome), study.membership_design
        self.clusters, self.item_weights = clusters, study.weights if study.design else None
        self.description = f"differences in the {self._outcome.quantity}"
        columns: dict[Hashable, pd.Series] = {}
        for part in (self._outcome, study.membership):
            if part is not None:
                columns |= dict(codes.decode(part.encoder, part.x, study.ids).items())
        self.covariates = pd.DataFrame(columns, study.ids)
        if len(study.subpopulations) > 1:
            groups = pd.Categorical.from_codes(study.subpopulation, study.subpopulations)
            self.covariates[study.subpopulation_name] = groups

    def components(self, covariates: pd.DataFrame, rows: np.ndarray, kept: Kept) -> Components:
        regression, xi = self._changed(covariates, rows), self._draws["xi"][kept]
        means = regression.in_units(regression.means(xi, self._draws["gamma"][kept]))
        if (own := self._study.membership) is None:
            labels = self._draws["labels"][kept[0][:, None], kept[1][:, None], rows]
            return Components(
                1.0 * (labels[:, None] == np.arange(xi.shape[1])[:, None]), means[None]
            )
        design = own.scaling.design(codes.encode(own.encoder, covariates, None))
        design = np.where(np.isnan(design), self._design[rows], design)
        return Components(softmax(self._draws[RECORDED][kept] @ design.T, axis=1), means[None])

    def _changed(self, covariates: pd.DataFrame, rows: np.ndarray) -> Regression:
        study, (data, units) = self._study, self._regression.take(rows)
        x = codes.encode(self._outcome.encoder, covariates, None)
        if len(study.subpopulations) > 1:
            groups = covariates[study.subpopulation_name].cat.codes.to_numpy()
            x = np.hstack([np.eye(len(study.subpopulations))[groups, 1:], x])
        missing = np.isnan(x)
        design = np.where(missing, data.design, (x - units.centre) / units.scale)
        roots = data.roots * missing[..., None] if missing.any() else None
        return Regression(data._replace(design=design, roots=roots), units)
