"""The interface through which a model expresses its draws in the user's terms."""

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
    model
        The model that was sampled.
    draws
        Everything that `Model.record` kept, shaped (chain, draw, ...). In every draw, component k
        of the labels and of the cluster variables is the one matched to cluster k of `partition`.
    partition
        The point estimate: a label for each item, 0 for the largest cluster.
    """

    exported: ClassVar[tuple[str, ...]] = ()
    """Names of further methods that the fit exposes. Prefer `Model.fit_type`, which editors see."""

    headline: ClassVar[tuple[str, ...]] = ()
    """The posterior variables that a printed fit shows, where it has them."""

    partition_variables: ClassVar[tuple[str, ...]] = ("n_clusters", "kappa", "log_u")
    """The posterior variables that count for the verdict on clusters, not that on parameters."""

    predicts_membership: ClassVar[bool] = False
    """True if `predict` has a column for each cluster, and so depends on the partition."""

    progress: bool = False
    """True if a long computation should show a progress bar."""

    saved_derived: Mapping[str, np.ndarray] = MappingProxyType({})
    """The saved result of `derived` in a loaded fit. It is empty if the partition has changed."""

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
        """A boolean for each item that says whether it counts; see `Model.mask`."""
        return counted_items(self.model)

    @property
    def item_weights(self) -> np.ndarray | None:
        """Each item's survey weight, or None if the items are unweighted."""
        return None

    @property
    def references(self) -> tuple[str, ...]:
        """The full citations of the papers that `methods` cites."""
        return ()

    @property
    def sizes(self) -> np.ndarray:
        """The number of items that count in each cluster."""
        return np.bincount(self.partition[self.counted], minlength=self.clusters.counts.shape[2])

    def of_counted(self, values: np.ndarray) -> np.ndarray:
        """Drop the masked items from the last axis of `values`."""
        return values if self.counted.all() else values[..., self.counted]

    @cached_property
    def clusters(self) -> ClusterMap:
        """The mixture components that make up each cluster of `partition` in each draw."""
        if self.model.exact_components:
            return ClusterMap.one_to_one(self.draws["labels"].shape[:2], self.model.n_slots)
        weights = None if self.item_weights is None else self.of_counted(self.item_weights)
        labels, partition = map(self.of_counted, (self.draws["labels"], self.partition))
        return ClusterMap.of(labels, partition, weights)

    @abstractmethod
    def posterior(self) -> xr.Dataset:
        """Return the parameters with named dimensions (chain, draw, ...), and no padding or NaN."""

    @abstractmethod
    def observed(self) -> xr.Dataset:
        """Return the responses that were fitted."""

    @abstractmethod
    def predict(self, new: Any = None, *_: Any, **options: Any) -> pd.DataFrame:
        """Predict for the items in `new`, or for the fitted items if it is None."""

    @abstractmethod
    def posterior_predictive(self, *, draws: int = 100, seed: int = 0) -> xr.Dataset:
        """Simulate replicates of `observed`, along a leading dimension "sample".

        Parameters
        ----------
        draws
            The number of replicates.
        seed
            The seed of the simulation.
        """

    def cluster_profiles(self) -> np.ndarray | None:
        """Return what each cluster predicts, shaped (chain, draw, cluster, feature).

        The unit is the standard deviation of one observation. Two clusters whose profiles differ
        by much less than 1 in every feature are reported as near duplicates. None skips that check.
        """
        return None

    def concerns(self) -> list[str]:
        """Return the model's own warnings about the fit, each of which says what to do."""
        return []

    def notes(self) -> list[str]:
        """Return sentences on the data or the method that a reader of the results should know."""
        return []

    def facts(self) -> Mapping[str, str | Iterable[object]]:
        """Return the head of the report: a text or a list of names for each title."""
        return {}

    def member_means(self) -> pd.DataFrame | None:
        """Return the report's table of mean characteristics by cluster; see `means_of`."""
        return None

    def derived(self) -> dict[str, np.ndarray]:
        """Return adjusted draws, shaped (chain, draw, ...), for a saved fit to hold as well."""
        return {}

    def held_out_scores(self, held_out: Any) -> np.ndarray:
        """Return the log predictive density of each held-out item, for cross-validation.

        Parameters
        ----------
        held_out
            The model of those items, from `Model.subset`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no method held_out_scores(held_out).")

    def prediction_draws(self) -> np.ndarray | None:
        """Return draws of the predictions for some items, whose convergence is then checked.

        They are shaped (chain, draw, value), and may be thinned. Each is a probability, or is in
        units of the response's standard deviation.
        """
        return None

    def mean_response(self) -> MeanResponse:
        """Return the mean response as a function of the covariates, for `fit.effects()`."""
        raise InputError(f"A {self.model.kind} fit has no response, and so no effects.")

    def membership_draws(self) -> xr.DataArray | None:
        """Return the draws of the membership model's coefficients, as log odds, if there is one."""
        return None

    def methods(self) -> list[str]:
        """Return sentences for a paper that state the fitted model and the values of its priors."""
        return []

    def monitored(self) -> Mapping[str, Sequence[xr.DataArray]]:
        """Return further named draws, shaped (chain, draw, ...), whose R-hat and ESS are checked.

        Each key names the verdict that they count for: "predictions", "parameters" or "clusters".
        """
        return {}

    def by_cluster(self, name: str) -> np.ndarray:
        """Return the draws of the cluster variable `name` for each estimated cluster.

        A cluster that pools several components gets the average over its members.
        """
        return self.clusters.average(self.draws[name])

    def means_of(self, table: pd.DataFrame) -> pd.DataFrame:
        """Average `table`, which has a row for each item, over each cluster and over "all"."""
        table, clusters = table[self.counted], self.partition[self.counted]
        return pd.concat([table.groupby(clusters).mean(), table.mean().to_frame("all").T])


def thinning_by_chain(draws: Mapping[str, np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Thin each chain equally, to about `count` draws in all, so that R-hat can be computed."""
    n_chains, n_draws = draws["labels"].shape[:2]
    own = evenly_spaced(n_draws, -(-integer_in_range(count, "draws") // n_chains))
    return np.repeat(np.arange(n_chains), len(own)), np.tile(own, n_chains)


def thinning(
    draws: Mapping[str, np.ndarray], count: int, *, repeat: bool = False
) -> tuple[np.ndarray, ...]:
    """Return the (chain, draw) index of `count` evenly spaced draws.

    If the fit has fewer, all are returned once, unless `repeat` is True.
    """
    count, shape = integer_in_range(count, "draws"), draws["labels"].shape[:2]
    stored = shape[0] * shape[1]
    count = count if repeat else min(count, stored)
    return np.unravel_index((2 * np.arange(count) + 1) * stored // (2 * count), shape)
