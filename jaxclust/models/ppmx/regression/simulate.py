"""The simulated study of Appendix E of the paper."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxclust.data.settings import generator, integer_in_range

_CENTRES = ((-3, 3), (0, 0), (3, 3))
_PROBABILITIES = (0.1, 0.5, 0.9)
_BETA = ((1, 5, 2, 1, 0), (4, 2, -2, 1, -1), (-1, -5, -2, -1, 1))
_VARIANCE = 0.5


@dataclass(frozen=True, eq=False)
class Simulation:
    """A data set and the truth behind it.

    Attributes
    ----------
    frame
        The response y, the continuous covariates x1 and x2, and the binary x3 and x4.
    labels
        The group of each row.
    beta
        Groups × coefficients, the intercept first.
    """

    frame: pd.DataFrame
    labels: np.ndarray
    beta: np.ndarray


def simulate(*, seed: int = 0, n: int = 200) -> Simulation:
    """Draw three groups that differ in their covariates and in their regressions.

    Parameters
    ----------
    seed
        The seed of the random numbers.
    n
        The number of rows. The groups follow one another, with sizes in the ratio 75:75:50.
    """
    rng = generator(seed)
    n = integer_in_range(n, "n", 3)
    small = round(n / 4)
    middle = (n - small) // 2
    labels = np.repeat(np.arange(3), [n - small - middle, middle, small])
    beta, spread = np.array(_BETA, float), np.sqrt(_VARIANCE)
    continuous = rng.normal(np.array(_CENTRES)[labels], spread)
    binary = rng.binomial(1, np.array(_PROBABILITIES)[labels, None], (n, 2))
    design = np.column_stack([np.ones(n), continuous, binary])
    y = rng.normal(np.sum(design * beta[labels], axis=1), spread)
    columns = zip(("y", "x1", "x2", "x3", "x4"), (y, *continuous.T, *binary.T), strict=True)
    return Simulation(pd.DataFrame(dict(columns)), labels, beta)
