"""Predictions of the subgroup model, in which no item opens a new cluster."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxclust.models.ppmx.logit import LogitAllocation, LogitCovariates
from jaxclust.models.ppmx.regression.results.predict import Predictor
from jaxclust.models.ppmx.regression.study.dataset import NewItems
from jaxclust.models.response import Kept


class SubgroupAllocation(LogitAllocation):
    """A `LogitAllocation` with the further attributes that the regression's predictions read."""

    def __init__(self, covariates: LogitCovariates, gamma: np.ndarray, labels: np.ndarray) -> None:
        super().__init__(covariates, gamma)
        self.draw, self.component = np.nonzero(self.occupied)
        self.sizes = np.concatenate([np.bincount(row, minlength=self.width) for row in labels])

    def odds_of_fitted(
        self, values: np.ndarray, rows: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        yield slice(None), self.of_fitted(values, rows)


class SubgroupPredictor(Predictor):
    """A predictor whose smooth terms are further columns, with coefficients that clusters share."""

    def __init__(self, results: Any, kept: Kept) -> None:
        super().__init__(results, kept)
        self._design = results.design
        if self._design.splines:
            curves = results.draws["curves"][kept].reshape(len(self._beta), 1, -1)
            self._beta = np.concatenate([self._beta, curves.repeat(self._beta.shape[1], 1)], axis=2)

    def classify(self, items: NewItems, partition: np.ndarray) -> np.ndarray:
        """Return each item's probability of each cluster."""
        table = np.empty((len(items.x), self._beta.shape[1]))
        for rows, mixture in self._mixtures(items):
            odds = self._odds(items, rows, mixture)[:, :-1]
            table[rows] = odds.reshape(len(odds), *self._occupied.shape).sum(axis=1)
        return table / table.sum(axis=1, keepdims=True)

    def _fill(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, spread = self._design.filled(x)
        return np.column_stack([np.ones(len(x)), values]), spread

    def _changed_design(self, items: NewItems, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wider = np.hstack([items.x, self._design.curves(items.x)])
        return super()._changed_design(items._replace(x=wider), rows)

    def _uncertain_means(self, items: NewItems) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for _, mixture in self._mixtures(items):
            yield (values := self._by_draw(mixture)), values

    def _new_cluster(
        self, design: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return any proper distribution for a new cluster, since its weight is 0."""
        return np.zeros(len(design)), np.ones(len(design)), 4.0
