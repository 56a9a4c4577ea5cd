"""A fit with exactly `n_clusters` classes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

import numpy as np
import xarray as xr

from jaxclust.data.messages import count, listing
from jaxclust.models import membership
from jaxclust.models.rpc.results.outcome import OutcomeResults
from jaxclust.models.rpc.results.results import RPCResults

_REFERENCE = (
    "Dayton, C. M. and Macready, G. B. (1988). Concomitant-variable latent-class models. Journal "
    "of the American Statistical Association 83, 173-178."
)


class ClassResults(RPCResults):
    """The results of latent class regression, whose clusters are the model's components."""

    headline: ClassVar[tuple[str, ...]] = ("pi", "outcome_probability", "outcome_mean")

    def posterior(self) -> xr.Dataset:
        return super().posterior().drop_vars("n_clusters")

    def membership_draws(self) -> xr.DataArray:
        return self.study.membership_scaling.log_odds(self._estimates[membership.RECORDED])

    def monitored(self) -> Mapping[str, Sequence[xr.DataArray]]:
        draws = self.membership_draws()
        odds = (draws - draws.isel(cluster=0, drop=True)).isel(cluster=slice(1, None))
        return {"parameters": [odds.rename("membership")]} if odds.size else {}

    def facts(self) -> Mapping[str, str | Iterable[object]]:
        names = self.study.membership_scaling.names
        return {**super().facts(), **({"Membership covariates": names} if names else {})}

    def notes(self) -> list[str]:
        found = super().notes()
        if self.study.membership is not None and self.study.outcome is not None:
            found.append(
                "The average effect of a membership covariate includes its effect through the "
                'classes. fit.effects(by="cluster") has the effects within a class.'
            )
        if lacking := self._lacking_covariates:
            found.append(
                f"Missing membership covariates of {count(lacking, 'subject')} are replaced by "
                "their means given the other ones."
            )
        return found

    def concerns(self) -> list[str]:
        sizes, classes = [len(levels) for levels in self.study.levels], self.model.n_slots
        free, cells = classes * (sum(sizes) - len(sizes) + 1) - 1, math.prod(sizes) - 1
        if free <= cells or self.study.membership is not None:
            return super().concerns()
        return [
            *super().concerns(),
            f"The answers cannot identify {classes} classes: these have {free} free parameters, "
            f"and the table of answers has {cells}. Use a smaller n_clusters, or more items.",
        ]

    @property
    def references(self) -> tuple[str, ...]:
        return (*super().references, *[_REFERENCE] * (self.study.membership is not None))

    @property
    def _lacking_covariates(self) -> int:
        own = self.study.membership
        return 0 if own is None else int(np.isnan(own.x[self.counted]).any(axis=1).sum())

    def _membership_methods(self) -> list[str]:
        found = [f"The number of latent classes was fixed at {self.model.n_slots}."]
        if (own := self.study.membership) is None:
            return [
                *found,
                "The classes' shares were the softmax of sum-to-zero intercepts with N(0, 4τ²) "
                "priors, and τ² had an inverse gamma (2, 1) prior.",
            ]
        found += [
            f"The covariates of membership were {listing(own.encoder.columns, 100)} (latent class "
            "regression; Dayton and Macready, 1988).",
            membership.PRIOR,
        ]
        if lacking := self._lacking_covariates:
            found.append(
                f"For {count(lacking, 'subject')}, missing covariates of membership were replaced "
                "by their conditional means under a multivariate normal model."
            )
        return found


class ClassOutcomeResults(ClassResults, OutcomeResults):
    """The results of latent class regression with an outcome."""
