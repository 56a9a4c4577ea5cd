"""A fit of the subgroup model in the user's terms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxclust.models import membership
from jaxclust.models.ppmx.logit import REFERENCES, LogitCovariates
from jaxclust.models.ppmx.methods import in_words
from jaxclust.models.ppmx.regression.results.ordinal import OrdinalResults
from jaxclust.models.ppmx.regression.results.results import PPMxResults
from jaxclust.models.ppmx.regression.study.dataset import INTERCEPT
from jaxclust.models.ppmx.regression.subgroups import methods
from jaxclust.models.ppmx.regression.subgroups.design import Design
from jaxclust.models.ppmx.regression.subgroups.predict import SubgroupAllocation, SubgroupPredictor
from jaxclust.models.ppmx.study.imputation import describe_missing_values
from jaxclust.models.response import Kept
from jaxclust.numerics.chunks import evenly_spaced

# The size of a curve is measured at this many of the fitted values.
_CURVE_POINTS = 200


class SubgroupResults(PPMxResults):
    """Results whose clusters are exactly the mixture's components."""

    headline = ("beta", "sigma2")
    predictor_type = SubgroupPredictor

    @cached_property
    def design(self) -> Design:
        return Design.of(self.study, self.model.settings["smooth"])

    @cached_property
    def _logit(self) -> LogitCovariates:
        return LogitCovariates.of(self.study.similarity_x)

    def posterior(self) -> xr.Dataset:
        """Return the draws. `beta` repeats common coefficients; `curve_sd` is a curve's size."""
        run, beta = ("chain", "draw"), self.draws["beta"]
        variables: dict[str, Any] = {
            "beta": ((*run, "cluster", "covariate"), beta),
            "sigma2": ((*run, "cluster"), self.draws["sigma2"]),
        }
        coords: Any = dict(zip((*run, "cluster"), map(np.arange, beta.shape[:3]), strict=True))
        if splines := self.design.splines:
            shares = (np.arange(_CURVE_POINTS) + 0.5) / _CURVE_POINTS
            bases = np.stack([s.basis(np.interp(shares, s.ranks, s.values)) for s in splines])
            products, curves = bases.swapaxes(1, 2) @ bases / _CURVE_POINTS, self.draws["curves"]
            squares = np.einsum("cdsa,sab,cdsb->cds", curves, products, curves, optimize=True)
            variables["curve_sd"] = (*run, "smooth"), np.sqrt(np.maximum(squares, 0))
            coords["smooth"] = [spline.name for spline in splines]
        return xr.Dataset(variables, {**coords, "covariate": [INTERCEPT, *self.study.x_names]})

    def curves(self, probability: float) -> dict[str, pd.DataFrame]:
        """Return each smooth term's departure from a line, with a pointwise credible band."""
        found, levels = {}, ((1 - probability) / 2, (1 + probability) / 2)
        for place, spline in enumerate(self.design.splines):
            grid = spline.values[evenly_spaced(len(spline.values), 100)]
            grid = np.union1d(grid, np.linspace(spline.values[0], spline.values[-1], 50))
            values = np.concatenate(self.draws["curves"][:, :, place]) @ spline.basis(grid).T
            table = np.column_stack([values.mean(axis=0), *np.quantile(values, levels, axis=0)])
            found[str(spline.name)] = pd.DataFrame(table, grid, ["mean", "lower", "upper"])
        return found

    def membership_draws(self) -> xr.DataArray:
        return self._logit.scaling.log_odds(self.draws[membership.RECORDED])

    def monitored(self) -> Mapping[str, list[xr.DataArray]]:
        odds = self.membership_draws()
        contrasts = odds[:, :, 1:] - odds[:, :, 0].drop_vars("cluster")
        return {"parameters": [contrasts]} if contrasts.size else {}

    def allocation(self, kept: Kept) -> Any:
        labels = self.of_counted(self.draws["labels"][kept])
        return SubgroupAllocation(self._logit, self.draws[membership.RECORDED][kept], labels)

    def cluster_profiles(self) -> np.ndarray:
        return np.concatenate(self._regression_profiles(), axis=-1)

    def _partition_facts(self) -> Mapping[str, str | Iterable[object]]:
        settings = self.model.settings
        found = {
            "Covariates": self.study.x_names,
            "Coefficients common to all clusters": settings["common"],
            "Smooth terms": settings["smooth"],
            "Covariates of membership": self.study.similarity_x.encoder.columns,
        }
        return {title: names for title, names in found.items() if names or title == "Covariates"}

    def _partition_notes(self) -> list[str]:
        found = describe_missing_values(
            self.study.covariate_table()[self.counted], self.model.item_dim
        )
        if smooth := self.model.settings["smooth"]:
            found.append(
                f"All clusters share a curve in {in_words(smooth)}, so beta holds only the "
                "linear trend there. fit.plot.curves() shows the rest."
            )
        return found

    def concerns(self) -> list[str]:
        return []

    def methods(self) -> list[str]:
        return methods.describe_subgroups(self.model)

    @property
    def references(self) -> tuple[str, ...]:  # type: ignore[override]
        return REFERENCES


class OrdinalSubgroupResults(OrdinalResults, SubgroupResults):
    """The subgroup model of a binary or ordered response."""

    headline = ("beta",)  # type: ignore[assignment]
