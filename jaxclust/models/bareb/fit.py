"""The methods of a BAREB fit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from jaxclust.data.settings import (
    generator,
    integer_in_range,
    known_options,
    one_of,
    probability_between,
)
from jaxclust.data.types import NewData
from jaxclust.errors import InputError
from jaxclust.fit import Fit
from jaxclust.posterior.diagnostics import Diagnostics

if TYPE_CHECKING:
    from jaxclust.models.bareb.report.plots import BAREBPlots
    from jaxclust.models.bareb.results.results import BAREBResults


class BAREBFit(Fit):
    """A fit of `BAREB`: its biclusters, and predictions for each site.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal([0, 0, 5, 5], size=(10, 4))
    >>> fit = jc.sample(jc.BAREB(y, n_clusters=1, max_site_clusters=2))
    >>> fit.site_partition().to_numpy()
    array([[0, 0, 1, 1]])
    """

    results: BAREBResults

    def summary(
        self, variables: str | Iterable[str] | None = None, *, probability: float = 0.95
    ) -> pd.DataFrame:
        """The relabelled parameters, as for every fit.

        `gamma[0.1, jaw]` belongs to site cluster 1 of patient cluster 0. A bicluster that pools
        several components has the average over its sites and patients in each draw; the table's
        heading and its `attrs["pooled_biclusters"]` name such biclusters.

        Parameters
        ----------
        variables
            The posterior variables to show; all of them by default.
        probability
            The mass of the equal-tailed interval from `lower` to `upper`.
        """
        table = super().summary(variables, probability=probability)
        if any(name.startswith("gamma[") for name in table.index):
            table.attrs["pooled_biclusters"] = pools = self.results.pooled_biclusters
            if pools:
                shown = ", ".join(pools[:4]) + ", …" * (len(pools) > 4)
                heading = f"(pooled bicluster{'s' * (len(pools) > 1)}: {shown})"
                table.columns.name = f"{table.columns.name or ''} {heading}".lstrip()
        return table

    def site_partition(self, *, loss: Literal["squares", "vi"] = "squares") -> pd.DataFrame:
        """The estimated site cluster of each site (columns) in each patient cluster (rows).

        Within a row, 0 is the largest site cluster. Labels of different rows are unrelated. A row
        has no more site clusters than their most probable number. Where the loss would merge
        components that stay distinct across draws, each site gets its most probable component.

        Parameters
        ----------
        loss
            "squares" is Dahl's least-squares estimate, and numbers the biclusters of `gamma`.
            "vi" minimises the expected variation of information, and gives fewer small clusters.
        """
        results, squares = self.results, one_of(loss, "loss", ("squares", "vi")) == "squares"
        labels = [own.partition if squares else own.vi_partition for own in results.biclusters]
        table = pd.DataFrame(np.stack(labels), results.cluster_index, results.study.sites)
        table.attrs["pools"] = list(results.clusters.pools)
        if squares:
            table.attrs["pooled_biclusters"] = results.pooled_biclusters
        return table

    def site_coclustering(self, cluster: int) -> pd.DataFrame:
        """The probability that two sites share a site cluster, within one patient cluster.

        Parameters
        ----------
        cluster
            The patient cluster. If it pools several components, the result is the average over its
            members.
        """
        biclusters, sites = self.results.biclusters, self.results.study.sites
        cluster = integer_in_range(cluster, "cluster", 0, len(biclusters) - 1)
        return pd.DataFrame(biclusters[cluster].coclustering(), sites, sites)

    @known_options
    def predict(  # type: ignore[override]
        self,
        new: NewData | None = None,
        *,
        interval: Literal["prediction", "mean"] = "prediction",
        probability: float = 0.95,
        cutpoints: Sequence[float] | None = None,
        draws: int = 100,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The distribution of a new measurement at each site of each patient.

        Parameters
        ----------
        new
            Covariates (a frame with a row for each patient, or an array), a table like the fitted
            one, or a tuple `(y, x)`. With covariates alone, the cluster and the spatial effects
            are integrated out. With measurements, both are conditioned on them, and a tooth
            without any value counts as lost, as in the fit. None means the fitted patients, given
            their own measurements; for new patients like them, pass their covariates.
        interval
            "prediction" bounds a new measurement. "mean" bounds its mean: that of all patients
            with these covariates or, given measurements, that of the patient's own site. From
            covariates the bounds are quantiles of the `draws`, so take 1,000 for precise ones.
        probability
            The mass of the equal-tailed interval from `lower` to `upper`.
        cutpoints
            The three values that separate the four categories. For a mouth the default is
            (0.5, 2.5, 4.5): in whole millimetres 0, 1-2, 3-4, and 5 or more. Other matrices get
            categories only if this is given.
        draws
            The number of evenly spaced posterior draws to use.
        seed
            The seed of the simulation that conditions on measurements.

        Returns
        -------
        A row for each (patient, site). `mean`, `lower` and `upper` describe the value whether or
        not the tooth is there to be measured. `none`, `slight`, `moderate` and `severe` are the
        probabilities that the tooth is present with the site in that category; with `missing`,
        which is there if tooth loss is modelled, they add up to 1. For a patient with
        measurements, `missing` is the model's probability of loss for a tooth in that state, and
        not the 0 or 1 that was seen.
        """
        return self.results.predict(
            new,
            interval=interval,
            probability=probability,
            cutpoints=cutpoints,
            draws=draws,
            seed=seed,
        )

    def classify(self, new: NewData, *, draws: int = 100, seed: int = 0) -> pd.DataFrame:
        """The probability of each cluster of `partition()` for new patients. Rows add up to 1.

        Parameters
        ----------
        new
            A table like the fitted one, or a tuple `(y, x)`. A tooth without any value counts as
            lost. Covariates do not predict the cluster, so alone they give the clusters' weights.
        draws, seed
            As for `predict`.

        Notes
        -----
        A cluster that is empty in a draw is no candidate there, and a surplus one counts for the
        cluster that most of its members belong to. New patients do not update the parameters.
        """
        from jaxclust.models.bareb.results.predict import classify

        if new is None:
            raise InputError("classify needs new patients. fit.membership() has the fitted ones.")
        results, rng = self.results, generator(seed)
        ids, x, y = results.read_new(new)
        table = classify(rng, results.thin(draws), x, y, results.partition)
        return pd.DataFrame(table, ids, results.cluster_index)

    def score(self, new: NewData, *, draws: int = 100) -> pd.Series:
        """The log predictive value of each new patient's whole chart; higher is better.

        It is on the data's own scale: a probability for a rounded response, and otherwise a
        density. If tooth loss is modelled, it includes which teeth are lost.

        Parameters
        ----------
        new
            A table like the fitted one, or a tuple `(y, x)`.
        draws
            As for `predict`.
        """
        from jaxclust.models.bareb.results.scores import log_scores

        ids, x, y = (None, None, None) if new is None else self.results.read_new(new)
        if x is None or y is None:
            raise InputError(
                "score needs the measurements of new patients: a table like the fitted one, or a "
                "tuple (y, x). For the fitted patients, use fit.loo()."
            )
        values = log_scores(self.results.thin(draws, repeat=False), x, y)
        return pd.Series(values, ids, name="log_score")

    def patient_table(self) -> pd.DataFrame:
        """Each patient's cluster, and the posterior means of their `scale` and `intercept`.

        Only the robust model has those two columns. The scale multiplies the patient's variances,
        and the intercept is on the model's scale.
        """
        table, draws = pd.DataFrame({"cluster": self.results.partition}, self.model.ids), self.draws
        if "patient_scales" in draws:
            table["scale"] = draws["patient_scales"].mean(axis=(0, 1), dtype=float)
        if self.model.source.settings.patient_intercept:
            table["intercept"] = draws["patient_effects"][..., 0].mean(axis=(0, 1), dtype=float)
        return table

    def impute(self, *, probability: float = 0.95, draws: int = 100, seed: int = 0) -> pd.DataFrame:
        """What each missing site of the fitted patients would have measured.

        The values are conditional on the patient's other measurements and, if tooth loss is
        modelled, on which teeth are missing.

        Parameters
        ----------
        probability, draws, seed
            As for `predict`.

        Returns
        -------
        A row for each missing (patient, site), with the columns mean, sd, lower and upper.
        """
        from jaxclust.models.bareb.results.predict import impute

        results, study = self.results, self.results.study
        rng, probability = generator(seed), probability_between(probability)
        table = impute(rng, results.thin(draws), study.x, study.y, probability)
        return pd.DataFrame(table, results.cells(study.patients)[np.isnan(study.y).ravel()])

    @property
    def plot(self) -> BAREBPlots:
        """The plots of every fit, and those of this model."""
        from jaxclust.models.bareb.report.plots import BAREBPlots

        return BAREBPlots(self)

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        from jaxclust.models.bareb.results import verdict

        return verdict.diagnose(self.results, self._posterior)
