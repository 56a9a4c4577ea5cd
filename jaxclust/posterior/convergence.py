"""Thresholds on R-hat and effective sample size, for a few quantities or many thousands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxclust.data.messages import joined, one_line
from jaxclust.numerics.chunks import evenly_spaced
from jaxclust.posterior.mixing import MIN_DRAWS, mixing, plain_r_hat, split_chains
from jaxclust.posterior.summary import count_scalars, scalar_draws, scalar_names

if TYPE_CHECKING:
    import xarray as xr

COLUMNS = ["r_hat", "ess_bulk", "ess_tail"]
_R_HAT = 1.05
_ESS_BULK = 100
_ESS_TAIL = 50
# A large variable is checked on this many evenly spaced scalars, plus those with the worst R-hat.
_SPREAD = 300
_WORST = 15

MORE_DRAWS = "Draw more with jc.extend(fit, target_ess=400)."
LONGER_RUN = (
    "Draw more with jc.extend(fit, target_ess=400). If that does not help, start again with a"
    " longer warm-up, as in jc.sample(model, warmup=5000)."
)


def measure(variables: Sequence[xr.DataArray]) -> list[pd.DataFrame]:
    """A table for each variable, with a row for each scalar that is checked.

    Besides `COLUMNS`, it has the flags "nearly_constant" and "not_finite".
    """
    return [_measure(variable) for variable in variables if variable.size]


def too_short(n_chains: int, n_draws: int) -> bool:
    """True if a run has too few draws for its convergence to be judged."""
    return n_draws < 5 * MIN_DRAWS or n_chains * n_draws < _ESS_BULK


def describe_short(n_draws: int) -> str:
    """The warning for a run that is too short."""
    return (
        f"With {n_draws} draw{'s' * (n_draws != 1)} per chain, convergence cannot be judged."
        " Draw more with jc.extend(fit, draws=1000)."
    )


def judge(tables: list[pd.DataFrame], among: Sequence[xr.DataArray]) -> list[str]:
    """A warning for each check that the tables from `measure` fail.

    `among` lists all the variables that are checked. The limit on R-hat allows for their number.
    """
    if not tables:
        return []
    n_chains, n_draws = among[0].sizes["chain"], among[0].sizes["draw"]
    table = pd.concat(tables)
    problems = []
    if table["not_finite"].any():
        problems.append(
            f"Some draws of {_list(table[table['not_finite']])} are not finite. Check the data for"
            " extreme values, and the priors for extreme scales."
        )
    if too_short(n_chains, n_draws):
        return [*problems, describe_short(n_draws)]

    limit = _r_hat_limit(sum(map(count_scalars, among)), n_chains, n_draws)
    unmixed = table[~table["nearly_constant"] & (table["r_hat"] > limit)]
    if len(unmixed):
        subject = "The chains disagree" if n_chains > 1 else "The halves of the chain disagree"
        largest = unmixed["r_hat"].max()
        # A narrow miss needs a third decimal to differ from the limit.
        digits = 2 + (f"{largest:.2f}" == f"{limit:.2f}")
        problems.append(
            f"{subject} on {_list(unmixed.sort_values('r_hat', ascending=False))}: R-hat is up to"
            f" {largest:.{digits}f}, and should be below {limit:.{digits}f}. {LONGER_RUN}"
        )
    # A high R-hat lowers the ESS too; that need not be said twice.
    slow = table[np.concatenate(list(map(_too_slow, tables))) & ~(table["r_hat"] > limit)]
    if len(slow):
        problems.append(
            f"Estimates of {_list(slow.sort_values('ess_bulk'))} are imprecise: the effective"
            f" sample size is as low as {slow[['ess_bulk', 'ess_tail']].min(axis=None):.0f}."
            f" {MORE_DRAWS}"
        )
    return problems


def _measure(variable: xr.DataArray) -> pd.DataFrame:
    positions = np.arange(count_scalars(variable))
    if len(positions) > _SPREAD + _WORST:
        worst = positions[:0]
        if variable.sizes["draw"] >= MIN_DRAWS:
            rough = [plain_r_hat(split_chains(part)) for part in scalar_draws(variable, positions)]
            worst = np.argsort(-np.concatenate(rough), kind="stable")[:_WORST]
        positions = np.union1d(evenly_spaced(len(positions), _SPREAD), worst)
    parts = []
    for block in scalar_draws(variable, positions):
        # A quantity that rarely leaves one value has a poor R-hat and ESS, yet is well estimated.
        usual = block == np.median(block[:, 0], axis=1)[:, None, None]
        constant = usual.mean(axis=2).min(axis=1) >= 0.9
        not_finite = ~np.isfinite(block).all(axis=(1, 2))
        parts.append({**mixing(block), "nearly_constant": constant, "not_finite": not_finite})
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return pd.DataFrame(columns, index=scalar_names(variable, positions))


def _r_hat_limit(n_scalars: int, n_chains: int, n_draws: int) -> float:
    """The larger of 1.05 and the 99% quantile of the largest R-hat in a converged run."""
    from scipy.special import chdtri

    freedom = 2 * n_chains - 1
    # A converged run is taken to have 50 effective draws in each half chain, if it is that long.
    excess = chdtri(freedom, 0.01 / n_scalars) / freedom / min(50, n_draws // 2)
    return max(_R_HAT, float(np.sqrt(1 + excess)))


def _too_slow(table: pd.DataFrame) -> np.ndarray:
    """A mask of the rows of one variable with a low ESS, unless they are few enough to be noise."""
    bulk, tail = table["ess_bulk"].to_numpy(), table["ess_tail"].to_numpy()
    low = ~table["nearly_constant"].to_numpy() & ((bulk < _ESS_BULK) | (tail < _ESS_TAIL))
    return low if low.mean() > 0.1 else low & (bulk < _ESS_BULK / 4)


def _list(table: pd.DataFrame) -> str:
    names = [one_line(name, 60) for name in table.index]
    return joined(names if len(names) <= 4 else [*names[:3], f"{len(names) - 3} more"])
