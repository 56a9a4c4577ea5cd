"""The part of a fit that only its model can interpret."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxclust.data.settings import integer_in_range
from jaxclust.errors import InputError
from jaxclust.models.protocol import counted_items
from jaxclust.models.response import MeanResponse
from jaxclust.numerics.chunks import evenly_spaced
from jaxclust.partitions.components import ClusterMap

if TYPE_CHECKING:
    import xarray as xr


class Results(ABC):
    """Relabelled draws of one model, in the user's terms.

    Attributes
    ----------
    draws
        Everything that `Model.record` kept, shaped (chain, draw, ...). In every draw, slot k of
        the labels and of the cluster variables is the one matched to cluster k of `partition`.
    partition
        The point estimate: a label for each item, 0 for the largest cluster.
    """

    exported: ClassVar[tuple[str, ...]] = ()
    """Further methods for the fit to offer. Editors see only those of a `Model.fit_type`."""

    headline: ClassVar[tuple[str, ...]] = ()
    """The posterior variables that a printed fit shows, where it has them."""

    partition_variables: ClassVar[tuple[str, ...]] = ("n_clusters", "kappa", "log_u")
    """The posterior variables that the verdict on clusters judges, and not that on parameters."""

    predicts_membership: ClassVar[bool] = False
    """Whether `predict` has a column for each cluster, and so depends on the partition."""

    progress: bool = False
    """Whether a long computation should show a progress bar."""

    saved_derived: Mapping[str, np.ndarray] = MappingProxyType({})
    """What `derived` gave when a loaded fit was saved, unless the partition has changed."""

    def __init__(self, model: Any, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> None:
        self.model = model
        self.draws = draws
        self.partition = partition

    @cached_property
    def study(self) -> Any:
        """The model's checked input; None if it keeps none."""
        return getattr(self.model, "study", None)

    @cached_property
    def counted(self) -> np.ndarray:
        """True for each item that counts; see `Model.mask`."""
        return counted_items(self.model)

    @property
    def item_weights(self) -> np.ndarray | None:
        """Each item's weight in a description of the population, if the items have any."""
        return None

    @property
    def references(self) -> tuple[str, ...]:
        """The full citations of what `methods` cites."""
        return ()

    @property
    def sizes(self) -> np.ndarray:
        """The number of items that count in each cluster."""
        return np.bincount(self.partition[self.counted], minlength=self.clusters.counts.shape[2])

    def of_counted(self, values: np.ndarray) -> np.ndarray:
        """Values with the items on their last axis, without the items that do not count."""
        return values if self.counted.all() else values[..., self.counted]

    @cached_property
    def clusters(self) -> ClusterMap:
        """The components that stand for each cluster of `partition` in each draw."""
        if self.model.exact_components:
            return ClusterMap.one_to_one(self.draws["labels"].shape[:2], self.model.n_slots)
        weights = None if self.item_weights is None else self.of_counted(self.item_weights)
        labels, partition = map(self.of_counted, (self.draws["labels"], self.partition))
        return ClusterMap.of(labels, partition, weights)

    @abstractmethod
    def posterior(self) -> xr.Dataset:
        """The parameters, with dimensions (chain, draw, ...) named and no padding or NaN."""

    @abstractmethod
    def observed(self) -> xr.Dataset:
        """The responses that were fitted."""

    @abstractmethod
    def predict(self, new: Any = None, *_: Any, **options: Any) -> pd.DataFrame:
        """Predictions for new items; for the fitted ones if `new` is None."""

    @abstractmethod
    def posterior_predictive(self, *, draws: int = 100, seed: int = 0) -> xr.Dataset:
        """Replicates of `observed`, with a leading dimension "sample"."""

    def cluster_profiles(self) -> np.ndarray | None:
        """What each cluster of `partition` predicts, shaped (chain, draw, cluster, feature).

        The unit is the spread of one observation, so that two clusters whose profiles differ by
        much less than 1 throughout are near duplicates. None leaves that check out.
        """
        return None

    def concerns(self) -> list[str]:
        """Doubts that are particular to the model, each a sentence that says what to do."""
        return []

    def notes(self) -> list[str]:
        """Facts about the data or the method that a reader of the results should know."""
        return []

    def facts(self) -> Mapping[str, str | Iterable[object]]:
        """For the head of the report: by title, a text or a list of names."""
        return {}

    def member_means(self) -> pd.DataFrame | None:
        """For the report: what the members of each cluster (rows) are like; see `means_of`."""
        return None

    def derived(self) -> dict[str, np.ndarray]:
        """Corrected draws, shaped (chain, draw, ...), which a saved fit holds as well."""
        return {}

    def held_out_scores(self, held_out: Any) -> np.ndarray:
        """The log predictive value of each item of a model that `Model.subset` made."""
        raise NotImplementedError(f"{type(self).__name__} has no method held_out_scores(held_out).")

    def prediction_draws(self) -> np.ndarray | None:
        """Draws of what `predict` returns for some items, for the verdict on predictions.

        They are shaped (chain, draw, value), and may be thinned. Each is a probability, or is in
        units of the response's standard deviation.
        """
        return None

    def mean_response(self) -> MeanResponse:
        """The mean response as a function of the covariates, from which effects are computed."""
        raise InputError(f"A {self.model.kind} fit has no response, and so no effects.")

    def membership_draws(self) -> xr.DataArray | None:
        """The coefficients of a membership model, from `membership.Scaling.log_odds`."""
        return None

    def methods(self) -> list[str]:
        """Sentences for a paper that state the model in force, and its priors as numbers."""
        return []

    def monitored(self) -> Mapping[str, Sequence[xr.DataArray]]:
        """Further named draws, shaped (chain, draw, ...), that must mix for a verdict to be good.

        The keys are among "predictions", "parameters" and "clusters".
        """
        return {}

    def by_cluster(self, name: str) -> np.ndarray:
        """A cluster variable for each estimated cluster. A pool gets its members' average."""
        return self.clusters.average(self.draws[name])

    def means_of(self, table: pd.DataFrame) -> pd.DataFrame:
        """The means of a table with a row for each item, in each cluster and in "all"."""
        table, clusters = table[self.counted], self.partition[self.counted]
        return pd.concat([table.groupby(clusters).mean(), table.mean().to_frame("all").T])


def thinning_by_chain(draws: Mapping[str, np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """As `thinning`, with equally many from each chain, so that R-hat and ESS can be computed."""
    n_chains, n_draws = draws["labels"].shape[:2]
    own = evenly_spaced(n_draws, -(-integer_in_range(count, "draws") // n_chains))
    return np.repeat(np.arange(n_chains), len(own)), np.tile(own, n_chains)


def thinning(
    draws: Mapping[str, np.ndarray], count: int, *, repeat: bool = False
) -> tuple[np.ndarray, ...]:
    """The (chain, draw) of `count` evenly spaced draws. Of fewer, all are taken, or they repeat."""
    count, shape = integer_in_range(count, "draws"), draws["labels"].shape[:2]
    stored = shape[0] * shape[1]
    count = count if repeat else min(count, stored)
    return np.unravel_index((2 * np.arange(count) + 1) * stored // (2 * count), shape)
