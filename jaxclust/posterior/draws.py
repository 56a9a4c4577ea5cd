"""The summaries that every fit has: parameters, effects, criteria and diagnostics."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from jaxclust.data.settings import one_or_many, probability_between
from jaxclust.data.types import NewData
from jaxclust.errors import ConvergenceWarning, InputError
from jaxclust.models.response import MeanResponse
from jaxclust.posterior import criteria, diagnostics, effect_tables, printed
from jaxclust.posterior.clustering import Clustering
from jaxclust.posterior.effects import against, effect_draws
from jaxclust.posterior.summary import summarise

if TYPE_CHECKING:
    import xarray as xr


Criterion = TypeVar("Criterion")


class Posterior(Clustering):
    """The numerical summaries of a `Fit`, from which its plots, files and export are made."""

    def summary(
        self, variables: str | Iterable[str] | None = None, *, probability: float = 0.95
    ) -> pd.DataFrame:
        """The relabelled parameters, in the user's names and units.

        Parameters
        ----------
        variables
            The posterior variables to show; all of them by default.
        probability
            The credible level of the equal-tailed interval from `lower` to `upper`.

        Returns
        -------
        A row for each scalar, such as "beta[0, Age]", with the columns mean, sd, lower, upper,
        ess_bulk, ess_tail and r_hat. A cluster that pools several components has the averages
        over its members; the table's heading and its `attrs["pools"]` name such clusters.
        """
        probability = probability_between(probability)
        known = [str(name) for name in self._posterior.data_vars]
        if variables is None:
            variables = known
        names = [variables] if isinstance(variables, str) else list(variables)
        for name in names:
            if name not in known:
                raise InputError(f"This fit has no variable {name!r}; it has {', '.join(known)}.")
        table = summarise([self._posterior[name] for name in names], probability)
        by_cluster = any("cluster" in self._posterior[name].dims for name in names)
        return self._marking_pools(table) if by_cluster else table

    def effects(
        self,
        covariates: Hashable | Iterable[Hashable] | None = None,
        *,
        by: Hashable | None = None,
        reference: Hashable | None = None,
        probability: float = 0.95,
        draws: int = 800,
    ) -> pd.DataFrame:
        """The average effect of each covariate on the mean response.

        In each draw, every item is predicted with the covariate changed, and the differences are
        averaged over the items. A category is compared with its reference level, and the effect of
        a number is per unit. Effects are associations, unless the study's design makes them causal.

        Parameters
        ----------
        covariates
            The names of the covariates to report; all of them by default.
        by
            "cluster" gives the effects within each cluster. A covariate's name gives them within
            its levels, or within its quartiles if it is a number with many values.
        reference
            One of the groups of `by`: a cluster or a level. The table then holds each other
            group's effects minus this group's, or divided by them if the effects are ratios.
        probability
            The credible level of the equal-tailed interval from `lower` to `upper`.
        draws
            The approximate number of posterior draws to use, spread evenly over the chains.

        Returns
        -------
        A row for each term, with the columns of `summary`. `attrs["description"]` says what the
        effects measure, and `attrs["ratio"]` whether they are ratios. `attrs["doubt"]` is None if
        their R-hat and ESS pass the checks. Otherwise it is a message, which is also raised as a
        `ConvergenceWarning`.
        """
        response = self.results.mean_response()
        return self._effects(
            response, covariates, by=by, reference=reference, probability=probability, draws=draws
        )

    def membership_effects(self, *, reference: int = 0, probability: float = 0.95) -> pd.DataFrame:
        """How the covariates predict membership, for a model with `n_clusters`.

        Parameters
        ----------
        reference
            The reference cluster of the multinomial logit.
        probability
            The credible level of the equal-tailed intervals.

        Returns
        -------
        Rows (cluster, term), with the columns of `summary` for the log odds, per unit of a number
        or against a reference level. `odds_ratio`, `odds_ratio_lower` and `odds_ratio_upper` are
        the exponentials of the mean and of the bounds. A `ConvergenceWarning` says when they have
        not converged (`attrs["doubt"]`), or when a covariate nearly separates the clusters
        (`attrs["separation"]`).
        """
        if (coefficients := self.results.membership_draws()) is None:
            raise InputError(
                "This fit has no membership model. PPMx, GapTimes and RPC have one when they are"
                " given n_clusters=. To compare these clusters, use fit.describe(frame)."
            )
        probability = probability_between(probability)
        table = effect_tables.membership_table(coefficients, reference, probability)
        for problem in filter(None, (table.attrs["doubt"], table.attrs["separation"])):
            warnings.warn(problem, ConvergenceWarning, stacklevel=2)
        return table

    def predict(self, new: NewData | None = None, **options: Any) -> pd.DataFrame:
        """Predictions for new items, or for the fitted ones.

        Parameters
        ----------
        new
            New data, in a form that the model reads; by default the fitted items.
        **options
            The model's own options for prediction.
        """
        return self.results.predict(new, **options)

    def posterior_predictive(
        self, *, draws: int = 100, seed: int = 0, **options: Any
    ) -> xr.Dataset:
        """Replicates of the observed data, along a leading dimension "sample".

        Parameters
        ----------
        draws
            The number of replicates.
        seed
            The seed of the random numbers.
        **options
            The model's own options for replicates.
        """
        return self.results.posterior_predictive(draws=draws, seed=seed, **options)

    def waic(self) -> criteria.WAIC:
        """The widely applicable information criterion; `.waic` is on the deviance scale."""
        return self._criterion(criteria.waic)

    def loo(self) -> criteria.LOO:
        """Pareto-smoothed leave-one-out cross-validation; `.loo` is on the deviance scale."""
        return self._criterion(criteria.loo)

    def lpml(self) -> criteria.LPML:
        """The log pseudo-marginal likelihood; `.lpml` is the sum of the log CPOs."""
        return self._criterion(criteria.lpml)

    def acceptance(self) -> pd.DataFrame:
        """The mean acceptance probability of each Metropolis move (rows) in each chain."""
        rates = [
            pd.DataFrame(rate, dtype=float).mean(axis=1).to_numpy() for rate in self.stats.values()
        ]
        chains = pd.RangeIndex(len(self.draws["labels"]), name="chain")
        return pd.DataFrame(rates, pd.Index(list(self.stats), name="move"), chains, dtype=float)

    def diagnose(self) -> diagnostics.Diagnostics:
        """The convergence checks, with verdicts on the predictions, parameters and clusters."""
        return self._diagnostics

    def __repr__(self) -> str:
        return printed.text(
            self.results, self._posterior, self.diagnose(), self.settings, self._leading_effects
        )

    def _effects(
        self,
        response: MeanResponse,
        covariates: Any = None,
        *,
        by: Any = None,
        reference: Any = None,
        probability: Any = 0.95,
        draws: Any = 800,
        warn: bool = True,
    ) -> pd.DataFrame:
        if reference is not None and by is None:
            raise InputError('reference= names one of the groups of by=, as in by="cluster".')
        probability = probability_between(probability)
        columns = None if covariates is None else list(one_or_many(covariates))
        found = effect_draws(self.results, response, by=by, columns=columns, draws=draws)
        if reference is not None:
            found = against(found, reference)
        table = effect_tables.effects_table(found, response, probability)
        if by == "cluster":
            # Effects within clusters are only as reliable as the clusters.
            table.attrs["doubt"] = table.attrs["doubt"] or self.diagnose().doubts.get("clusters")
            table = self._marking_pools(table)
        if warn and table.attrs["doubt"]:
            warnings.warn(table.attrs["doubt"], ConvergenceWarning, stacklevel=3)
        return table

    @cached_property
    def _leading_effects(self) -> tuple[pd.DataFrame, int] | None:
        """The effects that a printed fit shows, and the number of covariates that it leaves out."""
        try:
            response = self.results.mean_response()
            columns = response.covariates.columns
            shown = (
                None if len(columns) <= printed.MOST_ROWS else list(columns[: printed.MOST_ROWS])
            )
            table = self._effects(response, shown, warn=False)
        except InputError:
            return None
        return table, max(len(columns) - printed.MOST_ROWS, 0)

    @cached_property
    def _posterior(self) -> xr.Dataset:
        return self.results.posterior()

    @cached_property
    def _criteria(self) -> dict[object, Any]:
        return {}

    def _criterion(self, compute: Callable[[np.ndarray, pd.Index], Criterion]) -> Criterion:
        if compute not in self._criteria:
            terms = self.draws["log_likelihood"][..., self._counted]
            self._criteria[compute] = compute(terms, self.model.ids[self._counted])
        return self._criteria[compute]

    @cached_property
    def _diagnostics(self) -> diagnostics.Diagnostics:
        return diagnostics.diagnose(self.model, self.results, self._posterior)
