"""A simulated study of recurrent events, like that of the paper's blood donors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxclust.data.settings import generator, integer_in_range

_SHARES = (0.5, 0.3, 0.2)
_CENTRES = ((27, 22), (42, 28), (56, 23))
_SPREADS = (3.0, 1.2)
_PROBABILITIES = ((0.3, 0.4), (0.5, 0.3), (0.3, 0.2))
_ALPHA = (4.15, 5.3, 4.9)
_PSI = (0.4, -0.5, 0.8)
_SIGMA2 = (0.02, 0.04, 0.09)
_BETA = (-0.004, 0.01, 0.25, 0.08)
# In days. An exponential follow-up gives many short histories and a few long ones.
_SHORTEST_FOLLOW_UP, _MEAN_FOLLOW_UP = 30, 450


@dataclass(frozen=True, eq=False)
class Simulation:
    """A study and the truth behind it.

    Attributes
    ----------
    frame
        A row for each gap: id, gap (days), event, age, bmi, female, smoker and dose.
    labels
        The cluster of each subject, in the order of the ids.
    alpha, psi, sigma2
        The parameters of each cluster. `alpha` is for the uncentred covariates.
    beta
        The coefficients of age, bmi, female and smoker.
    beta_gap
        The coefficient of dose in each gap, shaped (max_gaps, 1).
    """

    frame: pd.DataFrame
    labels: np.ndarray
    alpha: np.ndarray
    psi: np.ndarray
    sigma2: np.ndarray
    beta: np.ndarray
    beta_gap: np.ndarray


def simulate(*, seed: int = 0, n_subjects: int = 2912, max_gaps: int = 20) -> Simulation:
    """Draw three clusters that differ in age and bmi, and in the law of their gaps.

    Parameters
    ----------
    seed
        The seed of the random numbers.
    n_subjects
        The number of subjects. Each is followed for a time that is independent of their gaps.
    max_gaps
        Follow-up also ends at this event, and then leaves no censored gap.
    """
    rng = generator(seed)
    n_subjects = integer_in_range(n_subjects, "n_subjects", 3)
    shape = n_subjects, integer_in_range(max_gaps, "max_gaps")
    alpha, psi, sigma2, beta = map(np.array, (_ALPHA, _PSI, _SIGMA2, _BETA))
    beta_gap = 0.1 * np.cos(np.arange(shape[1]) / 3)[:, None]

    labels = rng.choice(len(_SHARES), n_subjects, p=_SHARES)
    continuous = rng.normal(np.array(_CENTRES)[labels], _SPREADS)
    binary = rng.binomial(1, np.array(_PROBABILITIES)[labels])
    dose, eta, noise = rng.standard_normal((3, *shape))
    level = alpha[labels] + np.hstack([continuous, binary]) @ beta
    own = psi[labels, None] * np.abs(eta) + np.sqrt(sigma2)[labels, None] * noise
    gaps = np.exp(level[:, None] + dose * beta_gap.T + own)

    follow_up = _SHORTEST_FOLLOW_UP + rng.exponential(_MEAN_FOLLOW_UP, (n_subjects, 1))
    left = follow_up - (gaps.cumsum(axis=1) - gaps)
    begun = left > 0
    subject = np.nonzero(begun)[0]
    columns = {
        "id": subject,
        "gap": np.minimum(gaps, left)[begun],
        "event": (gaps <= left)[begun].astype(int),
        **dict(zip(("age", "bmi"), continuous[subject].T, strict=True)),
        **dict(zip(("female", "smoker"), binary[subject].T, strict=True)),
        "dose": dose[begun],
    }
    return Simulation(pd.DataFrame(columns), labels, alpha, psi, sigma2, beta, beta_gap)
