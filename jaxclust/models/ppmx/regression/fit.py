"""A PPMx fit as users see it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

import pandas as pd
from numpy.typing import ArrayLike

from jaxclust.data.settings import known_options
from jaxclust.data.types import NewData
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
        """As `Fit.summary`. The name of the index gives the coefficients' scale, such as a probit.

        Parameters
        ----------
        variables
            The posterior variables to show; all of them by default.
        probability
            The mass of the equal-tailed interval from `lower` to `upper`.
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
            The mass of the equal-tailed interval from `lower` to `upper`.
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
            The mass of the band from `lower` to `upper`.

        Returns
        -------
        A row for each (item, value of the response), with the columns density, lower and upper.
        """
        return self.results.predict_density(new, grid, probability, draws)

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
        Each row is taken as the only new item. A draw's surplus cluster counts for the cluster
        that most of its members belong to.
        """
        return self.results.classify(new, draws)

    @known_options
    def score(self, new: NewData, *, draws: int = 200) -> pd.Series:
        """The log predictive density of each held-out item's response. Higher is better.

        Parameters
        ----------
        new, draws
            As for `predict`, but every row needs its response.
        """
        return self.results.score(new, draws)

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
