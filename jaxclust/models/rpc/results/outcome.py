"""An RPC fit with an outcome."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from jaxclust.data.messages import count, show
from jaxclust.data.settings import one_of, probability_between
from jaxclust.data.types import NewData
from jaxclust.models.protocol import present
from jaxclust.models.rpc.results import methods, predict
from jaxclust.models.rpc.results.regression import Regression
from jaxclust.models.rpc.results.response import OutcomeResponse
from jaxclust.models.rpc.results.results import RPCResults
from jaxclust.models.rpc.study.outcome import Outcome
from jaxclust.numerics.chunks import chunks

# A weighted, systematic sample of this size stands for the population's confounders.
_MOST_SUBJECTS = 1000
_MOST_SKEWNESS = 1.0


class OutcomeResults(RPCResults):
    """The results with an outcome. Probabilities are of its second level, such as 1 or True."""

    headline = (*RPCResults.headline, "outcome_probability", "outcome_mean")

    @property
    def outcome(self) -> Outcome:
        return present(self.study.outcome)

    @cached_property
    def regression(self) -> Regression:
        """The regression for the fitted subjects."""
        return present(Regression.of(self.study))

    def posterior(self) -> xr.Dataset:
        """Add the regression's `xi`, `gamma` and `sigma2`, and the outcome in each cluster."""
        run, data, found = ("chain", "draw"), super().posterior(), self._in_units(self._estimates)
        data["xi"] = (*run, "cluster"), found["xi"]
        name = "outcome_probability" if self.outcome.levels else "outcome_mean"
        data[name] = (*run, "cluster"), self._standardised, {"long_name": self.outcome.quantity}
        if "sigma2" in found:
            data["sigma2"] = run, found["sigma2"]
        if names := self.study.predictor_names:
            data["gamma"] = (*run, "predictor"), found["gamma"]
            data = data.assign_coords(predictor=names)
        return data

    def derived(self) -> dict[str, np.ndarray]:
        found = super().derived()
        return found and found | self._in_units(found)

    def predict(
        self,
        new: NewData | None = None,
        *,
        draws: int = 200,
        interval: str | None = None,
        probability: float = 0.95,
    ) -> pd.DataFrame:
        tail = (1 - probability_between(probability, "probability")) / 2
        if interval is not None:
            one_of(interval, "interval", ("mean",))
        study = self.study if new is None else self.read_new(new)
        kept = predict.thin(self.draws, draws)
        total = sum(np.column_stack(parts) for parts in self._memberships(study, kept))
        table = pd.DataFrame(total / len(kept), study.ids, [*self._clusters, "outcome"])
        table["outcome"] = self.regression.in_units(table["outcome"].to_numpy())
        if interval is not None:
            kept = predict.thin(self._component_draws, draws)
            means = self.regression.in_units(
                np.array([m for _, m in self._memberships(study, kept)])
            )
            table["lower"], table["upper"] = np.quantile(means, [tail, 1 - tail], axis=0)
        table.columns.name = f"cluster (outcome: {self.outcome.quantity})"
        return self._marking_pools(table)

    def mean_response(self) -> OutcomeResponse:
        return OutcomeResponse(self.study, self.regression, self._component_draws, self.clusters)

    def methods(self) -> list[str]:
        return [*super().methods(), *methods.describe_outcome(self.study)]

    def facts(self) -> Mapping[str, str | Iterable[object]]:
        own = {"Outcome": f"The {self.outcome.quantity}"}
        return {**super().facts(), **own, "Its predictors": self.study.predictor_names}

    def notes(self) -> list[str]:
        note = f"The outcome's tables give the {self.outcome.quantity}."
        if lacking := int(np.isnan(self.outcome.x[self.counted]).any(axis=1).sum()):
            note += f" Missing confounders of {count(lacking, 'subject')} are imputed."
        return [*super().notes(), note]

    def concerns(self) -> list[str]:
        found = super().concerns()
        if not self.outcome.levels and abs(skewness := self._skewness()) > _MOST_SKEWNESS:
            found.append(
                f"The residuals of the outcome {show(self.outcome.column)} have a skewness of "
                f"{skewness:.1f}. The clusters may follow the outcome's tail, which overstates "
                "their differences. Fit again with a transformed outcome, such as its logarithm."
            )
        return found

    def _skewness(self) -> float:
        """Return the skewness of the residuals from predictions, which do not use the outcome."""
        residuals = self.outcome.values - self.predict(draws=20)["outcome"].to_numpy()
        return float(pd.Series(residuals[self.counted]).skew())

    def _in_units(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        units = self.regression.units
        gamma = draws["gamma"] * units.outcome_scale / units.scale
        xi = self.regression.in_units(draws["xi"]) - (gamma @ units.centre)[..., None]
        found = {"gamma": gamma, "xi": xi}
        if "sigma2" in draws:
            found["sigma2"] = draws["sigma2"] * units.outcome_scale**2
        return found

    def _as_sampled(self, derived: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        units, found = self.regression.units, dict(derived)
        centred = found["xi"] + (found["gamma"] @ units.centre)[..., None] - units.outcome_centre
        found["xi"] = centred / units.outcome_scale
        found["gamma"] = found["gamma"] * units.scale / units.outcome_scale
        if "sigma2" in found:
            found["sigma2"] = found["sigma2"] / units.outcome_scale**2
        return found

    @cached_property
    def _standardised(self) -> np.ndarray:
        """The population's mean outcome, were everyone in a cluster: (chain, draw, cluster)."""
        xi, gamma = (self._component_draws[name] for name in ("xi", "gamma"))
        rows = np.flatnonzero(self.counted)
        weights, design = self.study.weights[rows], self.regression.data.design[rows]
        weights = weights / weights.sum()
        if not self.outcome.levels:
            means = xi + (gamma @ (weights @ design))[..., None]
            return self.clusters.average(self.regression.in_units(means))
        if len(rows) > _MOST_SUBJECTS:
            order = np.argsort(design @ gamma.mean(axis=(0, 1)))
            quantiles = (np.arange(_MOST_SUBJECTS) + 0.5) / _MOST_SUBJECTS
            rows = rows[order[np.searchsorted(weights[order].cumsum(), quantiles)]]
            weights = np.full(_MOST_SUBJECTS, 1 / _MOST_SUBJECTS)
        some, found = self.regression.take(rows), np.empty(xi.shape)
        for part in chunks(xi.shape[1], xi[:, 0].size * len(rows)):
            found[:, part] = some.means(xi[:, part], gamma[:, part]) @ weights
        return self.clusters.average(found)
