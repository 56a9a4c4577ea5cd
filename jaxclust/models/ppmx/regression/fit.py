"""A PPMx fit as users see it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxclust.data.columns import require_present
from jaxclust.data.messages import show
from jaxclust.data.settings import finite_array, known_options, probability_between
from jaxclust.data.types import NewData
from jaxclust.errors import InputError
from jaxclust.fit import Fit

if TYPE_CHECKING:
    from jaxclust.models.ppmx.regression.report.plots import PPMxPlots
    from jaxclust.models.ppmx.regression.results.results import PPMxResults


class PPMxFit(Fit):
    """A fit of `PPMx`: its clusters, and the responses of new items.

    Examples
    --------
    >>> model = jc.PPMx.from_frame(jc.PPMx.simulate(n=30).frame, response="y", covariates=["x1"])
    >>> jc.sample(model).cluster_table().columns.tolist()
    ['size', 'x1', 'y']
    """

    results: PPMxResults

    def summary(
        self, variables: str | Iterable[str] | None = None, *, probability: float = 0.95
    ) -> pd.DataFrame:
        """The table of `Fit.summary`. Its index is named for the coefficients' scale, if any.

        Parameters
        ----------
        variables
            The posterior variables to show; all of them by default.
        probability
            The level of the equal-tailed interval from `lower` to `upper`.
        """
        table = super().summary(variables, probability=probability)
        table.index.name = self.results.coefficient_scale() or None
        return table

    @known_options
    def predict(  # type: ignore[override]
        self,
        new: NewData | None = None,
        *,
        interval: Literal["prediction", "mean"] = "prediction",
        probability: float = 0.95,
        draws: int = 200,
    ) -> pd.DataFrame:
        """The distribution of a new response for each item.

        Parameters
        ----------
        new
            A table of covariates; a response in it is ignored. A model that was made from arrays
            also takes `x`, `(y, x)` or `(y, x, similarity_x)`, where y may be None. Each item may
            join any cluster or open a new one. None means the fitted items, in their sampled
            clusters; for new items like them, pass their covariates.
        interval
            "prediction" is an interval for a new response. "mean" is a credible interval for the
            mean response of all items with these covariates.
        probability
            The level of the equal-tailed interval from `lower` to `upper`.
        draws
            The number of evenly spaced posterior draws to use.

        Returns
        -------
        A row for each item, with the columns mean, lower and upper. Where the distribution has
        several peaks, the mean may lie between them: `predict_density` shows that. For an ordinal
        response, the columns are the levels instead, and hold their probabilities; with
        `interval="mean"` there is a row for each (item, level), with that probability's interval.
        """
        return self.results.predict(new, interval=interval, probability=probability, draws=draws)

    @known_options
    def predict_density(
        self,
        new: NewData,
        *,
        grid: ArrayLike | None = None,
        probability: float = 0.9,
        draws: int = 200,
    ) -> pd.DataFrame:
        """The predictive density of new items' responses, with a pointwise credible band.

        Parameters
        ----------
        new, draws
            As for `predict`.
        grid
            The values of the response. By default 200 to 2,000 even steps, which span the fitted
            responses and every item's 99% interval, with finer steps around narrow peaks.
        probability
            The credible level of the band from `lower` to `upper`.

        Returns
        -------
        A row for each (item, value of the response), with the columns density, lower and upper.
        """
        if (results := self.results).study.levels:
            raise InputError(
                "An ordinal response has no density. fit.predict(new) gives each level's "
                "probability."
            )
        probability = probability_between(probability)
        items = results.read_new(new, "predict_density", "Pass their covariates.", response=False)
        predictor = results.predictor(draws)
        points = results.default_grid(predictor, items) if grid is None else _checked_grid(grid)
        table = predictor.density(items, points, probability).reshape(-1, 3)
        names = ["item" if items.ids.name is None else items.ids.name, results.study.response]
        index = pd.MultiIndex.from_product([items.ids.to_flat_index(), points], names=names)
        return pd.DataFrame(table, index, ["density", "lower", "upper"])

    @known_options
    def classify(self, new: NewData, *, draws: int = 200) -> pd.DataFrame:
        """The probability of each cluster of `partition()`, and of a "new" one. Rows add up to 1.

        A model with `n_clusters` has no new cluster.

        Parameters
        ----------
        new, draws
            As for `predict`, but the response is used in the rows that have one.

        Notes
        -----
        Each row is taken as the only new item. Each component of a draw counts for the cluster
        that most of its members belong to.
        """
        items = self.results.read_new(new, "classify", "fit.membership() has the fitted ones.")
        table = self.results.predictor(draws).classify(items, self.results.partition)
        clusters = pd.RangeIndex(table.shape[1])
        if not self.model.exact_components:
            clusters = pd.Index([*clusters[:-1], "new"])
        return pd.DataFrame(table, items.ids, clusters.rename("cluster"))

    @known_options
    def score(self, new: NewData, *, draws: int = 200) -> pd.Series:
        """The log predictive density of each held-out item's response. Higher is better.

        Parameters
        ----------
        new, draws
            As for `predict`, but every row needs its response.
        """
        items = self.results.read_new(new, "score", "fit.lpml() scores the fitted ones.")
        response = self.results.study.response
        if items.y is None:
            arrays = ", or pass (y, x)" * self.results.study.positional
            raise InputError(f"score needs the response. Add the column {show(response)}{arrays}.")
        require_present(pd.Series(items.y, items.ids, name=response), np.isnan(items.y))
        scores = self.results.predictor(draws).score(items, items.y)
        return pd.Series(scores, items.ids, name="log_density")

    @known_options
    def cluster_table(self) -> pd.DataFrame:
        """The clusters of `partition()`, and "all" items, by their covariates and response.

        The columns are the size, the mean of each number and the share of each category.
        """
        return self.results.cluster_table()

    @property
    def plot(self) -> PPMxPlots:
        """The plots of every fit, and those of this model."""
        from jaxclust.models.ppmx.regression.report.plots import PPMxPlots

        return PPMxPlots(self)


def _checked_grid(grid: ArrayLike) -> np.ndarray:
    if (points := finite_array(grid)).ndim != 1 or not points.size:
        raise InputError(
            "grid must be a vector of finite values of the response, such as "
            "numpy.linspace(0, 10, 200)."
        )
    return points
