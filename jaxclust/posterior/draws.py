"""The summaries that the draws of any model have."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import pandas as pd

from jaxclust.data.settings import integer_in_range, one_or_many, probability_between
from jaxclust.data.types import NewData
from jaxclust.errors import ConvergenceWarning, InputError
from jaxclust.models.protocol import Model, counted_items, without_padding
from jaxclust.models.response import MeanResponse
from jaxclust.models.results import Results
from jaxclust.partitions import matching, overlap
from jaxclust.posterior import criteria, diagnostics, effect_tables, printed, relabel
from jaxclust.posterior.effects import against, effect_draws
from jaxclust.posterior.summary import summarise

if TYPE_CHECKING:
    import xarray as xr


_MAX_COCLUSTERING_ITEMS = 5_000

Criterion = TypeVar("Criterion")


class Posterior:
    """The part of a `Fit` that plots, files and the export are made from.

    Summaries are computed when they are first asked for, and kept.
    """

    _shows_progress: bool = False
    # The partition and `Results.derived()` of the file that the fit was loaded from.
    _saved_derived: tuple[np.ndarray, dict[str, np.ndarray]] | None = None

    def __init__(
        self,
        model: Model,
        draws: Mapping[str, np.ndarray],
        stats: Mapping[str, np.ndarray],
        settings: Mapping[str, Any],
        final_state: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.model = model
        self.draws = dict(draws)
        self.stats = dict(stats)
        self.settings = dict(settings)
        self.final_state = final_state
        self._partitions: dict[str, np.ndarray] = {}
        self._criteria: dict[object, Any] = {}

    @property
    def final_state(self) -> dict[str, np.ndarray] | None:
        """The last state of each chain by field, without the items that padded the run."""
        if self._states is None or not self.settings.get("padded_to"):
            return self._states
        return without_padding(self.model, self._states)

    @final_state.setter
    def final_state(self, states: Mapping[str, np.ndarray] | None) -> None:
        self._states = None if states is None else dict(states)

    @cached_property
    def results(self) -> Results:
        """The model's reading of the draws, relabelled to match `partition()`."""
        draws = self._relabelled(partition := self._point_estimate("vi"))
        results = self.model.results(draws, self._for_all_items(partition, draws))
        results.progress = self._shows_progress
        if self._saved_derived and np.array_equal(self._saved_derived[0], results.partition):
            results.saved_derived = self._saved_derived[1]
        return results

    def partition(
        self, loss: Literal["vi", "squares"] = "vi", *, n_clusters: int | None = None
    ) -> pd.Series:
        """The estimated cluster of each item, indexed by the user's ids; 0 is the largest.

        Parameters
        ----------
        loss
            "vi" gives each item its likeliest component where the draws hold a steady set of
            them, and otherwise minimises the expected variation of information. It numbers the
            clusters of all other summaries. "squares" is Dahl's least-squares estimate, which
            tends to put uncertain items in clusters of their own.
        n_clusters
            Gives the best partition with exactly so many clusters. Beyond the number that the
            draws hold, the further ones tend to be single items. Other summaries keep the
            numbering of the default partition.
        """
        if loss not in ("vi", "squares"):
            raise InputError(f'loss must be "vi" or "squares", not {loss!r}.')
        labels = self._point_estimate(loss)
        if n_clusters is not None:
            size = integer_in_range(n_clusters, "n_clusters", 1, len(labels))
            if size != labels.max() + 1:
                labels = overlap.estimate_of_size(self._pooled_labels[:, self._counted], size, loss)
        return pd.Series(self._for_all_items(labels), self.model.ids, name="cluster", copy=True)

    def coclustering(self, items: Iterable[Hashable] | None = None) -> pd.DataFrame:
        """The posterior probability that two items are in the same cluster.

        Parameters
        ----------
        items
            The ids to compare, at most 5,000; all of them by default.
        """
        ids = self.model.ids
        positions = np.arange(len(ids))
        if items is not None:
            if not (wanted := list(one_or_many(items))):
                raise InputError("items= is empty. Give the ids to compare, or leave it out.")
            positions = ids.get_indexer_for(wanted)
            if (positions < 0).any():
                unknown = next(item for item in wanted if item not in ids)
                raise InputError(
                    f"There is no {self.model.item_dim} {unknown!r} in this fit. items= takes ids"
                    f" from fit.partition().index, such as {ids[:1].tolist()[0]!r}."
                )
        if len(positions) > _MAX_COCLUSTERING_ITEMS:
            raise InputError(
                f"A co-clustering matrix of {len(positions):,} {self.model.item_dim}s would take"
                f" {8e-9 * len(positions) ** 2:,.1f} GB. Choose at most {_MAX_COCLUSTERING_ITEMS:,}"
                " with items=, or use fit.membership()."
            )
        matrix = overlap.coclustering(self._pooled_labels[:, positions])
        return pd.DataFrame(matrix, ids[positions], ids[positions], copy=False)

    def membership(self) -> pd.DataFrame:
        """The probability of each cluster of `partition()` for each item. Rows add up to 1.

        A draw's surplus component counts for the cluster that most of its members belong to. So
        a high probability of a pooled cluster does not say which of its components an item is in.
        """
        table = pd.DataFrame(self._membership, self.model.ids, copy=True)
        table.attrs["pools"] = list(self.results.clusters.pools)
        return table.rename_axis(columns="cluster")

    def summary(
        self, variables: str | Iterable[str] | None = None, *, probability: float = 0.95
    ) -> pd.DataFrame:
        """The relabelled parameters, in the user's names and units.

        Parameters
        ----------
        variables
            The posterior variables to show; all of them by default.
        probability
            The mass of the equal-tailed interval from `lower` to `upper`.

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
            With `by`, a cluster or a level. The table then has the differences between each other
            group's effects and this group's; where the effects are ratios, their ratios.
        probability
            The mass of the equal-tailed interval from `lower` to `upper`.
        draws
            About so many posterior draws are used, spread evenly over the chains.

        Returns
        -------
        A row for each term, with the columns of `summary`. `attrs["description"]` says what the
        effects measure, and `attrs["ratio"]` whether they are ratios. `attrs["doubt"]` is None if
        their R-hat and ESS are good; otherwise it is also raised as a `ConvergenceWarning`.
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
            The cluster against which the odds of the others are taken.
        probability
            The mass of the equal-tailed intervals.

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
        """Predictions for new items, or for the fitted ones. The options depend on the model."""
        return self.results.predict(new, **options)

    def posterior_predictive(
        self, *, draws: int = 100, seed: int = 0, **options: Any
    ) -> xr.Dataset:
        """`draws` replicates of the observed data, along a leading dimension "sample"."""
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
        """Whether to trust the predictions, the parameters and the clusters, and why not."""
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
            # Effects within clusters mean no more than the clusters do.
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

    def _marking_pools(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with its pooled clusters named in its heading, where a reader will see them."""
        table.attrs["pools"] = pools = list(self.results.clusters.pools)
        if pools:
            shown = ", ".join(map(str, pools[:4])) + ", …" * (len(pools) > 4)
            table.columns.name = f"(pooled cluster{'s' * (len(pools) > 1)}: {shown})"
        return table

    @cached_property
    def _counted(self) -> np.ndarray | slice:
        """An index of the items that count, which copies nothing if all do."""
        counted = counted_items(self.model)
        return slice(None) if counted.all() else counted

    def _relabelled(self, partition: np.ndarray) -> dict[str, np.ndarray]:
        variables, n_components = self.model.cluster_variables, self._n_slots
        return relabel.relabel(self.draws, partition, n_components, variables, self._counted)

    def _for_all_items(
        self, partition: np.ndarray, relabelled: Mapping[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """A partition of the items that count, with every other item in its likeliest cluster."""
        if isinstance(counted := self._counted, slice):
            return partition
        if relabelled is None:
            n_components = max(self._n_slots, int(partition.max()) + 1)
            relabelled = relabel.relabel(self.draws, partition, n_components, (), counted)
        labels = relabelled["labels"].reshape(self._pooled_labels.shape)
        found = matching.membership(labels, partition, counted).argmax(axis=1)
        found[counted] = partition
        return found

    def _point_estimate(self, loss: str) -> np.ndarray:
        """The estimated partition of the items that count."""
        if loss not in self._partitions:
            labels, n_components = self._pooled_labels[:, self._counted], self._n_slots
            classes = self.model.latent_classes and n_components == self.model.n_slots
            if loss != "vi":
                found = overlap.point_estimate(labels, loss, max_clusters=n_components)
            elif self.model.exact_components:
                found = overlap.likeliest_components(labels, n_components)
            else:
                join = partial(self.model.joined_duplicates, self.draws)
                found = overlap.default_estimate(
                    labels, n_components, keep_classes=classes, join=join
                )
            self._partitions[loss] = found
        return self._partitions[loss]

    @property
    def _n_slots(self) -> int:
        """The model may have had its unused slots cut off."""
        stored = (self.draws[name] for name in self.model.cluster_variables if name in self.draws)
        return min((values.shape[2] for values in stored), default=self.model.n_slots)

    @property
    def _pooled_labels(self) -> np.ndarray:
        return self.draws["labels"].reshape(-1, self.draws["labels"].shape[-1])

    @cached_property
    def _posterior(self) -> xr.Dataset:
        return self.results.posterior()

    @cached_property
    def _membership(self) -> np.ndarray:
        labels = self.results.draws["labels"].reshape(self._pooled_labels.shape)
        if self.model.exact_components:
            return np.column_stack([np.mean(labels == k, axis=0) for k in range(self._n_slots)])
        return matching.membership(labels, self._point_estimate("vi"), self._counted)

    def _criterion(self, compute: Callable[[np.ndarray, pd.Index], Criterion]) -> Criterion:
        if compute not in self._criteria:
            terms = self.draws["log_likelihood"][..., self._counted]
            self._criteria[compute] = compute(terms, self.model.ids[self._counted])
        return self._criteria[compute]

    @cached_property
    def _diagnostics(self) -> diagnostics.Diagnostics:
        return diagnostics.diagnose(self.model, self.results, self._posterior)
