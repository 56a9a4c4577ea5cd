"""What the two PPMx models have in common."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxclust.data.settings import finite_number, integer_in_range, positive_number
from jaxclust.models.ppmx import partition
from jaxclust.models.ppmx.prior import MOST_SLOTS, checked_sigma
from jaxclust.models.protocol import State, compact_labels, occupied
from jaxclust.models.subsets import DivisibleModel
from jaxclust.priors import ngg
from jaxclust.priors.similarity import Covariates

_CROWDED_SHARE = 0.75


class PartitionModel(DivisibleModel):
    """A mixture whose prior favours clusters of items with similar covariates.

    Parameters
    ----------
    similarity : "A", "B", "C" or None, default "C"
        With t = λD: log g is −t^α, −α log(1 + t), −t log(1 + t), or 0.
    distance : "squared", "unsquared" or "arctan", default "squared"
        What is made of the Mahalanobis distance. The last two cost O(n) for each item.
    kappa, sigma : float
        The cohesion: more of either gives more clusters. `sigma=0` is the Dirichlet process.
    lam : float
        λ. By default it is calibrated, so that a typical item raises t by `epsilon`.
    epsilon : float, default 0.1
    similarity_power : float, default 1
        α, for the similarities "A" and "B".
    max_clusters : int
        A hard limit. Without one, the capacity starts at `initial_slots` and grows in warm-up.
    split_merge : int, default 1
        Split or merge proposals in each sweep.

    References
    ----------
    Argiento, Corradin, Guglielmi and Lanzarone. Clustering blood donors via mixtures of product
    partition models with covariates.
    """

    @staticmethod
    def prior_clusters(n_items: int, *, kappa: float, sigma: float) -> pd.Series:
        """The prior probability of each number of clusters, when covariates play no part."""
        probabilities = ngg.cluster_count_prior(
            integer_in_range(n_items, "n_items"),
            positive_number(kappa, "kappa"),
            checked_sigma(sigma),
        )
        counts = pd.RangeIndex(1, len(probabilities) + 1, name="n_clusters")
        return pd.Series(probabilities, counts, name="probability")

    @staticmethod
    def kappa_for(mean_clusters: float, n_items: int, *, sigma: float) -> float:
        """The `kappa` under which `prior_clusters` has this mean."""
        mean = finite_number(mean_clusters, "mean_clusters")
        return ngg.kappa_for_mean(mean, integer_in_range(n_items, "n_items"), checked_sigma(sigma))

    @property
    def ids(self) -> pd.Index:
        return self.study.ids

    @property
    def n_slots(self) -> int:
        return self.options.slots

    def is_crowded(self, states: Mapping[str, np.ndarray]) -> bool:
        if self.settings["max_clusters"] or self.n_slots >= min(len(self.ids), MOST_SLOTS):
            return False
        used = max(len(np.unique(labels)) for labels in states["labels"])
        return used > _CROWDED_SHARE * self.n_slots

    def with_more_room(self) -> Self:
        return self.replace(initial_slots=min(2 * self.n_slots, MOST_SLOTS))

    def allocation_weights(
        self, labels: np.ndarray, log_u: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Prior slot probabilities (draws, new items, slots), for new `study.guide.read` values.

        The empty slots of a draw share the probability of a new cluster.
        """
        points, codes = self.study.guide.coordinates(values)
        similarity = self.options.similarity
        new = Covariates(points[:, : similarity.n_continuous], codes[:, : similarity.n_categorical])
        with jax.enable_x64(True):
            return np.asarray(_weigh_draws(self, labels.astype(np.int32), log_u.astype(float), new))

    def _record_partition(self, state: State) -> dict[str, Array]:
        return {
            "labels": compact_labels(state.labels, self.options.slots),
            "log_likelihood": state.log_predictive,
            "n_clusters": occupied(self, state.labels).sum(dtype=jnp.int32),
            "log_u": state.log_u,
        }


@jax.jit
def _weigh_draws(model: PartitionModel, labels: Array, log_u: Array, new: Covariates) -> Array:
    def weigh(draw: tuple[Array, Array]) -> Array:
        return partition.allocation_weights(model, *draw, new)

    return jax.lax.map(weigh, (labels, log_u))
