"""What a variant of the regression or of the gap-time model provides to sample it.

Each model has two: `sampler/hierarchical.py`, the default, and `sampler/paper.py`. Its `kernel.py`
chooses between them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar, cast

from jax import Array

from jaxclust.models.blocks import Sweep
from jaxclust.models.protocol import State

Update = TypeVar("Update", bound=Callable[..., Any])


class Variant(Protocol):
    """A module with a variant's kernel."""

    BLOCKS: tuple[str, ...]

    def sweep(self, run: Sweep) -> None:
        """Run each of the `BLOCKS`."""

    def start(self, key: Array, model: Any, state: State) -> State:
        """A starting state, completed by the fields that only this variant has."""

    def conjugate_model(self, model: Any, state: State) -> Any:
        """The model with fixed priors and complete data, given the variant's own variables."""

    def log_joint(self, model: Any, state: State) -> Array:
        """The log joint density, up to a constant and without the empty components' parameters."""


def on_conjugate_model(update: Update, conjugate_model: Callable[[Any, State], Any]) -> Update:
    """Turn an update of a variant's `conjugate_model` into an update of the whole model."""

    @functools.wraps(update)
    def call(key: Array, model: Any, state: State, **settings: Any) -> Any:
        return update(key, conjugate_model(model, state), state, **settings)

    return cast(Update, call)
