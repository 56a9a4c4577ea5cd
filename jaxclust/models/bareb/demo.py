"""A simulated periodontal study with the untidiness of a real one."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxclust.models.bareb.simulate import car_root
from jaxclust.models.bareb.study import mouth
from jaxclust.models.demo import DemoStudy

_GROUPS = {"even": 0.45, "molars": 0.33, "incisors": 0.22}
# Effects add up on the scale 3 log(1 + mm / 3), so that deep sites vary more than shallow ones.
_SHIFT = 3.0


def study(*, seed: int = 0, n_patients: int = 60) -> DemoStudy:
    """Simulate full-mouth charts of attachment loss, in whole millimetres.

    The loss is even in one group of patients, and worst at the molars or at the incisors in the
    others. Patients differ in level and in spread, and the worse a tooth, the likelier it is lost.

    Parameters
    ----------
    seed
        The seed of the random number generator.
    n_patients
        The number of patients.
    """
    rng = np.random.default_rng(seed)
    n, sites, kinds = n_patients, mouth.site_table(), mouth.site_indicators()
    labels = rng.choice(len(_GROUPS), n, p=list(_GROUPS.values()))
    age = rng.normal(54, 11, n).clip(30, 80).round().astype(int)
    smoker = rng.random(n) < 0.35
    hba1c = (4.8 + rng.gamma(3, 0.45, n)).round(1)

    patterns = np.array([0 * kinds["molar"], 1.3 * kinds["molar"], 1.5 * kinds["incisor"]])
    by_site = patterns + 0.35 * kinds["interproximal"].to_numpy()
    by_site += rng.normal(0, 0.1, by_site.shape)
    by_patient = 1.2 + 0.02 * (age - 54) + 0.45 * smoker + 0.1 * (hba1c - 6)
    spread = rng.lognormal(0, 0.25, (n, 1))
    nearby = rng.normal(size=(n, len(sites))) @ car_root(mouth.adjacency(True), 0.9, 0.3)
    level = by_site[labels] + by_patient[:, None] + spread * (rng.normal(0, 0.25, (n, 1)) + nearby)
    measured = level + spread * rng.normal(0, 0.35, level.shape)
    millimetres = (_SHIFT * np.expm1(measured / _SHIFT)).round().clip(0)

    by_tooth = level.reshape(n, -1, mouth.SITES_PER_TOOTH).mean(axis=2)
    risk = rng.normal(-2.2 + 0.5 * by_tooth + rng.normal(0, 0.5, (n, 1)))
    lost = (risk > 0) & (risk > risk.min(axis=1, keepdims=True))
    millimetres[np.repeat(lost, mouth.SITES_PER_TOOTH, axis=1)] = np.nan

    ids = pd.Index([f"P{number:03}" for number in range(1, n + 1)], name="patient")
    patients = pd.DataFrame(
        {"patient": ids, "age": age, "smoker": np.where(smoker, "yes", "no"), "hba1c": hba1c}
    )
    places = pd.DataFrame({"tooth": sites["tooth"], "site": sites.index.str.split("-").str[1]})
    frame = patients.merge(places, how="cross")
    frame["cal"] = pd.array(millimetres.ravel(), dtype="Int64")
    return DemoStudy(
        frame=frame,
        groups=pd.Series(np.array(list(_GROUPS))[labels], ids, name="group"),
        options={
            "patient": "patient",
            "tooth": "tooth",
            "site": "site",
            "response": "cal",
            "covariates": ["age", "smoker", "hba1c"],
            "site_covariates": ["interproximal"],
            "n_clusters": len(_GROUPS),
            "robust": True,
        },
        description=(
            f"Attachment loss in whole millimetres at 168 sites of {n} patients, who have lost "
            f"{lost.mean():.0%} of their teeth. It is even, or worst at the molars or the incisors."
        ),
    )
