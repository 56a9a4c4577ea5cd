"""The choice between the variants of BAREB, each of which has its own sweep."""

from __future__ import annotations

from typing import Protocol

from jax import Array

from jaxclust.models.bareb.sampler.noise import noise_of
from jaxclust.models.bareb.sampler.state import BAREBModel, Options, State
from jaxclust.models.bareb.variants import paper, robust
from jaxclust.models.blocks import Sweep

# Released programs import `noise_of` from here.
__all__ = ["blocks_of", "noise_of", "sweep"]


class Variant(Protocol):
    """A module that implements one variant of the model."""

    BLOCKS: tuple[str, ...]
    """The names of the blocks that a sweep may run, in order."""

    def initial_state(self, key: Array, model: BAREBModel) -> State:
        """Find starting values for one chain."""

    def sweep(self, run: Sweep) -> None:
        """Run the blocks of one sweep."""

    def log_joint(self, model: BAREBModel, state: State) -> Array:
        """The log joint density of the data and the state, up to a constant."""


def variant_of(options: Options) -> Variant:
    return paper if options.robust is None else robust


def blocks_of(options: Options) -> tuple[str, ...]:
    """The names of the blocks of the variant that has these options."""
    return variant_of(options).BLOCKS


def sweep(run: Sweep) -> None:
    """Run one sweep of the variant that `run.model` belongs to."""
    variant_of(run.model.options).sweep(run)
