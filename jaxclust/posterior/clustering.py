"""A model's draws, the partition that is estimated from them, and their relabelling."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxclust.data.settings import integer_in_range, one_or_many
from jaxclust.errors import InputError
from jaxclust.models.protocol import Model, counted_items, without_padding
from jaxclust.models.results import Results
from jaxclust.partitions import matching, overlap
from jaxclust.posterior import relabel

_MAX_COCLUSTERING_ITEMS = 5_000


class Clustering:
    """The draws of a model, with everything that depends only on their cluster labels.

    Results are computed when they are first asked for, and then cached.
    """

    _shows_progress: bool = False
    # The partition and `Results.derived()` of the file that the fit was loaded from.
    _saved_derived: tuple[np.ndarray, dict[str, np.ndarray]] | None = None

    def __init__(
        self,
        model: Model,
        draws: Mapping[str, np.ndarray],
        stats: Mapping[str, np.ndarray],
        settings: Mapping[str, Any],
        final_state: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.model = model
        self.draws = dict(draws)
        self.stats = dict(stats)
        self.settings = dict(settings)
        self.final_state = final_state
        self._partitions: dict[str, np.ndarray] = {}

    @property
    def final_state(self) -> dict[str, np.ndarray] | None:
        """The last state of each chain as named arrays, without padding items; None if not kept."""
        if self._states is None or not self.settings.get("padded_to"):
            return self._states
        return without_padding(self.model, self._states)

    @final_state.setter
    def final_state(self, states: Mapping[str, np.ndarray] | None) -> None:
        self._states = None if states is None else dict(states)

    @cached_property
    def results(self) -> Results:
        """The model's own interpretation of the draws, relabelled to match `partition()`."""
        draws = self._relabelled(partition := self._point_estimate("vi"))
        results = self.model.results(draws, self._for_all_items(partition, draws))
        results.progress = self._shows_progress
        if self._saved_derived and np.array_equal(self._saved_derived[0], results.partition):
            results.saved_derived = self._saved_derived[1]
        return results

    def partition(
        self, loss: Literal["vi", "squares"] = "vi", *, n_clusters: int | None = None
    ) -> pd.Series:
        """The estimated cluster of each item, indexed by the user's ids; 0 is the largest.

        Parameters
        ----------
        loss
            "vi" assigns each item to its most probable mixture component if the same components
            persist across the draws, and otherwise minimises the posterior expected variation of
            information (Wade and Ghahramani, 2018). All other summaries use these clusters.
            "squares" is the least-squares estimate of Dahl (2006), which tends to put uncertain
            items in clusters of their own.
        n_clusters
            The exact number of clusters to return. If the draws support fewer, the extra clusters
            tend to be single items. Other summaries still refer to the default partition.
        """
        if loss not in ("vi", "squares"):
            raise InputError(f'loss must be "vi" or "squares", not {loss!r}.')
        labels = self._point_estimate(loss)
        if n_clusters is not None:
            size = integer_in_range(n_clusters, "n_clusters", 1, len(labels))
            if size != labels.max() + 1:
                labels = overlap.estimate_of_size(self._pooled_labels[:, self._counted], size, loss)
        return pd.Series(self._for_all_items(labels), self.model.ids, name="cluster", copy=True)

    def coclustering(self, items: Iterable[Hashable] | None = None) -> pd.DataFrame:
        """The posterior probability that two items are in the same cluster.

        Parameters
        ----------
        items
            The ids to compare, at most 5,000; all of them by default.
        """
        ids = self.model.ids
        positions = np.arange(len(ids))
        if items is not None:
            if not (wanted := list(one_or_many(items))):
                raise InputError("items= is empty. Give the ids to compare, or leave it out.")
            positions = ids.get_indexer_for(wanted)
            if (positions < 0).any():
                unknown = next(item for item in wanted if item not in ids)
                raise InputError(
                    f"There is no {self.model.item_dim} {unknown!r} in this fit. items= takes ids"
                    f" from fit.partition().index, such as {ids[:1].tolist()[0]!r}."
                )
        if len(positions) > _MAX_COCLUSTERING_ITEMS:
            raise InputError(
                f"A co-clustering matrix of {len(positions):,} {self.model.item_dim}s would take"
                f" {8e-9 * len(positions) ** 2:,.1f} GB. Choose at most {_MAX_COCLUSTERING_ITEMS:,}"
                " with items=, or use fit.membership()."
            )
        matrix = overlap.coclustering(self._pooled_labels[:, positions])
        return pd.DataFrame(matrix, ids[positions], ids[positions], copy=False)

    def membership(self) -> pd.DataFrame:
        """The probability of each cluster of `partition()` for each item. Rows add up to 1.

        In each draw, a component that is matched to no cluster counts for the cluster to which
        most of its members belong. So a high probability of a pooled cluster does not say which
        of its components an item is in.
        """
        table = pd.DataFrame(self._membership, self.model.ids, copy=True)
        table.attrs["pools"] = list(self.results.clusters.pools)
        return table.rename_axis(columns="cluster")

    def _marking_pools(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with its pooled clusters named in its heading, where a reader will see them."""
        table.attrs["pools"] = pools = list(self.results.clusters.pools)
        if pools:
            shown = ", ".join(map(str, pools[:4])) + ", …" * (len(pools) > 4)
            table.columns.name = f"(pooled cluster{'s' * (len(pools) > 1)}: {shown})"
        return table

    @cached_property
    def _counted(self) -> np.ndarray | slice:
        """An index of the unmasked items; a slice, which copies nothing, if none is masked."""
        counted = counted_items(self.model)
        return slice(None) if counted.all() else counted

    def _relabelled(self, partition: np.ndarray) -> dict[str, np.ndarray]:
        variables, n_components = self.model.cluster_variables, self._n_components
        return relabel.relabel(self.draws, partition, n_components, variables, self._counted)

    def _for_all_items(
        self, partition: np.ndarray, relabelled: Mapping[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """Add each masked item to its likeliest cluster in a partition of the unmasked ones."""
        if isinstance(counted := self._counted, slice):
            return partition
        if relabelled is None:
            n_components = max(self._n_components, int(partition.max()) + 1)
            relabelled = relabel.relabel(self.draws, partition, n_components, (), counted)
        labels = relabelled["labels"].reshape(self._pooled_labels.shape)
        found = matching.membership(labels, partition, counted).argmax(axis=1)
        found[counted] = partition
        return found

    def _point_estimate(self, loss: str) -> np.ndarray:
        """The estimated partition of the unmasked items."""
        if loss not in self._partitions:
            labels, n_components = self._pooled_labels[:, self._counted], self._n_components
            classes = self.model.latent_classes and n_components == self.model.n_slots
            if loss != "vi":
                found = overlap.point_estimate(labels, loss, max_clusters=n_components)
            elif self.model.exact_components:
                found = overlap.likeliest_components(labels, n_components)
            else:
                join = partial(self.model.joined_duplicates, self.draws)
                found = overlap.default_estimate(
                    labels, n_components, keep_classes=classes, join=join
                )
            self._partitions[loss] = found
        return self._partitions[loss]

    @property
    def _n_components(self) -> int:
        """The number of stored components, which excludes unused ones that were trimmed."""
        stored = (self.draws[name] for name in self.model.cluster_variables if name in self.draws)
        return min((values.shape[2] for values in stored), default=self.model.n_slots)

    @property
    def _pooled_labels(self) -> np.ndarray:
        return self.draws["labels"].reshape(-1, self.draws["labels"].shape[-1])

    @cached_property
    def _membership(self) -> np.ndarray:
        labels = self.results.draws["labels"].reshape(self._pooled_labels.shape)
        if self.model.exact_components:
            return np.column_stack(
                [np.mean(labels == k, axis=0) for k in range(self._n_components)]
            )
        return matching.membership(labels, self._point_estimate("vi"), self._counted)
