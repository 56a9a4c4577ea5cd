"""Probabilities of subjects' answers under stored draws, and replicates of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxclust.models.rpc.study import Study
from jaxclust.numerics.chunks import chunks
from jaxclust.numerics.partition_matching import cluster_of_each_slot, overlaps

# Stored probabilities can round to 0, and an answer must not be impossible in every cluster.
_SMALLEST = np.finfo(np.float32).tiny


class Draw(NamedTuple):
    """One stored draw. Without the local part, `nu` is 1 for a single subpopulation."""

    labels: np.ndarray
    pi: np.ndarray
    theta: np.ndarray
    nu: np.ndarray
    theta_local: np.ndarray

    def chances(self, theta: np.ndarray) -> np.ndarray:
        """Of each answer in the clusters `theta`: (subpopulations, items, levels, clusters)."""
        nu = self.nu[:, :, None, None]
        return nu * np.moveaxis(theta, 0, -1) + (1 - nu) * self.theta_local[..., None]

    def groups(self, study: Study) -> np.ndarray:
        """Each subject's row of `nu`."""
        return study.subpopulation * (len(self.nu) > 1)


def thin(draws: Mapping[str, np.ndarray], count: int) -> list[Draw]:
    """`count` evenly spaced draws, which repeat if there are fewer. Nothing is copied."""
    shape = draws["labels"].shape[:2]
    positions = (2 * np.arange(count) + 1) * (shape[0] * shape[1]) // (2 * count)
    n_items = draws["theta_global"].shape[3]
    no_local = np.ones((1, n_items)), np.zeros((1, n_items, 1))
    return [
        Draw(
            draws["labels"][at],
            draws["pi"][at],
            draws["theta_global"][at],
            *((draws["nu"][at], draws["theta_local"][at]) if "nu" in draws else no_local),
        )
        for at in zip(*np.unravel_index(positions, shape), strict=True)
    ]


def valid_levels(study: Study) -> np.ndarray:
    """Which of (items, widest levels) are not padding."""
    n_levels = np.array([len(levels) for levels in study.levels])
    return np.arange(n_levels.max()) < n_levels[:, None]


class _Answers:
    """Answers as sparse indicators, so that a product with a table sums over the given items."""

    def __init__(self, study: Study, draw: Draw) -> None:
        n_slots, n_items, widest = draw.theta.shape
        starts, groups = np.arange(n_items) * widest, draw.groups(study)
        self.blocks = []
        for rows in chunks(len(groups), max(n_items, n_slots)):
            given = study.answers[rows] >= 0
            cells = (groups[rows, None] * n_items * widest + starts + study.answers[rows])[given]
            ends = np.concatenate([[0], given.sum(axis=1).cumsum()])
            shape = (len(given), len(draw.nu) * n_items * widest)
            self.blocks.append((rows, sparse.csr_array((np.ones(len(cells)), cells, ends), shape)))

    def weigh(
        self, weights: np.ndarray, chances: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For each block of subjects: its rows, P(cluster | answers) and log P(answers)."""
        table = np.log(np.maximum(chances, _SMALLEST), dtype=float).reshape(-1, len(weights))
        log_weights = np.log(np.maximum(weights, _SMALLEST), dtype=float)
        for rows, indicators in self.blocks:
            logits = indicators @ table + log_weights
            top = logits.max(axis=1, keepdims=True)
            shares = np.exp(logits - top)
            total = shares.sum(axis=1, keepdims=True)
            yield rows, shares / total, (top + np.log(total))[:, 0]


def membership(study: Study, draws: Sequence[Draw], partition: np.ndarray) -> np.ndarray:
    """P(cluster | answers) among the occupied ones, averaged over draws: (subjects, clusters)."""
    answers, n_clusters = _Answers(study, draws[0]), int(partition.max()) + 1
    total = np.zeros((len(study.ids), n_clusters))
    for draw in draws:
        (overlap,) = overlaps(draw.labels[None], partition, len(draw.pi))
        occupied = overlap.any(axis=0)
        # Sparse, because the threads of a dense product stall on busy cores.
        pool = sparse.csr_array(np.eye(n_clusters)[cluster_of_each_slot(overlap)[occupied]])
        for rows, shares, _ in answers.weigh(draw.pi[occupied], draw.chances(draw.theta[occupied])):
            total[rows] += shares @ pool
    return total / len(draws)


def log_score(study: Study, draws: Sequence[Draw], n_slots: int) -> np.ndarray:
    """The log posterior predictive probability of each subject's answers."""
    answers, valid = _Answers(study, draws[0]), valid_levels(study)
    uniform = valid / valid.sum(axis=1, keepdims=True)
    total = np.full(len(study.ids), -np.inf)
    for draw in draws:
        stored = draw.theta[:, 0].any(axis=1)
        weights, theta = draw.pi[stored].astype(float), draw.theta[stored]
        # Items are independent under the prior, so its mean integrates an unseen cluster out
        # exactly. If every slot is stored, what the weights lack of 1 is only rounding.
        if len(weights) < n_slots and (unseen := 1 - weights.sum()) > 0:
            weights, theta = np.append(weights, unseen), np.concatenate([theta, uniform[None]])
        for rows, _, log_probability in answers.weigh(weights, draw.chances(theta)):
            total[rows] = np.logaddexp(total[rows], log_probability)
    return total - np.log(len(draws))


def replicate(rng: np.random.Generator, study: Study, draw: Draw) -> np.ndarray:
    """New codes for the fitted subjects in their sampled clusters; -1 where they gave none."""
    slots, labels = np.unique(draw.labels, return_inverse=True)
    # Levels first, so that each comparison below gathers whole rows of items.
    bounds = np.ascontiguousarray(draw.chances(draw.theta[slots]).cumsum(2).transpose(2, 0, 3, 1))
    # A last bound of exactly 1 keeps rounding from ever choosing a padded level.
    bounds = bounds[:-1] / bounds[-1]
    codes, groups = np.zeros_like(study.answers), draw.groups(study)
    for rows in chunks(*codes.shape):
        uniform = rng.random(codes[rows].shape)
        for bound in bounds:
            codes[rows] += uniform >= bound[groups[rows], labels[rows]]
    return np.where(study.answers >= 0, codes, -1)
