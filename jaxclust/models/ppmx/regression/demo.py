"""A simulated trial in which a dose works differently in three kinds of patient."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxclust.models.demo import DemoStudy

_GROUPS = pd.DataFrame(
    {
        "share": [0.45, 0.33, 0.22],
        "age": [44, 58, 74],
        "bmi": [25, 35, 24],
        "fall": [2, 12, -4],
        "fall_per_mg": [0.45, 0.5, 0.0],
    },
    index=["younger", "obese", "elderly"],
)


def study(*, seed: int = 0, n_patients: int = 300) -> DemoStudy:
    """Simulate the fall in blood pressure under a dose, with some body mass indices missing.

    Parameters
    ----------
    seed
        The seed of the random numbers.
    n_patients
        The number of patients.
    """
    rng, n = np.random.default_rng(seed), n_patients
    own = _GROUPS.iloc[rng.choice(len(_GROUPS), n, p=_GROUPS["share"])]
    dose = rng.choice([10, 20, 30, 40], n)
    fall = rng.normal(own["fall"] + own["fall_per_mg"] * dose, 2.5)
    bmi = own["bmi"].to_numpy() * rng.lognormal(0, 0.08, n)
    ids = pd.Index([f"P{number:03}" for number in range(1, n + 1)], name="patient")
    frame = pd.DataFrame(
        {
            "patient": ids,
            "age": rng.normal(own["age"], 5).round().astype(int),
            "bmi": np.where(rng.random(n) < 0.05, np.nan, bmi.round(1)),
            "dose_mg": dose,
            "fall_mmhg": fall.round().astype(int),
        }
    )
    return DemoStudy(
        frame=frame,
        groups=pd.Series(own.index, ids, name="group"),
        options={
            "id": "patient",
            "response": "fall_mmhg",
            "covariates": ["dose_mg"],
            "similarity_covariates": ["age", "bmi"],
        },
        description=(
            f"The fall in blood pressure of {n} patients on four doses of a drug, which does "
            "nothing for the elderly. Some body mass indices are missing."
        ),
    )
