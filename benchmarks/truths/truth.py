"""A planted mixture of regressions, and the comparison of reported rows with true values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

import jaxclust as jc
from benchmarks.truths.covariates import TERMS, in_units

# An intercept and the slopes of TERMS, in standard deviations of the error and of `u` and `v`.
SLOPES = np.array([0.0, -0.4, 0.5, -0.3, 0.4, 0.3, -0.3])
# The log odds of the second group: it has about 40% of the items, and more where `u` is high.
BY_U = np.array([-0.5, 0, 1.2, 0, 0, 0, 0])
BY_NOTHING = np.array([-0.5, 0, 0, 0, 0, 0, 0])


class Mixture(NamedTuple):
    """Regressions `beta` and membership log odds `gamma`, with a row for each group."""

    x: np.ndarray
    beta: np.ndarray
    gamma: np.ndarray
    labels: np.ndarray

    @classmethod
    def plant(cls, x: np.ndarray, beta: Any, gamma: Any, rng: np.random.Generator) -> Mixture:
        """`gamma` has the log odds of all groups but the first."""
        gamma = in_units(np.vstack([np.zeros(x.shape[1]), *gamma]), x)
        labels = np.argmax(x @ gamma.T + rng.gumbel(size=(len(x), len(gamma))), axis=1)
        return cls(x, in_units(np.atleast_2d(beta), x), gamma, labels)

    @property
    def means(self) -> np.ndarray:
        """Each item's linear predictor in its own group."""
        return np.sum(self.x * self.beta[self.labels], axis=1)

    def effects(self, link: Callable[[np.ndarray], np.ndarray] = np.asarray) -> dict[str, float]:
        """Average effects on the mean response, a covariate's pull between groups included."""
        return average_effects(
            self.x, lambda x: np.sum(softmax(x @ self.gamma.T, 1) * link(x @ self.beta.T), axis=1)
        )


def average_effects(
    x: np.ndarray, mean: Callable[[np.ndarray], np.ndarray], weights: np.ndarray | None = None
) -> dict[str, float]:
    """The average derivative for a number, and the contrast with the reference for a level."""
    found = {}
    for column, term in enumerate(TERMS, 1):
        low, high, distance = x.copy(), x.copy(), 1.0
        if term in ("u", "v"):
            distance = 1e-4 * x[:, column].std()
            high[:, column] += distance
        else:
            levels = slice(-2, None) if term.startswith("kind") else column
            low[:, levels] = high[:, levels] = 0
            high[:, column] = 1
        found[term] = float(np.average(mean(high) - mean(low), weights=weights) / distance)
    return found


def composition(fit: jc.Fit, labels: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The weight of each true group in the truth of each reported cluster, as clusters × groups.

    A cluster's truth is the average over its members. But where the clusters are unmarked and
    match the groups one to one, each claims to be a component, and is held to that group alone.
    """
    counts = np.zeros((len(fit.results.sizes), labels.max() + 1))
    np.add.at(counts, (fit.partition().to_numpy(), labels), 1 if weights is None else weights)
    majority = counts.argmax(axis=1)
    if sorted(majority) == list(range(counts.shape[1])) and not len(fit.results.clusters.pools):
        return np.eye(counts.shape[1])[majority]
    with np.errstate(invalid="ignore"):
        return counts / counts.sum(axis=1, keepdims=True)


def compare(
    quantity: str, table: pd.DataFrame, truths: Mapping[Any, float], trusted: bool
) -> pd.DataFrame:
    """The reported row of each truth, with its error in posterior standard deviations.

    A truth that the table does not report raises a `KeyError`.
    """
    truths = {row: value for row, value in truths.items() if np.isfinite(value)}
    rows = table.loc[list(truths), ["mean", "sd", "lower", "upper"]].reset_index(drop=True)
    rows.attrs, rows.columns.name = {}, None
    rows = rows.assign(row=list(map(str, truths)), truth=list(truths.values()))
    return rows.assign(
        quantity=quantity,
        trusted=trusted,
        z=(rows["mean"] - rows["truth"]) / rows["sd"],
        covered=rows["truth"].between(rows["lower"], rows["upper"]),
    )


def compare_summary(fit: jc.Fit, truths: Mapping[str, float]) -> pd.DataFrame:
    return compare("summary", fit.summary(), truths, fit.diagnose().trusted["parameters"])


def compare_effects(
    table: pd.DataFrame, truths: Mapping[Any, float], quantity: str = "effects"
) -> pd.DataFrame:
    """Effects have their own verdict. The truths of ratios are given as logarithms."""
    if table.attrs.get("ratio"):
        truths = {row: np.exp(value) for row, value in truths.items()}
    return compare(quantity, table, truths, table.attrs["doubt"] is None)


def compare_subgroups(fit: jc.Fit, truth: Mixture, *, slopes: bool = True) -> list[pd.DataFrame]:
    """The log odds of membership and the effects by cluster, for a fit with `n_clusters`."""
    shares = composition(fit, truth.labels)
    if len(shares) == 1:
        return []
    found = []
    if slopes:
        truths = by_cluster((shares @ truth.beta)[:, 1:])
        found.append(compare_effects(fit.effects(by="cluster"), truths, "effects by cluster"))
    # Other clusters than the planted groups have no true log odds.
    if len(shares) == len(truth.beta):
        odds = by_cluster((shares @ truth.gamma - shares[0] @ truth.gamma)[:, 1:])
        table = fit.membership_effects()
        odds = {row: value for row, value in odds.items() if row[0] > 0}
        found.append(compare_effects(table, odds, "membership"))
    return found


def by_cluster(slopes: np.ndarray) -> dict[tuple[int, str], float]:
    return {(k, TERMS[j]): value for (k, j), value in np.ndenumerate(slopes)}
