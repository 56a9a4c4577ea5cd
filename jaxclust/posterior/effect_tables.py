"""Effects on the response and on membership as tables, each with its own verdict."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxclust.data.messages import listing
from jaxclust.data.settings import integer_in_range
from jaxclust.models.response import MeanResponse
from jaxclust.posterior import convergence, verdicts
from jaxclust.posterior.effects import EffectDraws
from jaxclust.posterior.summary import summarise

if TYPE_CHECKING:
    import xarray as xr

# An interval that reaches these log odds, for one standard deviation of a number or between two
# levels, allows an odds ratio of 400: the covariate nearly separates the clusters.
_SEPARATING_LOG_ODDS = 6.0


def effects_table(effects: EffectDraws, response: MeanResponse, probability: float) -> pd.DataFrame:
    """The summary of each effect, without the levels of the index that do not apply."""
    index = effects.index
    unused = [0] * (index.names[0] is None) + [1] * (len(response.outcomes) == 0)
    values = np.exp(effects.values) if response.logarithmic else effects.values
    table = _table(values, index.droplevel(unused), probability, "effect")
    table.attrs |= {"description": response.description, "ratio": response.logarithmic}
    return table


def membership_table(draws: xr.DataArray, reference: int, probability: float) -> pd.DataFrame:
    """The log odds of each cluster against `reference`, and the odds ratios."""
    n_clusters, terms = draws.sizes["cluster"], list(draws.indexes["membership_term"])
    reference = integer_in_range(reference, "reference", 0, n_clusters - 1)
    others = [cluster for cluster in range(n_clusters) if cluster != reference]
    values = draws.transpose("cluster", "membership_term", "chain", "draw").to_numpy()
    values = (values[others] - values[reference]).reshape(-1, *values.shape[2:])
    index = pd.MultiIndex.from_product([others, terms], names=["cluster", "term"])
    table = _table(values, index, probability, "log odds")
    ratios = {"odds_ratio": "mean", "odds_ratio_lower": "lower", "odds_ratio_upper": "upper"}
    for place, (name, column) in enumerate(ratios.items(), 4):
        with np.errstate(over="ignore"):
            table.insert(place, name, np.exp(table[column]))

    steps = np.tile([0, *draws.attrs["steps"]], len(others))
    reach = (table["mean"].abs() + 2 * table["sd"]).to_numpy() * steps
    separating = list(index[reach > _SEPARATING_LOG_ODDS].unique("term"))
    table.attrs["description"] = f"log odds of each cluster against cluster {reference}"
    table.attrs["separation"] = (
        f"The clusters are nearly separated by {listing(separating)}. The size of those odds ratios"
        " depends on the prior: report their direction, and describe the clusters with"
        " fit.describe(frame)."
        if separating
        else None
    )
    return table


def _table(values: np.ndarray, index: pd.Index, probability: float, noun: str) -> pd.DataFrame:
    """The table of `summarise`, with any convergence warning in `attrs["doubt"]`."""
    import xarray as xr

    names = [", ".join(map(str, row)) if isinstance(row, tuple) else str(row) for row in index]
    variable = xr.DataArray(values, {"row": names}, ("row", "chain", "draw"), name=noun)
    table = summarise([variable], probability).set_axis(index)
    # Users read each row on its own, so each must pass the checks on its own.
    measured = [
        whole.iloc[[row]] for whole in convergence.measure([variable]) for row in range(len(whole))
    ]
    doubts = verdicts.unjudgeable(*values.shape[1:]) or convergence.judge(measured, [variable])
    table.attrs["doubt"] = doubts[0] if doubts else None
    return table
