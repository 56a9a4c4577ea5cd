"""Independent normal priors, as a pytree."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


class Normal(NamedTuple):
    centre: Float[Array, " size"]
    scale: Float[Array, " size"]

    def log_density(self, value: Float[Array, "*batch size"]) -> Float[Array, "*batch"]:
        squares = ((value - self.centre) / self.scale) ** 2
        return -0.5 * jnp.sum(squares + jnp.log(2 * jnp.pi * self.scale**2), axis=-1)
