"""The prior on partitions that both PPMx models share: its settings and its density."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.data.settings import finite_number, integer_in_range, one_of, positive_number
from jaxclust.errors import InputError
from jaxclust.models.hyperparameters import proposal_count
from jaxclust.models.ppmx.covariates import Guide
from jaxclust.priors import similarity as similarities
from jaxclust.priors.ngg import NGG
from jaxclust.priors.similarity import Covariates, Geometry, Similarity

MOST_SLOTS = 1024


class Options(NamedTuple):
    """What shapes the compiled program."""

    slots: int
    similarity: Similarity
    split_merge: int
    gap_numbers: int = 0


class PartitionPrior(NamedTuple):
    cohesion: NGG
    lam: Array
    alpha: Array

    def log_g(self, similarity: Similarity, distances: Array, mismatches: Array) -> Array:
        return similarity.log_g(self.lam * similarity.spread(distances, mismatches), self.alpha)

    def log_factors(self, similarity: Similarity, geometry: Geometry, log_u: Array) -> Array:
        """Cohesion times similarity for each slot; 0 for an empty one."""
        log_g = self.log_g(similarity, geometry.distances, geometry.mismatches)
        return self.cohesion.log_cohesions(geometry.sizes, log_u) + log_g

    def masses(self, sizes: Array, new_mass: Array) -> Array:
        """The cohesion's odds for one more item. Empty slots share those of a new cluster."""
        n_empty = jnp.maximum(jnp.sum(sizes == 0), 1)
        return jnp.where(sizes > 0, sizes - self.cohesion.sigma, new_mass / n_empty)


@dataclass(frozen=True)
class PartitionSettings:
    """The keyword options that `PartitionModel` documents. None follows the data."""

    similarity: Any = "C"
    distance: Any = "squared"
    kappa: Any = 0.3
    sigma: Any = 0.2
    lam: Any = None
    epsilon: Any = 0.1
    similarity_power: Any = 1.0
    max_clusters: Any = None
    initial_slots: Any = None
    split_merge: Any = 1


def checked_sigma(value: Any) -> float:
    sigma = finite_number(value, "sigma")
    if not 0 <= sigma < 1:
        raise InputError(f"sigma must be at least 0 and below 1, not {sigma:g}.")
    return sigma


def prepare_partition(
    guide: Guide, given: PartitionSettings
) -> tuple[Covariates, PartitionPrior, Options, dict[str, Any]]:
    """The covariates, prior and options for the kernel, and the settings with defaults filled."""
    n_items = len(guide.values)
    kind = one_of(given.similarity, "similarity", similarities.KINDS)
    distance = one_of(given.distance, "distance", similarities.DISTANCES)
    points, codes = guide.coordinates(guide.values)
    if kind is None:
        points, codes = points[:, :0], codes[:, :0]
    similarity = Similarity(
        kind, distance, points.shape[1], codes.shape[1], int(codes.max(initial=0)) + 1
    )
    epsilon = positive_number(given.epsilon, "epsilon")
    if given.lam is None:
        lam = similarities.calibrate(similarity, points, codes, epsilon) if kind else 0.0
    elif (lam := finite_number(given.lam, "lam")) < 0:
        raise InputError(f"lam must not be negative, but is {lam:g}.")

    most = slots = None
    if given.max_clusters is not None:
        most = slots = integer_in_range(given.max_clusters, "max_clusters", 1, MOST_SLOTS)
    elif given.initial_slots is not None:
        slots = integer_in_range(given.initial_slots, "initial_slots", 2, MOST_SLOTS)
    slots = min(slots or (16 if n_items <= 500 else 32), n_items)
    moves = proposal_count(given.split_merge)
    filled = {
        "similarity": kind,
        "distance": distance,
        "kappa": positive_number(given.kappa, "kappa"),
        "sigma": checked_sigma(given.sigma),
        "lam": lam,
        "epsilon": epsilon,
        "similarity_power": positive_number(given.similarity_power, "similarity_power"),
        "max_clusters": most,
        "initial_slots": max(slots, 2),
        "split_merge": moves,
    }
    values: list[Any] = [
        np.asarray(filled[k]) for k in ("kappa", "sigma", "lam", "similarity_power")
    ]
    prior = PartitionPrior(NGG(*values[:2]), *values[2:])
    covariates = Covariates(points, codes)  # type: ignore[arg-type]
    return covariates, prior, Options(slots, similarity, moves), filled
