"""Average effects of covariates on the mean response, from differences of predictions.

In each posterior draw, every fitted item is predicted with one covariate changed and the others as
they are. The differences are averaged over the items, which is known as standardisation or
g-computation.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclust.data.messages import show
from jaxclust.errors import InputError
from jaxclust.models.response import Components, Kept, MeanResponse
from jaxclust.models.results import Results, thinning_by_chain
from jaxclust.numerics.chunks import chunks, evenly_spaced

# A number is moved up and down by this many standard deviations.
_STEP = 0.25
# A number with more values than this is cut at its quartiles to make groups.
_MOST_LEVELS = 8
# Every draw predicts a sample of the items, and a few draws predict all items; see `_averages`.
_SAMPLED_ITEMS, _LEAST_IN_GROUP, _CORRECTING_DRAWS = 500, 100, 24


class EffectDraws(NamedTuple):
    """Effects shaped (row, chain, draw), as differences, with a label for each row."""

    values: np.ndarray
    index: pd.MultiIndex


class _Groups(NamedTuple):
    """The group of each item, or -1 for an item that is in none."""

    codes: np.ndarray
    labels: Sequence[Hashable]
    are_clusters: bool = False


class _Term(NamedTuple):
    """A contrast of the covariate `column` at `high` against `low`, which lie `distance` apart."""

    name: Hashable
    column: Hashable
    low: pd.Series
    high: pd.Series
    distance: float = 1.0


def effect_draws(
    results: Results,
    response: MeanResponse,
    *,
    by: Hashable | None,
    columns: Sequence[Hashable] | None,
    draws: int,
) -> EffectDraws:
    """The effects of the covariates `columns`, or of all. Rows are (group, outcome, term)."""
    frame = response.covariates
    for column in columns or ():
        _require_covariate(frame, column, "covariates")
    groups = _groups(results, frame, by)
    weights = results.counted * (1.0 if response.item_weights is None else response.item_weights)
    terms = [
        term
        for column in (frame.columns if columns is None else columns)
        if groups.are_clusters or column != by or columns is not None
        for term in _terms(frame[column], column, results.counted)
    ]
    kept = thinning_by_chain(results.draws, draws)
    contrasts = response.cluster_contrasts and columns is None and not groups.are_clusters
    names = [f"cluster[{k}]" for k in range(1, len(results.sizes))] if contrasts else []
    names += [term.name for term in terms]  # type: ignore[misc]
    if not names:
        raise InputError("This fit has no covariates whose effects could be reported.")
    values = _averages(_Predictor(response, terms, groups, weights, contrasts), kept)

    levels = [groups.labels, list(response.outcomes) or [None], names]
    index = pd.MultiIndex.from_product(
        [pd.Index(level, dtype=object, tupleize_cols=False) for level in levels],
        names=[by, response.outcome_name, "term"],
    )
    values = values.reshape(len(index), len(results.draws["labels"]), -1)
    # A covariate that only moves items between clusters has no effect within one.
    keep = np.isfinite(values).any(axis=(1, 2)) & (values.any(axis=(1, 2)) | (by is None))
    return EffectDraws(values[keep], index[keep])


def against(effects: EffectDraws, reference: Hashable) -> EffectDraws:
    """Each group's effects minus those of the group `reference`."""
    groups, rest = effects.index.get_level_values(0), effects.index.droplevel(0)
    own = np.array([group == reference for group in groups])
    if not own.any():
        known = ", ".join(map(show, groups.unique()))
        raise InputError(f"reference={reference!r} is none of the groups, which are {known}.")
    position = rest[own].get_indexer(rest)
    keep = ~own & (position >= 0)
    values = effects.values[keep] - effects.values[own][position[keep]]
    return EffectDraws(values, effects.index[keep])


def _require_covariate(frame: pd.DataFrame, column: Hashable, argument: str) -> None:
    if not isinstance(column, Hashable) or column not in frame.columns:
        known = ", ".join(map(show, frame.columns)) or "none"
        raise InputError(
            f"{argument}= names {column!r}, which is not a covariate of this fit; it has {known}."
        )


def _groups(results: Results, frame: pd.DataFrame, by: Hashable | None) -> _Groups:
    if by is None:
        return _Groups(np.zeros(len(frame), int), [None])
    if isinstance(by, str) and by == "cluster":
        return _Groups(results.partition, range(len(results.sizes)), are_clusters=True)
    _require_covariate(frame, by, "by")
    values = frame[by].where(results.counted)
    if not isinstance(values.dtype, pd.CategoricalDtype) and values.nunique() > _MOST_LEVELS:
        edges = np.unique(values.quantile(np.linspace(0, 1, 5)))
        labels = [f"({low:g}, {high:g}]" for low, high in zip(edges, edges[1:], strict=False)]
        labels[0] = "[" + labels[0][1:]
        values = pd.cut(values, edges, labels=labels, include_lowest=True, ordered=False)
        values = values.cat.reorder_categories(list(dict.fromkeys(labels)))
    levels = values.astype("category").cat.remove_unused_categories()
    return _Groups(levels.cat.codes.to_numpy(), list(levels.cat.categories))


