"""A simulated diet survey, in which each region has a food of its own."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxclust.models.demo import DemoStudy

_LEVELS = np.array(["rarely", "weekly", "daily"], dtype=object)
_GROUPS = {"traditional": 0.45, "convenience": 0.33, "plant-based": 0.22}
# Each group's usual answer, as a position in _LEVELS.
_USUAL = {
    "vegetables": (1, 0, 2),
    "fruit": (1, 0, 2),
    "pulses": (0, 0, 2),
    "nuts": (0, 1, 2),
    "potatoes": (2, 1, 0),
    "red_meat": (2, 1, 0),
    "milk": (2, 1, 0),
    "eggs": (2, 0, 1),
    "soft_drinks": (0, 2, 0),
    "sweets": (1, 2, 0),
    "takeaway": (0, 2, 1),
    "fish": (1, 0, 1),
    "rice": (0, 1, 1),
    "cheese": (1, 1, 0),
}
_REGIONAL = {"coast": "fish", "valley": "rice", "hills": "cheese"}


def study(*, seed: int = 0, n_subjects: int = 600) -> DemoStudy:
    """Simulate how often people eat 14 foods, with some questions left unanswered.

    Parameters
    ----------
    seed
        The seed of the random numbers.
    n_subjects
        The number of respondents.
    """
    rng, n = np.random.default_rng(seed), n_subjects
    labels = rng.choice(len(_GROUPS), n, p=list(_GROUPS.values()))
    region = rng.choice(list(_REGIONAL), n)
    usual = pd.DataFrame(_USUAL).iloc[labels].reset_index(drop=True)
    for place, food in _REGIONAL.items():
        usual.loc[region == place, food] = len(_LEVELS) - 1
    answers = _LEVELS[rng.normal(usual, 0.55).round().clip(0, len(_LEVELS) - 1).astype(int)]
    answers[rng.random(answers.shape) < 0.03] = None
    ids = pd.Index([f"R{number:03}" for number in range(1, n + 1)], name="respondent")
    people = pd.DataFrame({"respondent": ids, "region": region})
    return DemoStudy(
        frame=people.join(pd.DataFrame(answers, columns=list(_USUAL))),
        groups=pd.Series(np.array(list(_GROUPS))[labels], ids, name="group"),
        options={
            "id": "respondent",
            "subpopulation": "region",
            "items": list(_USUAL),
            "max_clusters": 6,
        },
        description=(
            f"How often {n} people eat {len(_USUAL)} foods. They follow three diets, and each of "
            "three regions eats one food daily whatever the diet."
        ),
    )
