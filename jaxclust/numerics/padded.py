"""Work for each slot of a padded array."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.numerics.fusion import is_fusing


def map_used(function: Callable[..., Any], used: Array, *inputs: Any, keep: Any = None) -> Any:
    """`vmap`, but a slot that is not `used` gives its entry of `keep`, or else zeros.

    A CPU takes the slots in turn, which costs it nothing and lets it skip the padding.
    """
    # Jitted, so that it is traced once for its shapes and for its use.
    function = jax.jit(function)
    if keep is None:
        shapes = jax.eval_shape(function, *jax.tree.map(lambda leaf: leaf[0], inputs))
        keep = jax.tree.map(lambda one: jnp.zeros((len(used), *one.shape), one.dtype), shapes)

    def one(component: Any) -> Any:
        return lax.cond(component[0], lambda: function(*component[1]), lambda: component[2])

    n_components = used, inputs, keep
    return lax.map(one, n_components) if is_fusing() else jax.vmap(one)(n_components)
