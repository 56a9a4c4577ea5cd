"""The convergence diagnostics of a fit, with their findings in plain words."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxclust.errors import ConvergenceWarning
from jaxclust.partitions.overlap import component_sizes
from jaxclust.posterior import convergence, verdicts
from jaxclust.posterior.agreement import check_agreement

if TYPE_CHECKING:
    import xarray as xr

    from jaxclust.models.protocol import Model
    from jaxclust.models.results import Results

# Clusters are near duplicates if their profiles differ by less than this many standard deviations.
_DUPLICATE_DISTANCE = 0.25
# Below this adjusted Rand index between two draws, the partition is called uncertain.
_FIRM_RAND_INDEX = 0.8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnostics:
    """The checks of one fit.

    Attributes
    ----------
    trusted
        The verdicts on "predictions", "parameters" and "clusters". Each is True if the checks
        suggest that another seed would give the same answer, within Monte Carlo error. That does
        not mean that the model suits the data.
    doubts
        The reason and the next step for each verdict that is False.
    converged
        True if the chains mixed and agree. Empty or duplicate clusters and the model's own
        warnings are listed in `problems`, but leave this True.
    problems
        Every warning, as a sentence that says what to do.
    remarks
        Findings that do not call for a longer run, such as an uncertain partition.
    table
        R-hat and effective sample sizes of label-invariant quantities and relabelled parameters.
    agreement
        The mean adjusted Rand index between draws of two chains; on the diagonal, of one chain.
    empty_clusters
        The clusters that were asked for, and have no member in the estimated partition.
    near_duplicates
        Pairs of clusters that predict nearly the same.
    smallest_ess
        The smallest bulk ESS in `table`, apart from quantities that hardly ever change.
    """

    converged: bool
    problems: list[str]
    table: pd.DataFrame
    agreement: pd.DataFrame
    empty_clusters: list[int]
    near_duplicates: list[tuple[int, int]]
    doubts: dict[str, str] = field(default_factory=dict)
    smallest_ess: float = float("nan")
    remarks: list[str] = field(default_factory=list)

    @property
    def trusted(self) -> dict[str, bool]:
        """The three verdicts, by name."""
        return {question: question not in self.doubts for question in verdicts.QUESTIONS}

    def warn(self, *, stacklevel: int = 1) -> None:
        """Raise each problem as a `ConvergenceWarning`.

        Parameters
        ----------
        stacklevel
            As in `warnings.warn`: 1 attributes the warnings to the caller.
        """
        for problem in self.problems:
            warnings.warn(problem, ConvergenceWarning, stacklevel=stacklevel + 1)

    def __repr__(self) -> str:
        return "\n".join([*verdicts.lines(self.doubts), *self.remarks, *self.findings()])

    def findings(self) -> list[str]:
        """A line on convergence, and then one for each problem that no verdict states."""
        if not self.converged:
            verdict = "Convergence is in doubt."
        elif len(self.agreement) == 1:
            verdict = "The chain looks stable, but it takes several chains to reveal other modes."
        else:
            verdict = "The chains agree and have mixed."
        if self.table["r_hat"].notna().any():
            verdict += (
                f" Largest R-hat {self.table['r_hat'].max():.2f},"
                f" smallest bulk ESS {self.table['ess_bulk'].min():,.0f}."
            )
        others = (problem for problem in self.problems if problem not in self.doubts.values())
        return [verdict, *(f"- {problem}" for problem in others)]


def diagnose(model: Model, results: Results, posterior: xr.Dataset) -> Diagnostics:
    """Run every check on relabelled draws."""
    sizes, labels = results.sizes, results.of_counted(results.draws["labels"])
    # Sorted, so that one partition has one entropy to the last bit.
    shares = np.sort([component_sizes(chain, model.n_slots) for chain in labels]) / sizes.sum()
    total, *of_partition = _label_invariant(results, shares)
    groups: tuple[list[xr.DataArray], ...] = [total], of_partition, []
    for variable in _parameters(model, posterior, sizes):
        groups[1 if variable.name in results.partition_variables else 2].append(variable)
    variables = [variable for group in groups for variable in group]
    tables = list(map(convergence.measure, groups))
    table = pd.concat([part for group in tables for part in group])
    of_total, of_clusters, of_parameters = (convergence.judge(part, variables) for part in tables)
    agreement, apart = check_agreement(labels)
    unmixed = apart + of_parameters + of_clusters + of_total
    doubts = verdicts.find_doubts(
        results, likelihood=of_total, parameters=of_parameters, clusters=apart + of_clusters
    )
    problems = list(dict.fromkeys([*unmixed, *(doubts.values() if len(labels) > 1 else ())]))

    held = int(np.count_nonzero(sizes))
    # Components that the estimate pools are in use all the same.
    pooled = results.clusters.pools and np.median((shares >= 0.05).sum(axis=-1)) > held
    empty = list(range(held, model.n_slots)) if model.fixed_clusters and not pooled else []
    if empty:
        problems.append(
            f"{len(empty)} of the {model.n_slots} clusters {'is' if len(empty) == 1 else 'are'}"
            " empty in the estimated partition. Do not interpret an empty cluster's parameters;"
            f" fit {held} cluster{'s' * (held > 1)} and compare the WAIC."
        )
    duplicates = _near_duplicates(results.cluster_profiles(), len(sizes))
    if duplicates:
        pairs = "; ".join(f"{a} and {b}" for a, b in duplicates[:3])
        more = f" (and {len(duplicates) - 3} more pairs)" if len(duplicates) > 3 else ""
        remedy = ", or fit fewer clusters and compare the WAIC" if model.fixed_clusters else ""
        problems.append(
            f"Clusters {pairs}{more} predict nearly the same. Read each pair as one group{remedy}."
        )
    return Diagnostics(
        doubts=doubts,
        smallest_ess=float(table["ess_bulk"][~table["nearly_constant"].to_numpy()].min()),
        converged=not unmixed,
        remarks=[] if "clusters" in doubts else _uncertain(agreement, sizes),
        problems=problems + list(results.concerns()),
        table=table[convergence.COLUMNS],
        agreement=agreement,
        empty_clusters=empty,
        near_duplicates=duplicates,
    )


def _uncertain(agreement: pd.DataFrame, sizes: np.ndarray) -> list[str]:
    index = float(agreement.to_numpy().mean())
    if index >= _FIRM_RAND_INDEX or len(sizes) == 1:
        return []
    return [
        "The partition is uncertain, and the chains agree on that: two draws have an adjusted Rand"
        f" index of {index:.2f}. Report the probabilities in fit.membership() with the labels."
    ]


def _label_invariant(results: Results, shares: np.ndarray) -> list[xr.DataArray]:
    import xarray as xr

    quantities = {
        "total log likelihood": results.draws["log_likelihood"].sum(axis=-1, dtype=float),
        "occupied clusters": np.count_nonzero(shares, axis=-1),
        "partition entropy": -(shares * np.log(np.where(shares > 0, shares, 1))).sum(axis=-1),
        "largest share": shares[..., -1],
    }
    return [
        xr.DataArray(values, dims=("chain", "draw"), name=name)
        for name, values in quantities.items()
    ]


def _parameters(model: Model, posterior: xr.Dataset, sizes: np.ndarray) -> list[xr.DataArray]:
    """The posterior variables, without the parameters of empty or transient clusters."""
    # Where the number of clusters is free, the smallest come and go from draw to draw.
    smallest = 1 if model.fixed_clusters else max(2, 0.01 * sizes.sum())
    lasting = slice(max(int(np.count_nonzero(sizes >= smallest)), 1))
    return list(posterior.isel(cluster=lasting, missing_dims="ignore").data_vars.values())


def _near_duplicates(profiles: np.ndarray | None, n_clusters: int) -> list[tuple[int, int]]:
    if profiles is None or not profiles.size:
        return []
    means = profiles[:, :, :n_clusters].mean(axis=(0, 1), dtype=float)
    return [
        (a, b)
        for a, b in combinations(range(len(means)), 2)
        if np.abs(means[a] - means[b]).max() < _DUPLICATE_DISTANCE
    ]
