"""What the results of the two PPMx models have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxclust.models.ppmx.allocation import Allocation
from jaxclust.models.ppmx.sampler.partition import own_similarity
from jaxclust.models.ppmx.study.imputation import describe_missing_values
from jaxclust.models.response import Kept
from jaxclust.models.results import Results


class PartitionResults(Results):
    """Components appear and vanish between draws, so a cluster is identified by its members."""

    _allocation: tuple[bytes, Allocation] | None = None

    @abstractmethod
    def cluster_table(self) -> pd.DataFrame:
        """`describe_clusters`, with the model's own responses."""

    def member_means(self) -> pd.DataFrame:
        return self.cluster_table().iloc[:, 1:]

    def facts(self) -> Mapping[str, str | Iterable[object]]:
        return self._partition_facts()

    def _partition_facts(self) -> Mapping[str, str | Iterable[object]]:
        found = {"Covariates": self.study.x_names}
        if self.model.settings["similarity"] is not None:
            found["Covariates of the similarity"] = self.study.similarity_x.encoder.columns
        return found

    @property
    def references(self) -> tuple[str, ...]:  # type: ignore[override]
        return own_similarity(self.model).REFERENCES

    def describe_clusters(self, extra: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Size, means of numbers and shares of categories, by cluster and for "all" items.

        `extra` holds further values to average, where not NaN.
        """
        parts: list[pd.Series] = []
        for column, values in self.study.covariate_table().items():
            if isinstance(values.dtype, pd.CategoricalDtype):
                levels = values.cat.categories
                shares = ((values == level).where(values.notna()) for level in levels)
                parts += [s.rename(f"{column}[{k}]") for s, k in zip(shares, levels, strict=True)]
            else:
                parts.append(values)
        parts += [pd.Series(values, name=name) for name, values in extra.items()]
        means = self.means_of(pd.concat(parts, axis=1).astype(float))
        means = means.reindex([*range(len(self.sizes)), "all"])
        sizes = [*self.sizes, self.sizes.sum()]
        means.insert(0, "size", sizes, allow_duplicates=True)
        return means.rename_axis("cluster")

    def cohesion_variables(self) -> list[str]:
        return own_similarity(self.model).reported_variables(self.model)

    def describe_partition_prior(self) -> list[str]:
        return own_similarity(self.model).describe(self.model)

    @property
    def allows_missing(self) -> bool:
        """True if a new item may lack a covariate."""
        return bool(self.model._allows_missing(self.model.source.given))

    def notes(self) -> list[str]:
        return self._partition_notes()

    def _partition_notes(self) -> list[str]:
        table, settings = self.study.covariate_table()[self.counted], self.model.settings
        found = describe_missing_values(table, self.model.item_dim)
        if (
            len(self.sizes) > 1
            and settings["similarity"]
            and self.study.similarity_x.encoder.columns
        ):
            found.append(
                "These clusters follow the covariates as well as the response. Covariates that "
                "are grouped, or depend on each other nonlinearly, make clusters even if the "
                "response is noise, so a cluster is no evidence of a subgroup that responds "
                "differently. A coefficient can also take up its covariate's association with "
                "membership. Report fit.effects(), or use n_clusters= for effects within subgroups."
            )
        if settings["max_clusters"] and (share := self._share_at_capacity()):
            found.append(
                f"The number of clusters is at the chosen limit of {self.model.n_slots} in "
                f"{100 * share:.3g}% of the draws."
            )
        return found

    def concerns(self) -> list[str]:
        # A limit that the user or a sweep chose is a part of the model.
        if self.model.settings["max_clusters"] or not (share := self._share_at_capacity()):
            return []
        n_components = self.model.n_slots
        return [
            f"The clusters fill the capacity of {n_components} in {100 * share:.3g}% of the "
            "draws, so the posterior is cut off there. Fit again with "
            f"max_clusters={2 * n_components}."
        ]

    def _share_at_capacity(self) -> float:
        # One cluster is a plain regression, and one for each item is no limit.
        if not 1 < self.model.n_slots < self.sizes.sum():
            return 0.0
        return float(np.mean(self.draws["n_clusters"] >= self.model.n_slots))

    def allocation(self, kept: Kept) -> Allocation:
        """The probabilities with which new items join the components of the `kept` draws."""
        key = np.asarray(kept).tobytes()
        if self._allocation is None or self._allocation[0] != key:
            labels, cohesion = (self.draws[name][kept] for name in ("labels", self.model.cohesion))
            made = own_similarity(self.model).allocation(self.model, labels, cohesion)
            self._allocation = key, made
        return self._allocation[1]
