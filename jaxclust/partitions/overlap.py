"""Summaries of sampled partitions. Labels are non-negative integers shaped (draws, items)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxclust.numerics.chunks import chunks, evenly_spaced
from jaxclust.partitions.components import ClusterMap
from jaxclust.partitions.fixed_size import search_fixed_size
from jaxclust.partitions.matching import match_components, membership, overlaps, renamed
from jaxclust.partitions.search import search

# A component is persistent if it has the first share of the items in all but the second of draws.
_LASTING_SHARE, _RARELY = 0.01, 0.05
# A component keeps its identity if its members' mean membership probability reaches this value,
# on a scale from 0 for chance to 1 for certainty.
_LEAST_IDENTITY = 0.2
# In this share of the draws, it must hold more of its members than the unmatched components do.
_LEAST_HELD = 0.9
_RELABELLING_ROUNDS = 5


def coclustering(labels: np.ndarray) -> np.ndarray:
    """The share of draws in which each pair of items is together, shaped (items, items)."""
    labels = np.asarray(labels)
    n_draws, n_items = labels.shape
    together = np.zeros((n_items, n_items))
    for part in chunks(n_draws, n_items, budget=16_000_000):
        block = labels[part]
        for component in range(int(block.max()) + 1):
            members = block == component
            # Single precision is twice as fast, and exact for counts of this size.
            members = members[members.any(axis=1)].astype(np.float32)
            if len(members):
                together += members.T @ members
    together /= n_draws
    return together


def point_estimate(
    labels: np.ndarray, loss: str = "vi", *, max_clusters: int | None = None
) -> np.ndarray:
    """The partition with the least posterior expected loss that a local search finds.

    The result is deterministic, and time and memory are linear in the number of items.

    Parameters
    ----------
    labels
        Sampled partitions, shaped (draws, items). The expectation is taken over at most 400
        evenly spaced draws, falling to 100 for 40,000 items or more.
    loss
        "vi" for the variation of information (Wade and Ghahramani, 2018), or "squares" for the
        least-squares loss of Dahl (2006), which is Binder's with equal costs.
    max_clusters
        The most clusters that the estimate may have. The default is the largest label plus one,
        so the estimate never has more clusters than the draws have components.

    Returns
    -------
    A label for each item, numbered by decreasing cluster size, then by first member.
    """
    if loss not in ("vi", "squares"):
        raise ValueError(f'loss must be "vi" or "squares", not {loss!r}.')
    labels = np.asarray(labels)
    if max_clusters is None:
        max_clusters = int(labels.max()) + 1
    return _number_by_size(search(_thinned(labels), loss, max_clusters))


def default_estimate(
    labels: np.ndarray,
    n_components: int,
    *,
    keep_classes: bool = False,
    join: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda _, components: components,
) -> np.ndarray:
    """The estimate under the variation of information (VI), unless it pools persistent components.

    In that case each item is assigned to its most probable component. Components are persistent if
    nearly every draw has that number of them, and each keeps much the same members.

    Parameters
    ----------
    labels
        Sampled partitions, shaped (draws, items).
    n_components
        The number of components of the mixture.
    keep_classes
        If True and all components are in use, they are reported even if their members change.
    join
        A function of the VI estimate and the assignment to components. It returns that assignment,
        and may merge components that differ in nothing that is reported.
    """
    best = absorb_singletons(labels, point_estimate(labels, max_clusters=n_components))
    draws, least = _thinned(labels), _least_size(len(best))
    lasting = int(np.sum(np.quantile(_ranked_sizes(draws), _RARELY, axis=0) >= least))
    pooled = int(np.sum(np.bincount(best) >= least))
    for count in range(lasting, pooled, -1)[:3]:
        found, identity = _likeliest_components(draws, count)
        if (keep_classes and count == n_components) or identity >= _LEAST_IDENTITY:
            joined = _number_by_size(join(best, found))
            return best if joined.max() < min(found.max(), pooled) else joined
    return best


def likeliest_components(labels: np.ndarray, n_components: int) -> np.ndarray:
    """Each item's likeliest component, for draws of a mixture of exactly `n_components`."""
    draws = _thinned(labels)
    return _likeliest_components(draws, min(n_components, int(draws.max()) + 1))[0]


def fixed_size_estimate(labels: np.ndarray, n_clusters: int, loss: str = "vi") -> np.ndarray:
    """The best partition with exactly `n_clusters` clusters, found as in `point_estimate`."""
    return _number_by_size(search_fixed_size(_thinned(np.asarray(labels)), loss, n_clusters))


def estimate_of_size(labels: np.ndarray, n_clusters: int, loss: str = "vi") -> np.ndarray:
    """The result of `fixed_size_estimate`, unless it has a tiny cluster that most draws lack.

    If most draws have `n_clusters` sizeable components, each item gets its likeliest one instead.
    """
    best, draws = fixed_size_estimate(labels, n_clusters, loss), _thinned(labels)
    least = _least_size(len(best))
    sampled = np.median(np.sum(_ranked_sizes(draws) >= least, axis=1))
    if np.bincount(best)[-1] >= least or sampled < n_clusters:
        return best
    found = _likeliest_components(draws, n_clusters)[0]
    if np.bincount(found, minlength=n_clusters)[-1] < least:
        # A small component may be no item's likeliest. Least squares still finds its members.
        found = fixed_size_estimate(labels, n_clusters, "squares")
    return found if np.bincount(found)[-1] >= least else best


