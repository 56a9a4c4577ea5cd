"""Probabilities of subjects' answers under stored draws, and replicates of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import log_softmax, logsumexp, softmax

from jaxclust.models.membership import RECORDED
from jaxclust.models.results import thinning
from jaxclust.models.rpc.results.regression import Regression
from jaxclust.models.rpc.study.dataset import Study
from jaxclust.models.rpc.study.survey import Survey
from jaxclust.numerics.chunks import chunks
from jaxclust.partitions.matching import cluster_of_each_component, overlaps

# Stored probabilities can round to 0, and an answer must not be impossible in every cluster.
_SMALLEST = np.finfo(np.float32).tiny


class Draw(NamedTuple):
    """One stored draw. Without the local part, `nu` is 1 for a single subpopulation.

    `theta_local` is (subpopulations, local clusters, items, levels), with one local cluster unless
    subjects have `local_labels`. The outcome's parameters are in standard units.
    The coefficients of a `logit` for membership take the place of `pi`.
    """

    labels: np.ndarray
    pi: np.ndarray
    theta: np.ndarray
    nu: np.ndarray
    theta_local: np.ndarray
    local_pi: np.ndarray
    local_labels: np.ndarray
    xi: np.ndarray | None
    gamma: np.ndarray | None
    sigma2: np.ndarray | None
    logit: np.ndarray | None

    def probabilities(self) -> np.ndarray:
        """Return answer probabilities as (subpopulations, items, levels, local clusters, K)."""
        nu, local = self.nu[:, :, None, None, None], np.moveaxis(self.theta_local, 1, -1)
        return nu * np.moveaxis(self.theta, 0, -1)[:, :, None] + (1 - nu) * local[..., None]

    def groups(self, study: Study) -> np.ndarray:
        """Return each subject's row of `nu`."""
        return np.maximum(study.subpopulation, 0) * (len(self.nu) > 1)

    def only(self, kept: np.ndarray | np.bool_) -> Draw:
        xi = None if self.xi is None else self.xi[kept]
        return self._replace(pi=self.pi[kept], theta=self.theta[kept], xi=xi)


def thin(draws: Mapping[str, np.ndarray], count: int, *, repeat: bool = False) -> list[Draw]:
    """Return the draws that `thinning` picks."""
    return pick(draws, thinning(draws, count, repeat=repeat))


def pick(draws: Mapping[str, np.ndarray], places: Sequence[np.ndarray]) -> list[Draw]:
    """Return the draws at these chains and positions, without copying them."""
    n_items, kept = draws["theta_global"].shape[3], []
    for at in zip(*places, strict=True):
        one = {name: values[at] for name, values in draws.items()}
        nu = one.get("nu", np.ones((1, n_items)))
        pooled = one.get("theta_local", np.zeros((1, n_items, 1)))[:, None]
        local = one.get("theta_local_cluster", pooled), one.get("local_pi", np.ones((len(nu), 1)))
        labels = one.get("local_labels", np.zeros(1, int))
        effects = one.get("xi"), one.get("gamma"), one.get("sigma2"), one.get(RECORDED)
        kept.append(
            Draw(one["labels"], one["pi"], one["theta_global"], nu, *local, labels, *effects)
        )
    return kept


def valid_levels(study: Study) -> np.ndarray:
    """Return a mask over (items, levels) that is false for padding."""
    n_levels = np.array([len(levels) for levels in study.levels])
    return np.arange(n_levels.max()) < n_levels[:, None]


