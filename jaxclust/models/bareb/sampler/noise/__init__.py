"""The noise models: how a patient's values vary about the means of their cluster.

The updates that the variants share know a noise model only through `Noise`.
"""

from __future__ import annotations

from typing import Protocol

from jaxclust.models.bareb.sampler.gaussian import ByCandidate, System
from jaxclust.models.bareb.sampler.noise import paper, robust
from jaxclust.models.bareb.sampler.state import Data, State


class Noise(Protocol):
    """A module that implements a noise model."""

    VARIABLES: tuple[str, ...]
    """The fields of the state that each draw records, unless they are None."""

    def system(self, data: Data, state: State) -> System:
        """The data as Gaussian observations of μ, given the latent variables in `state`."""

    def observed_log_likelihood(self, data: Data, state: State) -> ByCandidate:
        """The log likelihood of each patient's values in each cluster, with effects summed out."""


def noise_of(data: Data) -> Noise:
    """The noise model that `data` was laid out for."""
    return paper if data.robust is None else robust
