"""Comparing the fits of a sweep by a pointwise criterion, and saying what the comparison shows."""

from __future__ import annotations

import itertools
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxclust.fit import Fit
from jaxclust.partitions.overlap import mean_occupied
from jaxclust.posterior.agreement import check_agreement

Grid: TypeAlias = list[dict[str, Any]]

# On the deviance scale, a difference below this is not worth a more complex model.
_NEGLIGIBLE = 4.0
# An item's term is unreliable above these (Vehtari, Gelman and Gabry, 2017).
_LARGEST_VARIANCE, _LARGEST_K = 0.4, 0.7
# A few unreliable terms are tolerated: this number, or this share of the items.
_TOLERATED, _TOLERATED_SHARE = 2, 0.05
# Gelman and Rubin's classical limit. Below it, more draws are likely to bring convergence.
_AGREEING_R_HAT = 1.1


def assess(fit: Fit, criterion: str, *, final: bool = False) -> tuple[dict[str, Any], np.ndarray]:
    """Return a fit's row of the table, and its pointwise criterion on the deviance scale.

    A `final` fit has had further draws already, so its chains agree only if they have converged.
    """
    result, report = getattr(fit, criterion)(), fit.diagnose()
    to_deviance = -2 if criterion == "lpml" else 1
    chains = to_deviance * result.per_chain.to_numpy()
    row = {
        criterion: getattr(result, criterion),
        "chain_spread": np.ptp(chains),
        "occupied": mean_occupied(fit.draws["labels"], fit.results.counted),
        "r_hat": report.table["r_hat"].max(),
        "converged": report.converged,
        "unreliable": _count_unreliable(fit, criterion),
        "_variance": chains.var(ddof=1) / len(chains) if len(chains) > 1 else 0.0,
        "_components": fit.model.n_slots * fit.model.fixed_clusters,
    }
    if fit.model.exact_components:
        settled = fit.model.n_slots == 1 or report.converged
        row["agree"] = settled or (not final and _agree(fit, row["r_hat"]))
    return row, to_deviance * result.pointwise.to_numpy()


def _agree(fit: Fit, r_hat: float) -> bool:
    labels = fit.results.of_counted(fit.draws["labels"])
    return bool(r_hat <= _AGREEING_R_HAT) and not check_agreement(labels)[1]


def _differences(
    pointwise: np.ndarray, variance: np.ndarray, reference: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each criterion minus the reference's, its standard error, and its noise limit."""
    differences = pointwise - pointwise[reference]
    errors = np.sqrt(differences.shape[1] * differences.var(axis=1))
    noise = 2 * np.sqrt(errors**2 + variance + variance[reference])
    return differences.sum(axis=1), errors, np.maximum(noise, _NEGLIGIBLE)


def choose(table: pd.DataFrame, pointwise: np.ndarray, criterion: str) -> int:
    """Add the comparison to the table, and return the chosen row."""
    variance, n_components = table.pop("_variance").to_numpy(), table.pop("_components")
    eligible = np.ones(len(table), bool)
    if "agree" in table:
        table["agree"] = table["agree"].ne(False)
        eligible = table["agree"].to_numpy() | ~table["agree"].any()
    lowest = int(np.nanargmin(np.where(eligible, pointwise.sum(axis=1), np.nan)))
    differences, errors, noise = _differences(pointwise, variance, lowest)
    place = list(table.columns).index(criterion)
    table.insert(place + 1, "difference", differences)
    table.insert(place + 2, "se_difference", errors)
    table["within_noise"] = np.abs(differences) <= noise
    passed_over = ~(table["within_noise"] & eligible)
    order = np.lexsort((table["difference"], table["occupied"].round(), n_components, passed_over))
    table["chosen"] = table.index == order[0]
    return int(order[0])


def undecided(table: pd.DataFrame, sizes: list[int]) -> list[int]:
    """Return the unconverged mixtures that are chosen or could be, from the smallest on."""
    if "agree" not in table:
        return []
    smaller = np.less(sizes, sizes[table["chosen"].argmax()])
    rows = ~table["converged"] & (table["chosen"] | (smaller & table["within_noise"]))
    return sorted(np.flatnonzero(rows).tolist(), key=sizes.__getitem__)


def remarks(table: pd.DataFrame, grid: Grid, n_clusters: int, criterion: str) -> list[str]:
    """Explain what a choice among mixtures of a fixed size means."""
    better = (table["difference"] < 0) & ~table["within_noise"]
    found = []
    if n_clusters == 1 and len(table) > 1:
        found.append(
            "There are no subgroups that repeat, so report the single cluster."
            if better.any()
            else "The data show no subgroups: one cluster predicts as well as more do. Report it "
            "as an ordinary model of the whole sample."
        )
    if better.any():
        found.append(
            f"With {name_cells(grid, better)}, {criterion.upper()} is better by up to "
            f"{-table['difference'].min():,.0f}, but the chains do not converge on one solution, "
            "so those clusters would not repeat."
        )
    return found


def compare_slopes(own: Fit, common: Fit, criterion: str) -> tuple[bool, str]:
    """Return whether the clusters' own slopes beat `common` ones, and a sentence that says so."""
    rows, pointwise = zip(*(assess(fit, criterion) for fit in (own, common)), strict=True)
    variance = np.array([row["_variance"] for row in rows])
    gain, error, noise = (values[1] for values in _differences(np.stack(pointwise), variance, 0))
    figures = (
        f"with common slopes, {criterion.upper()} is {'worse' if gain > 0 else 'better'} by "
        f"{abs(gain):,.1f} (standard error {error:,.1f})"
    )
    if gain > noise:
        return True, f"The clusters' slopes differ: {figures}."
    return False, (
        f"There is no evidence that the clusters' slopes differ: {figures}. The clusters may "
        "differ only in level or spread, which skewed or heavy-tailed errors also produce."
    )


def name_cells(grid: Grid, marked: pd.Series) -> str:
    """Describe the options of the marked rows."""
    cells = itertools.compress(grid, marked)
    return "; ".join(", ".join(f"{k}={v}" for k, v in cell.items()) for cell in cells)


def _count_unreliable(fit: Fit, criterion: str) -> int:
    variance = fit.waic().variance.to_numpy()
    # A term that does not vary has no tail to fit, and needs none.
    doubtful = (fit.loo().pareto_k.to_numpy() > _LARGEST_K) & (variance > 1e-12)
    if criterion == "waic":
        doubtful |= variance > _LARGEST_VARIANCE
    return int(doubtful.sum())


def caution(criterion: str, grid: Grid, counts: pd.Series, n_items: int) -> str:
    """Say why the criterion is unreliable, given each model's count of unreliable terms."""
    if not (cells := name_cells(grid, counts > max(_TOLERATED, _TOLERATED_SHARE * n_items))):
        return ""
    sign = f"a pointwise variance above {_LARGEST_VARIANCE} or " * (criterion == "waic")
    return (
        f"{criterion.upper()} is unreliable for {cells}: up to {counts.max():,} of {n_items:,} "
        f"items have {sign}a Pareto k above {_LARGEST_K}. It may then favour too complex a model. "
        'Choose on held-out items, with criterion="cv" (--criterion cv on the command line).'
    )
