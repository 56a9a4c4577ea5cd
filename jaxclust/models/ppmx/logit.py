"""The membership logit outside the sampler: its covariates, and its predictions for new items."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxclust.models.membership import Scaling
from jaxclust.models.ppmx.study.covariates import CovariateTable
from jaxclust.models.ppmx.study.imputation import Imputer
from jaxclust.numerics.chunks import chunks

REFERENCES = (
    "Jacobs, R. A., Jordan, M. I., Nowlan, S. J. and Hinton, G. E. (1991). Adaptive mixtures of "
    "local experts. Neural Computation 3, 79-87.",
)


class LogitCovariates(NamedTuple):
    """The covariates of the logit. A missing one takes its mean given the item's other ones."""

    table: CovariateTable
    imputer: Imputer
    scaling: Scaling

    @classmethod
    def of(cls, table: CovariateTable, unit: str = "row") -> LogitCovariates:
        """Learn the encoding from the whole data set, so that a subset encodes an item alike."""
        matrix = _encoded(table, table.reference)
        imputer = Imputer.fit(matrix)
        return cls(table, imputer, Scaling.of(imputer.fill(matrix).x, table.encoder.names, unit))

    def matrix(self, values: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
        """Encode covariate values. Missing ones are imputed, or are taken from `like`."""
        matrix = _encoded(self.table, values)
        if not (missing := np.isnan(matrix)).any():
            return matrix
        return self.imputer.fill(matrix).x if like is None else np.where(missing, like, matrix)


def _encoded(table: CovariateTable, values: np.ndarray) -> np.ndarray:
    return table.encoder.transform(
        CovariateTable(table.encoder, values).table(), allow_missing=True
    )


class LogitAllocation:
    """New items' membership probabilities under draws of the logit, as `Allocation` gives them."""

    def __init__(self, covariates: LogitCovariates, gamma: np.ndarray) -> None:
        self._covariates, self._gamma = covariates, gamma.astype(float)
        self.occupied, self.width = np.ones(gamma.shape[:2], bool), gamma.shape[1]

    def blocks(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        for rows, probabilities in self.drawn(values):
            yield rows, probabilities.transpose(2, 0, 1)

    def drawn(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        matrix = self._covariates.matrix(values)
        for rows in chunks(len(matrix), self.occupied.size):
            yield rows, self._covariates.scaling.probabilities(self._gamma, matrix[rows])

    def of_fitted(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        # An imputed value must not follow the covariate whose effect is being computed.
        covariates = self._covariates
        matrix = covariates.matrix(values, covariates.matrix(covariates.table.values[rows]))
        return covariates.scaling.probabilities(self._gamma, matrix)
