"""The interface of the prior on partitions, which each module of `similarities` implements.

A model's data has `covariates`, its priors have `partition`, and its state has `labels`, `log_u`,
`kappa`, `tuning` and `log_predictive`.
"""

from __future__ import annotations

from typing import Any, Protocol

from jax import Array

from jaxclust.data.settings import integer_in_range
from jaxclust.models.blocks import Moved
from jaxclust.models.hyperparameters import proposal_count
from jaxclust.models.ppmx.allocation import Allocation
from jaxclust.models.ppmx.sampler.prior import MOST_COMPONENTS, Options, PartitionSettings
from jaxclust.models.ppmx.similarities import marginal, spread
from jaxclust.models.ppmx.study.covariates import CovariateTable
from jaxclust.models.protocol import Model, State
from jaxclust.numerics.mixture_labels import Table

_ROWS_PER_SWEEP, _MOST_ROUNDS = 4000, 10


class Similarity(Protocol):
    """A module with a similarity, its cohesion, and the updates that suit them."""

    COHESION: str
    """The recorded variable that sets the odds of a new cluster."""

    REFERENCES: tuple[str, ...]

    MOST_ITEMS_FOR_FEW_COMPONENTS: int
    """Up to this number of items a fit starts with 16 components, and beyond it with 32."""

    allocation: type[Allocation]

    def prepare(
        self, table: CovariateTable, given: PartitionSettings
    ) -> tuple[Any, Any, Any, dict]:
        """The items' covariates, the prior, the static form of g, and the filled-in settings."""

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

    def reported_variables(self, model: Any) -> list[str]:
        """The cohesion's variables that belong in a summary."""

    def describe(self, model: Any) -> list[str]:
        """Sentences for a paper on the cohesion and the similarity, with their priors."""


def similarity_of(kind: str | None) -> Similarity:
    chosen: Any = marginal if kind == "model" else spread
    return chosen


def own_similarity(model: Model) -> Similarity:
    return similarity_of(model.options.similarity.kind)


def prepare_partition(
    table: CovariateTable, given: PartitionSettings
) -> tuple[Any, Any, Options, dict]:
    """The covariates, prior and options for the kernel, and the settings with defaults filled."""
    similarity, n_items = similarity_of(given.similarity), len(table.values)
    covariates, prior, form, filled = similarity.prepare(table, given)
    limit, count = None, 16 if n_items <= similarity.MOST_ITEMS_FOR_FEW_COMPONENTS else 32
    if given.max_clusters is not None:
        limit = count = integer_in_range(given.max_clusters, "max_clusters", 1, MOST_COMPONENTS)
    elif given.initial_slots is not None:
        count = integer_in_range(given.initial_slots, "initial_slots", 2, MOST_COMPONENTS)
    count, moves = min(count, n_items), proposal_count(given.split_merge)
    filled |= {"max_clusters": limit, "initial_slots": max(count, 2), "split_merge": moves}
    return covariates, prior, Options(count, form, moves), filled


def rounds_for(n_rows: int) -> int:
    """How often a sweep of the default model repeats its blocks.

    With few rows the partition is uncertain and mixes slowly, and a round costs little compared
    with compilation.
    """
    return min(max(_ROWS_PER_SWEEP // n_rows, 1), _MOST_ROUNDS)
