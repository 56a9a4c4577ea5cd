"""Covariates as the default similarity models them: normal scores and levels, each with a weight.

Normal scores give every number a normal marginal distribution, so that its skewness or coarseness
cannot make clusters. Whitening and the weights keep correlations from making clusters.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxclust.models.ppmx.study.covariates import CovariateTable
from jaxclust.models.ppmx.study.imputation import Imputer
from jaxclust.priors.auxiliary import NormalModel

# A priori, a cluster's normal scores span about half of the sample's spread, anywhere in it.
NORMAL = NormalModel(0.0, 0.5, 3.0, 1.0)
# A floor on the eigenvalues, or whitening would magnify the noise between nearly equal covariates.
_LEAST_VARIANCE = 0.25


class Scores(NamedTuple):
    """The normal scores and level indicators of some items. A missing value is 0 in all of them.

    Attributes
    ----------
    powers
        (items, 3, continuous): the means of 1, z and z² over the scores that a value stands for.
    levels
        (items, levels): indicators, for all categorical covariates side by side.
    members
        (categorical, levels): which levels belong to which covariate.
    """

    powers: np.ndarray
    levels: np.ndarray
    members: np.ndarray

    @classmethod
    def of(cls, table: CovariateTable, values: np.ndarray) -> Scores:
        """Encode `values`, which have the table's columns, by their ranks among the fitted ones."""
        if table not in _ENCODINGS:
            _ENCODINGS[table] = _Encoding.of(table)
        categorical, known, whitening = _ENCODINGS[table]
        levels = [
            new[:, None] == old for old, new in zip(known, values.T[categorical], strict=True)
        ]
        members = np.repeat(np.eye(len(levels)), [part.shape[1] for part in levels], axis=1)
        indicators = np.hstack([np.empty((len(values), 0)), *levels], dtype=float)
        powers = np.empty((len(values), 3, 0))
        if whitening is not None:
            powers = whitening.powers(values[:, ~categorical])
        return cls(powers, indicators, members)

    def features(self, weights: Array | np.ndarray) -> np.ndarray:
        """Each item's weighted powers, then its levels. The numbers' `weights` come first."""
        of_numbers, of_categories = np.split(np.asarray(weights), [self.powers.shape[2]])
        powers = (self.powers * of_numbers).reshape(len(self.levels), -1)
        return np.hstack([powers, self.levels * (of_categories @ self.members)])


def _normal_scores(ordered: list[np.ndarray], new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each value's score; NaN and 0 for a missing value.

    Tied values stand for a whole interval of scores, so that ties cannot make clusters.
    """
    means, variances = np.full(new.shape, np.nan), np.zeros(new.shape)
    for column, (old, seen) in enumerate(zip(ordered, ~np.isnan(new).T, strict=True)):
        below, through = (np.searchsorted(old, new[seen, column], s) for s in ("left", "right"))
        # A value that was not fitted spans the ranks on both sides of it.
        between = 0.5 * (below == through)
        shares = np.clip([below - between, through + between], 0, len(old)) / len(old)
        ends = np.clip(ndtri(shares), -40, 40)
        heights = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi) / (shares[1] - shares[0])
        first, second = (terms[0] - terms[1] for terms in (heights, ends * heights))
        means[seen, column], variances[seen, column] = first, np.maximum(1 + second - first**2, 0)
    return means, variances


class _Whitening(NamedTuple):
    """Whitening by the symmetric root, which keeps each score closest to its own covariate."""

    ordered: list[np.ndarray]
    imputer: Imputer
    root: np.ndarray

    @classmethod
    def of(cls, fitted: np.ndarray) -> _Whitening:
        ordered = [np.sort(column[~np.isnan(column)]) for column in fitted.T]
        means, variances = _normal_scores(ordered, fitted)
        imputer, tie_variance = Imputer.fit(means), variances.mean(axis=0)
        covariance = imputer.covariance * np.outer(imputer.scale, imputer.scale) + np.diag(
            tie_variance
        )
        spreads, axes = np.linalg.eigh(covariance)
        root = axes * np.maximum(spreads, _LEAST_VARIANCE) ** -0.5 @ axes.T
        return cls(ordered, imputer, root / np.sqrt(np.diag(root.T @ covariance @ root)))

    def powers(self, new: np.ndarray) -> np.ndarray:
        means, variances = _normal_scores(self.ordered, new)
        filled, spread, _ = self.imputer.fill(means)
        centres = (filled - self.imputer.centre) @ self.root
        variances = (variances + spread**2) @ self.root**2
        powers = np.stack([np.ones_like(centres), centres, centres**2 + variances], axis=1)
        return powers * ~np.isnan(new)[:, None]


class _Encoding(NamedTuple):
    """What the fitted items fix: which columns are categorical, their levels, and the scores."""

    categorical: np.ndarray
    levels: list[np.ndarray]
    whitening: _Whitening | None

    @classmethod
    def of(cls, table: CovariateTable) -> _Encoding:
        categorical, fitted = table.categorical, table.reference
        levels = [np.unique(column[~np.isnan(column)]) for column in fitted.T[categorical]]
        whitening = None if categorical.all() else _Whitening.of(fitted[:, ~categorical])
        return cls(categorical, levels, whitening)


_ENCODINGS: WeakKeyDictionary[CovariateTable, _Encoding] = WeakKeyDictionary()


def default_weights(scores: Scores) -> np.ndarray:
    """Each covariate's weight: 1 over its summed squared canonical correlations with all of them.

    Covariates that repeat each other then count once, including categories, which are not whitened.
    """
    blocks = [
        *scores.powers[:, 1].T[:, :, None],
        *(scores.levels[:, m > 0] for m in scores.members),
    ]
    seen = np.vstack([scores.powers[:, 0].T, scores.members @ scores.levels.T]) > 0
    bases, totals = [*map(_basis, blocks)], np.ones(len(blocks))
    for j, k in combinations(range(len(blocks)), 2):
        one, other = bases[j], bases[k]
        # Missing values would dilute the correlation, and leave it to make clusters.
        if not (both := seen[j] & seen[k]).all():
            one, other = _basis(blocks[j][both]), _basis(blocks[k][both])
        if one.size and other.size:
            noise = (one.shape[1] ** 0.5 + other.shape[1] ** 0.5) ** 2 / len(one)
            totals[[j, k]] += max(np.linalg.norm(one.T @ other, 2) ** 2 - noise, 0)
    return 1 / totals


def _basis(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the centred columns."""
    if not len(columns):
        return columns
    left, sizes, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return left[:, sizes > 1e-8 * max(sizes[0], 1)]
