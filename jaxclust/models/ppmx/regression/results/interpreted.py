"""A PPMx regression fit in the user's terms: clusters, coefficients and predictions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxclust.data.columns import require_present
from jaxclust.data.messages import show
from jaxclust.data.settings import (
    integer_in_range,
    probability_between,
    refuse_unknown,
)
from jaxclust.errors import InputError
from jaxclust.models.ppmx.regression.results.predict import Predictor
from jaxclust.models.ppmx.regression.study.checked import INTERCEPT, NewItems, Study
from jaxclust.models.ppmx.results import PartitionResults

DRAWS = 200


class PPMxResults(PartitionResults):
    """The relabelled draws of a PPMx model. A fit offers these methods as its own."""

    exported = ("predict_density", "classify", "score", "cluster_table")
    headline = ("n_clusters", "sigma2")

    def __init__(self, model: Any, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> None:
        super().__init__(model, draws, partition)
        self._study: Study = model.study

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
        return xr.Dataset(variables, {**coords, "covariate": [INTERCEPT, *self._study.x_names]})

    def observed(self) -> xr.Dataset:
        """The response `y` (item)."""
        ids = self._study.ids.to_flat_index().to_numpy()
        return xr.Dataset({"y": ("item", self._study.y)}, {"item": ids})

    def predict(
        self, new: Any = None, *, probability: float = 0.95, draws: int = DRAWS, **unknown: Any
    ) -> pd.DataFrame:
        """The distribution of a new response for each item.

        Parameters
        ----------
        new
            A table of covariates; a response in it is ignored. A model that was made from arrays
            also takes `x`, `(y, x)` or `(y, x, similarity_x)`, where y may be None. Each item may
            join any cluster or open a new one. None means the fitted items, in their sampled
            clusters; for new items like them, pass their covariates.
        probability
            The mass of the equal-tailed interval from `lower` to `upper`.
        draws
            The number of evenly spaced posterior draws to use.

        Returns
        -------
        A row for each item, with the columns mean, lower and upper. Where the distribution has
        several peaks, the mean may lie between them: `predict_density` shows that.
        """
        refuse_unknown(unknown, ("probability", "draws"), "predict")
        probability = probability_between(probability)
        items = None if new is None else self._read(new, "predict", "", response=False)
        table = self._predictor(draws).summarise(items, probability)
        ids = self._study.ids if items is None else items.ids
        return pd.DataFrame(table, ids, ["mean", "lower", "upper"])

    def predict_density(
        self,
        new: Any,
        *,
        grid: Any = None,
        probability: float = 0.9,
        draws: int = DRAWS,
        **unknown: Any,
    ) -> pd.DataFrame:
        """The predictive density of new items' responses, with a pointwise credible band.

        Parameters
        ----------
        new, draws
            As for `predict`.
        grid
            The values of the response. By default 200 to 2,000 even steps, which span the fitted
            responses and every item's 95% interval.
        probability
            The mass of the band from `lower` to `upper`.

        Returns
        -------
        A row for each (item, value of the response), with the columns density, lower and upper.
        """
        refuse_unknown(unknown, ("grid", "probability", "draws"), "predict_density")
        probability = probability_between(probability)
        items = self._read(new, "predict_density", "Pass their covariates.", response=False)
        predictor = self._predictor(draws)
        points = self._default_grid(predictor, items) if grid is None else _checked_grid(grid)
        table = predictor.density(items, points, probability).reshape(-1, 3)
        names = ["item" if items.ids.name is None else items.ids.name, self._study.response]
        index = pd.MultiIndex.from_product([items.ids.to_flat_index(), points], names=names)
        return pd.DataFrame(table, index, ["density", "lower", "upper"])

    def classify(self, new: Any, *, draws: int = DRAWS, **unknown: Any) -> pd.DataFrame:
        """The probability of each cluster of `partition()`, and of a "new" one. Rows add up to 1.

        Parameters
        ----------
        new, draws
            As for `predict`, but the response is used in the rows that have one.

        Notes
        -----
        Each row is taken as the only new item. A draw's surplus cluster counts for the cluster
        that most of its members belong to.
        """
        refuse_unknown(unknown, ("draws",), "classify")
        items = self._read(new, "classify", "fit.membership() has the fitted ones.")
        table = self._predictor(draws).classify(items, self.partition)
        clusters = pd.Index([*range(table.shape[1] - 1), "new"], name="cluster")
        return pd.DataFrame(table, items.ids, clusters)

    def score(self, new: Any, *, draws: int = DRAWS, **unknown: Any) -> pd.Series:
        """The log predictive density of each held-out item's response. Higher is better.

        Parameters
        ----------
        new, draws
            As for `predict`, but every row needs its response.
        """
        refuse_unknown(unknown, ("draws",), "score")
        items = self._read(new, "score", "fit.lpml() scores the fitted ones.")
        response = self._study.response
        if items.y is None:
            arrays = ", or pass (y, x)" * self._study.positional
            raise InputError(f"score needs the response. Add the column {show(response)}{arrays}.")
        require_present(pd.Series(items.y, items.ids, name=response), np.isnan(items.y))
        return pd.Series(
            self._predictor(draws).score(items, items.y), items.ids, name="log_density"
        )

    def held_out_scores(self, held_out: Any) -> np.ndarray:
        study = held_out.study
        items = NewItems(study.ids, study.x, study.guide.values, study.y)
        return self._predictor(DRAWS).score(items, study.y)

    def cluster_table(self, **unknown: Any) -> pd.DataFrame:
        """The clusters of `partition()`, and "all" items, by their covariates and response.

        The columns are the size, the mean of each number and the share of each category.
        """
        refuse_unknown(unknown, (), "cluster_table")
        return self.describe_clusters(self._study.covariate_table(), self._response_columns())

    def _response_columns(self) -> dict[str, np.ndarray]:
        return {str(self._study.response): self._study.y}

    def posterior_predictive(
        self, *, draws: int = 100, seed: int = 0, **unknown: Any
    ) -> xr.Dataset:
        """Replicates `y` (sample, item), in which items keep their covariates and clusters."""
        refuse_unknown(unknown, ("draws", "seed"), "posterior_predictive")
        rng = np.random.default_rng(integer_in_range(seed, "seed", 0))
        values = self._predictor(draws).replicate(rng, int(draws))
        coords = {"sample": np.arange(len(values)), **self.observed().coords}
        return xr.Dataset({"y": (("sample", "item"), values)}, coords)

    def cluster_profiles(self) -> np.ndarray:
        """An average item's mean, the effect of one sd of each covariate, and the log of the sd.

        Then come the centres of the similarity's covariates, since clusters that share a
        regression but lie apart are no duplicates in this model.
        """
        study, beta, sd = self._study, self.by_cluster("beta"), self.by_cluster("sigma2") ** 0.5
        level = beta @ np.append(1, np.nanmean(study.x, axis=0))
        slopes = beta[..., 1:] * np.nanstd(study.x, axis=0)
        effects = np.concatenate([level[..., None], slopes], axis=-1)
        parts = [effects / self._typical_sd(), np.log(sd)[..., None]]
        if self.model.settings["similarity"] is not None and study.guide.values.size:
            table = pd.get_dummies(study.guide.table(), dtype=float)
            centres = (table / table.std()).groupby(self.partition).mean().fillna(0).to_numpy()
            parts.append(np.broadcast_to(centres, (*sd.shape[:2], *centres.shape)))
        return np.concatenate(parts, axis=-1)

    def _typical_sd(self) -> float:
        """The residual standard deviation of the median item."""
        variances = np.median(self.by_cluster("sigma2"), axis=(0, 1))
        return float(np.sqrt(np.median(variances[self.partition])))

    def _default_grid(self, predictor: Predictor, items: NewItems) -> np.ndarray:
        reach, sd = np.append(predictor.summarise(items, 0.95), self._study.y), self._typical_sd()
        low, high = reach.min() - 3 * sd, reach.max() + 3 * sd
        # Steps of a third of the noise, so that no peak falls between two points.
        return np.linspace(low, high, int(np.clip(3 * (high - low) / sd, 200, 2000)))

    def _predictor(self, draws: int) -> Predictor:
        return Predictor(self.model, self.draws, integer_in_range(draws, "draws"))

    def _read(self, new: Any, method: str, remedy: str, *, response: bool = True) -> NewItems:
        if new is None:
            raise InputError(f"{method} needs new items. {remedy}")
        return self._study.read_new(new, response=response, gaps=self.model.options.learned)


def _checked_grid(grid: Any) -> np.ndarray:
    try:
        points = np.array(grid, float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 1 or not points.size or not np.isfinite(points).all():
        raise InputError(
            "grid must be a vector of finite values of the response, such as "
            "numpy.linspace(0, 10, 200)."
        )
    return points
