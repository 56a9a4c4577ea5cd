"""`fit.plot`: the plots that each kind of fit offers."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

from matplotlib.figure import Figure

from jaxclust.errors import InputError
from jaxclust.models.bareb.model import BAREB
from jaxclust.models.ppmx.gap_times.model import GapTimes
from jaxclust.models.ppmx.regression.model import PPMx
from jaxclust.models.rpc.model import RPC
from jaxclust.posterior.fit import Fit
from jaxclust.report import (
    bareb,
    checks,
    coefficients,
    gap_times,
    general,
    mouth_chart,
    ppmx,
    rpc,
    rpc_variants,
)


class Plots:
    """The plots of a fit. Each returns a Matplotlib figure, which pyplot does not hold."""

    _check = staticmethod(checks.predictive_check)

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def coclustering(self) -> Figure:
        """The probability that two items share a cluster, ordered by cluster and likeness.

        Of more than 600 items, an even spread is shown.
        """
        return general.coclustering(self._fit)

    def traces(self, *, variables: str | Iterable[str] | None = None) -> Figure:
        """The relabelled draws of each chain.

        Parameters
        ----------
        variables
            Names of posterior variables, of which the first 24 values are shown. By default the
            log likelihood and the model's main parameters.
        """
        return general.traces(self._fit, variables)

    def n_clusters(self) -> Figure:
        """The posterior of the number of occupied clusters, and the sizes in `partition()`."""
        return general.n_clusters(self._fit)

    def coefficients(
        self, *, variables: str | Iterable[str] | None = None, probability: float = 0.95
    ) -> Figure:
        """Posterior medians and intervals, by cluster, in at most 24 panels.

        Parameters
        ----------
        variables
            Names of posterior variables. By default the model's main ones.
        probability
            The mass of the thin, equal-tailed interval. The thick one holds 50%.
        """
        names = self._coefficients() if variables is None else variables
        return coefficients.coefficients(self._fit, names, probability)

    def predictive_check(self, *, draws: int = 100, seed: int = 0) -> Figure:
        """The data beside replicates from the fitted model.

        Parameters
        ----------
        draws
            The number of replicates. Large data get fewer, and the figure says how many.
        seed
            Of the replicates.
        """
        return self._check(self._fit, draws, seed)

    def _coefficients(self) -> list[str]:
        return coefficients.usual_variables(self._fit)

    def _applies(self, name: str) -> bool:
        """False for the plot of a variant that this fit is not."""
        return True

    def __repr__(self) -> str:
        names = ", ".join(
            f"{name}()" for name in dir(self) if not name.startswith("_") and self._applies(name)
        )
        return f"<Plots of a {self._fit.model.kind} fit: {names}>"


class BAREBPlots(Plots):
    """The plots of a BAREB fit."""

    _check = staticmethod(bareb.predictive_check)

    def biclusters(self) -> Figure:
        """The measurements, with patients by cluster and each cluster's sites by site cluster.

        The letters under the blocks are those of `mouth`.
        """
        return bareb.biclusters(self._fit)

    def mouth(self, *, cluster: int | None = None, numbering: str | None = None) -> Figure:
        """A dental chart of the site clusters of each patient cluster.

        Site clusters are lettered from A for the lowest fitted mean, which is over their sites and
        the patient cluster's members, whether or not teeth are lost. The key gives each one's
        mean and its label in `site_partition()`.

        Parameters
        ----------
        cluster
            One patient cluster, on a colour scale of its own. By default the ten largest.
        numbering
            "universal" or "fdi". By default that of the fitted table.
        """
        return mouth_chart.mouth_chart(self._fit, cluster, numbering)

    def _coefficients(self) -> list[str]:
        return ["beta" if "beta" in self._fit._posterior else "gamma"]


class _PartitionPlots(Plots):
    def covariates(self, *, columns: Hashable | Iterable[Hashable] | None = None) -> Figure:
        """Box plots of numbers and shares of categories, by cluster.

        Parameters
        ----------
        columns
            The covariates, of which the first 12 are shown. By default all.
        """
        return ppmx.covariates(self._fit, columns)


class PPMxPlots(_PartitionPlots):
    """The plots of a PPMx fit."""

    _check = staticmethod(ppmx.predictive_check)

    def density(self, new: Any = None, *, probability: float = 0.9) -> Figure:
        """The predictive density of new items' responses, with a pointwise credible band.

        Parameters
        ----------
        new
            Up to 12 rows of covariates, as for `predict`. By default those of three fitted
            items, with a low, a middling and a high predictive mean.
        probability
            The mass of the band.
        """
        return ppmx.density(self._fit, new, probability)


class GapTimesPlots(_PartitionPlots):
    """The plots of a GapTimes fit."""

    _check = staticmethod(gap_times.predictive_check)

    def survival(self, *, times: Any = None) -> Figure:
        """The curves of `cluster_survival(times=times)`, for the ten largest clusters."""
        return gap_times.survival(self._fit, times)

    def _coefficients(self) -> list[str]:
        return super()._coefficients() + ["beta"] * ("beta" in self._fit._posterior)


class RPCPlots(Plots):
    """The plots of an RPC fit."""

    _check = staticmethod(rpc.predictive_check)

    def patterns(self, *, items: Iterable[Hashable] | None = None) -> Figure:
        """The most probable answer to each of `items` (by default all) in each global cluster."""
        return rpc.patterns(self._fit, items)

    def nu(self, *, items: Iterable[Hashable] | None = None) -> Figure:
        """The median ν of each of `items` (by default all) in each subpopulation."""
        return rpc.nu(self._fit, items)

    def local_patterns(self, *, items: Iterable[Hashable] | None = None) -> Figure:
        """Each local cluster's most probable answer to those `items` that deviate."""
        self._fit.local_partition()
        return rpc_variants.local_patterns(self._fit, items)

    def outcome(self, *, probability: float = 0.95) -> Figure:
        """`outcome_table()` and `outcome_contrasts()`, with intervals of this `probability`."""
        if not self._fit.model.options.outcome:
            raise InputError("This fit has no outcome. Fit again with outcome= and covariates=.")
        return rpc_variants.outcome(self._fit, probability)

    def _applies(self, name: str) -> bool:
        options = self._fit.model.options
        return {"local_patterns": options.by_subject, "outcome": options.outcome}.get(name, True)

    def _coefficients(self) -> list[str]:
        return ["pi"]


def plots_of(fit: Fit) -> Plots:
    """The plots of the fit's own model, or the general ones."""
    own = {BAREB: BAREBPlots, PPMx: PPMxPlots, GapTimes: GapTimesPlots, RPC: RPCPlots}
    return next((plots for kind, plots in own.items() if isinstance(fit.model, kind)), Plots)(fit)
