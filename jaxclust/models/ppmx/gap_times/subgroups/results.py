"""A fit of the subgroup model in the user's terms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from jaxclust.models import membership
from jaxclust.models.ppmx.gap_times.results.methods import describe_likelihood
from jaxclust.models.ppmx.gap_times.results.results import GapTimesResults
from jaxclust.models.ppmx.gap_times.subgroups import density
from jaxclust.models.ppmx.logit import REFERENCES, LogitAllocation, LogitCovariates
from jaxclust.models.ppmx.methods import in_words, numbers
from jaxclust.models.ppmx.study.imputation import describe_missing_values
from jaxclust.models.response import Kept

# With fewer events than this, a cluster's own parameters follow their priors more than the data.
_FEW_EVENTS = 10


class SubgroupResults(GapTimesResults):
    """Results whose clusters are exactly the mixture's components."""

    headline = ("beta_cluster", "beta", "alpha")

    @cached_property
    def _logit(self) -> LogitCovariates:
        return LogitCovariates.of(self.study.similarity_x, "subject")

    def posterior(self) -> xr.Dataset:
        """Return the draws: `beta_cluster` is specific to each cluster, and `beta` is shared."""
        data, own = super().posterior(), np.asarray(self.model.priors.specific)
        if not own.any():
            return data
        names = {"specific_covariate": np.array(self.study.x_names)[own].tolist()}
        values = self.draws["beta_cluster"][..., own]
        slopes = xr.DataArray(values, names, ("chain", "draw", "cluster", *names))
        data = data.drop_dims("covariate") if own.all() else data.isel(covariate=~own)
        return data.assign(beta_cluster=slopes)

    def _whole_fit_variables(self) -> list[str]:
        return []

    def membership_draws(self) -> xr.DataArray:
        return self._logit.scaling.log_odds(self.draws[membership.RECORDED])

    def monitored(self) -> Mapping[str, list[xr.DataArray]]:
        odds = self.membership_draws()
        contrasts = odds[:, :, 1:] - odds[:, :, 0].drop_vars("cluster")
        return {"parameters": [contrasts]} if contrasts.size else {}

    def slopes(self) -> np.ndarray:
        return self.draws["beta_cluster"]

    def allocation(self, kept: Kept) -> Any:
        return LogitAllocation(self._logit, self.draws[membership.RECORDED][kept])

    def owners(self, kept: Kept) -> tuple[list[Any], np.ndarray]:
        clusters = list(range(self.model.n_slots))
        return clusters, np.tile(clusters, (len(kept[0]), 1))

    def facts(self) -> Mapping[str, str | Iterable[object]]:
        return self._data_facts() | {
            "Covariates": self.study.x_names,
            "Effects that differ by cluster": self.model.settings["cluster_specific"],
            "Covariates of membership": self.study.similarity_x.encoder.columns,
        }

    def notes(self) -> list[str]:
        events = np.bincount(self.partition, self.study.n_events, self.model.n_slots)
        return [
            *describe_missing_values(self.study.covariate_table(), "subject"),
            *self._censoring_notes(),
            *(
                f"The subjects of cluster {cluster} have fewer than {_FEW_EVENTS} events, so its "
                "parameters rest largely on their priors."
                for cluster in np.flatnonzero(events < _FEW_EVENTS)
            ),
        ]

    def concerns(self) -> list[str]:
        return []

    @property
    def references(self) -> tuple[str, ...]:  # type: ignore[override]
        return REFERENCES

    def methods(self) -> list[str]:
        model, study, priors = self.model, self.study, self.model.priors
        k, columns = model.n_slots, study.similarity_x.encoder.columns
        xi2 = priors.xi2._replace(scale=priors.xi2.scale * priors.w_unit**2)
        found = describe_likelihood(model, xi2, k)
        found.append(
            "The skew-normal was parametrised by its mean, standard deviation and skewness. "
            f"With s = {numbers(priors.sd)}, the mean at the covariates' means was "
            f"normal about {numbers(priors.mean)} with standard deviation "
            f"{numbers(priors.level_sd)}s, log(sd/s − {density.LEAST_SD:g}) was "
            f"N({density.LOG_SD_CENTRE:g}, {numbers(priors.log_sd_sd)}²), and "
            f"atanh(skewness/{density.MOST_SKEWNESS:g}) was N(0, {numbers(priors.skew_sd)}²)."
        )
        if study.x_names:
            found.append(
                "The coefficients of the standardised covariates were normal about 0 with standard "
                f"deviation {numbers(priors.beta_sd)}s."
            )
        if own := model.settings["cluster_specific"]:
            found.append(
                f"For {in_words(own)}, each cluster's coefficient deviated from that by a normal "
                f"term with standard deviation {numbers(priors.deviation_sd)}s."
            )
        if k > 1:
            found.append(
                "The model was a mixture of experts (Jacobs et al., 1991), in which membership "
                f"depended on {in_words(columns or ['no covariate'])}."
            )
            found.append(membership.PRIOR)
            if np.isnan(study.similarity_x.values).any():
                found.append("In that logit, a missing covariate took its mean given the others.")
        return found
