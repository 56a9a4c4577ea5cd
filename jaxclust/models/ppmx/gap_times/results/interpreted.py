"""A gap-time fit in the user's terms: clusters, parameters and predictions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxclust.data.encoding import Encoder
from jaxclust.data.messages import count, show
from jaxclust.data.pairing import labels_of, match_rows
from jaxclust.data.settings import (
    generator,
    integer_in_range,
    known_options,
    positive_number,
    probability_between,
)
from jaxclust.data.types import Frame, Values
from jaxclust.errors import InputError
from jaxclust.models.ppmx.gap_times.results.mixture import Mixture
from jaxclust.models.ppmx.gap_times.results.predict import Predictor
from jaxclust.models.ppmx.gap_times.study.checked import Study, Subjects
from jaxclust.models.ppmx.results import PartitionResults

DRAWS = 100
_CURVE_POINTS = 101


class GapTimesResults(PartitionResults):
    """The relabelled draws of a GapTimes model."""

    study: Study
    headline = ("n_clusters", "beta", "alpha")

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
        names = {"covariate": self.study.x_names, "time_varying": self.study.w_names}
        coords = {dim: np.arange(n) + (dim == "gap_number") for dim, n in data.sizes.items()}
        return data.assign_coords(coords | {d: list(names[d]) for d in names if d in data.dims})

    def observed(self) -> xr.Dataset:
        """Each `gap`, and its `event` (0 if censored), along the dimension "observation"."""
        study = self.study
        variables = {"gap": study.gap, "event": (~study.censored).astype(np.int8)}
        coords = {
            "subject_id": study.ids.to_flat_index().to_numpy()[study.subject],
            "gap_number": study.number + 1,
        }
        data = xr.Dataset({k: ("observation", v) for k, v in (variables | coords).items()})
        return data.set_coords(list(coords))

    def predict(
        self,
        new: Frame | None = None,
        *,
        horizon: float | None = None,
        probability: float = 0.95,
        waited: Values | None = None,
        gap_number: int | None = None,
        limit: float | None = None,
        draws: int = DRAWS,
    ) -> pd.DataFrame:
        tail = (1 - probability_between(probability)) / 2
        horizon = None if horizon is None else positive_number(horizon, "horizon")
        follow_up = self.study.total(self.study.gap)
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
        new: Frame | None,
        times: ArrayLike | None,
        waited: Values | None,
        gap_number: int | None,
        draws: int,
    ) -> pd.DataFrame:
        index = self._times(times)
        ids, mixtures = self._next_gaps(new, waited, gap_number, draws)
        curves = [[mixture.survival(time) for time in index] for mixture in mixtures]
        return pd.DataFrame(np.hstack(curves), index, ids)

    def cluster_survival(self, times: ArrayLike | None, draws: int) -> pd.DataFrame:
        study, index = self.study, self._times(times)
        x = _typical(study.imputer.fill(study.x).x, study.fixed.encoder, self.partition, study.x)
        first = study.w[study.number == 0]
        w = _typical(first, study.varying, self.partition, first)
        mixture = self._predictor(draws).first_gaps(x, w, self._dominant)
        clusters = pd.RangeIndex(len(x), name="cluster")
        return pd.DataFrame([mixture.survival(time) for time in index], index, clusters)

    def classify(self, new: Frame, draws: int) -> pd.DataFrame:
        if new is None:
            raise InputError("classify needs new subjects. fit.membership() has the fitted ones.")
        subjects = self._read(new)
        table = self._predictor(draws).classify(subjects, self.partition)
        clusters = pd.Index([*range(table.shape[1] - 1), "new"], name="cluster")
        return pd.DataFrame(table, subjects.ids, clusters)

    def score(self, new: Frame, draws: int) -> pd.Series:
        subjects = None if new is None else self._read(new)
        if subjects is None or not subjects.gap.size:
            raise InputError(
                "score needs the gaps of new subjects, in a table like the fitted one. "
                "fit.lpml() scores the fitted subjects."
            )
        return pd.Series(self._predictor(draws).score(subjects), subjects.ids, name="log_density")

    def held_out_scores(self, held_out: Any) -> np.ndarray:
        return self._predictor(DRAWS).score(held_out.study)

    def cluster_table(self) -> pd.DataFrame:
        study = self.study
        events, sums = study.n_events, study.total(np.log(study.gap) * ~study.censored)
        extra = {"n_events": events, "mean_log_gap": sums / np.where(events, events, np.nan)}
        return self.describe_clusters(extra)

    @known_options
    def posterior_predictive(self, *, draws: int = 100, seed: int = 0) -> xr.Dataset:
        """Replicates of `gap` and `event`, shaped (sample, observation).

        Each gap is drawn anew from its real start, in the subject's sampled cluster, and is
        censored where the subject's follow-up ended. Follow-up that ended at an event censors none.
        """
        study, rng = self.study, generator(seed)
        backwards = pd.Series(study.gap[::-1]).groupby(study.subject[::-1]).cumsum()
        left = np.where(study.waited[study.subject] > 0, backwards.to_numpy()[::-1], np.inf)
        gaps = np.array(list(self._predictor(draws).replicate(rng, int(draws))))
        dims = "sample", "observation"
        events = (gaps <= left).astype(np.int8)
        variables = {"gap": (dims, np.minimum(gaps, left, out=gaps)), "event": (dims, events)}
        return xr.Dataset(variables, {"sample": np.arange(len(gaps)), **self.observed().coords})

    def facts(self) -> Mapping[str, str | Iterable[object]]:
        study = self.study
        size = f"{count(len(study.ids), 'subject')}, {count(len(study.gap), 'gap')}"
        data = f"{size}, {study.censored.sum():,} censored"
        return {"Data": data, "Time-varying covariates": study.w_names, **super().facts()}

    def _read(self, new: Frame) -> Subjects:
        return self.study.read_new(new, gaps=self.model.options.learned)

    def _predictor(self, draws: int) -> Predictor:
        return Predictor(self.model, self.draws, draws)

    def _next_gaps(
        self, new: Frame | None, waited: Values | None, gap_number: int | None, draws: int
    ) -> tuple[pd.Index, Iterator[Mixture]]:
        subjects: Subjects = self.study if new is None else self._read(new)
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

    def _times(self, times: ArrayLike | None) -> pd.Index:
        if times is None:
            times = np.linspace(0, 1.5 * np.quantile(self.study.gap, 0.99), _CURVE_POINTS)
        return pd.Index(_durations(times, "times"), name="time")


def _durations(values: Values, name: str) -> np.ndarray:
    """One time or a vector of them, as a vector."""
    try:
        times = np.atleast_1d(np.asarray(values))
    except ValueError:
        times = np.empty(0)
    if times.dtype.kind not in "iuf" or times.ndim != 1 or not times.size:
        raise InputError(
            f"{name} must be a number or a vector of numbers, in the unit of the gaps."
        )
    if (faulty := ~np.isfinite(times) | (times < 0)).any():
        raise InputError(f"{name} must be finite and at least 0, not {show(times[faulty][0])}.")
    return times.astype(float)


def _waits(waited: Values, ids: pd.Index) -> np.ndarray:
    times = _durations(waited, "waited")
    if np.asarray(waited).ndim == 0:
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
