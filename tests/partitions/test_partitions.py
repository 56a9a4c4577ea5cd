from itertools import combinations, permutations

import numpy as np
import pytest

from jaxclust.partitions import search as partition_search
from jaxclust.partitions.matching import match_components
from jaxclust.partitions.overlap import (
    absorb_singletons,
    adjusted_rand_index,
    coclustering,
    default_estimate,
    point_estimate,
)


def all_partitions(n):
    found = [[0]]
    for _ in range(n - 1):
        found = [[*labels, new] for labels in found for new in range(max(labels) + 2)]
    return np.array(found)


def together(labels):
    return labels[..., :, None] == labels[..., None, :]


def expected_loss(candidates, labels, loss):
    """Both losses from their definitions on pairs of items."""
    ours, theirs = together(candidates), together(labels)
    if loss == "squares":
        return ((ours - theirs.mean(axis=0)) ** 2).sum(axis=(1, 2))
    both = (ours[:, None] & theirs).sum(axis=-1)
    return np.log(ours.sum(axis=-1)[:, None] * theirs.sum(axis=-1) / both**2).mean(axis=(1, 2))


def noisy(rng, truth, n_draws, noise):
    shape = (n_draws, len(truth))
    others = rng.integers(truth.max() + 1, size=shape)
    return np.where(rng.random(shape) < noise, others, truth).astype(np.int8)


def test_coclustering_counts_pairs():
    labels = np.random.default_rng(0).choice([0, 3, 127], size=(50, 9)).astype(np.int8)
    np.testing.assert_allclose(coclustering(labels), together(labels).mean(axis=0))


@pytest.mark.parametrize("loss", ["vi", "squares"])
def test_point_estimate_finds_the_minimum_over_all_partitions(loss):
    rng, candidates = np.random.default_rng(1), all_partitions(7)
    unsampled = 0
    for _ in range(25):
        labels = noisy(rng, rng.integers(4, size=6), 12, rng.uniform(0.2, 0.8))
        labels = labels[:, [0, 1, 2, 3, 4, 5, 5]]  # twins, which the search collapses
        estimate = point_estimate(labels, loss, max_clusters=7)
        found = expected_loss(estimate[None], labels, loss)[0]
        assert found == pytest.approx(expected_loss(candidates, labels, loss).min())
        unsampled += found < expected_loss(labels, labels, loss).min() - 1e-9
    assert unsampled > 5


@pytest.mark.parametrize("loss", ["vi", "squares"])
@pytest.mark.parametrize("start", ["lumped", "halved"])
def test_search_splits_and_merges_where_no_single_move_helps(loss, start):
    truth = np.repeat([0, 1, 2], 40)
    labels = noisy(np.random.default_rng(2), truth, 60, 0.05)
    first = np.zeros(120, dtype=int)
    if start == "halved":
        first = 2 * truth + np.arange(120) // 20 % 2
        labels[:20] = first
    problem, unit_of_item = partition_search.collapse(labels, loss)
    units = np.empty(len(problem.weights), dtype=int)
    units[unit_of_item] = first
    estimate = partition_search._descend(partition_search.Estimate(problem, units, 6))
    assert adjusted_rand_index(estimate.labels[unit_of_item], truth) == 1


@pytest.mark.parametrize("loss", ["vi", "squares"])
def test_many_items_are_recovered_and_numbered_by_size(loss):
    rng = np.random.default_rng(3)
    truth = rng.permutation(np.repeat(np.arange(20), np.arange(340, 140, -10)))
    labels = noisy(rng, truth, 100, 0.15) + np.int8(108)
    np.testing.assert_array_equal(point_estimate(labels, loss), truth)


def test_the_estimate_keeps_to_its_capacity():
    labels = np.array([[0, 0, 1], [0, 1, 0], [1, 0, 0]])
    assert point_estimate(labels, "squares", max_clusters=3).tolist() == [0, 1, 2]
    assert point_estimate(labels, "squares").max() == 1
    assert point_estimate(labels, "squares", max_clusters=1).max() == 0


def test_degenerate_draws():
    assert point_estimate(np.array([[5]])).tolist() == [0]
    assert point_estimate(np.full((3, 4), 2)).tolist() == [0] * 4
    assert point_estimate(np.array([[7, 1, 4, 4]])).tolist() == [1, 2, 0, 0]
    with pytest.raises(ValueError, match="squares"):
        point_estimate(np.array([[0]]), "binder")


def test_adjusted_rand_index_follows_its_definition():
    a, b = np.random.default_rng(4).choice([0, 60, 127], size=(2, 30)).astype(np.int8)
    b[:15] = a[:15]
    x, y = np.array([(a[i] == a[j], b[i] == b[j]) for i, j in combinations(range(30), 2)]).T
    chance = x.mean() * y.mean()
    expected = ((x & y).mean() - chance) / ((x.mean() + y.mean()) / 2 - chance)
    assert adjusted_rand_index(a, b) == pytest.approx(expected)
    assert adjusted_rand_index(a.astype(str), -b) == pytest.approx(expected)
    assert adjusted_rand_index([0, 0, 0], [4, 4, 4]) == 1
    assert adjusted_rand_index([0, 0, 0], [0, 1, 2]) == 0


def test_match_slots_is_the_best_assignment():
    rng = np.random.default_rng(5)
    reference, labels = np.repeat([0, 1, 2], 5), rng.integers(5, size=(30, 15), dtype=np.int8)
    for draw, order in zip(labels, match_components(labels, reference, 6), strict=True):
        best = max((np.take(way, reference) == draw).sum() for way in permutations(range(6), 3))
        assert (order[reference] == draw).sum() == best
        assert sorted(order) == list(range(6))
        assert (np.diff(np.bincount(draw, minlength=6)[order[3:]]) <= 0).all()
    with pytest.raises(ValueError, match="3 clusters"):
        match_components(labels % 2, reference, 2)


def test_an_item_is_left_alone_only_if_most_draws_leave_it_so():
    labels = np.tile(np.repeat([0, 1, 2, 3, 4], [30, 20, 10, 1, 1]), (100, 1))
    labels[:, -2] = np.repeat([0, 1, 2], [30, 40, 30])
    labels[:20, -1] = 0
    best = point_estimate(labels)
    assert np.bincount(best).tolist() == [30, 20, 10, 1, 1]
    assert absorb_singletons(labels, best).tolist() == [*best[:-2], 1, 3]


def test_outliers_that_only_meet_each_other_join_no_cluster():
    outliers = np.array([[1, 1, 2], [1, 2, 1], [2, 1, 1]] * 30 + [[0, 0, 0]])
    labels = np.hstack([np.zeros((len(outliers), 20), int), outliers])
    partition = np.append(np.zeros(20, int), [1, 2, 3])
    assert np.array_equal(absorb_singletons(labels, partition), partition)


def test_steady_components_are_not_pooled_though_they_overlap():
    rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2], [120, 100, 80])
    swapped = (truth < 2) & (rng.random((200, 300)) < 0.3)
    names = np.argsort(rng.random((200, 3)))
    labels = np.take_along_axis(names, np.where(swapped, 1 - truth, truth), axis=1)
    assert point_estimate(labels).max() == 1
    for n_slots in (3, 4):
        np.testing.assert_array_equal(default_estimate(labels, n_slots), truth)
