"""An RPC fit in the user's items, levels and subpopulations."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from jaxclust.data.messages import count
from jaxclust.data.settings import generator, known_options
from jaxclust.data.types import NewData
from jaxclust.errors import InputError
from jaxclust.models.results import thinning_by_chain
from jaxclust.models.rpc.results import methods, predict, warnings
from jaxclust.models.rpc.results.cluster_draws import ClusterDraws
from jaxclust.models.rpc.results.predict import Draw
from jaxclust.models.rpc.study.survey import Survey
from jaxclust.numerics.chunks import evenly_spaced

_RUN = ("chain", "draw")
_PROFILE_DRAWS = 25
_MONITORED_SUBJECTS, _MONITORED_DRAWS = 50, 1000


class RPCResults(ClusterDraws):
    """The global patterns of a fit, and how far each subpopulation follows them."""

    headline: ClassVar[tuple[str, ...]] = ("n_clusters", "pi")
    predicts_membership = True

    def posterior(self) -> xr.Dataset:
        """Return the parameters. Levels that an item does not have get a probability of 0."""
        variables: dict[str, Any] = {
            "n_clusters": (_RUN, self.draws["n_clusters"]),
            "pi": ((*_RUN, "cluster"), self._estimates["pi"]),
            "theta_global": ((*_RUN, "cluster", "item", "level"), self._theta),
            "nu": ((*_RUN, "subpopulation", "item"), self._nu),
        }
        if self._local:
            dims = (*_RUN, "subpopulation", "item", "level")
            variables["theta_local"] = (dims, self._estimates["theta_local"])
            variables["beta"] = (dims[:3], self.draws["beta"])
        coords = {
            "cluster": self._clusters.to_numpy(),
            "subpopulation": self.study.subpopulations.to_numpy(),
            **self._item_coords(),
        }
        if self.local_clusters is not None:
            dims = (*_RUN, "local_cluster", "item", "level")
            variables["local_pi"] = dims[:3], self._estimates["local_pi"]
            variables["theta_local_cluster"] = dims, self._estimates["theta_local_cluster"]
            coords["local_cluster"] = self._local_names
        return xr.Dataset(variables, coords)

    def observed(self) -> xr.Dataset:
        """Return the `answers` (subject, item), with NaN if missing or in a row of weight 0.

        They are the user's own if all levels are numbers, and else positions among the levels.
        """
        codes = np.where(self.counted[:, None], self.study.answers, -1)
        return self._answers_dataset(self._as_numbers(codes))

    @known_options
    def posterior_predictive(self, *, draws: int = 100, seed: int = 0) -> xr.Dataset:
        """Return replicated `answers` (sample, subject, item), coded as in `observed`.

        Each subject keeps their subpopulation, their sampled cluster and their missing answers.
        """
        rng = generator(seed)
        kept = predict.thin(self.draws, draws, repeat=True)
        values = np.empty((len(kept), *self.study.answers.shape), self._numbers.dtype)
        for sample, draw in zip(values, kept, strict=True):
            sample[:] = self._as_numbers(predict.replicate(rng, self.study, draw))
        return self._answers_dataset(values).assign_coords(sample=np.arange(len(kept)))

    def predict(
        self,
        new: NewData | None = None,
        *,
        draws: int = 200,
        interval: str | None = None,
        probability: float = 0.95,
    ) -> pd.DataFrame:
        if interval is not None:
            raise InputError(
                "interval is for the mean of an outcome, and this fit has none. Leave it out, or "
                "fit again with outcome=."
            )
        return self.classify(new, draws)

    def classify(self, new: NewData | None, draws: int) -> pd.DataFrame:
        study = (
            replace(self.study, outcome=None) if new is None else self.read_new(new, outcome=False)
        )
        kept = predict.thin(self.draws, draws)
        total = sum(shares for shares, _ in self._memberships(study, kept))
        return self._marking_pools(pd.DataFrame(total / len(kept), study.ids, self._clusters))

    def prediction_draws(self) -> np.ndarray:
        """Return draws of the cluster probabilities, and any outcome's mean, for some subjects."""
        rows = np.flatnonzero(self.counted)
        study = self.study.take(rows[evenly_spaced(len(rows), _MONITORED_SUBJECTS)])
        kept = predict.pick(self.draws, thinning_by_chain(self.draws, _MONITORED_DRAWS))
        found = [
            np.append(shares, [] if means is None else means)
            for shares, means in self._memberships(study, kept)
        ]
        return np.reshape(found, (len(self.draws["labels"]), -1, len(found[0])))

    def log_scores(self, study: Survey, draws: int) -> np.ndarray:
        """Return each subject's log predictive probability, times their weight."""
        kept = predict.thin(self.draws, draws)
        return study.weights * predict.log_score(study, kept, self.model.n_slots)

    def held_out_scores(self, held_out: Any) -> np.ndarray:
        return self.log_scores(held_out.study, 200)

    def facts(self) -> Mapping[str, str | Iterable[object]]:
        study = self.study
        size = f"{count(int(self.counted.sum()), 'subject')} × {count(len(study.items), 'item')}"
        found = {"Data": f"{size}, {(study.answers[self.counted] < 0).mean():.1%} missing"}
        found |= {"Items": study.items, "Subpopulations": study.subpopulations}
        return found if study.design is None else found | {"Weights": str(study.design.column)}

    def methods(self) -> list[str]:
        return [
            *methods.describe_answers(self.study, self.model.settings),
            *self._membership_methods(),
            *methods.describe_design(self.study, adjusted=self._is_adjusted),
        ]

    @property
    def references(self) -> tuple[str, ...]:
        return (methods.PAPER, *[methods.DESIGN] * self._is_adjusted)

    def _membership_methods(self) -> list[str]:
        return methods.describe_weights(self.model.settings)

    def member_means(self) -> pd.DataFrame | None:
        names = list(self.study.subpopulations)
        shares = pd.DataFrame(np.eye(len(names))[self.study.subpopulation], columns=names)
        return self.means_of(shares) if len(names) > 1 else None

    def cluster_profiles(self) -> np.ndarray:
        """Return the global part of each answer's probability, in a few draws of each chain."""
        kept = evenly_spaced(self._theta.shape[1], _PROFILE_DRAWS)
        # Clusters that differ only in items which nobody answers globally predict the same.
        groups = self.of_counted(self.study.subpopulation)
        sizes = np.bincount(groups, minlength=len(self.study.subpopulations))
        nu = np.average(self._nu[:, kept], axis=2, weights=sizes).astype(np.float32)
        # The standard deviation of a binary observation is at most 1/2.
        return 2 * (self._theta[:, kept] * nu[:, :, None, :, None])[..., self.valid]

    def concerns(self) -> list[str]:
        n_components, study = self.model.n_slots, self.study
        labels, partition = map(self.of_counted, (self.draws["labels"], self.partition))
        share, found = float(np.mean(self.draws["n_clusters"] >= n_components)), []
        if share > 0 and not (
            self.model.fixed_clusters or "max_clusters" in self.model.source.given
        ):
            found.append(
                f"The global clusters reach max_clusters={n_components} in {share:.1%} of the "
                f"draws, so the data may hold more. Fit again with max_clusters={2 * n_components}."
            )
        if self._local and self.local_clusters is None:
            found += warnings.nested_clusters(partition, self.of_counted(study.subpopulation))
        if self._local:
            found += warnings.divided_items(self.draws["nu"], study.items)
        if share < 0.5:
            found += warnings.unshared_patterns(labels, partition, n_components)
        if study.design is not None and not self._is_adjusted:
            found.append(
                "There are too many parameters to adjust for the design, so the intervals are too "
                "narrow. Fit again with a smaller max_clusters, or fewer items."
            )
        elif study.design is not None and n_components > len(self._clusters):
            found.append(
                "The design's intervals hold for a fixed number of clusters. Fit again with "
                f'n_clusters={len(self._clusters)}, or choose it by criterion="stability".'
            )
        return found

    def _memberships(self, study: Survey, draws: list[Draw]) -> Iterator[tuple[np.ndarray, Any]]:
        return predict.memberships(study, draws, self.partition, self.counted)

    @cached_property
    def valid(self) -> np.ndarray:
        return predict.valid_levels(self.study)

    @cached_property
    def levels(self) -> np.ndarray:
        """The user's labels as (items, widest levels), padded with empty text."""
        table = np.full(self.valid.shape, "", dtype=object)
        labels = (level for levels in self.study.levels for level in levels)
        table[self.valid] = np.fromiter(labels, dtype=object)
        return table

    @cached_property
    def _numbers(self) -> np.ndarray:
        """The number that stands for each item's codes in `observed`. Code -1 picks a NaN."""
        valid, labels = self.valid, self.levels[self.valid]
        numeric = all(isinstance(label, Real) for label in labels)
        table = np.full((len(valid), valid.shape[1] + 1), np.nan)
        table[:, :-1][valid] = labels if numeric else np.nonzero(valid)[1]
        single = table.astype(np.float32)
        return single if np.array_equal(single, table, equal_nan=True) else table

    def _as_numbers(self, codes: np.ndarray) -> np.ndarray:
        return self._numbers[np.arange(codes.shape[1]), codes]

    def _answers_dataset(self, values: np.ndarray) -> xr.Dataset:
        dims = ("sample", "subject", "item")[-values.ndim :]
        coords = {"subject": self.study.ids.to_flat_index().to_numpy(), **self._item_coords()}
        return xr.Dataset({"answers": (dims, values)}, coords)

    def _item_coords(self) -> dict[str, Any]:
        coords: dict[str, Any] = {"item": self.study.items.to_numpy()}
        if len(set(self.study.levels)) == 1:
            return coords | {"level": pd.Index(self.levels[0]).infer_objects().to_numpy()}
        names = np.array([[str(level) for level in row] for row in self.levels])
        return coords | {
            "level": np.arange(names.shape[1]),
            "level_name": (("item", "level"), names),
        }

    def read_new(self, new: NewData, *, outcome: bool = True) -> Survey:
        return self.study.read_new(new, subpopulation=self._local, outcome=outcome)
