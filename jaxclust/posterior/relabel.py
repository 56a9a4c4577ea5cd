"""Giving each cluster the same number in every draw of every chain."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from jaxclust.partitions.matching import cluster_of_each_slot, match_slots, overlaps


def relabel(
    draws: Mapping[str, np.ndarray], partition: np.ndarray, n_slots: int, variables: Iterable[str]
) -> dict[str, np.ndarray]:
    """Permute the labels and the cluster `variables`, so that slot k matches cluster k.

    Every other array is shared with `draws`, not copied.
    """
    labels = draws["labels"]
    flat = labels.reshape(-1, labels.shape[-1])
    orders = match_slots(flat, partition, n_slots)
    renamed = np.empty(flat.shape, dtype=flat.dtype)
    for new, old, names in zip(renamed, flat, np.argsort(orders).astype(flat.dtype), strict=True):
        new[:] = names.take(old)
    relabelled = {**draws, "labels": renamed.reshape(labels.shape)}
    chain, draw, _ = np.indices((*labels.shape[:2], 1), sparse=True)
    for name in variables:
        # A model's options may leave a variable out.
        if name in draws:
            relabelled[name] = draws[name][chain, draw, orders.reshape(*labels.shape[:2], -1)]
    return relabelled


def membership(labels: np.ndarray, partition: np.ndarray, n_slots: int) -> np.ndarray:
    """The share of relabelled draws that put each item in each cluster: (items, clusters)."""
    flat = labels.reshape(-1, labels.shape[-1])
    counts = np.zeros((len(partition), partition.max() + 1))
    starts = np.arange(len(partition)) * counts.shape[1]
    for draw, overlap in zip(flat, overlaps(flat, partition, n_slots), strict=True):
        counts.reshape(-1)[starts + cluster_of_each_slot(overlap).take(draw)] += 1
    return counts / len(flat)
