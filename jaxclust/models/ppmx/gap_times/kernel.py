"""The kernel of the gap-time model. Its variant's `sweep` shows which block calls which update."""

from __future__ import annotations

from typing import Any

from jaxclust.models.blocks import Sweep
from jaxclust.models.ppmx.gap_times.sampler import hierarchical, paper
from jaxclust.models.ppmx.gap_times.sampler.state import GapModel, State
from jaxclust.models.ppmx.sampler.prior import Options
from jaxclust.models.ppmx.sampler.variant import Variant

BLOCKS, HIERARCHICAL_BLOCKS = paper.BLOCKS, hierarchical.BLOCKS


def variant_of(options: Options) -> Variant:
    """The module with the kernel that these options ask for."""
    chosen: Any = hierarchical if options.learned else paper
    return chosen


def blocks_of(options: Options) -> tuple[str, ...]:
    """The names of the blocks of a sweep, in order."""
    return variant_of(options).BLOCKS


def sweep(run: Sweep) -> None:
    """Run each block."""
    variant_of(run.model.options).sweep(run)


def conjugate_model(model: GapModel, state: State) -> GapModel:
    """The model with fixed priors and complete data, given the rest of the state."""
    return variant_of(model.options).conjugate_model(model, state)
