"""`fit.plot`: the plots that every fit has."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, ClassVar

from matplotlib.figure import Figure

from jaxclust.posterior.draws import Posterior
from jaxclust.report import answers, checks, coefficients, forest, general, style
from jaxclust.report.coefficients import Subclusters


class Plots:
    """The plots of a fit. Each returns a Matplotlib figure, which pyplot does not hold."""

    captions: ClassVar[dict[str, str]] = {}
    """The caption of each of a subclass's own plots that the report shows."""

    _subclusters = Subclusters()

    def __init__(self, fit: Posterior) -> None:
        self.fit, self.results = fit, fit.results

    def effects(
        self,
        covariates: Hashable | Iterable[Hashable] | None = None,
        *,
        by: Hashable | None = None,
        reference: Hashable | None = None,
        probability: float = 0.95,
        **options: Any,
    ) -> Figure:
        """A forest plot of `fit.effects()`, in at most 60 rows. Ratios are on a logarithmic axis.

        Parameters
        ----------
        covariates
            The names of the covariates to show; all of them by default.
        by
            "cluster", or the name of a covariate, for the effects within each of its groups.
        reference
            The group of `by` with which the others are compared.
        probability
            The credible level of the equal-tailed intervals.
        **options
            Further options of the model's `effects`, such as `times`.
        """
        options |= {"by": by, "reference": reference, "probability": probability}
        table = answers.quietly(self.fit.effects, covariates=covariates, **options)
        return forest.forest(self.fit, table, by, reference, probability)

    def coclustering(self) -> Figure:
        """The probability that two items share a cluster, ordered by cluster and similarity.

        At most about 600 evenly spaced items are shown.
        """
        return general.coclustering(self.fit)

    def membership(self) -> Figure:
        """Each item's probabilities of the clusters, stacked with its own at the bottom.

        At most about 600 evenly spaced items are shown. A pool's further components are hatched.
        """
        return general.membership(self.fit)

    def traces(self, *, variables: str | Iterable[str] | None = None) -> Figure:
        """The relabelled draws of each chain.

        Parameters
        ----------
        variables
            Names of posterior variables, of which the first 24 values are shown. By default the
            log likelihood and the model's main parameters.
        """
        return general.traces(self.fit, variables)

    def n_clusters(self) -> Figure:
        """The posterior of the number of occupied clusters, and the sizes in `partition()`."""
        return general.n_clusters(self.fit)

    def coefficients(
        self, *, variables: str | Iterable[str] | None = None, probability: float = 0.95
    ) -> Figure:
        """Posterior medians and intervals, by cluster, in at most 24 panels.

        Parameters
        ----------
        variables
            Names of posterior variables. By default the model's main ones.
        probability
            The credible level of the thin, equal-tailed interval. That of the thick one is 50%.
        """
        names = self._coefficients() if variables is None else variables
        return coefficients.coefficients(self.fit, names, probability, self._subclusters)

    @style.styled
    def predictive_check(self, *, draws: int = 100, seed: int = 0) -> Figure:
        """The data beside replicates from the fitted model.

        Parameters
        ----------
        draws
            The number of replicates. Large data get fewer, and the figure says how many.
        seed
            The seed of the replicates.
        """
        return self._check(draws, seed)

    def _check(self, draws: int, seed: int) -> Figure:
        return checks.predictive_check(self.fit, draws, seed)

    def _coefficients(self) -> list[str]:
        return coefficients.usual_variables(self.fit)

    def _applies(self, name: str) -> bool:
        """False if the plot `name` belongs to another variant of the model."""
        return True

    def __repr__(self) -> str:
        public = (n for n in dir(self) if not n.startswith("_") and callable(getattr(self, n)))
        names = ", ".join(f"{name}()" for name in public if self._applies(name))
        return f"<Plots of a {self.fit.model.kind} fit: {names}>"
