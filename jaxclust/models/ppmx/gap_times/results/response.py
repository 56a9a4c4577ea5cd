"""A subject's first gap as a function of the covariates, from which effects are computed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxclust.models.ppmx.gap_times.results.mixture import Components as Shapes
from jaxclust.models.ppmx.gap_times.results.mixture import log_time
from jaxclust.models.ppmx.gap_times.results.predict import Predictor
from jaxclust.models.ppmx.gap_times.study.dataset import Study
from jaxclust.models.ppmx.study.covariates import CovariateTable, side_by_side
from jaxclust.models.response import Components, Kept, MeanResponse


def first_gap_table(study: Study) -> pd.DataFrame:
    """Each subject's covariates in the user's terms, the time-varying ones as in the first gap."""
    first = CovariateTable.from_design(study.varying, study.w[study.number == 0])
    return side_by_side(study.covariate_table(), first.table())


def typical_covariates(
    study: Study, partition: np.ndarray, n_clusters: int
) -> tuple[np.ndarray, np.ndarray]:
    """`x` and `w` at each cluster's mean of a continuous covariate, and its mode of any other.

    A cluster without an observed value has that of all subjects.
    """
    typical = pd.DataFrame(index=range(n_clusters))
    for column, values in first_gap_table(study).items():
        discrete = isinstance(values.dtype, pd.CategoricalDtype) or values.nunique() == 2
        parts = (values[partition == cluster] for cluster in range(n_clusters))
        seen = (part if part.count() else values for part in parts)
        found = [part.mode().iloc[0] if discrete else part.mean() for part in seen]
        typical[column] = pd.Series(found, dtype=values.dtype)
    return study.fixed.encoder.transform(typical), study.varying.transform(typical)


class MeanLogGap(MeanResponse):
    """The mean of the logarithm, whose differences are ratios of geometric mean times."""

    logarithmic = True

    def __init__(self, results: Any) -> None:
        self._results, self._study = results, results.study
        self.covariates, self.clusters = first_gap_table(self._study), results.clusters
        self._filled = self._study.fill(self._study.x)[0]
        self.description = f"ratios of the geometric mean {self._time}"

    @property
    def _time(self) -> str:
        # Without coefficients of their own, all gaps have one distribution.
        recurrent = self._study.number.any() and not self._study.w_names
        return "time between events" if recurrent else "time to the first event"

    def components(self, covariates: pd.DataFrame, rows: np.ndarray, kept: Kept) -> Components:
        study, predictor = self._study, Predictor(self._results, kept)
        values = study.similarity_x.read(covariates, allow_missing=True)
        probabilities = self._results.allocation(kept).of_fitted(values, rows)
        x = study.fixed.encoder.transform(covariates, allow_missing=True)
        w = study.varying.transform(covariates)
        # A missing value keeps its prediction from the real covariates, not the changed ones.
        x = np.where(np.isnan(x), self._filled[rows], x)
        leading = np.s_[: probabilities.shape[1]]
        offsets = predictor.offsets(x, w, np.zeros(len(x), int))[:, leading].T
        shapes = Shapes(*(values[leading].T[..., None] for values in predictor.components))
        return Components(probabilities, self._means(shapes, np.ascontiguousarray(offsets), kept))

    def _means(self, shapes: Shapes, offsets: np.ndarray, kept: Kept) -> np.ndarray:
        return (shapes.mean_log() + offsets)[None]


class Survival(MeanLogGap):
    """The probability that the gap is longer than each of some times."""

    logarithmic, outcome_name = False, "time"

    def __init__(self, results: Any, times: np.ndarray) -> None:
        super().__init__(results)
        self.outcomes = times.tolist()
        self.description = f"differences in the probability that the {self._time} exceeds each time"

    def _means(self, shapes: Shapes, offsets: np.ndarray, kept: Kept) -> np.ndarray:
        occupied = self._results.allocation(kept).occupied[:, : shapes.scale.shape[1]]
        means = np.zeros((len(self.outcomes), *occupied.shape, offsets.shape[2]))
        offsets, shapes = np.broadcast_to(offsets, means.shape[1:])[occupied], shapes.take(occupied)
        for mean, time in zip(means, log_time(np.array(self.outcomes)), strict=True):
            mean[occupied] = np.exp(shapes.log_survival(time - offsets))
        return means
