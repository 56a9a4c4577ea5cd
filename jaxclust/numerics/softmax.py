"""The log density of a mixture whose weights are a softmax, with a cheap derivative."""

from __future__ import annotations

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxclust.numerics.transforms import positive_log

Table = Float[Array, "components items"]

# Sums over this many components or fewer are written out, so that they vectorise over the items.
_MOST_UNROLLED = 8


def _scaled(logs: Table) -> tuple[Array, Table, Array]:
    """Return each item's largest value, the exponentials relative to it, and their sum."""
    few = len(logs) <= _MOST_UNROLLED
    top = reduce(jnp.maximum, logs) if few else logs.max(axis=0)
    terms = jnp.exp(logs - top)
    return top, terms, reduce(jnp.add, terms) if few else terms.sum(axis=0)


def with_probabilities(logits: Table, log_densities: Table) -> tuple[Array, Table, Table]:
    """Return `log_mixture`, and the prior and the posterior probabilities of the components."""
    (prior_top, prior, prior_sum), (top, joint, total) = map(
        _scaled, (logits, logits + log_densities)
    )
    return top - prior_top + positive_log(total / prior_sum), prior / prior_sum, joint / total


@jax.custom_jvp
def log_mixture(logits: Table, log_densities: Table) -> Float[Array, " items"]:
    """Return log Σ softmax(`logits`) exp(`log_densities`) for each item. A logit may be −inf."""
    return with_probabilities(logits, log_densities)[0]


@log_mixture.defjvp
def _log_mixture_jvp(
    values: tuple[Table, Table], changes: tuple[Table, Table]
) -> tuple[Array, Array]:
    value, prior, posterior = with_probabilities(*values)
    return value, jnp.sum((posterior - prior) * changes[0] + posterior * changes[1], axis=0)