def _least_size(n_items: int) -> float:
    return max(_LASTING_SHARE * n_items, 2)


def _ranked_sizes(draws: np.ndarray) -> np.ndarray:
    return -np.sort(-component_sizes(draws, int(draws.max()) + 1))


def _likeliest_components(draws: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Each item's likeliest of `count` components, and the lowest of their identity scores.

    The draws are relabelled against an estimate, which is then updated: the iterative ECR algorithm
    of Rodríguez and Walker (2014). It starts from a draw whose smallest component is typical.
    """
    smallest = _ranked_sizes(draws)[:, count - 1]
    pivot = draws[np.argsort(smallest, kind="stable")[3 * len(draws) // 4]]
    found = np.minimum(_number_by_size(pivot), count - 1)
    for _ in range(_RELABELLING_ROUNDS):
        orders = match_components(draws, found, int(draws.max()) + 1)
        probabilities = membership(renamed(draws, orders), found)
        found, before = probabilities.argmax(axis=1), found
        if len(np.unique(found)) < count:
            return _number_by_size(found), 0.0
        if np.array_equal(found, before):
            break
    chance, sizes = probabilities.mean(axis=0), np.bincount(found)
    certainty = np.bincount(found, probabilities.max(axis=1)) / sizes
    identity = np.min((certainty - chance) / np.maximum(1 - chance, 1e-12))
    # Outliers that sit in a different unmatched component in each draw do not form a component.
    shares = ClusterMap.of(renamed(draws, orders)[None], found).weights[0]
    held = np.mean(shares.diagonal(axis1=1, axis2=2) > 0.5, axis=0).min()
    persistent = sizes.min() >= _least_size(len(found)) and held >= _LEAST_HELD
    return _number_by_size(found), float(identity) * persistent


def _thinned(labels: np.ndarray) -> np.ndarray:
    n_draws, n_items = labels.shape
    return labels[evenly_spaced(n_draws, min(max(4_000_000 // n_items, 100), 400))]


def absorb_singletons(labels: np.ndarray, partition: np.ndarray) -> np.ndarray:
    """Move each singleton to its likeliest cluster, if the draws mostly put it among their members.

    The variation of information isolates an item that lies between two clusters, which would read
    as one more cluster.
    """
    labels = labels[evenly_spaced(len(labels), 400)]
    lone = np.flatnonzero(np.bincount(partition)[partition] == 1)
    if not len(lone):
        return partition
    tables = overlaps(labels, partition, int(labels.max()) + 1)
    company = np.stack([table[:, draw[lone]] for table, draw in zip(tables, labels, strict=True)])
    shares = np.mean(company / company.sum(axis=1, keepdims=True), axis=0)
    shares[partition[lone]] = 0
    stray = shares.sum(axis=0) > 0.5
    partition = partition.copy()
    partition[lone[stray]] = shares.argmax(axis=0)[stray]
    return _number_by_size(partition)


def adjusted_rand_index(a: np.ndarray, b: np.ndarray) -> float:
    """The agreement of two partitions: 1 if they are the same, and 0 on average by chance."""
    rows, columns = _codes(a), _codes(b)
    if rows.shape != columns.shape:
        raise ValueError(f"The partitions have {rows.size} and {columns.size} items.")
    return float(adjusted_rand_indices(rows[None], columns[None])[0])


def adjusted_rand_indices(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The adjusted Rand index (Hubert and Arabie, 1985) of each row of `a` with that of `b`."""
    cells = a.astype(np.intp) * (int(b.max()) + 1) + b
    if cells.max() > 10 * cells.shape[1]:
        cells = np.stack([np.unique(row, return_inverse=True)[1] for row in cells])
    sizes = (component_sizes(labels, int(labels.max()) + 1) for labels in (cells, a, b))
    both, in_a, in_b = (np.sum(size * (size - 1), axis=1) / 2 for size in sizes)
    same = (both == in_a) & (both == in_b)
    with np.errstate(invalid="ignore", divide="ignore"):
        chance = in_a * in_b / (a.shape[1] * (a.shape[1] - 1) / 2)
        return np.where(same, 1.0, (both - chance) / ((in_a + in_b) / 2 - chance))


def component_sizes(labels: np.ndarray, n_components: int) -> np.ndarray:
    """The number of items in each component, shaped (draws, n_components)."""
    return np.array([np.bincount(draw, minlength=n_components) for draw in labels])


def mean_occupied(labels: np.ndarray, counted: np.ndarray | slice = slice(None)) -> float:
    """The mean number of occupied components, from a thinned sample of (chain, draw, item)."""
    thinned = labels[:, :: -(-labels.shape[1] // 100)].reshape(-1, labels.shape[-1])
    return float(np.mean([np.count_nonzero(np.bincount(draw[counted])) for draw in thinned]))


def _codes(labels: np.ndarray) -> np.ndarray:
    """The same partition in integers that are small enough to count with `bincount`."""
    labels = np.asarray(labels)
    if labels.dtype.kind in "iu" and labels.min() >= 0 and labels.max() < 10_000:
        return labels.astype(np.intp)
    return np.unique(labels, return_inverse=True)[1]


def _number_by_size(labels: np.ndarray) -> np.ndarray:
    _, first, codes, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[codes]
