"""Local search for the partition with the least posterior expected loss.

Up to a constant and a factor, both losses are a sum over the estimate's clusters of

    cost(size of the cluster) - 2 * mean over draws of sum over components of cost(overlap)

where the overlap is the number of items that the cluster and the component share, and cost(x) is
x log x for the variation of information and x² for least squares. So the search needs only one
contingency table, of the clusters against the occupied components of all draws (the "cells").
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxclust.numerics.chunks import chunks, evenly_spaced

# Smaller changes are rounding error, and following them could cycle.
TOLERANCE = 1e-7
# Up to this many units every start is tried. With more, two that reach the same loss are enough.
_FEW_UNITS = 50


class Problem(NamedTuple):
    """The draws as the search sees them. Items that are always together form one weighted unit."""

    cells: np.ndarray  # (units, draws): the cell that holds the unit in each draw
    weights: np.ndarray  # (units,)
    n_cells: int
    cost: np.ndarray  # cost(x) for every count x


class Estimate:
    """A partition of the units, with its contingency table."""

    def __init__(self, problem: Problem, labels: np.ndarray, capacity: int) -> None:
        self.problem = problem
        self.labels = labels.astype(np.intp)
        self.sizes = np.bincount(labels, problem.weights, capacity).astype(np.intp)
        self.table = np.zeros((capacity, problem.n_cells), dtype=np.intp)
        self._count(np.arange(len(labels)), 1)

    def _count(self, units: np.ndarray, sign: int) -> None:
        cells, weights, n_cells, _ = self.problem
        for part in chunks(len(units), cells.shape[1]):
            chosen = units[part]
            positions = (self.labels[chosen, None] * n_cells + cells[chosen]).ravel()
            amounts = np.repeat(sign * weights[chosen], cells.shape[1])
            np.add.at(self.table.reshape(-1), positions, amounts)

    def assign(self, units: np.ndarray, targets: np.ndarray | int) -> None:
        """Move `units` to the clusters `targets`."""
        self._count(units, -1)
        self.labels[units] = targets
        self._count(units, 1)
        self.sizes[:] = np.bincount(self.labels, self.problem.weights, len(self.sizes))

    def loss(self, clusters: np.ndarray | None = None) -> float:
        """The part of the loss that is due to `clusters`; all of it by default."""
        if clusters is None:
            clusters = np.flatnonzero(self.sizes)
        cells, _, _, cost = self.problem
        shared = cost[self.table[clusters]].sum() / cells.shape[1]
        return float(cost[self.sizes[clusters]].sum() - 2 * shared)


def search(labels: np.ndarray, loss: str, max_clusters: int) -> np.ndarray:
    """Improve the best of the sampled partitions by item moves, merges and splits."""
    problem, unit_of_item = collapse(labels, loss)
    n_units, n_draws = problem.cells.shape
    capacity = min(max_clusters, n_units)
    # Small problems can afford more starts, and need them: their losses are more rugged.
    work = problem.cells.size + problem.n_cells * (problem.n_cells // n_draws)
    n_starts = min(max(1_000_000 // work, 1), 8)
    sampled = evenly_spaced(n_draws, min(max(5_000_000 // work, 6), 100))
    candidates = [starting_labels(problem, draw, capacity) for draw in sampled]
    losses = [Estimate(problem, start, start.max() + 1).loss() for start in candidates]
    found: list[tuple[float, np.ndarray]] = []
    for start in np.unique(np.round(losses, 6), return_index=True)[1][:n_starts]:
        estimate = _descend(Estimate(problem, candidates[start], capacity))
        found.append((round(estimate.loss(), 6), estimate.labels))
        if len(found) == 2 and found[0][0] == found[1][0] and n_units > _FEW_UNITS:
            break
    # A single cluster can beat all of those when the posterior is diffuse.
    lumped = Estimate(problem, np.zeros(n_units, dtype=np.intp), capacity)
    if n_units <= _FEW_UNITS or lumped.loss() < min(value for value, _ in found):
        found.append((round(_descend(lumped).loss(), 6), lumped.labels))
    return min(found, key=lambda result: result[0])[1][unit_of_item]


def collapse(labels: np.ndarray, loss: str) -> tuple[Problem, np.ndarray]:
    """The search problem for these draws, and the unit of each item."""
    n_draws, n_items = labels.shape
    histories = np.ascontiguousarray(labels.T)
    keys = histories.view(f"V{n_draws * histories.itemsize}").ravel()
    _, first, unit_of_item, weights = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    cells = np.empty((n_draws, len(first)), dtype=np.int32)
    n_cells = 0
    for row, draw in zip(cells, labels[:, first], strict=True):
        rank = np.cumsum(np.bincount(draw) > 0)
        row[:] = n_cells + rank[draw] - 1
        n_cells += int(rank[-1])
    # Twice the items: the cost of joining is also evaluated for a unit's own cluster.
    counts = np.arange(2 * n_items + 1, dtype=float)
    cost = counts * np.log(np.maximum(counts, 1)) if loss == "vi" else counts**2 / n_items
    return Problem(np.ascontiguousarray(cells.T), weights, n_cells, cost), unit_of_item


def starting_labels(problem: Problem, draw: int, capacity: int) -> np.ndarray:
    """One draw, with its smallest clusters pooled if it has more than `capacity`."""
    labels = problem.cells[:, draw] - problem.cells[:, draw].min()
    rank = np.argsort(np.argsort(-np.bincount(labels, problem.weights), kind="stable"))
    return np.minimum(rank, capacity - 1)[labels]


def _descend(estimate: Estimate) -> Estimate:
    unsplittable: set[bytes] = set()
    # The limits on rounds keep the time linear in the items; later rounds gain next to nothing.
    for _ in range(12):
        _move_units(estimate, rounds=5)
        merged = False
        while _merge(estimate):
            merged = True
        if not merged and not _split(estimate, unsplittable):
            break
    return estimate


def _move_units(estimate: Estimate, rounds: int) -> None:
    everyone = np.arange(len(estimate.labels))
    for _ in range(rounds):
        targets, changes = best_moves(estimate, everyone)
        if not apply_moves(estimate, everyone, targets, changes):
            return
        # Only units near a boundary are likely to follow, so evaluate just those for a while.
        near = np.argsort(changes, kind="stable")[: max(len(everyone) // 10, 100)]
        for _ in range(8):
            if not apply_moves(estimate, near, *best_moves(estimate, near)):
                break


def best_moves(estimate: Estimate, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's best other cluster (-1 for a new one), and the change in loss if it goes."""
    from scipy.sparse import csr_array

    cells, weights, n_cells, cost = estimate.problem
    n_draws = cells.shape[1]
    occupied = np.flatnonzero(estimate.sizes)
    sizes, table = estimate.sizes[occupied], np.ascontiguousarray(estimate.table[occupied].T)
    one_more = cost[table + 1] - cost[table]
    targets, changes = np.empty(len(units), dtype=np.intp), np.empty(len(units))
    for part in chunks(len(units), n_draws):
        rows, weight = cells[units[part]], weights[units[part], None]
        own = np.searchsorted(occupied, estimate.labels[units[part]])[:, None]
        starts = np.arange(0, rows.size + 1, n_draws, dtype=np.int32)
        indicator = csr_array((np.ones(rows.size), rows.ravel(), starts), (len(rows), n_cells))
        gained = indicator @ one_more
        heavy = np.flatnonzero(weight > 1)
        for piece in chunks(len(heavy), n_draws * len(occupied)):
            met = table[rows[heavy[piece]]]
            gained[heavy[piece]] = (cost[met + weight[heavy[piece], None]] - cost[met]).sum(axis=1)
        joining = cost[sizes + weight] - cost[sizes] - 2 * gained / n_draws
        np.put_along_axis(joining, own, np.inf, axis=1)
        if len(occupied) < len(estimate.sizes):
            joining = np.hstack([joining, -cost[weight]])
        shared = table.ravel()[rows * len(occupied) + own]
        lost = (cost[shared] - cost[shared - weight]).mean(axis=1, keepdims=True)
        leaving = cost[sizes[own] - weight] - cost[sizes[own]] + 2 * lost
        targets[part] = np.append(occupied, -1)[joining.argmin(axis=1)]
        changes[part] = joining.min(axis=1) + leaving[:, 0]
    return targets, changes


