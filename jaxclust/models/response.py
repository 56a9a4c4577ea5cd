"""What a model says about its mean response, from which all effects are computed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxclust.partitions.components import ClusterMap

Kept: TypeAlias = tuple[np.ndarray, np.ndarray]
"""The chain and the draw of each of some posterior draws, as an index."""


class MeanResponse(ABC):
    """The mean response of items as a mixture over components, in each posterior draw.

    Attributes
    ----------
    covariates
        The fitted items' covariates in the user's terms. A categorical column has that dtype, with
        its reference level first, and a missing value is NaN.
    description
        What an effect is, as in "differences in the probability of 'case'".
    clusters
        Which of the components stand for each estimated cluster.
    outcomes
        The names of the means, if there are several, such as the levels of an ordinal response.
    outcome_name
        What those are, as the name of a level of the table's index.
    logarithmic
        Whether the means are of a logarithm, so that effects are reported as ratios.
    item_weights
        Each item's weight in an average, such as its survey weight. None weighs all equally.
    cluster_contrasts
        Whether the clusters' own differences from cluster 0 are effects to report too.
    """

    covariates: pd.DataFrame
    description: str
    clusters: ClusterMap
    outcomes: Sequence[Hashable] = ()
    outcome_name: Hashable = "outcome"
    logarithmic: bool = False
    item_weights: np.ndarray | None = None
    cluster_contrasts: bool = False

    @abstractmethod
    def components(self, covariates: pd.DataFrame, rows: np.ndarray, kept: Kept) -> Components:
        """The mixture of the fitted items at `rows`, had they these `covariates`."""

    def mean(self, covariates: pd.DataFrame, rows: np.ndarray, kept: Kept) -> np.ndarray:
        """That mixture's mean, shaped (outcomes, draws, items). A model may have a faster way."""
        return self.components(covariates, rows, kept).mean()


class Components(NamedTuple):
    """The probability and the mean response of each component, for some draws and items.

    `probabilities` is shaped (draws, components, items). Where covariates do not bear on
    membership, it marks each item's sampled component. `means` is shaped (outcomes, draws,
    components, items), with one outcome if there are no others.
    """

    probabilities: np.ndarray
    means: np.ndarray

    def mean(self) -> np.ndarray:
        """The mixture's mean, shaped (outcomes, draws, items)."""
        return np.einsum("dki,odki->odi", self.probabilities, self.means)
