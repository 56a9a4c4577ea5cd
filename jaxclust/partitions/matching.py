"""Matching the slots of sampled partitions to the clusters of a reference partition."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np


def overlaps(
    labels: np.ndarray, reference: np.ndarray, n_slots: int, weights: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """For each draw, the items that each reference cluster has in each slot: (clusters, slots).

    With `weights`, the items' weights are added up in place of their number.
    """
    offsets = np.asarray(reference, dtype=np.intp) * n_slots
    n_clusters = int(np.max(reference)) + 1
    for draw in labels:
        yield np.bincount(offsets + draw, weights, n_clusters * n_slots).reshape(-1, n_slots)


def match_components(labels: np.ndarray, reference: np.ndarray, n_slots: int) -> np.ndarray:
    """For each draw, the order of slots that agrees with `reference` on the most items.

    Returns
    -------
    Permutations shaped (draws, n_slots). Entry k is the slot matched to reference cluster k; the
    unmatched slots follow by decreasing size.
    """
    from scipy.optimize import linear_sum_assignment

    n_clusters = int(np.max(reference)) + 1
    if n_clusters > n_slots:
        raise ValueError(f"{n_clusters} clusters cannot be matched to {n_slots} slots.")
    orders = np.empty((len(labels), n_slots), dtype=np.intp)
    for order, overlap in zip(orders, overlaps(labels, reference, n_slots), strict=True):
        sizes = overlap.sum(axis=0)
        # Ties go to the larger slot, as an empty one holds only a draw from the prior. The
        # bonuses add up to less than one item, so they decide nothing else.
        matched = linear_sum_assignment(overlap + sizes / (len(reference) + 1), maximize=True)[1]
        sizes[matched] = -1
        order[:n_clusters] = matched
        order[n_clusters:] = np.argsort(-sizes, kind="stable")[: n_slots - n_clusters]
    return orders


def cluster_of_each_component(overlap: np.ndarray) -> np.ndarray:
    """In a relabelled draw. A slot without a match counts for most of its members' cluster."""
    clusters, matched = overlap.argmax(axis=0), np.flatnonzero(overlap.diagonal())
    clusters[matched] = matched
    return clusters


def membership(
    labels: np.ndarray, reference: np.ndarray, counted: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """The share of relabelled draws that put each item in each cluster: (items, clusters).

    `reference` is the partition of the `counted` items, which alone decide what a slot stands for.
    """
    counts = np.zeros((labels.shape[1], reference.max() + 1))
    starts = np.arange(len(counts)) * counts.shape[1]
    tables = overlaps(labels[:, counted], reference, max(int(labels.max()) + 1, counts.shape[1]))
    for draw, overlap in zip(labels, tables, strict=True):
        counts.reshape(-1)[starts + cluster_of_each_component(overlap).take(draw)] += 1
    return counts / len(labels)


def renamed(labels: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """The labels (draws, items) after each draw's slots are put in its order."""
    found = np.empty(labels.shape, labels.dtype)
    for new, old, names in zip(found, labels, np.argsort(orders).astype(labels.dtype), strict=True):
        new[:] = names.take(old)
    return found


def modal_labels(labels: np.ndarray, n_slots: int) -> np.ndarray:
    """Each item's most frequent slot in one chain's draws, once they are numbered like the last."""
    names = np.argsort(match_components(labels, labels[-1].astype(np.intp), n_slots))
    counts = np.zeros((labels.shape[1], n_slots), np.int32)
    for draw, own in zip(labels, names, strict=True):
        counts[np.arange(len(draw)), own[draw]] += 1
    return counts.argmax(axis=1)


def matched_jaccard(one: np.ndarray, other: np.ndarray, n_slots: int) -> np.ndarray:
    """For each label, the items that have it in both, over those in either; NaN if none has."""
    both, *each = (np.bincount(v, minlength=n_slots) for v in (one[one == other], one, other))
    either = sum(each) - both
    return both / np.where(either > 0, either, np.nan)
