"""An RPC fit with an outcome."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from jaxclust.data.settings import probability_between
from jaxclust.data.types import NewData
from jaxclust.models.rpc.results import predict
from jaxclust.models.rpc.results.interpreted import RPCResults
from jaxclust.models.rpc.study.settings import standard_units
from jaxclust.numerics.chunks import chunks

# A weighted, systematic sample of so many subjects stands for the population's confounders.
_MOST_SUBJECTS = 1000


class OutcomeResults(RPCResults):
    """Probabilities are of the outcome's second level, such as 1 or True."""

    headline = ("n_clusters", "pi", "outcome_probability")

    def __init__(self, model: Any, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> None:
        centre, scale = standard_units(getattr(model.source, "whole", model).study)
        gamma = draws["gamma"] / scale
        in_units = {"gamma": gamma, "xi": draws["xi"] - (gamma @ centre)[..., None]}
        super().__init__(model, {**draws, **in_units}, partition)

    def posterior(self) -> xr.Dataset:
        """Also the probit's `xi` (cluster) and `gamma` (predictor), and `outcome_probability`."""
        run, data = ("chain", "draw"), super().posterior()
        data["xi"] = (*run, "cluster"), self._estimates["xi"]
        data["outcome_probability"] = (*run, "cluster"), self._probabilities
        if names := self.study.predictor_names:
            data["gamma"] = (*run, "predictor"), self._estimates["gamma"]
            data = data.assign_coords(predictor=names)
        return data

    def predict(self, new: NewData | None = None, *, draws: int = 200) -> pd.DataFrame:
        study = self.study if new is None else self._read(new)
        table = predict.membership(study, predict.thin(self.draws, draws), self.partition)
        return pd.DataFrame(
            table, study.ids, pd.Index([*self._clusters, "outcome"], name="cluster")
        )

    def outcome_table(self, probability: float) -> pd.DataFrame:
        return _intervals(self._probabilities, self._clusters, probability)

    def outcome_contrasts(self, probability: float) -> pd.DataFrame:
        pairs = np.array(list(combinations(self._clusters, 2)), int).reshape(-1, 2)[:, ::-1]
        differences = self._probabilities[..., pairs[:, 0]] - self._probabilities[..., pairs[:, 1]]
        index = pd.MultiIndex.from_arrays(list(pairs.T), names=["cluster", "reference"])
        return _intervals(differences, index, probability)

    def facts(self) -> Mapping[str, str | Iterable[object]]:
        assert self.study.outcome is not None
        own = {"Outcome": str(self.study.outcome.column)}
        return {**super().facts(), **own, "Its predictors": self.study.predictor_names}

    @cached_property
    def _probabilities(self) -> np.ndarray:
        study, xi, gamma = self.study, self._estimates["xi"], self._estimates["gamma"]
        predictors, weights = study.predictors, study.weights / study.weights.sum()
        if len(weights) > _MOST_SUBJECTS:
            order = np.argsort(predictors @ gamma.mean(axis=(0, 1)))
            rungs = (np.arange(_MOST_SUBJECTS) + 0.5) / _MOST_SUBJECTS
            predictors = predictors[order[np.searchsorted(weights[order].cumsum(), rungs)]]
            weights = np.full(_MOST_SUBJECTS, 1 / _MOST_SUBJECTS)
        found = np.empty(xi.shape)
        for part in chunks(xi.shape[1], xi[:, 0].size * len(weights)):
            offsets = gamma[:, part] @ predictors.T
            found[:, part] = ndtr(xi[:, part, :, None] + offsets[:, :, None]) @ weights
        return found


def _intervals(values: np.ndarray, index: pd.Index, probability: float) -> pd.DataFrame:
    tail, flat = (1 - probability_between(probability)) / 2, np.concatenate(values)
    lower, upper = np.quantile(flat, [tail, 1 - tail], axis=0) if flat.size else np.empty((2, 0))
    return pd.DataFrame({"mean": flat.mean(axis=0), "lower": lower, "upper": upper}, index)
