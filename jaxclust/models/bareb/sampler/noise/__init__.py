"""The noise models: how a patient's values scatter about the means of their cluster.

The rest of the sampler knows a noise model only through `Noise`.
"""

from __future__ import annotations

from typing import Protocol

from jax import Array

from jaxclust.models.bareb.sampler.gaussian import ByCandidate, Factor, System
from jaxclust.models.bareb.sampler.noise import paper, robust
from jaxclust.models.bareb.sampler.state import BAREBModel, Data, State
from jaxclust.models.blocks import Sweep


class Noise(Protocol):
    """A module that implements a noise model."""

    VARIABLES: tuple[str, ...]
    """The fields of the state that each draw keeps, where they are on."""

    def system(self, data: Data, state: State) -> System:
        """The data as Gaussian readings of μ, given the latents in `state`."""

    def observed_log_likelihood(self, data: Data, state: State) -> ByCandidate:
        """Of each patient's observed values in each cluster, with their latents integrated out."""

    def log_prior(self, model: BAREBModel, state: State) -> Array:
        """Of the noise model's parameters and of the patients' scales."""

    def start(self, model: BAREBModel, state: State, variance: Array) -> State:
        """Add the starting values, for residuals of about this variance."""

    def update_marginally(self, run: Sweep) -> None:
        """The blocks that open a sweep, with ν integrated out."""

    def update_before_labels(self, run: Sweep, factor: Factor) -> None:
        """The blocks that leave `factor` as it is, with ν and the patients' effects out."""

    def update_given_effects(self, run: Sweep) -> None:
        """The blocks that follow the draw of ν."""


def noise_of(data: Data) -> Noise:
    """The noise model that `data` was laid out for."""
    return paper if data.robust is None else robust
