"""A RPC fit as users see it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

import pandas as pd

from jaxclust.data.settings import known_options
from jaxclust.data.types import NewData
from jaxclust.fit import Fit

if TYPE_CHECKING:
    from jaxclust.models.rpc.report.plots import RPCPlots
    from jaxclust.models.rpc.results.results import RPCResults


class RPCFit(Fit):
    """A fit of `RPC`: global patterns, and how far each subpopulation follows them.

    Examples
    --------
    >>> survey = jc.RPC.simulate(n_subjects=60, n_items=3)
    >>> model = jc.RPC.from_frame(survey.frame, items=survey.items, max_clusters=2, split_merge=0)
    >>> jc.sample(model).modal_patterns().columns.tolist()
    ['item1', 'item2', 'item3']
    """

    results: RPCResults

    @known_options
    def predict(  # type: ignore[override]
        self,
        new: NewData | None = None,
        *,
        draws: int = 200,
        interval: Literal["mean"] | None = None,
        probability: float = 0.95,
    ) -> pd.DataFrame:
        """The probability of each cluster of `partition()` for each subject. Rows add up to 1.

        It is the mean over draws of the probability given the subject's answers, and given that
        they belong to an occupied cluster: new subjects do not update the parameters. A draw's
        surplus cluster counts for the cluster that most of its members belong to. A fit with an
        outcome adds its probability or mean, in the column "outcome"; its value is never used.

        Parameters
        ----------
        new
            A table like the fitted one, a matrix of answers, or a tuple (answers, subpopulation).
            By default the fitted subjects.
        draws
            The most posterior draws to use, evenly spaced.
        interval
            "mean" adds the columns lower and upper: a credible interval for the column "outcome",
            which is design-based if the fit has weights.
        probability
            The mass of that equal-tailed interval.
        """
        return self.results.predict(new, draws=draws, interval=interval, probability=probability)

    def summary(
        self, variables: str | Iterable[str] | None = None, *, probability: float = 0.95
    ) -> pd.DataFrame:
        """As `Fit.summary`. The heading names the level of an outcome that the rows are for."""
        table, outcome = (
            super().summary(variables, probability=probability),
            self.results.study.outcome,
        )
        if outcome is not None and table.index.str.match(r"xi|gamma|outcome_").any():
            table.columns.name = f"(outcome: {outcome.quantity}) {table.columns.name or ''}".strip()
        return table

    def classify(self, new: NewData, *, draws: int = 200) -> pd.DataFrame:
        """Cluster probabilities, as in `predict`. They rest on the answers alone."""
        return self.results.classify(new, draws)

    def score(self, new: NewData, *, draws: int = 200) -> pd.Series:
        """The log predictive probability of each new subject's answers; higher is better.

        All labels are summed out, also over clusters that no fitted subject is in. Missing
        answers are left out, and a known outcome counts too. If the fit has weights and `new` has
        their column, each score is times its weight, over the fitted ones' mean. The arguments
        are those of `predict`.
        """
        return self.results.score(new, draws)

    def modal_patterns(self) -> pd.DataFrame:
        """The level with the highest posterior mean probability, as clusters × items."""
        return self.results.modal_patterns()

    def profiles(self, *, probability: float = 0.95) -> pd.DataFrame:
        """The answer probabilities of the global clusters.

        Parameters
        ----------
        probability
            The mass of the equal-tailed interval from `lower` to `upper`.

        Returns
        -------
        The columns cluster, item, level, mean, lower and upper.
        """
        return self.results.profiles(probability)

    def local_profiles(self, *, probability: float = 0.95) -> pd.DataFrame:
        """The probabilities of answers that deviate, as `profiles` but by subpopulation.

        If local clusters belong to the subject, each has its rows, under the column local_cluster.
        If they are drawn anew for each item, the data identify only their weighted mean, which
        this is. Where ν is near 1 few answers deviate, and it is mostly the prior.
        """
        return self.results.local_profiles(probability)

    def local_partition(self) -> pd.DataFrame:
        """Each subject's subpopulation, and their local cluster in it; 0 is its largest."""
        return self.results.local_partition()

    def nu_table(self) -> pd.DataFrame:
        """The posterior median of ν, the probability that an answer follows the global cluster.

        Subpopulations are the rows and items the columns.
        """
        return self.results.nu_table()

    def deviating_items(self, *, threshold: float = 0.5) -> pd.DataFrame:
        """The items of each subpopulation whose median ν is below `threshold`, lowest first.

        Returns
        -------
        The columns subpopulation, item, nu (the median), probability (that ν is below the
        threshold) and local_level (the modal level of the local profile).
        """
        return self.results.deviating_items(threshold)

    def outcome_table(self, *, probability: float = 0.95) -> pd.DataFrame:
        """The outcome's probability or mean in each cluster; the interval has `probability`.

        It is standardised: that of the whole weighted sample, were everyone in that cluster. The
        sample's confounders are taken as fixed, so the interval omits their sampling variation. A
        probability is of the outcome's second level, such as 1 or True, which the heading names.
        """
        return self.results.outcome_table(probability)

    def outcome_contrasts(self, *, probability: float = 0.95) -> pd.DataFrame:
        """The differences of `outcome_table`'s rows: each cluster less each reference."""
        return self.results.outcome_contrasts(probability)

    @property
    def plot(self) -> RPCPlots:
        """The plots of every fit, and those of this model."""
        from jaxclust.models.rpc.report.plots import RPCPlots

        return RPCPlots(self)