def apply_moves(
    estimate: Estimate, units: np.ndarray, targets: np.ndarray, changes: np.ndarray
) -> bool:
    """Make all improving moves at once, and undo the worse half until the loss has fallen."""
    order = np.argsort(changes, kind="stable")[: np.count_nonzero(changes < -TOLERANCE)]
    units, targets = units[order], targets[order]
    founders, free = np.flatnonzero(targets < 0), np.flatnonzero(estimate.sizes == 0)
    targets[founders[: len(free)]] = free[: len(founders)]
    units, targets = units[targets >= 0], targets[targets >= 0]
    origins = estimate.labels[units]
    touched = np.union1d(origins, targets)
    before = estimate.loss(touched)
    estimate.assign(units, targets)
    count = len(units)
    while count and estimate.loss(touched) > before - TOLERANCE:
        estimate.assign(units[count // 2 : count], origins[count // 2 : count])
        count //= 2
    return count > 0


def best_merges(estimate: Estimate) -> list[tuple[float, int, int]]:
    """Each cluster's best merge with a later one, as (change in loss, cluster, partner)."""
    cells, _, _, cost = estimate.problem
    occupied = np.flatnonzero(estimate.sizes)
    merges = []
    for position, cluster in enumerate(occupied[:-1]):
        others, met = occupied[position + 1 :], np.flatnonzero(estimate.table[cluster])
        ours, theirs = estimate.table[cluster, met], estimate.table[np.ix_(others, met)]
        gained = (cost[ours + theirs] - cost[ours] - cost[theirs]).sum(axis=1) / cells.shape[1]
        size, sizes = estimate.sizes[cluster], estimate.sizes[others]
        changes = cost[size + sizes] - cost[size] - cost[sizes] - 2 * gained
        merges.append((changes.min(), cluster, others[changes.argmin()]))
    return merges


def _merge(estimate: Estimate) -> bool:
    """Make the best merges of disjoint pairs, whose effects on the loss simply add."""
    used: set[int] = set()
    for change, cluster, other in sorted(best_merges(estimate)):
        if change < -TOLERANCE and used.isdisjoint((cluster, other)):
            used.update((cluster, other))
            estimate.assign(np.flatnonzero(estimate.labels == other), cluster)
    return bool(used)


def _split(estimate: Estimate, unsplittable: set[bytes]) -> bool:
    """Split each cluster that gains by it, while there is room."""
    changed = False
    for cluster in np.argsort(-estimate.sizes, kind="stable")[: np.count_nonzero(estimate.sizes)]:
        members, free = np.flatnonzero(estimate.labels == cluster), estimate.sizes.argmin()
        if estimate.sizes[free]:
            break
        if members.tobytes() in unsplittable:
            continue
        leaving = _find_split(estimate, cluster, members)
        if leaving is None:
            unsplittable.add(members.tobytes())
        else:
            estimate.assign(leaving, int(free))
            changed = True
    return changed


def sampled_cuts(
    estimate: Estimate, cluster: np.intp, members: np.ndarray
) -> tuple[Problem, np.ndarray]:
    """The problem restricted to one cluster, and the cells that split it, the most even first."""
    cells, weights, _, cost = estimate.problem
    overlap, size = estimate.table[cluster], estimate.sizes[cluster]
    balance = np.minimum(overlap, size - overlap)
    renumbered = np.cumsum(overlap > 0, dtype=np.int32) - 1
    inside = Problem(renumbered[cells[members]], weights[members], int(renumbered[-1]) + 1, cost)
    return inside, renumbered[np.argsort(-balance, kind="stable")[: np.count_nonzero(balance)]]


def _find_split(estimate: Estimate, cluster: np.intp, members: np.ndarray) -> np.ndarray | None:
    """Split a cluster as some draws do, and refine that. Return the units that leave, or None."""
    inside, cuts = sampled_cuts(estimate, cluster, members)
    if len(members) < 3 or not len(cuts):
        return None
    # A useful split occurs in a good share of the draws, so look beyond the most even one.
    n_draws = inside.cells.shape[1]
    ranks = np.minimum([0, n_draws // 4, n_draws], len(cuts) - 1)
    everyone = np.arange(len(members))
    for cut in cuts[np.unique(ranks)]:
        halves = Estimate(inside, (inside.cells == cut).any(axis=1).astype(np.intp), 2)
        for _ in range(3):
            moved = apply_moves(halves, everyone, *best_moves(halves, everyone))
            if not (moved and halves.sizes.all()):
                break
        if halves.loss() < estimate.loss(np.array([cluster])) - TOLERANCE:
            return members[halves.labels == 1]
    return None
