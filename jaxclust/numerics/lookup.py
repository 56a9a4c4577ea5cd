"""Look up subjects' answers in a table, and draw their classes from the sums of its rows."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxclust.numerics import random
from jaxclust.numerics.fusion import is_fusing
from jaxclust.numerics.platforms import on_accelerator
from jaxclust.numerics.transforms import positive_log

# The scores of this many subjects stay in the processor's cache while the items are added up.
_CHUNK = 64
_ITEMS_PER_PASS = 8


def take(table: Array, places: Int[Array, "items subjects"]) -> Array:
    """Return the elements of the flattened `table` at `places`, which must be in range."""

    def gather(own: Array) -> Array:
        return flat.at[own].get(mode="promise_in_bounds", wrap_negative_indices=False)

    # Without the loop, XLA would compute an element of the table anew for each use of it.
    flat = table.ravel()
    return lax.map(gather, places) if is_fusing() else gather(places)


def _draw(uniforms: Array, scores: Float[Array, "components subjects"]) -> tuple[Array, Array]:
    top = scores.max(axis=0)
    labels, total = random.choose_in_columns(uniforms, jnp.exp(scores - top))
    return labels, top + positive_log(total)


def _draw_all(
    cells: Array, table: Array, log_weights: Array, uniforms: Array, offsets: Array | None = None
) -> tuple[Array, ...]:
    scores = (table.at[cells].get(mode="promise_in_bounds").sum(axis=0) + log_weights).T
    return _draw(uniforms, scores if offsets is None else scores + offsets)


@on_accelerator(_draw_all)
def draw_labels(
    cells: Int[Array, "items subjects"],
    table: Float[Array, "cells components"],
    log_weights: Float[Array, " components"],
    uniforms: Float[Array, " subjects"],
    offsets: Float[Array, "components subjects"] | None = None,
) -> tuple[Array, ...]:
    """Draw each subject's class, and return it with its log normalising constant.

    The log odds of the classes are `log_weights`, plus the rows of `table` that the subject's
    `cells` point to, plus any `offsets`. The table's last row must be 0.
    """
    n_items, n_subjects = cells.shape
    size = min(_CHUNK, n_subjects)
    passes = -(-n_items // _ITEMS_PER_PASS)
    per_pass = -(-n_items // passes)
    cells = jnp.pad(
        cells, ((0, passes * per_pass - n_items), (0, 0)), constant_values=len(table) - 1
    )

    def draw(chunk: Array, drawn: tuple[Array, ...]) -> tuple[Array, ...]:
        start = jnp.minimum(chunk * size, n_subjects - size)
        own, uniform = (lax.dynamic_slice_in_dim(a, start, size, -1) for a in (cells, uniforms))

        def add(scores: Array, rows: Array) -> tuple[Array, None]:
            return scores + sum(table.at[row].get(mode="promise_in_bounds") for row in rows), None

        scores = jnp.broadcast_to(log_weights, (size, len(log_weights)))
        scores = lax.scan(add, scores, own.reshape(passes, per_pass, size))[0].T
        if offsets is not None:
            scores += lax.dynamic_slice_in_dim(offsets, start, size, -1)
        return tuple(
            lax.dynamic_update_slice_in_dim(whole, part, start, 0)
            for whole, part in zip(drawn, _draw(uniform, scores), strict=True)
        )

    empty = jnp.zeros(n_subjects, jnp.int32), jnp.zeros_like(uniforms)
    return lax.fori_loop(0, -(-n_subjects // size), draw, empty)
