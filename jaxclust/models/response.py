"""The interface to a model's mean response, from which all effects are computed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxclust.partitions.components import ClusterMap

Kept: TypeAlias = tuple[np.ndarray, np.ndarray]
"""An index of some posterior draws: their chains, and their positions in the chains."""


class MeanResponse(ABC):
    """The mean response of items as a mixture over components, in each posterior draw.

    Attributes
    ----------
    covariates
        The fitted items' covariates in the user's terms. A categorical column has that dtype, with
        its reference level first, and a missing value is NaN.
    description
        The meaning of an effect, as in "differences in the probability of 'case'".
    clusters
        The components that make up each estimated cluster.
    outcomes
        The names of the means, if there are several, such as the levels of an ordinal response.
    outcome_name
        The name of the level of the table's index that holds the `outcomes`.
    logarithmic
        True if the means are on the log scale, so that effects are reported as ratios.
    item_weights
        Each item's weight in an average, such as its survey weight. None weighs all equally.
    cluster_contrasts
        True to report each cluster's difference from cluster 0 as an effect too.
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
        """Return the mixture for some fitted items under counterfactual covariates.

        Parameters
        ----------
        covariates
            The covariates to give those items, with a row for each.
        rows
            The items' positions among the fitted items.
        kept
            The posterior draws to use.
        """

    def mean(self, covariates: pd.DataFrame, rows: np.ndarray, kept: Kept) -> np.ndarray:
        """Return the mean of `components`, shaped (outcomes, draws, items).

        A model overrides this if it can compute the mean faster.
        """
        return self.components(covariates, rows, kept).mean()


class Components(NamedTuple):
    """The probability and the mean response of each component, for some draws and items.

    Attributes
    ----------
    probabilities
        Shaped (draws, components, items). If membership does not depend on the covariates, it is
        the indicator of each item's sampled component.
    means
        Shaped (outcomes, draws, components, items). The first axis usually has length 1.
    """

    probabilities: np.ndarray
    means: np.ndarray

    def mean(self) -> np.ndarray:
        """The mixture's mean, shaped (outcomes, draws, items)."""
        return np.einsum("dki,odki->odi", self.probabilities, self.means)
