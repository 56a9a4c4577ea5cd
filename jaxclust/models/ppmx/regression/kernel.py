"""The regression's kernel. Its variant's `sweep` shows which block calls which update."""

from __future__ import annotations

from typing import Any, Protocol

from jax import Array

from jaxclust.models.blocks import Sweep
from jaxclust.models.ppmx.regression.sampler import hierarchical, paper
from jaxclust.models.ppmx.regression.sampler.state import RegressionModel, State
from jaxclust.models.ppmx.sampler.prior import Options
from jaxclust.models.ppmx.sampler.variant import Variant

BLOCKS, HIERARCHICAL_BLOCKS = paper.BLOCKS, hierarchical.BLOCKS


class RegressionVariant(Variant, Protocol):
    """The variants of the regression also differ in these."""

    def update_labels(self, key: Array, model: RegressionModel, state: State) -> State:
        """Draw every item's label."""

    def record(self, state: State) -> dict[str, Array]:
        """The variant's own variables that a draw keeps."""


def variant_of(options: Options) -> RegressionVariant:
    """The module with the kernel that these options ask for."""
    chosen: Any = hierarchical if options.learned else paper
    return chosen


def blocks_of(options: Options) -> tuple[str, ...]:
    """The names of the blocks of a sweep, in order."""
    return variant_of(options).BLOCKS


def sweep(run: Sweep) -> None:
    """Run each block."""
    variant_of(run.model.options).sweep(run)


def conjugate_model(model: RegressionModel, state: State) -> RegressionModel:
    """The model with fixed priors and complete data, given the rest of the state."""
    return variant_of(model.options).conjugate_model(model, state)
