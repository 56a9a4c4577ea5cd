"""A gap-time fit in the user's terms: clusters, parameters and predictions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxclust.data.encoding import Encoder
from jaxclust.data.messages import show
from jaxclust.data.pairing import labels_of, match_rows
from jaxclust.data.settings import (
    integer_in_range,
    positive_number,
    probability_between,
    refuse_unknown,
)
from jaxclust.errors import InputError
from jaxclust.models.ppmx.gap_times.results.mixture import Mixture
from jaxclust.models.ppmx.gap_times.results.predict import Predictor
from jaxclust.models.ppmx.gap_times.study.checked import Study, Subjects
from jaxclust.models.ppmx.results import PartitionResults

_DRAWS = 100
_CURVE_POINTS = 101


class GapTimesResults(PartitionResults):
    """The relabelled draws of a GapTimes model. A fit offers these methods as its own.

    Times are in the unit of the fitted gaps, which is days if they came from dates.
    """

    exported = ("survival", "cluster_survival", "classify", "score", "cluster_table")
    headline = ("n_clusters", "beta", "alpha")

    def __init__(self, model: Any, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> None:
        super().__init__(model, draws, partition)
        self._study: Study = model.study

    def posterior(self) -> xr.Dataset:
        """The shared parameters, and those of the clusters of the estimated partition.

        `gap_number` counts from 1, and its last value stands for all later gaps too. The cohesion's
        `kappa` and `log_u` are there where they vary and bear on the partition.
        """
        dims = {
            "n_clusters": (),
            **dict.fromkeys(self.model.cluster_variables, ("cluster",)),
            "beta": ("covariate",),
            "beta_gap": ("gap_number", "time_varying"),
            "xi2": ("time_varying",),
            **dict.fromkeys(self.cohesion_variables(), ()),
        }
        data = xr.Dataset()
        for name, own in dims.items():
            values = self.by_cluster(name) if "cluster" in own else self.draws[name]
            if values.size:
                data[name] = (("chain", "draw", *own), values)
        names = {"covariate": self._study.x_names, "time_varying": self._study.w_names}
        coords = {dim: np.arange(n) + (dim == "gap_number") for dim, n in data.sizes.items()}
        return data.assign_coords(coords | {d: list(names[d]) for d in names if d in data.dims})

    def observed(self) -> xr.Dataset:
        """Each `gap`, and its `event` (0 if censored), along the dimension "observation"."""
        study = self._study
        variables = {"gap": study.gap, "event": (~study.censored).astype(np.int8)}
        coords = {
            "subject_id": study.ids.to_flat_index().to_numpy()[study.subject],
            "gap_number": study.number + 1,
        }
        data = xr.Dataset({k: ("observation", v) for k, v in (variables | coords).items()})
        return data.set_coords(list(coords))

    def predict(
        self,
        new: Any = None,
        *,
        horizon: float | None = None,
        probability: float = 0.95,
        waited: Any = None,
        gap_number: int | None = None,
        limit: float | None = None,
        draws: int = _DRAWS,
        **unknown: Any,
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
        known = "horizon", "probability", "waited", "gap_number", "limit", "draws"
        refuse_unknown(unknown, known, "predict")
        tail = (1 - probability_between(probability)) / 2
        horizon = None if horizon is None else positive_number(horizon, "horizon")
        follow_up = self._study.total(self._study.gap)
        cut = follow_up.max() if limit is None else positive_number(limit, "limit")
        ids, mixtures = self._next_gaps(new, waited, gap_number, draws)
        blocks = []
        for mixture in mixtures:
            block = {"mean": mixture.restricted_mean(cut)}
            for name, level in {"median": 0.5, "lower": tail, "upper": 1 - tail}.items():
                block[name] = mixture.quantile(level)
            block["waited"] = mixture.waited
            if horizon is not None:
                block["probability"] = 1 - mixture.survival(mixture.waited + horizon)
            blocks.append(pd.DataFrame(block))
        return pd.concat(blocks).set_axis(ids)

    def survival(
        self,
        new: Any = None,
        *,
        times: Any = None,
        waited: Any = None,
        gap_number: int | None = None,
        draws: int = _DRAWS,
        **unknown: Any,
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
        refuse_unknown(unknown, ("times", "waited", "gap_number", "draws"), "survival")
        index = self._times(times)
        ids, mixtures = self._next_gaps(new, waited, gap_number, draws)
        curves = [[mixture.survival(time) for time in index] for mixture in mixtures]
        return pd.DataFrame(np.hstack(curves), index, ids)

    def cluster_survival(
        self, *, times: Any = None, draws: int = _DRAWS, **unknown: Any
    ) -> pd.DataFrame:
        """The survival curve of a first gap in each cluster of `partition()` (columns).

        Each is for its members' typical covariates: the mean of a number, and the most frequent
        value of a categorical or binary one. `times` and `draws` are as for `survival`.
        """
        refuse_unknown(unknown, ("times", "draws"), "cluster_survival")
        study, index = self._study, self._times(times)
        x = _typical(study.imputer.fill(study.x).x, study.fixed.encoder, self.partition, study.x)
        first = study.w[study.number == 0]
        w = _typical(first, study.varying, self.partition, first)
        mixture = self._predictor(draws).first_gaps(x, w, self._dominant)
        clusters = pd.RangeIndex(len(x), name="cluster")
        return pd.DataFrame([mixture.survival(time) for time in index], index, clusters)

    def classify(self, new: Any, *, draws: int = _DRAWS, **unknown: Any) -> pd.DataFrame:
        """The probability of each cluster of `partition()`, and of a "new" one. Rows add up to 1.

        Parameters
        ----------
        new, draws
            As for `predict`: histories, or covariates alone. Each subject is taken as the only
            new one.
        """
        refuse_unknown(unknown, ("draws",), "classify")
        if new is None:
            raise InputError("classify needs new subjects. fit.membership() has the fitted ones.")
        subjects = self._read(new)
        table = self._predictor(draws).classify(subjects, self.partition)
        clusters = pd.Index([*range(table.shape[1] - 1), "new"], name="cluster")
        return pd.DataFrame(table, subjects.ids, clusters)

    def score(self, new: Any, *, draws: int = _DRAWS, **unknown: Any) -> pd.Series:
        """The log predictive density of each held-out subject's log gaps. Higher is better.

        A censored gap counts by its survival function. The score does not depend on the time unit.

        Parameters
        ----------
        new, draws
            As for `predict`, but the table must hold histories.
        """
        refuse_unknown(unknown, ("draws",), "score")
        subjects = None if new is None else self._read(new)
        if subjects is None or not subjects.gap.size:
            raise InputError(
                "score needs the gaps of new subjects, in a table like the fitted one. "
                "fit.lpml() scores the fitted subjects."
            )
        return pd.Series(self._predictor(draws).score(subjects), subjects.ids, name="log_density")

    def held_out_scores(self, held_out: Any) -> np.ndarray:
        return self._predictor(_DRAWS).score(held_out.study)

    def cluster_table(self, **unknown: Any) -> pd.DataFrame:
        """The clusters of `partition()`, and "all" subjects, by their covariates and gaps.

        The columns are the size, the mean of each number, the share of each category, the mean
        `n_events`, and `mean_log_gap`: the mean of the subjects' own means over complete gaps,
        which passes over those without an event.
        """
        refuse_unknown(unknown, (), "cluster_table")
        study = self._study
        events, sums = study.n_events, study.total(np.log(study.gap) * ~study.censored)
        extra = {"n_events": events, "mean_log_gap": sums / np.where(events, events, np.nan)}
        return self.describe_clusters(study.covariate_table(), extra)

    def posterior_predictive(
        self, *, draws: int = 100, seed: int = 0, **unknown: Any
    ) -> xr.Dataset:
        """Replicates of `gap` and `event`, shaped (sample, observation).

        Each gap is drawn anew from its real start, in the subject's sampled cluster, and is
        censored where the subject's follow-up ended. Follow-up that ended at an event censors none.
        """
        refuse_unknown(unknown, ("draws", "seed"), "posterior_predictive")
        study, rng = self._study, np.random.default_rng(integer_in_range(seed, "seed", 0))
        backwards = pd.Series(study.gap[::-1]).groupby(study.subject[::-1]).cumsum()
        left = np.where(study.waited[study.subject] > 0, backwards.to_numpy()[::-1], np.inf)
        gaps = np.array(list(self._predictor(draws).replicate(rng, int(draws))))
        dims = "sample", "observation"
        events = (gaps <= left).astype(np.int8)
        variables = {"gap": (dims, np.minimum(gaps, left, out=gaps)), "event": (dims, events)}
        return xr.Dataset(variables, {"sample": np.arange(len(gaps)), **self.observed().coords})

    def _read(self, new: Any) -> Subjects:
        return self._study.read_new(new, gaps=self.model.options.learned)

    def _predictor(self, draws: int) -> Predictor:
        return Predictor(self.model, self.draws, integer_in_range(draws, "draws"))

    def _next_gaps(
        self, new: Any, waited: Any, gap_number: int | None, draws: int
    ) -> tuple[pd.Index, Iterator[Mixture]]:
        subjects: Subjects = self._study if new is None else self._read(new)
        number = subjects.n_events
        if gap_number is not None:
            if subjects.gap.size:
                raise InputError(
                    "gap_number is for new subjects without histories, since a history says "
                    "which gap is next. Leave it out, or pass a table of covariates alone."
                )
            number = number + integer_in_range(gap_number, "gap_number", 1, 10**9) - 1
        times = subjects.waited if waited is None else _waits(waited, subjects.ids)
        return subjects.ids, self._predictor(draws).next_gaps(subjects, number, times)

    def _times(self, times: Any) -> pd.Index:
        if times is None:
            times = np.linspace(0, 1.5 * np.quantile(self._study.gap, 0.99), _CURVE_POINTS)
        return pd.Index(_durations(times, "times"), name="time")


def _durations(values: Any, name: str) -> np.ndarray:
    """One time or a vector of them, as a vector."""
    try:
        times = np.atleast_1d(values)
    except ValueError:
        times = np.empty(0)
    if times.dtype.kind not in "iuf" or times.ndim != 1 or not times.size:
        raise InputError(
            f"{name} must be a number or a vector of numbers, in the unit of the gaps."
        )
    if (faulty := ~np.isfinite(times) | (times < 0)).any():
        raise InputError(f"{name} must be finite and at least 0, not {show(times[faulty][0])}.")
    return times.astype(float)


def _waits(waited: Any, ids: pd.Index) -> np.ndarray:
    times = _durations(waited, "waited")
    if np.ndim(waited) == 0:
        return np.repeat(times, len(ids))
    table = match_rows(pd.DataFrame(times), labels_of(waited), ids, "waited", "subject")
    return table.to_numpy()[:, 0]


def _typical(
    matrix: np.ndarray, encoder: Encoder, partition: np.ndarray, raw: np.ndarray
) -> np.ndarray:
    """Each cluster's mean of a continuous covariate, and its mode of any other, encoded.

    `raw` is the `matrix` before its gaps were filled.
    """
    typical = pd.DataFrame(matrix).groupby(partition).mean().to_numpy(float, copy=True)
    stop = 0
    for levels in encoder.levels:
        start, stop = stop, stop + max(len(levels) - 1, 1)
        seen = ~np.isnan(raw[:, start])
        values, codes = np.unique(raw[seen, start:stop], axis=0, return_inverse=True)
        if levels or len(values) == 2:
            counts = pd.crosstab(partition[seen], codes.ravel())
            typical[counts.index, start:stop] = values[counts.to_numpy().argmax(axis=1)]
    return typical
