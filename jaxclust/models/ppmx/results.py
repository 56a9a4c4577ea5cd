"""What the results of the two PPMx models have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxclust.models.ppmx.study.imputation import describe_gaps
from jaxclust.models.results import Results


class PartitionResults(Results):
    """Clusters come and go between draws, so each estimated cluster is followed by its members."""

    @abstractmethod
    def cluster_table(self) -> pd.DataFrame:
        """`describe_clusters`, with the model's own responses."""

    def member_means(self) -> pd.DataFrame:
        return self.cluster_table().iloc[:, 1:]

    def facts(self) -> Mapping[str, str | Iterable[object]]:
        found = {"Covariates": self.study.x_names}
        if self.model.settings["similarity"] is not None:
            found["Covariates of the similarity"] = self.study.guide.encoder.columns
        return found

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
        sizes = [*np.bincount(self.partition), len(self.partition)]
        means.insert(0, "size", sizes, allow_duplicates=True)
        return means.rename_axis("cluster")

    def cohesion_variables(self) -> list[str]:
        """u is left out of the paper's Dirichlet process, where it has no bearing on anything."""
        if self.model.options.learned:
            return ["kappa", "log_u"]
        return ["log_u"] * (self.model.settings["sigma"] > 0)

    def notes(self) -> list[str]:
        return describe_gaps(self.study.covariate_table(), self.model.item_dim)

    def concerns(self) -> list[str]:
        slots = self.model.n_slots
        share = float(np.mean(self.draws["n_clusters"] >= slots))
        # A limit of one cluster is a choice of model, and one for each item is no limit.
        if share == 0 or not 1 < slots < len(self.partition):
            return []
        return [
            f"The clusters fill the capacity of {slots} in {100 * share:.3g}% of the draws, so "
            f"the posterior is cut off there. Fit again with max_clusters={2 * slots}."
        ]
