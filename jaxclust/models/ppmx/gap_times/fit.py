"""A GapTimes fit as users see it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxclust.data.settings import flag, known_options, probability_between
from jaxclust.data.types import Frame, Values
from jaxclust.errors import InputError
from jaxclust.fit import Fit
from jaxclust.models.ppmx.gap_times.results.times import durations, mark_extrapolation

if TYPE_CHECKING:
    from jaxclust.models.ppmx.gap_times.report.plots import GapTimesPlots
    from jaxclust.models.ppmx.gap_times.results.results import GapTimesResults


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
        interval: Literal["prediction", "mean"] = "prediction",
        draws: int | None = None,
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
            The level of the equal-tailed interval from `lower` to `upper`.
        waited
            The time since the last event: one number, or one for each subject (a Series is
            matched by id). By default the length of the censored gap, or 0. With a shorter time,
            what the censored gap says about the subject's cluster still counts.
        gap_number
            For covariates alone: which gap, counted from 1. By default the first.
        limit
            The time to which `mean` is restricted; by default the longest fitted follow-up.
        interval
            "prediction" makes `lower` and `upper` an interval for the gap itself, and "mean" a
            credible interval for `mean`.
        draws
            The number of evenly spaced posterior draws to use. By default 100, and 400 for the ends
            of a credible interval.

        Returns
        -------
        A row for each subject. `mean`, `median`, `lower` and `upper` describe the whole gap, of
        which `waited` has passed. With a horizon, `probability` is that of an event within it.
        `extrapolated` is 1 where the median, `upper`, the end of the horizon or the limit lies
        beyond the longest follow-up of a fitted subject, and otherwise 0.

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
            interval=interval,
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
        interval: bool = False,
        probability: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The probability that each subject's next gap (columns) is longer than each time (rows).

        Parameters
        ----------
        new, waited, gap_number, draws
            As for `predict`. A curve is 1 up to the time waited.
        times
            Counted from the last event. By default 101 even steps, from 0 to where every curve is
            below 0.005, or to the longest follow-up if that comes first. Later times are an
            extrapolation: they raise a `DataWarning`, and `attrs["extrapolated"]` lists them.
        interval
            If True, the rows are (subject, time), and the columns `mean`, `lower` and `upper`.
        probability
            The level of the pointwise, equal-tailed credible interval. Far in a tail, where the
            mean can lie outside it, the interval is widened to hold the mean.
        """
        level = _credible_level(interval, probability)
        return self._marked(self.results.survival(new, times, waited, gap_number, draws, level))

    @known_options
    def cluster_survival(
        self,
        *,
        times: ArrayLike | None = None,
        interval: bool = False,
        probability: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The survival curve of a first gap in each cluster of `partition()` (columns).

        Each is for its members' typical covariates: the mean of a number, and the most frequent
        value of a categorical or binary one. The curve of a cluster that pools several components
        is the average of theirs, over its members; the printed table names such pools.

        Parameters
        ----------
        times, probability
            As for `survival`.
        interval
            If True, the rows are (cluster, time), and the columns `mean`, `lower` and `upper`.
        draws
            The number of evenly spaced posterior draws to use; by default 400.
        """
        table = self.results.cluster_survival(times, draws, _credible_level(interval, probability))
        return self._marking_pools(self._marked(table))

    def effects(
        self,
        covariates: Hashable | Iterable[Hashable] | None = None,
        *,
        times: ArrayLike | None = None,
        by: Hashable | None = None,
        reference: Hashable | None = None,
        probability: float = 0.95,
        draws: int = 800,
    ) -> pd.DataFrame:
        """The average effect of each covariate on a subject's first gap, as a ratio of times.

        A ratio of 1.2 says that the geometric mean of the gap is 20% longer. Effects are
        associations, unless the study's design makes them causal.

        Parameters
        ----------
        covariates, by, reference, probability, draws
            As for `Fit.effects`.
        times
            If given, the effects are differences in the probability of no event by each of these
            times, and the rows are (time, term). Extrapolation is marked as in `survival`.
        """
        from jaxclust.models.ppmx.gap_times.results.response import Survival

        options: dict[str, Any] = {
            "by": by,
            "reference": reference,
            "probability": probability,
            "draws": draws,
        }
        if times is None:
            return self._effects(self.results.mean_response(), covariates, **options)
        if not (distinct := pd.unique(durations(times, "times"))).all():
            raise InputError("times must be above 0, since every subject is without an event at 0.")
        return self._marked(self._effects(Survival(self.results, distinct), covariates, **options))

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        times = table.index.unique("time").to_numpy(float)
        return mark_extrapolation(table, times, self.results.follow_up)

    @known_options
    def classify(self, new: Frame, *, draws: int = 100) -> pd.DataFrame:
        """The probability of each cluster of `partition()`, and of a "new" one. Rows add up to 1.

        Parameters
        ----------
        new, draws
            As for `predict`: histories, or covariates alone. Each subject is taken as the only
            new one.
        """
        if new is None:
            raise InputError("classify needs new subjects. fit.membership() has the fitted ones.")
        results, subjects = self.results, self.results.read_new(new)
        names, owners = results.owners(results.kept(draws))
        table = results.predictor(draws).classify(subjects, np.eye(len(names))[owners.T])
        return pd.DataFrame(table, subjects.ids, pd.Index(names, name="cluster"))

    @known_options
    def score(self, new: Frame, *, draws: int = 100) -> pd.Series:
        """The log predictive density of each held-out subject's log gaps. Higher is better.

        A censored gap counts by its survival function. The score does not depend on the time unit.

        Parameters
        ----------
        new, draws
            As for `predict`, but the table must hold histories.
        """
        subjects = None if new is None else self.results.read_new(new)
        if subjects is None or not subjects.gap.size:
            raise InputError(
                "score needs the gaps of new subjects, in a table like the fitted one. "
                "fit.lpml() scores the fitted subjects."
            )
        scores = self.results.predictor(draws).score(subjects)
        return pd.Series(scores, subjects.ids, name="log_density")

    @known_options
    def cluster_table(self) -> pd.DataFrame:
        """The clusters of `partition()`, and "all" subjects, by their covariates and gaps.

        The columns are the size, the mean of each number, the share of each category, the mean
        `n_events`, and `mean_log_gap`: the mean of the subjects' own means over complete gaps,
        which leaves out subjects without an event.
        """
        return self.results.cluster_table()

    @property
    def plot(self) -> GapTimesPlots:
        """The plots of every fit, and those of this model."""
        from jaxclust.models.ppmx.gap_times.report.plots import GapTimesPlots

        return GapTimesPlots(self)


def _credible_level(interval: object, probability: object) -> float | None:
    level = probability_between(probability)
    return level if flag(interval, "interval") else None
