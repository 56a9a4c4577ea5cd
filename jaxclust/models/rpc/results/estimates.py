"""The draws of the estimated clusters, adjusted for the sampling design if there is one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxclust.models.rpc.results import adjustment
from jaxclust.models.rpc.results.adjustment import Layout, Parameters
from jaxclust.models.rpc.results.predict import valid_levels
from jaxclust.models.rpc.study.survey import Survey
from jaxclust.partitions import overlap
from jaxclust.partitions.matching import dominant_slots

# Of its subpopulation. Smaller local clusters come and go.
_LEAST_SHARE = 0.02


class LocalClusters(NamedTuple):
    """Those that last, of all subpopulations side by side, where they belong to the subject.

    Attributes
    ----------
    partition
        Each subject's local cluster, from 0 for the largest of their subpopulation.
    owner, number
        Each local cluster's subpopulation, and its label there.
    slots
        (chain, draw, local clusters): the slot that holds most of its members.
    """

    partition: np.ndarray
    owner: np.ndarray
    number: np.ndarray
    slots: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, subpopulation: np.ndarray) -> LocalClusters:
        partition, pairs, slots = np.zeros(len(subpopulation), int), [], []
        for group in np.unique(subpopulation):
            own = labels[..., subpopulation == group].reshape(labels[..., 0].size, -1)
            best = overlap.point_estimate(own, max_clusters=int(own.max()) + 1)
            partition[subpopulation == group] = best = overlap.without_strays(own, best)
            lasting = max(int(np.sum(np.bincount(best) >= max(2, _LEAST_SHARE * len(best)))), 1)
            slots.append(dominant_slots(own, best)[:, :lasting])
            pairs += [(group, number) for number in range(lasting)]
        owner, number = np.transpose(pairs)
        return cls(partition, owner, number, np.hstack(slots).reshape(*labels.shape[:2], -1))

    def follow(self, values: np.ndarray) -> np.ndarray:
        """From (chain, draw, subpopulation, slot, ...) to (chain, draw, local cluster, ...)."""
        chain, draw, _ = np.indices((*values.shape[:2], 1), sparse=True)
        return values[chain, draw, self.owner, self.slots]


def _parameters(draws: Mapping[str, np.ndarray]) -> Parameters:
    found = Parameters(draws["pi"], draws["theta_global"], draws.get("nu"))
    if "nu" in draws:
        found = found._replace(
            local=draws.get("theta_local_cluster", draws["theta_local"]),
            local_weights=draws.get("local_pi", np.ones(draws["nu"].shape[:3])),
        )
    if "xi" in draws:
        found = found._replace(effects=np.concatenate([draws["xi"], draws["gamma"]], axis=2))
    return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), found)


def can_adjust(draws: Mapping[str, np.ndarray]) -> bool:
    leaves = jax.tree.leaves(_parameters(draws))
    return sum(values[0].size for values in leaves) <= adjustment.MOST_PARAMETERS


def adjusted(
    draws: Mapping[str, np.ndarray], study: Survey, owner: np.ndarray
) -> dict[str, np.ndarray]:
    """`owner` is the subpopulation of each local profile."""
    found = adjustment.adjust(_parameters(draws), Layout(valid_levels(study), owner), study)
    run = draws["pi"].shape[:2]
    found = jax.tree.map(lambda values: values.reshape(*run, *values.shape[1:]), found)
    # Clusters that come and go keep their part of the weight.
    pi = found.pi * np.minimum(draws["pi"].sum(axis=2, keepdims=True), 1)
    changed = {"pi": pi, "theta_global": found.theta, "nu": found.nu, "theta_local": found.local}
    if "local_pi" in draws:
        shares = found.local_weights[:, :, None] * (owner == np.unique(owner)[:, None])
        pooled = np.einsum("cdsm,cdmjl->cdsjl", shares, found.local)
        changed |= {"theta_local_cluster": found.local, "local_pi": found.local_weights}
        changed["theta_local"] = pooled
    if "xi" in draws:
        changed["xi"], changed["gamma"] = np.split(found.effects, [pi.shape[2]], axis=2)
    return {name: changed.get(name, values).astype(values.dtype) for name, values in draws.items()}
