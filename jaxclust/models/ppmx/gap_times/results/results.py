"""A gap-time fit in the user's terms: clusters, parameters and predictions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxclust.data.messages import count
from jaxclust.data.settings import (
    generator,
    integer_in_range,
    known_options,
    one_of,
    positive_number,
    probability_between,
)
from jaxclust.data.types import Frame, Values
from jaxclust.errors import InputError
from jaxclust.models.ppmx.gap_times.results.methods import describe_likelihood, describe_priors
from jaxclust.models.ppmx.gap_times.results.mixture import Mixture
from jaxclust.models.ppmx.gap_times.results.predict import NextGaps, Predictor, Statistic
from jaxclust.models.ppmx.gap_times.results.response import MeanLogGap, typical_covariates
from jaxclust.models.ppmx.gap_times.results.times import durations, is_beyond, waits
from jaxclust.models.ppmx.gap_times.study.censored import draw_follow_up
from jaxclust.models.ppmx.gap_times.study.dataset import Study, Subjects
from jaxclust.models.ppmx.results import PartitionResults
from jaxclust.models.response import Kept, MeanResponse
from jaxclust.models.results import thinning, thinning_by_chain
from jaxclust.numerics.chunks import evenly_spaced
from jaxclust.partitions.matching import cluster_of_each_component, overlaps

# The ends of an interval need more draws than a mean does.
DRAWS, INTERVAL_DRAWS = 100, 400
# The number of times in a default grid, and the quantile of every curve that it reaches.
_CURVE_POINTS, _GRID_MASS = 101, 0.995
# The numbers of subjects and of draws on which the convergence of predictions is checked.
_WATCHED_SUBJECTS, _WATCHED_DRAWS = 20, 600
# A printed fit mentions extrapolation if this share of the gaps is censored.
_MOSTLY_CENSORED = 0.5


class GapTimesResults(PartitionResults):
    """The relabelled draws of a GapTimes model."""

    study: Study
    headline = ("n_clusters", "beta", "alpha")

    def __init__(self, model: Any, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> None:
        unpadded = draws["beta_gap"][:, :, : model.options.gap_numbers]
        super().__init__(model, {**draws, "beta_gap": unpadded}, partition)

    def posterior(self) -> xr.Dataset:
        """The shared parameters, and those of the clusters of the estimated partition.

        `gap_number` counts from 1, and its last value stands for all later gaps too. The cohesion's
        `kappa` and `log_u` are there where they vary and bear on the partition.
        """
        whole = self._whole_fit_variables()
        dims = {
            **dict.fromkeys(whole[:1], ()),
            **dict.fromkeys(("alpha", "psi", "sigma2"), ("cluster",)),
            "beta": ("covariate",),
            "beta_gap": ("gap_number", "time_varying"),
            "xi2": ("time_varying",),
            **dict.fromkeys(whole[1:], ()),
        }
        data = xr.Dataset()
        for name, own in dims.items():
            values = self.by_cluster(name) if "cluster" in own else self.draws[name]
            if values.size:
                data[name] = (("chain", "draw", *own), values)
        names = {"covariate": self.study.x_names, "time_varying": self.study.w_names}
        coords = {dim: np.arange(n) + (dim == "gap_number") for dim, n in data.sizes.items()}
        return data.assign_coords(coords | {d: list(names[d]) for d in names if d in data.dims})

    def _whole_fit_variables(self) -> list[str]:
        return ["n_clusters", *self.cohesion_variables()]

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

    @cached_property
    def follow_up(self) -> float:
        """The longest follow-up of a fitted subject. A prediction beyond it is an extrapolation."""
        return float(self.study.total(self.study.gap).max())

    def slopes(self) -> np.ndarray:
        """The fixed covariates' coefficients, shaped (chain, draw, components or 1, covariate)."""
        return self.draws["beta"][:, :, None]

    def predict(
        self,
        new: Frame | None = None,
        *,
        horizon: float | None = None,
        probability: float = 0.95,
        waited: Values | None = None,
        gap_number: int | None = None,
        limit: float | None = None,
        interval: str = "prediction",
        draws: int | None = None,
    ) -> pd.DataFrame:
        tail = (1 - probability_between(probability)) / 2
        of_mean = one_of(interval, "interval", ("prediction", "mean")) == "mean"
        horizon = None if horizon is None else positive_number(horizon, "horizon")
        cut = self.follow_up if limit is None else positive_number(limit, "limit")
        gaps, blocks = self._next_gaps(new, waited, gap_number), []
        levels = {"median": 0.5} | ({} if of_mean else {"lower": tail, "upper": 1 - tail})
        for mixture in self.predictor(draws).mixtures(gaps):
            block = {"mean": mixture.restricted_mean(cut)}
            block |= {name: mixture.quantile(level) for name, level in levels.items()}
            block["waited"] = mixture.waited
            if horizon is not None:
                block["probability"] = 1 - mixture.survival(mixture.waited + horizon)
            blocks.append(pd.DataFrame(block))
        table = pd.concat(blocks).set_axis(gaps.subjects.ids)
        if of_mean:
            means = table[["mean"]].to_numpy()
            ends = self._bounds(gaps, lambda m: m.restricted_mean(cut)[:, None], means, tail, draws)
            table.insert(2, "lower", ends[0, :, 0])
            table.insert(3, "upper", ends[1, :, 0])
        reach = np.maximum(table[["median", "upper"]].max(axis=1), gaps.waited + (horizon or 0))
        beyond = is_beyond(np.maximum(reach.to_numpy(), cut), self.follow_up)
        # A number, like `event`, so that the table remains one numeric array.
        return table.assign(extrapolated=beyond.astype(np.int8))

    def survival(
        self,
        new: Frame | None,
        times: ArrayLike | None,
        waited: Values | None,
        gap_number: int | None,
        draws: int | None,
        probability: float | None = None,
    ) -> pd.DataFrame:
        """The survival curves; given a `probability`, as a long table with credible intervals."""
        gaps, predictor = self._next_gaps(new, waited, gap_number), self.predictor(draws)
        if times is None:
            times = self._grid(m.quantile(_GRID_MASS).max() for m in predictor.mixtures(gaps))
        index = pd.Index(durations(times, "times"), name="time")
        curves = _curves(index)
        means = np.vstack([curves(mixture) for mixture in predictor.mixtures(gaps)])
        if probability is None:
            return pd.DataFrame(means.T, index, gaps.subjects.ids)
        ends = self._bounds(gaps, curves, means, (1 - probability) / 2, draws)
        return _long_table(gaps.subjects.ids, "subject", index, means, ends)

    def cluster_survival(
        self, times: ArrayLike | None, draws: int | None, probability: float | None = None
    ) -> pd.DataFrame:
        """The survival curves; given a `probability`, as a long table with credible intervals."""
        x, w = typical_covariates(self.study, self.partition, len(self.sizes))
        kept = self.kept(draws, INTERVAL_DRAWS)
        shares, predictor = self.clusters.weights[kept].transpose(1, 2, 0), Predictor(self, kept)
        if times is None:
            # Each of these times is 5% later than the last.
            steps = self.follow_up * 1.05 ** np.arange(-200.0, 1)
            highest = predictor.first_gaps(x, w, shares, _curves(steps)).mean(axis=1).max(axis=0)
            times = self._grid([steps[min(np.sum(highest > 1 - _GRID_MASS), len(steps) - 1)]])
        index = pd.Index(durations(times, "times"), name="time")
        values = predictor.first_gaps(x, w, shares, _curves(index))
        means, clusters = values.mean(axis=1), pd.RangeIndex(len(x), name="cluster")
        if probability is None:
            return pd.DataFrame(means.T, index, clusters)
        ends = np.quantile(values, [(1 - probability) / 2, (1 + probability) / 2], axis=1)
        return _long_table(clusters, "cluster", index, means, _around(ends, means))

    def owners(self, kept: Kept) -> tuple[list[Any], np.ndarray]:
        """The columns of `classify`, and the one that each component of each draw counts for."""
        labels, n_clusters = self.draws["labels"][kept], len(self.sizes)
        tables = np.stack(list(overlaps(labels, self.partition, self.model.n_slots)))
        owners = np.where(
            tables.any(axis=1), list(map(cluster_of_each_component, tables)), n_clusters
        )
        return [*range(n_clusters), "new"], owners

    def held_out_scores(self, held_out: Any) -> np.ndarray:
        return self.predictor(DRAWS).score(held_out.study)

    def cluster_table(self) -> pd.DataFrame:
        study = self.study
        events, sums = study.n_events, study.total(np.log(study.gap) * ~study.censored)
        extra = {"n_events": events, "mean_log_gap": sums / np.where(events, events, np.nan)}
        return self.describe_clusters(extra)

    @known_options
    def posterior_predictive(self, *, draws: int = 100, seed: int = 0) -> xr.Dataset:
        """Replicates of `gap` and `event`, shaped (sample, observation).

        Each gap is drawn anew from its real start, in the subject's sampled cluster, and is
        censored where the subject's follow-up ended. Follow-up that ended at an event censors none,
        unless every subject has just one gap: its end is then drawn like those of the censored.
        """
        study, rng = self.study, generator(seed)
        backwards = pd.Series(study.gap[::-1]).groupby(study.subject[::-1]).cumsum()
        left = np.where(study.waited[study.subject] > 0, backwards.to_numpy()[::-1], np.inf)
        gaps = np.array(list(self.predictor(draws).replicate(rng, int(draws))))
        if not study.number.any():
            left = draw_follow_up(rng, study.gap, study.censored, len(gaps))
        dims = "sample", "observation"
        events = (gaps <= left).astype(np.int8)
        variables = {"gap": (dims, np.minimum(gaps, left, out=gaps)), "event": (dims, events)}
        return xr.Dataset(variables, {"sample": np.arange(len(gaps)), **self.observed().coords})

    def facts(self) -> Mapping[str, str | Iterable[object]]:
        return {**self._data_facts(), **super().facts()}

    def _data_facts(self) -> dict[str, str | Iterable[object]]:
        study = self.study
        size = f"{count(len(study.ids), 'subject')}, {count(len(study.gap), 'gap')}"
        data = f"{size}, {study.censored.sum():,} censored"
        return {"Data": data, "Time-varying covariates": study.w_names}

    def notes(self) -> list[str]:
        return super().notes() + self._censoring_notes()

    def _censoring_notes(self) -> list[str]:
        found, censored = [], self.study.censored
        if censored.mean() > _MOSTLY_CENSORED:
            found.append(
                f"{100 * censored.mean():.3g}% of the gaps are censored, and no subject was "
                f"followed for longer than {self.follow_up:g}. Medians and survival beyond that "
                "time are an extrapolation, which rests on the assumed shape of the distribution."
            )
        return found

    def methods(self) -> list[str]:
        found = describe_likelihood(model := self.model, model.priors.xi2)
        return [*found, *describe_priors(model), *self.describe_partition_prior()]

    def mean_response(self) -> MeanResponse:
        return MeanLogGap(self)

    def prediction_draws(self) -> np.ndarray:
        """The survival of new subjects with some fitted ones' covariates, at a few times."""
        study, kept = self.study, thinning_by_chain(self.draws, _WATCHED_DRAWS)
        subjects = study.take(evenly_spaced(len(study.ids), _WATCHED_SUBJECTS)).without_gaps()
        gaps = NextGaps(subjects, subjects.n_events, subjects.waited)
        curves = _curves(np.quantile(study.gap[~study.censored], [0.2, 0.5, 0.9]))
        blocks = Predictor(self, kept).by_draw(gaps, curves, drawn=False)
        values = np.concatenate([block for block, _ in blocks]).swapaxes(0, 1)
        return values.reshape(len(self.draws["labels"]), -1, values[0].size)

    def read_new(self, new: Frame) -> Subjects:
        return self.study.read_new(new, allow_missing=self.allows_missing)

    def kept(self, draws: int | None, default: int = DRAWS) -> Kept:
        chain, draw = thinning(self.draws, default if draws is None else draws)
        return chain, draw

    def predictor(self, draws: int | None, default: int = DRAWS) -> Predictor:
        return Predictor(self, self.kept(draws, default))

    def _next_gaps(
        self, new: Frame | None, waited: Values | None, gap_number: int | None
    ) -> NextGaps:
        subjects: Subjects = self.study if new is None else self.read_new(new)
        number = subjects.n_events
        if gap_number is not None:
            if subjects.gap.size:
                raise InputError(
                    "gap_number is for new subjects without histories, since a history says "
                    "which gap is next. Leave it out, or pass a table of covariates alone."
                )
            number = number + integer_in_range(gap_number, "gap_number", 1, 10**9) - 1
        times = subjects.waited if waited is None else waits(waited, subjects.ids)
        return NextGaps(subjects, number, times)

    def _bounds(
        self,
        gaps: NextGaps,
        statistic: Statistic,
        means: np.ndarray,
        tail: float,
        draws: int | None,
    ) -> np.ndarray:
        """The credible intervals of a statistic with these `means`, shaped (2, rows, values)."""
        blocks = []
        for values, weights in self.predictor(draws, INTERVAL_DRAWS).by_draw(gaps, statistic):
            order = np.argsort(values, axis=1)
            below = np.take_along_axis(weights[..., None], order, axis=1).cumsum(axis=1)
            ranks = [np.sum(below < level, axis=1) for level in (tail, 1 - tail)]
            places = np.minimum(np.stack(ranks, axis=1), weights.shape[1] - 1)
            blocks.append(np.take_along_axis(values, np.take_along_axis(order, places, 1), 1))
        return _around(np.concatenate(blocks).swapaxes(0, 1), means)

    def _grid(self, ends: Iterable[float]) -> np.ndarray:
        """Even steps from 0 to the last of the `ends`, but not beyond the follow-up."""
        last = 0.0
        for end in ends:
            if (last := max(last, end)) >= self.follow_up:
                break
        return np.linspace(0, min(last, self.follow_up), _CURVE_POINTS)


def _curves(times: Iterable[float]) -> Statistic:
    def curves(mixture: Mixture) -> np.ndarray:
        return np.column_stack([mixture.survival(time) for time in times])

    return curves


def _around(ends: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Widen intervals to hold their means, which a few draws can carry outside far in a tail."""
    return np.stack([np.minimum(ends[0], means), np.maximum(ends[1], means)])


def _long_table(
    ids: pd.Index, name: str, times: pd.Index, means: np.ndarray, ends: np.ndarray
) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([ids.to_flat_index(), times], names=[name, "time"])
    columns = {"mean": means, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame({column: values.ravel() for column, values in columns.items()}, index)
