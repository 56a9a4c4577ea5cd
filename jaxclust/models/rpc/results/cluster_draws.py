"""The draws of an RPC fit by estimated cluster, adjusted for any sampling design."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from jaxclust.data.messages import count, listing
from jaxclust.models.protocol import present
from jaxclust.models.results import Results
from jaxclust.models.rpc.results import estimates
from jaxclust.models.rpc.study.survey import Survey


class ClusterDraws(Results):
    """The draws from which `RPCResults` makes its tables.

    A cluster's profile is the average, over its members, of the components that stand for it in a
    draw, and its weight is their total. The design's adjustment starts from those.
    """

    study: Survey

    @property
    def item_weights(self) -> np.ndarray | None:
        """The survey weights, with a mean of 1 among those that are positive."""
        return None if self.study.design is None else self.study.weights

    def notes(self) -> list[str]:
        found = self._design_notes()
        if (local := self.local_clusters) is not None and (pools := local.pools).any():
            names = np.array(self._local_names)[pools]
            found.append(
                f"Each of the local clusters {listing(names)} pools several mixture components. "
                "Its profile is the average over its members in each draw."
            )
        return found

    def _design_notes(self) -> list[str]:
        if (design := self.study.design) is None or not self._is_adjusted:
            return []
        strata, idle = int(design.stratum.max()) + 1, int(np.sum(design.weights == 0))
        note = (
            "Estimates are weighted, and the draws are widened to the design's variance: "
            f"{len(design.stratum):,} sampling units in {strata:,} "
            f"{'strata' if strata > 1 else 'stratum'}."
        )
        if self._local:
            note += " Combinations of nu and the profiles that are not identified are not widened."
        if self.clusters.pools:
            note += " A pooled cluster is adjusted as one component with its average profile."
        if idle:
            note += f" The design alone counts {count(idle, 'subject')} of weight 0."
        return [note]

    def derived(self) -> dict[str, np.ndarray]:
        return self._estimates if self._is_adjusted else {}

    @property
    def _local(self) -> bool:
        return self.model.settings["local"]

    @property
    def _clusters(self) -> pd.Index:
        return pd.RangeIndex(len(self.sizes), name="cluster")

    def _marking_pools(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs["pools"] = list(self.clusters.pools)
        return table

    @cached_property
    def local_clusters(self) -> estimates.LocalClusters | None:
        labels = self.draws.get("local_labels")
        n_components = self.model.options.n_local_components
        return (
            None if labels is None else estimates.LocalClusters.of(labels, self.study, n_components)
        )

    @property
    def _local_names(self) -> list[str]:
        local = present(self.local_clusters)
        pairs = zip(self.study.subpopulations[local.owner], local.number, strict=True)
        return [f"{name}.{number}" for name, number in pairs]

    @cached_property
    def _unadjusted(self) -> dict[str, np.ndarray]:
        draws = self.draws
        found = {n: draws[n] for n in ("nu", "theta_local", "gamma", "sigma2") if n in draws}
        found |= {n: self.by_cluster(n) for n in self.model.cluster_variables if n in draws}
        found["pi"] = self.clusters.total(draws["pi"])
        if (local := self.local_clusters) is not None:
            found["theta_local_cluster"] = local.average(draws["theta_local_cluster"])
            found["local_pi"] = local.total(draws["local_pi"])
            # The weights are relative to the reported clusters of the same subpopulation.
            found["local_pi"] /= found["local_pi"] @ (local.owner[:, None] == local.owner)
        return found

    @property
    def _is_adjusted(self) -> bool:
        return self.study.design is not None and estimates.can_adjust(self._unadjusted)

    @cached_property
    def _estimates(self) -> dict[str, np.ndarray]:
        if not self._is_adjusted:
            return self._unadjusted
        own, saved = self._unadjusted, self.saved_derived
        if saved.keys() == own.keys() and all(saved[n].shape == own[n].shape for n in own):
            return self._as_sampled(saved)
        local, groups = self.local_clusters, np.arange(len(self.study.subpopulations))
        owner = groups if local is None else local.owner
        return estimates.adjusted(own, self.model, owner, progress=self.progress)

    def _as_sampled(self, derived: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Invert `derived`."""
        return dict(derived)

    @cached_property
    def _component_draws(self) -> Mapping[str, np.ndarray]:
        """The draws of the components, adjusted for the design if there is one."""
        if not self._is_adjusted:
            return self.draws
        return estimates.adjusted_components(
            self.draws, self._unadjusted, self._estimates, self.clusters
        )

    @property
    def _theta(self) -> np.ndarray:
        return self._estimates["theta_global"]

    @property
    def _nu(self) -> np.ndarray:
        if self._local:
            return self._estimates["nu"]
        shape = len(self.study.subpopulations), len(self.study.items)
        return np.broadcast_to(1.0, (*self.draws["labels"].shape[:2], *shape))
