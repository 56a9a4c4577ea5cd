"""Surveys drawn from the RPC model, with the truth behind them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxclust.data.settings import finite_number, generator, integer_in_range
from jaxclust.errors import InputError

_MODAL_PROBABILITY = 0.7
_LOCAL_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated survey and its true parameters.

    Attributes
    ----------
    frame
        The columns "subpopulation" and `items`, all coded from 1, with NaN for a missing answer.
    labels
        Each subject's global cluster, from 0.
    pi
        The weight of each global cluster.
    theta_global
        The global answer probabilities, shaped (clusters, items, levels).
    theta_local
        The local answer probabilities, shaped (subpopulations, items, levels).
    nu
        The probability that an answer follows the global cluster, shaped (subpopulations, items).
    """

    frame: pd.DataFrame
    items: list[str]
    labels: np.ndarray
    pi: np.ndarray
    theta_global: np.ndarray
    theta_local: np.ndarray
    nu: np.ndarray


def simulate(
    *,
    seed: int = 0,
    n_subjects: int = 1600,
    n_items: int = 50,
    n_levels: int = 4,
    n_clusters: int = 3,
    n_subpopulations: int = 4,
    missing: float = 0.0,
) -> Simulation:
    """Draw a survey from the model, with equally likely clusters and subpopulations of equal size.

    Every profile gives one level of each item a probability of 0.7. In each subpopulation, 30% of
    the items are mostly local (ν near 0.1) and the rest mostly global (ν near 0.9). With a single
    subpopulation there is nothing to deviate from, and ν is 1.

    Parameters
    ----------
    seed
        The seed of the random numbers.
    n_subjects, n_items, n_levels
        The numbers of subjects, of items, and of possible answers to each item.
    n_clusters, n_subpopulations
        The numbers of global clusters and of subpopulations.
    missing
        The probability that an answer is missing, completely at random.
    """
    rng = generator(seed)
    n_subjects = integer_in_range(n_subjects, "n_subjects", 2)
    n_items = integer_in_range(n_items, "n_items")
    n_levels = integer_in_range(n_levels, "n_levels", 2)
    n_clusters = integer_in_range(n_clusters, "n_clusters", 1, n_subjects)
    n_groups = integer_in_range(n_subpopulations, "n_subpopulations", 1, n_subjects)
    if not 0 <= finite_number(missing, "missing") < 1:
        raise InputError(f"missing must be at least 0 and below 1, not {missing}.")

    def profiles(number: int) -> np.ndarray:
        modal = rng.integers(n_levels, size=(number, n_items, 1)) == np.arange(n_levels)
        return np.where(modal, _MODAL_PROBABILITY, (1 - _MODAL_PROBABILITY) / (n_levels - 1))

    theta_global, theta_local = profiles(n_clusters), profiles(n_groups)
    ranks = rng.random((n_groups, n_items)).argsort(axis=1)
    nu = np.where(ranks < round(_LOCAL_SHARE * n_items), 0.1, 0.9)
    nu = nu + rng.uniform(-0.05, 0.05, nu.shape) if n_groups > 1 else np.ones_like(nu)
    labels = rng.integers(n_clusters, size=n_subjects)
    groups = np.arange(n_subjects) * n_groups // n_subjects

    items = [f"item{number}" for number in range(1, n_items + 1)]
    columns = {"subpopulation": groups + 1}
    for j, item in enumerate(items):
        share = nu[groups, j, None]
        probabilities = share * theta_global[labels, j] + (1 - share) * theta_local[groups, j]
        answers = 1 + (rng.random((n_subjects, 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(
            axis=1
        )
        lost = rng.random(n_subjects) < missing
        columns[item] = np.where(lost, np.nan, answers) if missing else answers
    pi = np.full(n_clusters, 1 / n_clusters)
    return Simulation(pd.DataFrame(columns), items, labels, pi, theta_global, theta_local, nu)


@dataclass(frozen=True, eq=False)
class Sample:
    """A stratified cluster sample, and the truth in its population.

    Attributes
    ----------
    frame
        The `items`, and the columns weight, stratum, unit, outcome and x1, x2, …
    labels
        Each subject's pattern.
    pi, xi
        The population's share of each pattern, and each pattern's level in the outcome's probit.
    gamma
        The coefficients of x1, x2, …
    theta_global, nu
        As in `Simulation`. With several subpopulations, `frame` has the column subpopulation.
    """

    frame: pd.DataFrame
    items: list[str]
    labels: np.ndarray
    pi: np.ndarray
    xi: np.ndarray
    gamma: np.ndarray
    theta_global: np.ndarray
    nu: np.ndarray


def simulate_sample(
    *,
    seed: int = 0,
    n_strata: int = 15,
    unit_size: int = 20,
    n_items: int = 20,
    n_clusters: int = 3,
    n_covariates: int = 1,
    n_subpopulations: int = 1,
) -> Sample:
    """Draw three units from each stratum, taking the last pattern four times as often.

    Units differ in their mix of patterns, and their members' outcomes are correlated.
    Subpopulations cut across the units, and deviate from the patterns as in `simulate`.
    """
    rng = generator(seed)
    pi = np.arange(integer_in_range(n_clusters, "n_clusters", 2), 0, -1.0)
    pi /= pi.sum()
    rates = np.where(np.arange(n_clusters) == n_clusters - 1, 4.0, 1.0)
    n_units = 3 * integer_in_range(n_strata, "n_strata")
    counts = rng.poisson(rng.dirichlet(8 * pi, n_units) * rates * unit_size / (pi @ rates))
    unit, labels = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), n_clusters)
    patterns = rng.integers(4, size=(n_clusters, n_items))
    modal, nu, groups = patterns[labels], np.ones((1, n_items)), {}
    if integer_in_range(n_subpopulations, "n_subpopulations") > 1:
        own = rng.integers(n_subpopulations, size=len(unit))
        ranks = rng.random((n_subpopulations, n_items)).argsort(axis=1)
        nu, groups = np.where(ranks < _LOCAL_SHARE * n_items, 0.1, 0.9), {"subpopulation": own + 1}
        modal = np.where(
            rng.random(modal.shape) < nu[own], modal, rng.integers(4, size=nu.shape)[own]
        )
    answers = np.where(rng.random(modal.shape) < 0.6, modal, rng.integers(4, size=modal.shape))
    xi, gamma = np.linspace(-0.8, 0.4, n_clusters), np.full(n_covariates, 0.3)
    x = rng.standard_normal((len(unit), n_covariates))
    noise = 0.2**0.5 * rng.standard_normal(n_units)[unit] + rng.normal(0, 0.8**0.5, len(unit))
    items = [f"item{number}" for number in range(1, n_items + 1)]
    frame = pd.DataFrame(answers + 1, columns=items).assign(
        weight=1000 / rates[labels],
        stratum=unit // 3,
        unit=unit % 3 + 1,
        outcome=(xi[labels] + x @ gamma + noise > 0).astype(int),
        **{f"x{number}": column for number, column in enumerate(x.T, 1)},
        **groups,
    )
    theta = 0.1 + 0.6 * (patterns[..., None] == np.arange(4))
    return Sample(frame, items, labels, pi, xi, gamma, theta, nu)
