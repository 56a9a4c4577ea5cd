"""The conditional distribution of missing covariates under a multivariate normal, fitted by EM."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclust.data.collinearity import require_independent
from jaxclust.data.messages import count, show
from jaxclust.errors import InputError

_EM_STEPS = 15
# Pseudo-observations with independent covariates keep the covariance invertible.
_PRIOR_ITEMS = 1.0


class Filled(NamedTuple):
    """Covariates in which each missing value is replaced by its conditional mean.

    Attributes
    ----------
    spread
        The conditional standard deviation of a missing value, and 0 for an observed one.
    residual
        Each observed value's standardised residual, given the item's other observed values.
    """

    x: np.ndarray
    spread: np.ndarray
    residual: np.ndarray


class Imputer(NamedTuple):
    """The covariates' means and standard deviations, and their standardised covariance."""

    centre: np.ndarray
    scale: np.ndarray
    covariance: np.ndarray

    @classmethod
    def fit(cls, x: np.ndarray) -> Imputer:
        """Fit by EM to items × covariates, with NaN for a missing value."""
        found = cls(np.nanmean(x, axis=0), np.nanstd(x, axis=0), np.eye(x.shape[1]))
        for _ in range(_EM_STEPS if np.isnan(x).any() else 1):
            standard = np.nan_to_num((x - found.centre) / found.scale)
            extra = _PRIOR_ITEMS * np.eye(x.shape[1])
            for rows, absent, slopes, covariance in found._patterns(x):
                standard[np.ix_(rows, absent)] = standard[rows][:, ~absent] @ slopes
                extra[np.ix_(absent, absent)] += len(rows) * covariance
            standard -= (shift := standard.mean(axis=0))
            covariance = (standard.T @ standard + extra) / (len(x) + _PRIOR_ITEMS)
            found = cls(found.centre + found.scale * shift, found.scale, covariance)
        return found

    def _patterns(self, x: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Rows that lack the same columns, those columns, and their regression on the others."""
        patterns, which = np.zeros((1, x.shape[1]), bool), np.zeros(len(x), int)
        if np.isnan(x).any():
            patterns, which = np.unique(np.isnan(x), axis=0, return_inverse=True)
        precision, order = np.linalg.inv(self.covariance), np.argsort(which.ravel(), kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(which.ravel()))[:-1])
        for absent, rows in zip(patterns, groups, strict=True):
            covariance = np.linalg.inv(precision[absent][:, absent])
            yield rows, absent, -precision[~absent][:, absent] @ covariance, covariance

    def fill(self, x: np.ndarray) -> Filled:
        standard, spread, residual = (x - self.centre) / self.scale, *np.zeros((2, *x.shape))
        for rows, absent, slopes, covariance in self._patterns(x) if x.size else ():
            seen = standard[rows][:, ~absent]
            standard[np.ix_(rows, absent)] = seen @ slopes
            spread[np.ix_(rows, absent)] = np.sqrt(np.diag(covariance))
            precision = np.linalg.inv(self.covariance[~absent][:, ~absent])
            residual[np.ix_(rows, ~absent)] = seen @ precision / np.sqrt(np.diag(precision))
        filled = np.where(np.isnan(x), self.centre + self.scale * standard, x)
        return Filled(filled, self.scale * spread, residual)


def describe_missing_values(covariates: pd.DataFrame, unit: str) -> list[str]:
    """A sentence that counts the missing values, if there are any."""
    missing = covariates.isna()
    if not (rows := int(missing.any(axis=1).sum())):
        return []
    totals = missing.sum().sort_values(ascending=False, kind="stable")
    each = [f"{name}: {total:,}" for name, total in totals.items() if total]
    return [
        f"Kept {count(rows, unit)} with {count(int(totals.sum()), 'missing covariate value')} "
        f"({', '.join(each[:8])}{', …' * (len(each) > 8)})."
    ]


def require_informative(x: np.ndarray, names: Sequence[str], unit: str = "row") -> None:
    """`require_independent`, for covariates that may have missing values."""
    missing = np.isnan(x)
    for name in np.asarray(names, object)[missing.all(axis=0)]:
        raise InputError(f"Covariate {show(name)} is always missing. Leave it out.")
    # A missing value becomes a random one of its column, so that filling it adds no collinearity.
    rng, x = np.random.default_rng(0), x.copy()
    for column, absent in zip(x.T, missing.T, strict=True):
        column[absent] = rng.choice(column[~absent], absent.sum())
    require_independent(x, names, unit=unit)
