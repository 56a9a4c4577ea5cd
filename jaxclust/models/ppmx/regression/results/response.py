"""The mean response of a PPMx regression, from which its effects are computed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxclust.data.messages import show
from jaxclust.models.ppmx.regression.results.predict import Predictor
from jaxclust.models.ppmx.regression.study.dataset import NewItems
from jaxclust.models.response import Components, Kept, MeanResponse


class RegressionResponse(MeanResponse):
    """A covariate acts through each cluster's regression, and through the choice of cluster.

    A binary response has one mean, the probability of its second level.
    """

    def __init__(self, results: Any) -> None:
        study = results.study
        self._results, self.clusters = results, results.clusters
        self._last: tuple[bytes, Predictor] | None = None
        self.covariates = study.covariate_table()
        self.description = f"differences in the mean of {study.response}"
        if len(study.levels) == 2:
            event = f"{study.response} is {show(study.levels[1])}"
            self.description = f"differences in the probability that {event}"
        elif study.levels:
            self.description = f"differences in the probability of each level of {study.response}"
            self.outcomes, self.outcome_name = study.levels, study.response
        self._reported = slice(int(len(study.levels) == 2), None)

    def components(self, covariates: pd.DataFrame, rows: np.ndarray, kept: Kept) -> Components:
        found = self._predictor(kept).counterfactual(self._items(covariates), rows)
        return found._replace(means=found.means[self._reported])

    def mean(self, covariates: pd.DataFrame, rows: np.ndarray, kept: Kept) -> np.ndarray:
        found = self._predictor(kept).counterfactual_mean(self._items(covariates), rows)
        return found[self._reported]

    def _predictor(self, kept: Kept) -> Predictor:
        key = np.asarray(kept).tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._results.predictor_type(self._results, kept)
        return self._last[1]

    def _items(self, covariates: pd.DataFrame) -> NewItems:
        study = self._results.study
        x = study.encoder.transform(covariates, allow_missing=True)
        return NewItems(
            covariates.index, x, study.similarity_x.read(covariates, allow_missing=True), None
        )
