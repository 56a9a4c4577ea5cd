"""The result of a model's `demo.study()`: a simulated table that looks like a real one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False, kw_only=True)
class DemoStudy:
    """A lifelike simulation, which is not drawn from the model that is fitted to it.

    Attributes
    ----------
    frame
        The table, as a study would record it.
    groups
        The name of each item's true group, by id.
    options
        The arguments of the model's `from_frame` that suit the table.
    description
        A sentence or two on what was simulated.
    """

    frame: pd.DataFrame
    groups: pd.Series
    options: dict[str, Any]
    description: str