class _Answers:
    """Answers as sparse indicators, so that a product with a table sums over the given items."""

    def __init__(self, study: Survey, draw: Draw) -> None:
        n_components, n_items, widest = draw.theta.shape
        starts, groups = np.arange(n_items) * widest, draw.groups(study)
        self.groups, self.blocks, self.design = groups, [], study.membership_design
        for rows in chunks(len(groups), max(n_items, n_components * draw.local_pi.shape[1])):
            given = study.answers[rows] >= 0
            if len(draw.nu) > 1:
                # Answers cannot be read without their subpopulation.
                given &= study.subpopulation[rows, None] >= 0
            cells = (groups[rows, None] * n_items * widest + starts + study.answers[rows])[given]
            ends = np.concatenate([[0], given.sum(axis=1).cumsum()])
            shape = (len(given), len(draw.nu) * n_items * widest)
            self.blocks.append((rows, sparse.csr_array((np.ones(len(cells)), cells, ends), shape)))

    def log_joints(self, draw: Draw) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the rows of each block of subjects, and their log P(cluster, answers)."""
        table = np.log(np.maximum(draw.probabilities(), _SMALLEST), dtype=float)
        pi = draw.pi if draw.logit is None else np.ones_like(draw.pi)
        weights = np.log(np.maximum(draw.local_pi[..., None] * pi, _SMALLEST), dtype=float)
        for rows, indicators in self.blocks:
            logits = indicators @ table.reshape(indicators.shape[1], -1)
            logits = logits.reshape(-1, *table.shape[3:]) + weights[self.groups[rows]]
            if draw.logit is not None:
                prior = np.einsum("ic,kc->ik", self.design[rows], draw.logit)
                logits += log_softmax(prior, axis=1)[:, None]
            yield rows, logits[:, 0] if logits.shape[1] == 1 else logsumexp(logits, axis=1)


def memberships(
    study: Survey, draws: Sequence[Draw], partition: np.ndarray, counted: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Yield each draw's P(cluster | answers) among occupied clusters, as (subjects, clusters).

    If the study has an outcome, its mean given the answers comes too, in standard units.
    `partition` and `counted` are those of the fitted subjects.
    """
    answers, regression = _Answers(study, draws[0]), Regression.of(study)
    partition, clusters = partition[counted], np.eye(int(partition.max()) + 1)
    for draw in draws:
        if draw.logit is None:
            (overlap,) = overlaps(draw.labels[None, counted], partition, len(draw.pi))
            occupied = overlap.any(axis=0)
            draw, pool = draw.only(occupied), clusters[cluster_of_each_component(overlap)[occupied]]
        else:
            pool = np.eye(len(draw.pi))
        shares = np.vstack([softmax(logits, axis=1) for _, logits in answers.log_joints(draw)])
        means = None
        if regression is not None:
            means = np.sum(shares.T * regression.means(draw.xi, draw.gamma), axis=0)
        # einsum avoids BLAS, whose threads make small products slow on a busy machine.
        yield np.einsum("is,sk->ik", shares, pool), means


def log_score(study: Survey, draws: Sequence[Draw], n_components: int) -> np.ndarray:
    """Return the log predictive probability of each subject's answers and known outcome."""
    answers, valid = _Answers(study, draws[0]), valid_levels(study)
    uniform = valid / valid.sum(axis=1, keepdims=True)
    total, regression = np.full(len(study.ids), -np.inf), Regression.of(study)
    for draw in draws:
        draw = draw.only(draw.theta[:, 0].any(axis=1))
        # Items are independent under the prior, so its mean integrates an unseen cluster out
        # exactly. If every component is stored, the weights differ from 1 only by rounding.
        if len(draw.pi) < n_components and (unseen := 1 - draw.pi.sum(dtype=float)) > 0:
            draw = draw._replace(
                pi=np.append(draw.pi, unseen),
                theta=np.concatenate([draw.theta, uniform[None]]),
                xi=None if draw.xi is None else np.append(draw.xi, draw.xi.mean()),
            )
        outcomes = np.zeros((len(total), 1))
        if regression is not None:
            outcomes = regression.log_likelihoods(draw.xi, draw.gamma, draw.sigma2).T
        for rows, logits in answers.log_joints(draw):
            total[rows] = np.logaddexp(total[rows], np.logaddexp.reduce(logits + outcomes[rows], 1))
    return total - np.log(len(draws))


def replicate(rng: np.random.Generator, study: Survey, draw: Draw) -> np.ndarray:
    """Draw new codes for the fitted subjects in their sampled clusters; -1 if missing or masked."""
    occupied, labels = np.unique(draw.labels, return_inverse=True)
    # Levels go first, so that each comparison below gathers whole rows of items.
    bounds = np.ascontiguousarray(
        draw.only(occupied).probabilities().cumsum(2).transpose(2, 0, 3, 4, 1)
    )
    # A last bound of exactly 1 keeps rounding from ever choosing a padded level.
    bounds = bounds[:-1] / bounds[-1]
    codes, groups = np.zeros_like(study.answers), draw.groups(study)
    local = np.broadcast_to(draw.local_labels, groups.shape)
    for rows in chunks(*codes.shape):
        uniform = rng.random(codes[rows].shape)
        for bound in bounds:
            codes[rows] += uniform >= bound[groups[rows], local[rows], labels[rows]]
    return np.where((study.answers >= 0) & study.counted[:, None], codes, -1)
