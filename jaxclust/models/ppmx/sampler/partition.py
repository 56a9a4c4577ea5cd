"""The interface of the prior on partitions, which each module of `similarities` implements.

A model's data has `covariates`, its priors have `partition`, and its state has `labels`, `log_u`,
`kappa`, `tuning` and `log_predictive`.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from jax import Array

from jaxclust.models.blocks import Moved
from jaxclust.models.ppmx.sampler.prior import Options, PartitionSettings, filled_capacity
from jaxclust.models.ppmx.similarities import marginal, spread
from jaxclust.models.ppmx.study.covariates import CovariateTable
from jaxclust.models.protocol import Model, State
from jaxclust.numerics.mixture_labels import Table

_ROWS_PER_SWEEP, _MOST_ROUNDS = 4000, 10


class Similarity(Protocol):
    """A similarity with its cohesion, and the updates that suit them."""

    def prepare(
        self, table: CovariateTable, given: PartitionSettings
    ) -> tuple[Any, Any, Any, dict]:
        """The items' covariates, the prior, the static form of g, and the filled-in settings."""

    def encode(self, model: Any, values: np.ndarray) -> Any:
        """New items' `CovariateTable.read` values, in the form of the data's covariates."""

    def initial_partition(self, key: Array, model: Model, features: Array) -> dict[str, Any]:
        """The shared fields of a starting state. `features` describe the items' responses."""

    def draw_labels(self, key: Array, model: Model, state: State, log_likelihood: Table) -> State:
        """Draw the labels given the components' parameters, and set `log_predictive`."""

    def score_sides(
        self, model: Model, state: State, sides: Array, n_others: Array
    ) -> tuple[Array, Array]:
        """The log prior factors of sides 0 and 1 of a split, and each item's log odds of side 1.

        `n_others` is the number of clusters outside the split.
        """

    def update_u(
        self, key: Array, model: Model, state: State, *, adapting: Array | bool = False
    ) -> Moved:
        """Update the cohesion's variables."""

    def log_prior(self, model: Model, state: State) -> Array:
        """The log density of the partition and the cohesion's variables, up to a constant."""

    def allocation_weights(self, model: Model, labels: Array, cohesion: Array, new: Any) -> Array:
        """The prior probability of each component for new items, in one draw.

        `cohesion` is that draw's value of the variable that `COHESION` names.
        """

    COHESION: str


def similarity_of(kind: str | None) -> Similarity:
    chosen: Any = marginal if kind == "model" else spread
    return chosen


def own_similarity(model: Model) -> Similarity:
    return similarity_of(model.options.similarity.kind)


def prepare_partition(
    table: CovariateTable, given: PartitionSettings
) -> tuple[Any, Any, Options, dict]:
    """The covariates, prior and options for the kernel, and the settings with defaults filled."""
    covariates, prior, form, filled = similarity_of(given.similarity).prepare(table, given)
    n_components, capacity = filled_capacity(given, len(table.values))
    options = Options(n_components, form, capacity["split_merge"])
    return covariates, prior, options, filled | capacity


def rounds_for(n_rows: int) -> int:
    """How often a sweep of the default model repeats its blocks.

    With few rows the partition is uncertain and mixes slowly, and a round costs little compared
    with compilation.
    """
    return min(max(_ROWS_PER_SWEEP // n_rows, 1), _MOST_ROUNDS)
