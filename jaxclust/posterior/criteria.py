"""Estimates of how well a model predicts an item that it has not seen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxclust.numerics.chunks import chunks
from jaxclust.posterior.psis import leave_one_out, log_mean_exp

_Terms = Callable[[np.ndarray], list[np.ndarray]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Criterion:
    se: float
    pointwise: pd.Series
    per_chain: pd.Series


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WAIC(_Criterion):
    """The widely applicable information criterion (Watanabe, 2010).

    Attributes
    ----------
    waic, se
        The criterion on the deviance scale (lower is better), and its standard error over items.
    effective_parameters
        The sum over items of the posterior variance of the log likelihood.
    pointwise, per_chain
        Each item's term of `waic`, and the criterion from each chain alone.
    variance
        Each item's term of `effective_parameters`. Above 0.4, its term of `waic` is unreliable.
    """

    waic: float
    effective_parameters: float
    variance: pd.Series = field(default_factory=pd.Series)

    def __repr__(self) -> str:
        return _describe("WAIC", self.waic, self.se, self.effective_parameters)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LOO(_Criterion):
    """Leave-one-out cross-validation by Pareto-smoothed importance sampling.

    Attributes
    ----------
    loo, se
        The criterion on the deviance scale (lower is better), and its standard error over items.
    effective_parameters
        How much higher the log predictive density is in sample than out of it.
    pointwise, per_chain
        Each item's term of `loo`, and the criterion from each chain alone.
    pareto_k
        The tail shape of each item's weights. Above 0.7, that item's term is unreliable.
    """

    loo: float
    effective_parameters: float
    pareto_k: pd.Series

    def __repr__(self) -> str:
        text = _describe("LOO", self.loo, self.se, self.effective_parameters)
        if doubtful := int((self.pareto_k > 0.7).sum()):
            text += (
                f"\nPareto k is above 0.7 for {doubtful:,} of {len(self.pareto_k):,} items, whose"
                " terms are unreliable: see .pareto_k, and compare on held-out data if you can."
            )
        return text


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LPML(_Criterion):
    """The log pseudo-marginal likelihood (Geisser and Eddy, 1979).

    Attributes
    ----------
    lpml, se
        The sum of the log conditional predictive ordinates (higher is better), and its standard
        error over items.
    pointwise, per_chain
        Each item's log ordinate, and the criterion from each chain alone.
    """

    lpml: float

    def __repr__(self) -> str:
        return f"LPML {self.lpml:,.1f} (standard error {self.se:,.1f}); higher is better"


def waic(log_likelihood: np.ndarray, ids: pd.Index) -> WAIC:
    """WAIC from a log likelihood shaped (chain, draw, item)."""

    def terms(block: np.ndarray) -> list[np.ndarray]:
        penalty = block.var(axis=1, ddof=min(block.shape[1] - 1, 1))
        return [-2 * (log_mean_exp(block) - penalty), penalty]

    (values, penalty), per_chain = _evaluate(log_likelihood, terms)
    return WAIC(
        waic=float(values.sum()),
        se=_standard_error(values),
        effective_parameters=float(penalty.sum()),
        pointwise=pd.Series(values, ids, name="waic"),
        per_chain=per_chain.rename("waic"),
        variance=pd.Series(penalty, ids, name="variance"),
    )


def loo(log_likelihood: np.ndarray, ids: pd.Index) -> LOO:
    """PSIS-LOO from a log likelihood shaped (chain, draw, item)."""

    def terms(block: np.ndarray) -> list[np.ndarray]:
        density, shape = leave_one_out(block)
        return [-2 * density, log_mean_exp(block) - density, shape]

    def deviance(block: np.ndarray) -> list[np.ndarray]:
        return [-2 * leave_one_out(block)[0]]

    (values, penalty, shape), per_chain = _evaluate(log_likelihood, terms, deviance)
    return LOO(
        loo=float(values.sum()),
        se=_standard_error(values),
        effective_parameters=float(penalty.sum()),
        pointwise=pd.Series(values, ids, name="loo"),
        per_chain=per_chain.rename("loo"),
        pareto_k=pd.Series(shape, ids, name="pareto_k"),
    )


def lpml(log_likelihood: np.ndarray, ids: pd.Index) -> LPML:
    """LPML from a log likelihood shaped (chain, draw, item)."""
    (values,), per_chain = _evaluate(log_likelihood, lambda block: [-log_mean_exp(-block)])
    return LPML(
        lpml=float(values.sum()),
        se=_standard_error(values),
        pointwise=pd.Series(values, ids, name="log_cpo"),
        per_chain=per_chain.rename("lpml"),
    )


def _evaluate(
    log_likelihood: np.ndarray, terms: _Terms, first_term: _Terms | None = None
) -> tuple[np.ndarray, pd.Series]:
    """Apply `terms` to (item, draw) blocks of all chains, and sum its first term in each chain.

    `first_term` may compute that term alone, to save time.
    """
    n_chains, n_draws, n_items = log_likelihood.shape
    pooled, per_chain = [], np.zeros(n_chains)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for part in chunks(n_items, n_chains * n_draws):
            block = np.ascontiguousarray(log_likelihood[..., part].transpose(2, 0, 1), dtype=float)
            pooled.append(np.stack(terms(block.reshape(len(block), -1))))
            by_chain = (first_term or terms)(block.reshape(-1, n_draws))[0]
            per_chain += by_chain.reshape(-1, n_chains).sum(axis=0)
    return np.hstack(pooled), pd.Series(per_chain).rename_axis("chain")


def _standard_error(values: np.ndarray) -> float:
    return float(np.sqrt(len(values) * values.var()))


def _describe(name: str, value: float, se: float, parameters: float) -> str:
    return (
        f"{name} {value:,.1f} (standard error {se:,.1f}, {parameters:,.1f} effective parameters);"
        " lower is better"
    )
