"""Matching the components of sampled partitions to the clusters of a reference partition."""

from __future__ import annotations

import numpy as np

from jaxclust.numerics.chunks import chunks


def overlaps(
    labels: np.ndarray, reference: np.ndarray, n_components: int, weights: np.ndarray | None = None
) -> np.ndarray:
    """Contingency tables of `reference` against each draw, shaped (draws, clusters, components).

    With `weights`, the tables hold the sums of the items' weights in place of their counts.
    """
    offsets = np.asarray(reference, dtype=np.intp) * n_components
    size = (int(np.max(reference)) + 1) * n_components
    tables = np.empty((len(labels), size), np.intp if weights is None else float)
    for table, draw in zip(tables, labels, strict=True):
        table[:] = np.bincount(offsets + draw, weights, size)
    return tables.reshape(len(labels), size // n_components, n_components)


def match_components(labels: np.ndarray, reference: np.ndarray, n_components: int) -> np.ndarray:
    """Order each draw's components so that it agrees with `reference` on the most items.

    This is the ECR algorithm of Papastamoulis and Iliopoulos (2010).

    Returns
    -------
    Permutations shaped (draws, n_components). Entry k is the component matched to reference
    cluster k; the unmatched components follow by decreasing size.
    """
    from scipy.optimize import linear_sum_assignment

    n_clusters = int(np.max(reference)) + 1
    if n_clusters > n_components:
        raise ValueError(f"{n_clusters} clusters cannot be matched to {n_components} components.")
    orders = np.empty((len(labels), n_components), dtype=np.intp)
    for part in chunks(len(labels), n_clusters * n_components):
        tables = overlaps(labels[part], reference, n_components)
        sizes = tables.sum(axis=1)
        # Ties go to the larger component, as an empty one holds only a draw from the prior. The
        # bonuses add up to less than one item, so they decide nothing else.
        scores = tables + sizes[:, None] / (len(reference) + 1)
        matched = np.array([linear_sum_assignment(score, maximize=True)[1] for score in scores])
        np.put_along_axis(sizes, matched, -1, axis=1)
        orders[part, :n_clusters] = matched
        orders[part, n_clusters:] = np.argsort(-sizes, kind="stable")[:, :-n_clusters]
    return orders


def cluster_of_each_component(overlap: np.ndarray) -> np.ndarray:
    """The cluster that each component stands for, given `overlaps` of relabelled draws.

    An unmatched component stands for the cluster to which most of its members belong.
    """
    clusters, matched = overlap.argmax(axis=-2), np.nonzero(overlap.diagonal(0, -2, -1))
    clusters[matched] = matched[-1]
    return clusters


def membership(
    labels: np.ndarray, reference: np.ndarray, counted: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """The share of relabelled draws that put each item in each cluster: (items, clusters).

    `reference` is the partition of the `counted` items. Only they decide which cluster a
    component stands for.
    """
    counts = np.zeros((labels.shape[1], reference.max() + 1))
    starts = np.arange(len(counts)) * counts.shape[1]
    width = max(int(labels.max()) + 1, counts.shape[1])
    for part in chunks(len(labels), counts.shape[1] * width):
        clusters = cluster_of_each_component(overlaps(labels[part, counted], reference, width))
        for draw, own in zip(labels[part], clusters, strict=True):
            counts.reshape(-1)[starts + own.take(draw)] += 1
    return counts / len(labels)


def renamed(labels: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """The labels (draws, items) with each draw's components permuted by its row of `orders`."""
    found = np.empty(labels.shape, labels.dtype)
    for new, old, names in zip(found, labels, np.argsort(orders).astype(labels.dtype), strict=True):
        new[:] = names.take(old)
    return found


def modal_labels(labels: np.ndarray, n_components: int) -> np.ndarray:
    """Each item's most frequent component in one chain, relabelled to match its last draw."""
    names = np.argsort(match_components(labels, labels[-1].astype(np.intp), n_components))
    counts = np.zeros((labels.shape[1], n_components), np.int32)
    for draw, own in zip(labels, names, strict=True):
        counts[np.arange(len(draw)), own[draw]] += 1
    return counts.argmax(axis=1)


def matched_jaccard(one: np.ndarray, other: np.ndarray, n_components: int) -> np.ndarray:
    """The Jaccard index of each label's members in two partitions; NaN for an unused label."""
    both, *each = (np.bincount(v, minlength=n_components) for v in (one[one == other], one, other))
    either = sum(each) - both
    return both / np.where(either > 0, either, np.nan)