def _terms(values: pd.Series, column: Hashable, counted: np.ndarray) -> Iterator[_Term]:
    def constant(value: object) -> pd.Series:
        return pd.Series([value], dtype=values.dtype).repeat(len(values)).set_axis(values.index)

    if isinstance(values.dtype, pd.CategoricalDtype):
        reference, *others = values.cat.categories
        low = constant(reference)
        yield from (_Term(f"{column}[{level}]", column, low, constant(level)) for level in others)
        return
    observed = values[counted].dropna().to_numpy(float)
    distinct = np.unique(observed)
    if len(distinct) == 2:
        yield _Term(column, column, constant(distinct[0]), constant(distinct[1]), np.ptp(distinct))
    elif len(distinct) > 2:
        step = max(_STEP * observed.std(), np.diff(distinct).min() / 2)
        values = values.astype(float)
        yield _Term(column, column, values - step, values + step, 2 * step)


class _Predictor(NamedTuple):
    response: MeanResponse
    terms: list[_Term]
    groups: _Groups
    weights: np.ndarray
    contrasts: bool

    def averages(self, kept: Kept, *samples: np.ndarray) -> list[np.ndarray]:
        """The averages over each sample of items, shaped (group, outcome, term, draw).

        The other samples must be subsets of the first.
        """
        rows, sums, totals = samples[0], np.zeros(()), np.zeros(())
        for part in chunks(len(rows), len(kept[0]), budget=400_000):
            own = rows[part]
            members = self.groups.codes[own] == np.arange(len(self.groups.labels))[:, None]
            sampled = np.stack([np.isin(own, sample) for sample in samples])
            weights = sampled[:, None] * members * self.weights[own]
            found = [
                (np.tensordot(weights * known, np.where(known, change, 0), (2, 2)), weights @ known)
                for change, known in self._changes(own, kept)
            ]
            sums = sums + np.stack([one for one, _ in found], axis=3)
            totals = totals + np.stack([one for _, one in found], axis=2)
        with np.errstate(invalid="ignore"):
            return list(sums / totals[:, :, None, :, None])

    def _changes(self, rows: np.ndarray, kept: Kept) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each term's changes (outcome, draw, item), and a mask of the items that have one."""
        frame = self.response.covariates.iloc[rows]
        shares = None
        if self.contrasts or self.groups.are_clusters:
            shares = self.response.clusters.weights[kept]
        if self.contrasts:
            means = _cluster_means(self.response.components(frame, rows, kept), shares)
            for cluster in range(1, means.shape[2]):
                yield means[:, :, cluster] - means[:, :, 0], np.ones(len(rows), bool)

        def predict(column: Hashable, values: pd.Series) -> np.ndarray:
            changed = frame.copy()
            changed[column] = values.array[rows]
            if not self.groups.are_clusters:
                return self.response.mean(changed, rows, kept)
            components = self.response.components(changed, rows, kept)
            own = self.groups.codes[rows]
            return _cluster_means(components, shares)[:, :, own, np.arange(len(rows))]

        last: pd.Series | None = None
        for term in self.terms:
            if term.low is not last:
                last, low = term.low, predict(term.column, term.low)
            change = (predict(term.column, term.high) - low) / term.distance
            yield change, np.asarray(term.low.notna())[rows]


def _cluster_means(components: Components, shares: np.ndarray | None) -> np.ndarray:
    """Each item's mean in each cluster, shaped (outcome, draw, cluster, item)."""
    assert shares is not None
    width = min(shares.shape[2], components.means.shape[2])
    shares = shares[..., :width]
    # An empty component holds a draw from the prior, which need not be finite.
    return shares @ np.where(
        np.sum(shares, axis=1)[..., None] > 0, components.means[:, :, :width], 0
    )


def _averages(predictor: _Predictor, kept: Kept) -> np.ndarray:
    """Averages over all items, at a cost that hardly grows with their number.

    Every draw averages over one random sample of the items. A few draws average over all items too,
    and their mean difference corrects the others: the difference estimator of survey sampling.
    """
    codes, rng = (
        np.where(predictor.weights > 0, predictor.groups.codes, -1),
        np.random.default_rng(0),
    )
    rows = np.flatnonzero(codes >= 0)
    most = max(_SAMPLED_ITEMS // len(predictor.groups.labels), _LEAST_IN_GROUP)
    sample = np.sort(
        np.concatenate(
            [
                rng.permutation(np.flatnonzero(codes == code))[:most]
                for code in np.unique(codes[rows])
            ]
        )
    )
    if len(sample) > 0.7 * len(rows):
        return predictor.averages(kept, rows)[0]
    (values,) = predictor.averages(kept, sample)
    few = evenly_spaced(len(kept[0]), _CORRECTING_DRAWS)
    whole, sampled = predictor.averages((kept[0][few], kept[1][few]), rows, sample)
    return values + (whole - sampled).mean(axis=-1, keepdims=True)
