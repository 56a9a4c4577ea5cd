"""An RPC fit as users see it."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from jaxclust.data.settings import known_options, probability_between
from jaxclust.data.types import NewData
from jaxclust.errors import InputError
from jaxclust.fit import Fit

if TYPE_CHECKING:
    from jaxclust.models.rpc.report.plots import RPCPlots
    from jaxclust.models.rpc.results.results import RPCResults


class RPCFit(Fit):
    """A fit of `RPC`: global patterns, and how far each subpopulation follows them.

    Examples
    --------
    >>> survey = jc.RPC.simulate(n_subjects=60, n_items=3)
    >>> model = jc.RPC.from_frame(survey.frame, items=survey.items, max_clusters=2, split_merge=0)
    >>> jc.sample(model).modal_patterns().columns.tolist()
    ['item1', 'item2', 'item3']
    """

    results: RPCResults

    @known_options
    def predict(  # type: ignore[override]
        self,
        new: NewData | None = None,
        *,
        draws: int = 200,
        interval: Literal["mean"] | None = None,
        probability: float = 0.95,
    ) -> pd.DataFrame:
        """Return each subject's probability of each cluster of `partition()`. Rows add up to 1.

        It is the mean over draws of the probability given the subject's answers, and given that
        they belong to an occupied cluster: new subjects do not update the parameters. A draw's
        extra component counts for the cluster that most of its members belong to. A fit with an
        outcome adds its probability or mean, in the column "outcome"; its value is never used.

        Parameters
        ----------
        new
            A table like the fitted one, a matrix of answers, or a tuple (answers, subpopulation).
            By default the fitted subjects.
        draws
            The most posterior draws to use, evenly spaced.
        interval
            "mean" adds the columns lower and upper: a credible interval for the column "outcome",
            which is design-based if the fit has weights.
        probability
            The mass of that equal-tailed interval.
        """
        return self.results.predict(new, draws=draws, interval=interval, probability=probability)

    def summary(
        self, variables: str | Iterable[str] | None = None, *, probability: float = 0.95
    ) -> pd.DataFrame:
        """Summarise variables as `Fit.summary` does, with any outcome's level in the heading.

        Parameters
        ----------
        variables
            The posterior variables to show; all of them by default.
        probability
            The credible level of the equal-tailed interval from `lower` to `upper`.
        """
        table = super().summary(variables, probability=probability)
        outcome = self.results.study.outcome
        if outcome is not None and table.index.str.match(r"xi|gamma|outcome_").any():
            table.columns.name = f"(outcome: {outcome.quantity}) {table.columns.name or ''}".strip()
        return table

    def classify(self, new: NewData, *, draws: int = 200) -> pd.DataFrame:
        """Return the cluster probabilities of `predict`, without reading an outcome's confounders.

        Parameters
        ----------
        new, draws
            As for `predict`.
        """
        return self.results.classify(new, draws)

    def score(self, new: NewData, *, draws: int = 200) -> pd.Series:
        """Return the log predictive probability of each new subject's answers; higher is better.

        All labels are summed out, also over clusters that no fitted subject is in. Missing answers
        are left out, and a known outcome counts too. If the fit has weights and `new` has their
        column, each score is multiplied by its weight over the mean of the fitted weights.

        Parameters
        ----------
        new, draws
            As for `predict`.
        """
        study = self.results.read_new(new)
        return pd.Series(self.results.log_scores(study, draws), study.ids, name="score")

    def modal_patterns(self) -> pd.DataFrame:
        """Return the level with the highest posterior mean probability, as clusters × items."""
        modes, items = self._modal_levels("theta_global"), self.results.study.items
        return self._naming_pools(pd.DataFrame(modes, self._cluster_index, items).infer_objects())

    def profiles(self, *, probability: float = 0.95) -> pd.DataFrame:
        """Return the answer probabilities of the global clusters.

        Parameters
        ----------
        probability
            The mass of the equal-tailed interval from `lower` to `upper`.

        Returns
        -------
        The columns cluster, item, level, mean, lower and upper.
        """
        table = self._profile_table("theta_global", self._cluster_index, probability)
        return self._naming_pools(table)

    def local_profiles(self, *, probability: float = 0.95) -> pd.DataFrame:
        """Return the probabilities of local answers, as `profiles` does but by subpopulation.

        If local clusters belong to the subject, each has its own rows, named in the column
        local_cluster. If they are drawn anew for each item, the data identify only their weighted
        mean, which is returned. Where ν is near 1, few answers are local and the prior dominates.

        Parameters
        ----------
        probability
            The mass of the equal-tailed credible interval.
        """
        if "theta_local" not in self._posterior:
            raise InputError(
                "This fit has no local profiles. Fit again with a subpopulation and local=True."
            )
        names, local = self.results.study.subpopulations, self.results.local_clusters
        if local is None:
            return self._profile_table("theta_local", names, probability)
        table = self._profile_table("theta_local_cluster", names[local.owner], probability)
        table.insert(1, "local_cluster", np.repeat(local.number, self.results.valid.sum()))
        return table

    def local_partition(self) -> pd.DataFrame:
        """Return each subject's subpopulation, and their local cluster in it; 0 is the largest."""
        if (local := self.results.local_clusters) is None:
            raise InputError('Subjects have local clusters only with local_clusters="subject".')
        study = self.results.study
        groups = study.subpopulations[study.subpopulation].where(study.subpopulation >= 0)
        return pd.DataFrame({"subpopulation": groups, "local_cluster": local.partition}, study.ids)

    def nu_table(self) -> pd.DataFrame:
        """Return the posterior median of ν, the probability that an answer is global.

        Subpopulations are the rows and items the columns.
        """
        medians, study = np.median(self._values("nu"), axis=(0, 1)), self.results.study
        return pd.DataFrame(medians, study.subpopulations, study.items)

    def deviating_items(self, *, threshold: float = 0.5) -> pd.DataFrame:
        """Return the items of each subpopulation that have a low ν, lowest first.

        Parameters
        ----------
        threshold
            An item is listed if its posterior median ν is below this.

        Returns
        -------
        The columns subpopulation, item, nu (the median), probability (that ν is below the
        threshold) and local_level (the modal level of the local profile).
        """
        threshold, study = probability_between(threshold, "threshold"), self.results.study
        medians = self.nu_table().to_numpy()
        groups, items = np.nonzero(medians < threshold)
        order = np.lexsort((medians[groups, items], groups))
        groups, items = groups[order], items[order]
        modes = np.empty(0, dtype=object)
        if "theta_local" in self._posterior:
            modes = self._modal_levels("theta_local")[groups, items]
        columns = {
            "subpopulation": study.subpopulations[groups],
            "item": study.items[items],
            "nu": medians[groups, items],
            "probability": (self._values("nu")[:, :, groups, items] < threshold).mean(axis=(0, 1)),
            "local_level": modes,
        }
        return pd.DataFrame(columns).infer_objects()

    def outcome_table(self, *, probability: float = 0.95) -> pd.DataFrame:
        """Return the outcome's standardised probability or mean in each cluster.

        That is its mean over the whole weighted sample, were everyone in that cluster. The sample's
        confounders are taken as fixed, so the interval omits their sampling variation. A
        probability is of the outcome's second level, such as 1 or True, which the heading names.

        Parameters
        ----------
        probability
            The mass of the equal-tailed credible interval.
        """
        quantity, means = self._outcome()
        table = _intervals(means, self._cluster_index, probability)
        return self._naming_pools(table.rename_axis(columns=quantity))

    def outcome_contrasts(self, *, probability: float = 0.95) -> pd.DataFrame:
        """Return the differences of `outcome_table`'s rows: each cluster minus each reference.

        Parameters
        ----------
        probability
            The mass of the equal-tailed credible interval.
        """
        quantity, means = self._outcome()
        pairs = np.array(list(combinations(self._cluster_index, 2)), int).reshape(-1, 2)[:, ::-1]
        index = pd.MultiIndex.from_arrays(list(pairs.T), names=["cluster", "reference"])
        table = _intervals(means[..., pairs[:, 0]] - means[..., pairs[:, 1]], index, probability)
        return self._naming_pools(table.rename_axis(columns=f"difference in the {quantity}"))

    @property
    def plot(self) -> RPCPlots:
        """The plots of every fit, and those of this model."""
        from jaxclust.models.rpc.report.plots import RPCPlots

        return RPCPlots(self)

    @property
    def _cluster_index(self) -> pd.Index:
        return pd.RangeIndex(len(self.results.sizes), name="cluster")

    def _values(self, variable: str) -> np.ndarray:
        return self._posterior[variable].to_numpy()

    def _outcome(self) -> tuple[str, np.ndarray]:
        """Return what the outcome's tables hold, and its draws as (chain, draw, cluster)."""
        if (outcome := self.results.study.outcome) is None:
            raise InputError("This fit has no outcome. Fit again with outcome= and covariates=.")
        variable = "outcome_probability" if outcome.levels else "outcome_mean"
        return outcome.quantity, self._values(variable)

    def _naming_pools(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the pooled clusters to the heading that a table already has."""
        table.attrs["pools"] = pools = list(self.results.clusters.pools)
        if pools:
            note = f"(pooled cluster{'s' * (len(pools) > 1)}: {', '.join(map(str, pools))})"
            table.columns = table.columns.rename(f"{table.columns.name or ''} {note}".strip())
        return table

    def _modal_levels(self, variable: str) -> np.ndarray:
        modes = self._values(variable).mean(axis=(0, 1), dtype=float).argmax(axis=-1)
        return self.results.levels[np.arange(modes.shape[1]), modes]

    def _profile_table(self, variable: str, owners: pd.Index, probability: float) -> pd.DataFrame:
        """Return a row for each owner (a cluster or a subpopulation), item and level."""
        tail, valid = (1 - probability_between(probability)) / 2, self.results.valid
        items, parts = self.results.study.items[np.nonzero(valid)[0]], []
        # One owner at a time, because quantiles copy their input.
        for position in range(len(owners)):
            values = self._values(variable)[:, :, position][..., valid]
            lower, upper = np.quantile(values, [tail, 1 - tail], axis=(0, 1))
            columns = {
                owners.name: owners[[position]].repeat(len(items)),
                "item": items,
                "level": self.results.levels[valid],
                "mean": values.mean(axis=(0, 1), dtype=float),
                "lower": lower,
                "upper": upper,
            }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True).infer_objects()


def _intervals(values: np.ndarray, index: pd.Index, probability: float) -> pd.DataFrame:
    tail, flat = (1 - probability_between(probability)) / 2, np.concatenate(values)
    lower, upper = np.quantile(flat, [tail, 1 - tail], axis=0) if flat.size else np.empty((2, 0))
    return pd.DataFrame({"mean": flat.mean(axis=0), "lower": lower, "upper": upper}, index)
