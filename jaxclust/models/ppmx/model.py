"""What the two PPMx models have in common."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol, Self, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxclust.data.messages import warn_about_data
from jaxclust.data.settings import finite_number, integer_in_range, positive_number
from jaxclust.errors import InputError
from jaxclust.models.command import sizes
from jaxclust.models.configured import ConfiguredModel, Savable
from jaxclust.models.ppmx.sampler import partition
from jaxclust.models.ppmx.sampler.prior import (
    LEARNED_REMEDY,
    MOST_COMPONENTS,
    Options,
    checked_sigma,
    chosen_similarity,
)
from jaxclust.models.ppmx.study.imputation import describe_missing_values
from jaxclust.models.protocol import DataT, PriorsT, State, StateT, compact_labels, occupied
from jaxclust.models.subsets import DivisibleModel
from jaxclust.priors import ngg

SIMILARITY_FLAG = {"similarity_covariates": "the columns of the similarity (the covariates)"}
CLUSTERS_FLAG = {
    "dest": "n_clusters",
    "type": sizes,
    "metavar": "K",
    "help": "the number of subgroups in a mixture of experts, or a range like 1-4 to try",
}
_CROWDED_SHARE = 0.75


class PartitionStudy(Savable, Protocol):
    @property
    def ids(self) -> pd.Index: ...

    def covariate_table(self) -> pd.DataFrame: ...


StudyT = TypeVar("StudyT", bound=PartitionStudy)


class PartitionModel(DivisibleModel[DataT, PriorsT, StateT, Options, StudyT]):
    """A mixture whose prior favours clusters of items with similar covariates.

    Parameters
    ----------
    similarity : "model", "A", "B", "C" or None, default "model"
        "model" is the marginal likelihood of a cluster's covariates, with the cohesion's mass and
        the prior of the clusters' regressions learned. The others are the paper's: with t = λD,
        log g is −t^α, −α log(1 + t), −t log(1 + t), or 0. A call that sets any of the paper's
        options or priors, and no similarity, gets "C" and a warning.
    similarity_weights : float or one for each covariate
        For "model": the power of each covariate's likelihood. By default just under 1, shared
        among covariates that depend on each other.
    kappa_prior : (shape, rate), default (1, 2)
        For "model": the gamma prior of the cohesion's mass κ. A larger mean favours more clusters.
    beta_scale, beta_spread : float, default 1
        For "model": factors on the prior standard deviation of the coefficients' shared mean, and
        on that of the clusters' deviations from it.
    sigma2_scale : float, default 1
        For "model": a factor on the prior size of the clusters' variances σ².
    sigma2_shape : float, default 2
        For "model": the shape of the inverse gamma prior of σ². A larger shape makes the
        clusters' variances more alike.
    distance : "squared", "unsquared" or "arctan", default "squared"
        The paper's transform of the Mahalanobis distance. The last two cost O(n) for each item.
    kappa, sigma : float
        The paper's cohesion. Larger values give more clusters; `sigma=0` is a Dirichlet process.
    lam : float
        The paper's λ. By default it is calibrated, so that a typical item raises t by `epsilon`.
    epsilon : float, default 0.1
        The paper's ε*, which calibrates `lam`.
    similarity_power : float, default 1
        α, for the similarities "A" and "B".
    max_clusters : int
        A hard limit on the number of clusters.
    initial_slots : int
        Without such a limit, the number of components at the start, which doubles if warm-up
        occupies over three quarters of them. By default 16 or 32, by the number of items.
    split_merge : int, default 1
        The number of split or merge proposals in each sweep.

    References
    ----------
    Argiento, Corradin, Guglielmi and Lanzarone (2024). Clustering blood donors via mixtures of
    product partition models with covariates. Biometrics 80(1), ujad021.

    Müller, Quintana and Rosner (2011). A product partition model with regression on covariates.
    Journal of Computational and Graphical Statistics 20, 260-278.
    """

    paper_options: ClassVar[tuple[str, ...]]
    """The options that only the paper's similarities have."""

    def _configure(self, study: StudyT, given: Mapping[str, Any]) -> None:
        study, kind = self._study_for(study, given), chosen_similarity(given, self.paper_options)
        if kind != "model" and (
            missing := describe_missing_values(study.covariate_table(), self.item_dim)
        ):
            raise InputError(
                f'{missing[0]} Only similarity="model" can do that. Use it, or leave them out, as '
                "from_frame does with drop_incomplete=True."
            )
        super()._configure(study, {**given, "similarity": kind})
        if "similarity" in given:
            return
        if kind == "model":
            del self.source.given["similarity"]
            return
        named = ", ".join(name for name in self.paper_options if name in given)
        warn_about_data(
            f'Setting {named} selects the paper\'s model, similarity="C", in place of the default '
            f'similarity="model". Add similarity="C" to confirm that. {LEARNED_REMEDY}'
        )

    def _study_for(self, study: StudyT, given: Mapping[str, Any]) -> StudyT:
        """Return the study in the form that these options need."""
        return study

    def __repr__(self) -> str:
        if self.source is None or "similarity" in self.source.given:
            return super().__repr__()
        return f"{super().__repr__()[:-1]}, similarity={self.settings['similarity']!r}>"

    @classmethod
    def _allows_missing(cls, options: Mapping[str, Any]) -> bool:
        return chosen_similarity(options, cls.paper_options) == "model"

    @staticmethod
    def prior_clusters(n_items: int, *, kappa: float, sigma: float) -> pd.Series:
        """The prior probability of each number of clusters, when covariates play no part.

        Parameters
        ----------
        n_items
            The number of items.
        kappa, sigma
            The parameters of the paper's cohesion.
        """
        probabilities = ngg.cluster_count_prior(
            integer_in_range(n_items, "n_items"),
            positive_number(kappa, "kappa"),
            checked_sigma(sigma),
        )
        counts = pd.RangeIndex(1, len(probabilities) + 1, name="n_clusters")
        return pd.Series(probabilities, counts, name="probability")

    @staticmethod
    def kappa_for(mean_clusters: float, n_items: int, *, sigma: float) -> float:
        """The `kappa` under which `prior_clusters` has a given mean.

        Parameters
        ----------
        mean_clusters
            The prior mean of the number of clusters.
        n_items, sigma
            As for `prior_clusters`.
        """
        mean = finite_number(mean_clusters, "mean_clusters")
        return ngg.kappa_for_mean(mean, integer_in_range(n_items, "n_items"), checked_sigma(sigma))

    @property
    def ids(self) -> pd.Index:
        return self.study.ids

    @property
    def n_slots(self) -> int:
        return self.options.n_components

    def is_crowded(self, states: Mapping[str, np.ndarray]) -> bool:
        if self.settings["max_clusters"] or self.n_slots >= min(len(self.ids), MOST_COMPONENTS):
            return False
        used = max(len(np.unique(labels)) for labels in states["labels"])
        return used > _CROWDED_SHARE * self.n_slots

    def with_more_room(self) -> Self:
        return self.replace(initial_slots=min(2 * self.n_slots, MOST_COMPONENTS))

    @property
    def cohesion(self) -> str:
        """The recorded variable that sets the odds of a new cluster."""
        return partition.own_similarity(self).COHESION

    def allocation_weights(
        self, labels: np.ndarray, log_u: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """The prior probability of each component for new items.

        Parameters
        ----------
        labels
            Draws of the fitted items' labels, shaped (draws, items).
        log_u
            The draws of the variable that `cohesion` names.
        values
            The new items' covariates, as `study.similarity_x.read` gives them.

        Returns
        -------
        An array (draws, new items, components). The empty components of a draw share the
        probability of a new cluster.
        """
        allocation = partition.own_similarity(self).allocation(self, labels, log_u)
        return np.concatenate([block for _, block in allocation.blocks(values)]).swapaxes(0, 1)

    def _record_partition(self, state: State) -> dict[str, Array]:
        return {
            "labels": compact_labels(state.labels, self.options.n_components),
            "log_likelihood": state.log_predictive,
            "n_clusters": occupied(self, state.labels).sum(dtype=jnp.int32),
            "log_u": state.log_u,
            **({} if state.kappa is None else {"kappa": state.kappa}),
        }


class SubgroupModel:
    """What replaces the product partition prior in either model when `n_clusters` is given.

    It is the first base of each model's subclass, and so overrides `PartitionModel`.
    """

    fixed_clusters = True
    priors: Any
    options: Any

    @classmethod
    def _allows_missing(cls, options: Mapping[str, Any]) -> bool:
        return True

    def _configure(self: Any, study: Any, given: Mapping[str, Any]) -> None:
        others = set(self.variant_for({}).settings_type.names()) - set(self.settings_type.names())
        for name in sorted(others & set(given)):
            if given[name] is not None or name == "similarity":
                raise InputError(
                    f"{name} is an option of the product partition model, and n_clusters asks for "
                    f"another model, with a logit for membership. Leave out {name}, or n_clusters."
                )
        given = {name: value for name, value in given.items() if name not in others}
        ConfiguredModel._configure(self, self._study_for(study, given), given)

    def __repr__(self: Any) -> str:
        return ConfiguredModel.__repr__(self)

    def is_crowded(self, states: Mapping[str, np.ndarray]) -> bool:
        return False

    @property
    def n_slots(self) -> int:
        return int(self.priors.n_clusters)
