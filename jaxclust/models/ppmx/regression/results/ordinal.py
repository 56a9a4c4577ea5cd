"""A PPMx fit of a binary or ordered response."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from jaxclust.data.messages import show
from jaxclust.data.settings import probability_between, refuse_unknown
from jaxclust.data.types import NewData
from jaxclust.models.ppmx.regression.results.results import DRAWS, PPMxResults, is_for_mean


class OrdinalResults(PPMxResults):
    """`beta` is on the probit scale. `observed` and the replicates count the levels from 0."""

    headline = ("n_clusters", "beta")

    def posterior(self) -> xr.Dataset:
        """As for a Gaussian response, with the `cutpoints` after the first, and no `sigma2`."""
        data, above = super().posterior().drop_vars("sigma2"), self.study.levels[1:-1]
        if not above:
            return data
        data["cutpoints"] = ("chain", "draw", "level"), self.draws["cutpoints"][..., 1:]
        return data.assign_coords(level=[str(level) for level in above])

    def predict(
        self,
        new: NewData | None = None,
        *,
        interval: str = "prediction",
        probability: float = 0.95,
        draws: int = DRAWS,
    ) -> pd.DataFrame:
        if probability != 0.95 and not is_for_mean(interval):
            refuse_unknown(["probability"], ["draws"], "predict")
        study = self.study
        items = None if new is None else self.read_new(new, "predict", "", response=False)
        levels = pd.Index(study.levels, name=study.response, tupleize_cols=False)
        ids = study.ids if items is None else items.ids
        if not is_for_mean(interval):
            return pd.DataFrame(self.predictor(draws).level_probabilities(items), ids, levels)
        table = self.predictor(draws).summarise_mean(items, probability_between(probability))
        names = ["item" if ids.name is None else ids.name, study.response]
        index = pd.MultiIndex.from_product([ids.to_flat_index(), levels], names=names)
        return pd.DataFrame(table.reshape(-1, 3), index, ["mean", "lower", "upper"])

    def coefficient_scale(self) -> str:
        levels, response = self.study.levels, self.study.response
        if len(levels) == 2:
            return f"probit of {response} = {show(levels[1])}"
        return f"probit of {response}, rising from {show(levels[0])} to {show(levels[-1])}"

    def notes(self) -> list[str]:
        levels, response = self.study.levels, show(self.study.response)
        raised = f"the probability that {response} is {show(levels[1])}, not {show(levels[0])}"
        if len(levels) > 2:
            raised = f"{response} in the order {' < '.join(map(show, levels))}"
        return [
            "The link is a probit, so the coefficients are not log odds ratios. A positive one "
            f"raises {raised}.",
            *super().notes(),
        ]

    def _response_columns(self) -> dict[str, np.ndarray]:
        study = self.study
        return {f"{study.response}[{name}]": study.y == k for k, name in enumerate(study.levels)}
