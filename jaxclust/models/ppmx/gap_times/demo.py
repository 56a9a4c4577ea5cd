"""A simulated register of blood donations, with dates as a clinic records them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxclust.models.demo import DemoStudy

_GROUPS = pd.DataFrame(
    {"share": [0.55, 0.45], "age": [50, 30], "days": [90, 230], "spread": [0.2, 0.45]},
    index=["regular", "occasional"],
)
_OPENED, _CLOSED = pd.Timestamp("2021-01-01"), pd.Timestamp("2024-12-31")
_MOST_DONATIONS = 40


def study(*, seed: int = 0, n_donors: int = 80) -> DemoStudy:
    """Simulate a row for each donation. Donors join over three years; the register then closes.

    Parameters
    ----------
    seed
        The seed of the random numbers.
    n_donors
        The number of donors.
    """
    rng, n = np.random.default_rng(seed), n_donors
    own = _GROUPS.iloc[rng.choice(len(_GROUPS), n, p=_GROUPS["share"])]
    female = rng.random(n) < 0.45
    shape = _MOST_DONATIONS - 1, n
    late = 0.8 * np.abs(rng.normal(size=shape)) + 0.6 * rng.normal(size=shape)
    gaps = own["days"].to_numpy() * np.exp(0.25 * female + own["spread"].to_numpy() * late)
    days = np.vstack([rng.integers(0, 3 * 365, n), gaps.round()]).cumsum(axis=0).T
    donor, turn = np.nonzero(days < (_CLOSED - _OPENED).days)
    ids = pd.Index([f"D{number:03}" for number in range(1, n + 1)], name="donor")
    frame = pd.DataFrame(
        {
            "donor": ids[donor],
            "sex": np.where(female, "female", "male")[donor],
            "age": rng.normal(own["age"], 4).clip(18, 65).round().astype(int)[donor],
            "donated": _OPENED + pd.to_timedelta(days[donor, turn], unit="D"),
            "followed_to": _CLOSED,
        }
    )
    return DemoStudy(
        frame=frame,
        groups=pd.Series(own.index, ids, name="group"),
        options={
            "subject": "donor",
            "date": "donated",
            "end": "followed_to",
            "covariates": ["sex"],
            "similarity_covariates": ["age"],
        },
        description=(
            f"The dates of {len(frame):,} blood donations by {n} donors. Older ones give regularly "
            "and younger ones now and then, and women wait longer than men."
        ),
    )
