"""Local search for the best partition with a given number of clusters.

It works on the contingency table of `search`, with moves that keep the number of clusters. Items
that are together in every draw remain separate units, since that number may force them apart.
"""

from __future__ import annotations

import numpy as np

from jaxclust.numerics.chunks import evenly_spaced
from jaxclust.partitions.search import (
    TOLERANCE,
    Estimate,
    Problem,
    apply_moves,
    best_merges,
    best_moves,
    collapse,
    sampled_cuts,
    search,
    starting_labels,
)

# A cache from a cluster's members to its best split: the change in loss, and the items that leave.
_Cuts = dict[bytes, tuple[float, np.ndarray]]


def search_fixed_size(labels: np.ndarray, loss: str, n_clusters: int) -> np.ndarray:
    """Resize several starting partitions to `n_clusters`, improve each, and return the best."""
    n_draws, n_items = labels.shape
    if n_clusters in (1, n_items):
        return np.arange(n_items) % n_clusters
    units, unit_of_item = collapse(labels, loss)
    problem = units._replace(cells=units.cells[unit_of_item], weights=np.ones(n_items, np.intp))
    free = search(labels, loss, max(int(labels.max()) + 1, n_clusters))
    starts = [np.unique(free, return_inverse=True)[1]]
    # Small problems can afford more starts, and need them: their losses are more rugged.
    more = min(max(2_000_000 // (problem.cells.size * n_clusters), 1), 12)
    starts += [starting_labels(problem, d, n_items) for d in evenly_spaced(n_draws, more)]
    rng = np.random.default_rng(0)
    starts += [rng.permutation(n_items) % n_clusters for _ in range(more - 1)]
    cuts: _Cuts = {}
    found = (_improve(problem, start, n_clusters, cuts) for start in starts)
    return min(found, key=lambda result: round(result[0], 6))[1]


def _improve(
    problem: Problem, start: np.ndarray, n_clusters: int, cuts: _Cuts
) -> tuple[float, np.ndarray]:
    estimate = Estimate(problem, start, max(int(start.max()) + 1, n_clusters + 1))
    _resize(estimate, n_clusters, cuts)
    best = estimate.loss(), estimate.labels.copy()
    # A detour through one cluster more, or one fewer, exchanges a split for a merge.
    for _ in range(10):
        before = best[0]
        for detour in (n_clusters + 1, n_clusters - 1):
            _resize(estimate, detour, cuts)
            _resize(estimate, n_clusters, cuts)
            if estimate.loss() < best[0] - TOLERANCE:
                best = estimate.loss(), estimate.labels.copy()
            changed = np.flatnonzero(estimate.labels != best[1])
            estimate.assign(changed, best[1][changed])
        if best[0] == before:
            break
    return best


def _resize(estimate: Estimate, n_clusters: int, cuts: _Cuts) -> None:
    while np.count_nonzero(estimate.sizes) > n_clusters:
        _merge_cheapest(estimate)
    while np.count_nonzero(estimate.sizes) < n_clusters:
        options = [_cut(estimate, cluster, cuts) for cluster in np.flatnonzero(estimate.sizes > 1)]
        estimate.assign(min(options, key=lambda cut: cut[0])[1], int(estimate.sizes.argmin()))
    _polish(estimate, rounds=20)


def _polish(estimate: Estimate, rounds: int) -> None:
    """Move items between the clusters, without opening or emptying one."""
    occupied, labels = np.unique(estimate.labels, return_inverse=True)
    if len(occupied) < 2:
        return
    # With no spare capacity, no move to a new cluster is offered.
    full, everyone = Estimate(estimate.problem, labels, len(occupied)), np.arange(len(labels))
    for _ in range(rounds):
        targets, changes = best_moves(full, everyone)
        # In each cluster, the item that gains least by leaving stays.
        order = np.argsort(-changes, kind="stable")
        changes[order[np.unique(full.labels[order], return_index=True)[1]]] = np.inf
        if not apply_moves(full, everyone, targets, changes):
            break
    moved = np.flatnonzero(full.labels != labels)
    estimate.assign(moved, occupied[full.labels[moved]])


def _merge_cheapest(estimate: Estimate) -> None:
    _, cluster, other = min(best_merges(estimate))
    estimate.assign(np.flatnonzero(estimate.labels == other), cluster)


def _cut(estimate: Estimate, cluster: np.intp, cuts: _Cuts) -> tuple[float, np.ndarray]:
    """The best split found for a cluster, among those in some draws and that of one item."""
    members = np.flatnonzero(estimate.labels == cluster)
    if (key := members.tobytes()) not in cuts:
        cells, _, _, cost = estimate.problem
        inside, even = sampled_cuts(estimate, cluster, members)
        shared = estimate.table[cluster][cells[members]]
        loosest = (cost[shared] - cost[shared - 1]).mean(axis=1).argmin()
        sides = [np.arange(len(members)) == loosest]
        for rank in (0, cells.shape[1] // 4, cells.shape[1]):
            sides += [(inside.cells == cut).any(axis=1) for cut in even[rank : rank + 1]]
        options = [Estimate(inside, side.astype(np.intp), 2) for side in sides]
        for halves in options:
            _polish(halves, rounds=3)
        best = min(options, key=Estimate.loss)
        cuts[key] = best.loss() - estimate.loss(np.array([cluster])), members[best.labels == 1]
    return cuts[key]
