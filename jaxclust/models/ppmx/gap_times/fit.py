"""A GapTimes fit as users see it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from jaxclust.data.settings import known_options
from jaxclust.data.types import Frame, Values
from jaxclust.fit import Fit

if TYPE_CHECKING:
    from jaxclust.models.ppmx.gap_times.report.plots import GapTimesPlots
    from jaxclust.models.ppmx.gap_times.results.interpreted import GapTimesResults


class GapTimesFit(Fit):
    """A fit of `GapTimes`.

    Times are in the unit of the fitted gaps, which is days if they came from dates.

    Examples
    --------
    >>> frame = jc.GapTimes.simulate(n_subjects=20).frame
    >>> fit = jc.sample(jc.GapTimes.from_frame(frame, subject="id", gap="gap", event="event"))
    >>> fit.survival(times=[90, 180, 365]).shape
    (3, 20)
    """

    results: GapTimesResults

    @known_options
    def predict(  # type: ignore[override]
        self,
        new: Frame | None = None,
        *,
        horizon: float | None = None,
        probability: float = 0.95,
        waited: Values | None = None,
        gap_number: int | None = None,
        limit: float | None = None,
        draws: int = 100,
    ) -> pd.DataFrame:
        """The distribution of each subject's next gap, given the time already waited.

        Parameters
        ----------
        new
            None means the fitted subjects, in their sampled clusters. A table of histories like
            the fitted one gives the next gap of each, given that history. A table of covariates
            alone, time-varying ones included, gives a gap of a new subject. The next gap is the
            censored one if there is one, and has the latest time-varying covariates.
        horizon
            A further time, counted from the end of the wait.
        probability
            The mass of the equal-tailed interval from `lower` to `upper`.
        waited
            The time since the last event: one number, or one for each subject (a Series is
            matched by id). By default the length of the censored gap, or 0. With a shorter time,
            what the censored gap says about the subject's cluster still counts.
        gap_number
            For covariates alone: which gap, counted from 1. By default the first.
        limit
            Where `mean` cuts the gap off. By default the longest follow-up of a fitted subject.
        draws
            The number of evenly spaced posterior draws to use.

        Returns
        -------
        A row for each subject. `mean`, `median`, `lower` and `upper` describe the whole gap, of
        which `waited` has passed. With a horizon, `probability` is that of an event within it.

        Notes
        -----
        The inverse gamma variance makes the predictive mean infinite. So `mean` is the restricted
        mean, that of min(gap, limit); it is `waited` for a subject who is beyond the limit.
        """
        return self.results.predict(
            new,
            horizon=horizon,
            probability=probability,
            waited=waited,
            gap_number=gap_number,
            limit=limit,
            draws=draws,
        )

    @known_options
    def survival(
        self,
        new: Frame | None = None,
        *,
        times: ArrayLike | None = None,
        waited: Values | None = None,
        gap_number: int | None = None,
        draws: int = 100,
    ) -> pd.DataFrame:
        """The probability that each subject's next gap (columns) is longer than each time (rows).

        Parameters
        ----------
        new, waited, gap_number, draws
            As for `predict`. A curve is 1 up to the time waited.
        times
            Counted from the last event. By default 101 even steps, from 0 to half as much again
            as the 99th percentile of the fitted gaps.
        """
        return self.results.survival(new, times, waited, gap_number, draws)

    @known_options
    def cluster_survival(self, *, times: ArrayLike | None = None, draws: int = 100) -> pd.DataFrame:
        """The survival curve of a first gap in each cluster of `partition()` (columns).

        Each is for its members' typical covariates: the mean of a number, and the most frequent
        value of a categorical or binary one. `times` and `draws` are as for `survival`.
        """
        return self.results.cluster_survival(times, draws)

    @known_options
    def classify(self, new: Frame, *, draws: int = 100) -> pd.DataFrame:
        """The probability of each cluster of `partition()`, and of a "new" one. Rows add up to 1.

        Parameters
        ----------
        new, draws
            As for `predict`: histories, or covariates alone. Each subject is taken as the only
            new one.
        """
        return self.results.classify(new, draws)

    @known_options
    def score(self, new: Frame, *, draws: int = 100) -> pd.Series:
        """The log predictive density of each held-out subject's log gaps. Higher is better.

        A censored gap counts by its survival function. The score does not depend on the time unit.

        Parameters
        ----------
        new, draws
            As for `predict`, but the table must hold histories.
        """
        return self.results.score(new, draws)

    @known_options
    def cluster_table(self) -> pd.DataFrame:
        """The clusters of `partition()`, and "all" subjects, by their covariates and gaps.

        The columns are the size, the mean of each number, the share of each category, the mean
        `n_events`, and `mean_log_gap`: the mean of the subjects' own means over complete gaps,
        which passes over those without an event.
        """
        return self.results.cluster_table()

    @property
    def plot(self) -> GapTimesPlots:
        """The plots of every fit, and those of this model."""
        from jaxclust.models.ppmx.gap_times.report.plots import GapTimesPlots

        return GapTimesPlots(self)
