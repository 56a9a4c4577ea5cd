"""Checks of the options and priors that several models share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxclust.data.settings import integer_in_range, positive_number
from jaxclust.data.types import Values
from jaxclust.errors import InputError

Pair: TypeAlias = Sequence[float] | None
NormalPrior: TypeAlias = Sequence[Values] | None
"""A centre and a standard deviation: each is one number, or one for each coefficient."""


def proposal_count(value: object) -> int:
    """Check the option `split_merge`, for which True means 1."""
    return integer_in_range(int(value) if isinstance(value, bool) else value, "split_merge", 0)


def fixed_size(settings: Any, most: int = 32) -> tuple[int, int]:
    """Check `n_clusters` and `max_clusters`, and return the numbers of clusters and components.

    With `n_clusters`, `max_clusters` only pads the arrays, so that several sizes share a program.
    """
    n_clusters = n_components = integer_in_range(settings.n_clusters, "n_clusters", 1, most)
    if settings.max_clusters is not None:
        n_components = integer_in_range(settings.max_clusters, "max_clusters", 1, most)
    if n_components < n_clusters:
        raise InputError(
            f"max_clusters={n_components} contradicts n_clusters={n_clusters}. Leave "
            "max_clusters out."
        )
    return n_clusters, n_components


def pair(value: object, name: str, meaning: str) -> tuple[Any, Any]:
    """Check that the argument `name` has two parts. `meaning` describes them in the error."""
    parts = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(parts, list | tuple) or len(parts) != 2:
        raise InputError(f"{name} must be a pair ({meaning}), not {value!r}.")
    return parts[0], parts[1]


def positive_pair(value: object, name: str, meaning: str) -> tuple[Any, Any]:
    """Check that the argument `name` is two positive numbers."""
    first, second = (
        np.asarray(positive_number(part, f"Each part of {name} ({meaning})"))
        for part in pair(value, name, meaning)
    )
    return first, second


def inverse_gamma_prior(value: object, name: str, default: tuple[float, float]) -> tuple[Any, Any]:
    """Check a shape and a scale. None gives the `default`."""
    return positive_pair(default if value is None else value, name, "shape, scale")


def normal_prior(value: object, name: str, default: tuple[Any, np.ndarray]) -> tuple[Any, Any]:
    """Check centres and standard deviations, each one number or one for each coefficient."""
    size = len(default[1])
    parts = default if value is None else pair(value, name, "centre, standard deviation")
    try:
        centre, scale = (np.broadcast_to(np.asarray(part, float), size).copy() for part in parts)
    except (TypeError, ValueError):
        raise InputError(
            f"Each part of {name} must be one number or {size} numbers, one for each "
            f"coefficient, not {value!r}."
        ) from None
    if not (np.isfinite([centre, scale]).all() and (scale > 0).all()):
        raise InputError(
            f"{name} needs finite centres and positive standard deviations, not {value!r}."
        )
    return centre, scale
