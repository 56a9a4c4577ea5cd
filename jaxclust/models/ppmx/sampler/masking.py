"""Sums and choices over the items that count; see `Model.mask`.

A masked item may hold any finite values. Without a mask these functions add no work.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.models.protocol import Model, State
from jaxclust.numerics import random
from jaxclust.numerics.segments import tally


def zeroed(model: Model, values: Array) -> Array:
    """`values`, which have a row for each item, with 0 for the masked items."""
    if model.mask is None:
        return values
    return jnp.where(jnp.expand_dims(model.mask, range(1, values.ndim)), values, 0)


def count(model: Model, labels: Array) -> Any:
    """The number of items that count."""
    return len(labels) if model.mask is None else jnp.sum(model.mask, dtype=jnp.int32)


def counted_labels(model: Model, labels: Array) -> Array:
    """The labels, with the masked items in one more component beyond the model's."""
    if model.mask is None:
        return labels
    return jnp.where(model.mask, labels, model.options.n_components)


def sizes(model: Model, labels: Array, dtype: Any) -> Array:
    """The number of items that count in each component."""
    return tally(counted_labels(model, labels), model.options.n_components + 1)[:-1].astype(dtype)


def occupied(model: Model, labels: Array) -> Array:
    """True for each component that holds an item that counts."""
    return sizes(model, labels, jnp.int32) > 0


def distinct_pair(key: Array, model: Model, labels: Array) -> tuple[Array, Array]:
    """The positions of two different items that count, each ordered pair being equally likely."""
    one, other = random.distinct_pair(key, count(model, labels))
    if model.mask is None:
        return one, other
    ranks = jnp.cumsum(model.mask)
    return jnp.sum(ranks <= one), jnp.sum(ranks <= other)


def with_labels(model: Model, state: State, labels: Array, log_predictive: Array) -> State:
    """The state with new labels. Masked items join an item that counts, so none is ever alone."""
    if model.mask is not None:
        labels = jnp.where(model.mask, labels, labels[jnp.argmax(model.mask)])
    return state._replace(labels=labels, log_predictive=zeroed(model, log_predictive))


def pad_rows(rows: Any, n_items: int) -> Any:
    """A pytree of arrays with a row for each item, lengthened by copies of the last row."""
    return jax.tree.map(lambda a: np.asarray(a)[np.minimum(np.arange(n_items), len(a) - 1)], rows)


def padded_mask(mask: Any, n_before: int, n_items: int) -> Any:
    """The mask that goes with `pad_rows`."""
    return np.pad(np.ones(n_before, bool) if mask is None else mask, (0, n_items - n_before))


def standardised(model: Model, values: Array) -> Array:
    """Columns with mean 0 and variance 1 over the items that count, and 0 for the others."""
    counted = None if model.mask is None else model.mask[:, None]
    values = zeroed(model, values)
    spread = values.std(axis=0, where=counted) + 1e-30
    return zeroed(model, values - values.mean(axis=0, where=counted)) / spread
