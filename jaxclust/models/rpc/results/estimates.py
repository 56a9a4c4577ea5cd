"""The draws of the estimated clusters, adjusted for the sampling design if there is one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclust.models.membership import RECORDED
from jaxclust.models.rpc.results import adjustment
from jaxclust.models.rpc.results.adjustment import Layout, Parameters, Subjects
from jaxclust.models.rpc.results.predict import valid_levels
from jaxclust.models.rpc.study.survey import Survey
from jaxclust.partitions import matching, overlap
from jaxclust.partitions.components import ClusterMap

# Local clusters with less than this share of their subpopulation are not reported.
_LEAST_SHARE = 0.02
_POOLED_SHARE = 0.05


class LocalClusters(NamedTuple):
    """The subject-level local clusters of all subpopulations, without the smallest ones.

    Attributes
    ----------
    partition
        Each subject's local cluster, from 0 for the largest of their subpopulation; -1 if that is
        unknown.
    owner, number
        Each local cluster's subpopulation, and its label there.
    maps
        By subpopulation, the components that make up each of its local clusters in each draw.
    """

    partition: np.ndarray
    owner: np.ndarray
    number: np.ndarray
    maps: dict[int, ClusterMap]

    @classmethod
    def of(cls, labels: np.ndarray, study: Survey, n_components: int) -> LocalClusters:
        partition, pairs, maps, run = np.full(len(study.ids), -1), [], {}, labels.shape[:2]
        for group in np.unique(study.subpopulation[study.counted]):
            rows = study.subpopulation == group
            own, counted = labels[..., rows].reshape(-1, rows.sum()), study.counted[rows]
            best = overlap.default_estimate(own[:, counted], n_components)
            orders = matching.match_components(own[:, counted], best, n_components)
            own = matching.renamed(own, orders)
            found = matching.membership(own, best, counted).argmax(axis=1)
            found[counted] = best
            partition[rows] = found
            n_reported = max(int(np.sum(np.bincount(best) >= max(2, _LEAST_SHARE * len(best)))), 1)
            counts = ClusterMap.of(own[:, counted].reshape(*run, -1), best).counts
            counts = np.pad(counts, [(0, 0)] * 3 + [(0, n_components - counts.shape[3])])
            # Undo the relabelling, since the parameters are stored as they were sampled.
            places = np.argsort(orders).reshape(*run, 1, n_components)
            maps[group] = ClusterMap(np.take_along_axis(counts, places, axis=3))
            pairs += [(group, number) for number in range(n_reported)]
        owner, number = np.transpose(pairs)
        return cls(partition, owner, number, maps)

    @property
    def pools(self) -> np.ndarray:
        """True for each local cluster whose members are spread over several components."""
        largest = self._side_by_side(lambda _, own: own.weights.max(axis=3))
        return largest.mean(axis=(0, 1)) <= 1 - _POOLED_SHARE

    def average(self, values: np.ndarray) -> np.ndarray:
        """Average (chain, draw, subpopulation, component, ...) over each cluster's members."""
        return self._side_by_side(lambda group, own: own.average(values[:, :, group]))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum values, shaped as for `average`, over each cluster's components."""
        return self._side_by_side(lambda group, own: own.total(values[:, :, group]))

    def _side_by_side(self, compute: Callable[[int, ClusterMap], np.ndarray]) -> np.ndarray:
        parts = [
            compute(group, own)[:, :, self.number[self.owner == group]]
            for group, own in self.maps.items()
        ]
        return np.concatenate(parts, axis=2)


def _parameters(draws: Mapping[str, np.ndarray]) -> Parameters:
    found = Parameters(draws["pi"], draws["theta_global"], draws.get("nu"))
    if "nu" in draws:
        found = found._replace(
            local=draws.get("theta_local_cluster", draws["theta_local"]),
            local_weights=draws.get("local_pi", np.ones(draws["nu"].shape[:3])),
        )
    if "xi" in draws:
        variance = [np.log(draws["sigma2"])[..., None]] if "sigma2" in draws else []
        effects = np.concatenate([draws["xi"], draws["gamma"], *variance], axis=2)
        found = found._replace(effects=effects)
    if RECORDED in draws:
        found = found._replace(logit=draws[RECORDED].reshape(*draws["pi"].shape[:2], -1))
    return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), found)


def can_adjust(draws: Mapping[str, np.ndarray]) -> bool:
    leaves = jax.tree.leaves(_parameters(draws))
    return sum(values[0].size for values in leaves) <= adjustment.MOST_PARAMETERS


def adjusted(
    draws: Mapping[str, np.ndarray], model: Any, owner: np.ndarray, *, progress: bool
) -> dict[str, np.ndarray]:
    """Return the design-adjusted draws. `owner` is each local profile's subpopulation."""
    study = model.study
    subjects = Subjects(
        study.answers, study.subpopulation, model.data.outcome, model.data.membership
    )
    found = adjustment.adjust(
        _parameters(draws), Layout(valid_levels(study), owner), study, subjects, progress=progress
    )
    run = draws["pi"].shape[:2]
    found = jax.tree.map(lambda values: values.reshape(*run, *values.shape[1:]), found)
    # Components outside the estimated clusters keep their part of the weight.
    pi = found.pi * np.minimum(draws["pi"].sum(axis=2, keepdims=True), 1)
    changed = {"pi": pi, "theta_global": found.theta, "nu": found.nu, "theta_local": found.local}
    if "local_pi" in draws:
        shares = found.local_weights[:, :, None] * (owner == np.unique(owner)[:, None])
        pooled = np.einsum("cdsm,cdmjl->cdsjl", shares, found.local)
        changed |= {"theta_local_cluster": found.local, "local_pi": found.local_weights}
        changed["theta_local"] = pooled
    if "xi" in draws:
        ends = np.cumsum([pi.shape[2], draws["gamma"].shape[2]])
        changed["xi"], changed["gamma"], rest = np.split(found.effects, ends, axis=2)
        changed["sigma2"] = np.exp(rest.sum(axis=2))
    if RECORDED in draws:
        changed[RECORDED] = found.logit.reshape(draws[RECORDED].shape)
    return {name: changed.get(name, values).astype(values.dtype) for name, values in draws.items()}


def adjusted_components(
    draws: Mapping[str, np.ndarray],
    before: Mapping[str, np.ndarray],
    after: Mapping[str, np.ndarray],
    clusters: ClusterMap,
) -> dict[str, np.ndarray]:
    """Return `draws` with each component moved as the adjustment moved its cluster."""
    shares = clusters.counts / np.maximum(clusters.counts.sum(axis=2, keepdims=True), 1)
    extra = draws["pi"].shape[2] - shares.shape[3]
    shares = np.pad(shares, [(0, 0)] * 3 + [(0, extra)])

    def spread(change: np.ndarray) -> np.ndarray:
        return np.einsum("cdks,cdk...->cds...", shares, change)

    found = {
        name: after[name]
        for name in ("nu", "theta_local", "gamma", "sigma2", RECORDED)
        if name in after
    }
    for name in ("pi", "theta_global"):
        logs = [np.log(np.maximum(part[name], 1e-12)) for part in (before, after)]
        moved = draws[name] * np.exp(spread(logs[1] - logs[0]))
        totals = [part.sum(axis=-1, keepdims=True) for part in (draws[name], moved)]
        found[name] = moved * totals[0] / np.maximum(totals[1], 1e-12)
    if "xi" in draws:
        found["xi"] = draws["xi"] + spread(after["xi"] - before["xi"])
    return {**draws, **found}
