"""Map a function over the rows of padded arrays, with no work for the padding."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.numerics.fusion import is_fusing


def map_used(function: Callable[..., Any], used: Array, *inputs: Any, keep: Any = None) -> Any:
    """`vmap`, but a row that is not `used` gives its entry of `keep`, or else zeros.

    A CPU takes the rows in turn, which is no slower there and lets it skip the padding.
    """
    # Jitted, so that it is traced once for its shapes and for its use.
    function = jax.jit(function)
    if keep is None:
        shapes = jax.eval_shape(function, *jax.tree.map(lambda leaf: leaf[0], inputs))
        keep = jax.tree.map(lambda one: jnp.zeros((len(used), *one.shape), one.dtype), shapes)

    def one(row: Any) -> Any:
        return lax.cond(row[0], lambda: function(*row[1]), lambda: row[2])

    rows = used, inputs, keep
    return lax.map(one, rows) if is_fusing() else jax.vmap(one)(rows)
