"""A PPMx regression fit in the user's terms: clusters, coefficients and predictions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from jaxclust.data.messages import warn_about_data
from jaxclust.data.settings import generator, known_options, one_of, probability_between
from jaxclust.data.types import NewData
from jaxclust.errors import InputError
from jaxclust.models.ppmx.regression.results.methods import describe_regression
from jaxclust.models.ppmx.regression.results.predict import Predictor
from jaxclust.models.ppmx.regression.results.response import RegressionResponse
from jaxclust.models.ppmx.regression.study.dataset import INTERCEPT, NewItems, Study
from jaxclust.models.ppmx.regression.study.response import require_positive, suggest_logarithm
from jaxclust.models.ppmx.results import PartitionResults
from jaxclust.models.results import thinning, thinning_by_chain
from jaxclust.numerics.chunks import evenly_spaced

DRAWS = 200
# The numbers of items and of draws on which the convergence of predictions is checked.
_WATCHED_ITEMS, _WATCHED_DRAWS = 50, 600
_MOST_DENSITIES = 2_000_000


class PPMxResults(PartitionResults):
    """The relabelled draws of a PPMx model."""

    study: Study
    headline: ClassVar[tuple[str, ...]] = ("n_clusters", "sigma2")
    predictor_type: ClassVar[type[Predictor]] = Predictor

    def posterior(self) -> xr.Dataset:
        """`n_clusters`, and `beta` and `sigma2` of the clusters of the estimated partition.

        The cohesion's `kappa` and `log_u` are there too, where they vary and bear on the partition.
        """
        run, beta = ("chain", "draw"), self.by_cluster("beta")
        variables = {
            "n_clusters": (run, self.draws["n_clusters"]),
            "beta": ((*run, "cluster", "covariate"), beta),
            "sigma2": ((*run, "cluster"), self.by_cluster("sigma2")),
        }
        variables |= {name: (run, self.draws[name]) for name in self.cohesion_variables()}
        coords = dict(zip((*run, "cluster"), map(np.arange, beta.shape[:3]), strict=True))
        return xr.Dataset(variables, {**coords, "covariate": [INTERCEPT, *self.study.x_names]})

    def observed(self) -> xr.Dataset:
        """The response `y` (item)."""
        ids = self.study.ids.to_flat_index().to_numpy()
        return xr.Dataset({"y": ("item", self.study.y)}, {"item": ids})

    def predict(
        self,
        new: NewData | None = None,
        *,
        interval: str = "prediction",
        probability: float = 0.95,
        draws: int = DRAWS,
    ) -> pd.DataFrame:
        probability = probability_between(probability)
        items = None if new is None else self.read_new(new, "predict", "", response=False)
        if is_for_mean(interval):
            table = self.predictor(draws).summarise_mean(items, probability)[:, 0]
        else:
            table = self.predictor(draws).summarise(items, probability)
        ids = self.study.ids if items is None else items.ids
        return pd.DataFrame(table, ids, ["mean", "lower", "upper"])

    def held_out_scores(self, held_out: Any) -> np.ndarray:
        study = held_out.study
        items = NewItems(study.ids, study.x, study.similarity_x.values, study.y)
        return self.predictor(DRAWS).score(items, study.y)

    def prediction_draws(self) -> np.ndarray:
        """Draws of the predicted mean, for new items with some fitted ones' covariates."""
        study, kept = self.study, thinning_by_chain(self.draws, _WATCHED_DRAWS)
        rows = np.flatnonzero(self.counted)[evenly_spaced(self.counted.sum(), _WATCHED_ITEMS)]
        items = NewItems(study.ids[rows], study.x[rows], study.similarity_x.values[rows], None)
        values = self.predictor_type(self, kept).by_draw(items).reshape(-1, len(kept[0])).T
        unit = 1 if study.levels else study.y[self.counted].std()
        return values.reshape(len(self.draws["labels"]), -1, values.shape[1]) / unit

    def mean_response(self) -> RegressionResponse:
        return RegressionResponse(self)

    def methods(self) -> list[str]:
        return describe_regression(self.model) + self.describe_partition_prior()

    def notes(self) -> list[str]:
        study, found = self.study, super().notes()
        if self._logarithmic:
            return [
                f"The coefficients and variances are those of {self.coefficient_scale()}. "
                f"Predictions, effects and scores are in the units of {study.response}.",
                *found,
            ]
        if study.levels:
            return found
        x = study.filled.x if np.isnan(study.x).any() else study.x
        return found + suggest_logarithm(study.y[self.counted], x[self.counted], study.response)

    @property
    def _logarithmic(self) -> bool:
        return self.model.settings.get("transform") == "log"

    def cluster_table(self) -> pd.DataFrame:
        return self.describe_clusters(self._response_columns())

    def facts(self) -> Mapping[str, str | Iterable[object]]:
        found = {"Response": str(self.study.response)}
        if scale := self.coefficient_scale():
            found["Scale of the coefficients"] = scale
        return {**found, **super().facts()}

    def coefficient_scale(self) -> str:
        """The scale of the coefficients, or nothing if it is that of the response."""
        return f"log({self.study.response})" if self._logarithmic else ""

    def _response_columns(self) -> dict[str, np.ndarray]:
        return {str(self.study.response): self.study.y}

    @known_options
    def posterior_predictive(self, *, draws: int = 100, seed: int = 0) -> xr.Dataset:
        """Replicates `y` (sample, item), in which items keep their covariates and clusters."""
        rng = generator(seed)
        values = self.predictor(draws).replicate(rng, int(draws))
        coords = {"sample": np.arange(len(values)), **self.observed().coords}
        return xr.Dataset({"y": (("sample", "item"), values)}, coords)

    def cluster_profiles(self) -> np.ndarray:
        """An average item's mean, the effect of one sd of each covariate, and the log of the sd.

        Then come the centres of the similarity's covariates, since clusters that share a
        regression but lie apart are no duplicates in this model.
        """
        study, parts = self.study, self._regression_profiles()
        partition = self.partition[self.counted]
        if self.model.settings["similarity"] is not None and study.similarity_x.values.size:
            table = pd.get_dummies(study.similarity_x.table()[self.counted], dtype=float)
            centres = (table / table.std()).groupby(partition).mean().fillna(0).to_numpy()
            parts.append(np.broadcast_to(centres, (*parts[0].shape[:2], *centres.shape)))
        return np.concatenate(parts, axis=-1)

    def _regression_profiles(self) -> list[np.ndarray]:
        x, beta = self.study.x[self.counted], self.by_cluster("beta")
        level = beta @ np.append(1, np.nanmean(x, axis=0))
        effects = np.concatenate([level[..., None], beta[..., 1:] * np.nanstd(x, axis=0)], axis=-1)
        return [effects / self._typical_sd(), np.log(self.by_cluster("sigma2"))[..., None] / 2]

    def _typical_sd(self) -> float:
        """The residual standard deviation of the median item."""
        variances = np.median(self.by_cluster("sigma2"), axis=(0, 1))
        return float(np.sqrt(np.median(variances[self.partition[self.counted]])))

    def default_grid(self, predictor: Predictor, items: NewItems) -> np.ndarray:
        """An even grid that covers the densities, with finer steps around each narrow peak."""
        y, sd = self.study.y[self.counted], self._typical_sd()
        ends = np.append(
            predictor.interval_ends(items, 0.99), np.log(y) if self._logarithmic else y
        )
        low, high = ends.min() - 3 * sd, ends.max() + 3 * sd
        # On the scale of a logarithm, long steps would be far from even in the user's units.
        wanted = min(sd / 3, 0.1) if self._logarithmic else sd / 3
        step = (high - low) / np.clip((high - low) / wanted, 200, 2000)
        even = step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)
        points = np.union1d(even, predictor.resolving_points(items, step))
        if len(points) > 2 * len(even) and len(points) * len(items.x) > _MOST_DENSITIES:
            warn_about_data(
                "These densities have peaks too narrow for one grid that serves all "
                f"{len(items.x):,} rows, so their areas on it may be far from 1. Pass fewer rows "
                "at a time."
            )
            points = even
        return np.exp(points[np.abs(points) < 700]) if self._logarithmic else points

    def predictor(self, draws: int) -> Predictor:
        chain, draw = thinning(self.draws, draws)
        return self.predictor_type(self, (chain, draw))

    def read_new(
        self, new: NewData, method: str, remedy: str, *, response: bool = True
    ) -> NewItems:
        if new is None:
            raise InputError(f"{method} needs new items. {remedy}")
        items = self.study.read_new(new, response=response, allow_missing=self.allows_missing)
        if self._logarithmic and items.y is not None:
            require_positive(items.y, items.ids, self.study.response)
        return items


def is_for_mean(interval: object) -> bool:
    return one_of(interval, "interval", ("prediction", "mean")) == "mean"
