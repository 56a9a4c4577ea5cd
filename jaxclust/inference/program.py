"""The compiled program that advances a batch of chains by a chunk of sweeps."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.inference.compiled import Program
from jaxclust.models.blocks import Phase
from jaxclust.models.protocol import Model, State


class Span(NamedTuple):
    """The sweeps from `start` up to `stop`, of a run with this warm-up and thinning."""

    start: Any
    stop: Any
    warmup: Any
    thin: Any

    def kept_before(self, iteration: Any) -> Any:
        """Return how many draws the run has kept when sweep `iteration` begins."""
        return (iteration > self.warmup) * ((iteration - self.warmup) // self.thin)


class Chunk(NamedTuple):
    """The result of a span: the state, the draws, and the first failure (sweep, block) or -1."""

    state: State
    draws: dict[str, Array]
    acceptance: dict[str, Array]
    failure: Array


def start_chain(model: Model, key: Array) -> State:
    state = model.initial_state(jax.random.fold_in(key, 0))
    # A weakly typed field would make the first chunk compile apart from the others.
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), state)


def advance_chain(model: Model, key: Array, state: State, span: Span, *, capacity: int) -> Chunk:
    """Run a span, which may keep up to `capacity` draws.

    Warm-up and sampling share this program. A sweep's key depends on its number alone, so the
    draws do not depend on how a run is cut into spans.
    """

    # Jitted, so that it is traced once for its shapes and for the loop.
    @jax.jit
    def transition(iteration: Array, state: State) -> tuple[State, Any]:
        sweep_key = jax.random.fold_in(key, iteration + 1)
        return model.transition(sweep_key, state, Phase(iteration, span.warmup))

    record = jax.jit(model.record)

    def sweep(iteration: Array, chunk: Chunk) -> Chunk:
        state, info = transition(iteration, chunk.state)
        row = span.kept_before(iteration) - span.kept_before(span.start)
        keep = span.kept_before(iteration + 1) > span.kept_before(iteration)
        draw = lax.cond(keep, record, lambda _: blank[0], state)
        # A sweep that is not kept writes to a row that the next kept one overwrites.
        draws, acceptance = jax.tree.map(
            lambda rows, value: lax.dynamic_update_index_in_dim(rows, value, row, 0),
            (chunk.draws, chunk.acceptance),
            (draw, info.acceptance),
        )
        first = (chunk.failure[0] < 0) & (info.failed_block >= 0)
        failure = jnp.where(first, jnp.stack([iteration, info.failed_block]), chunk.failure)
        return Chunk(state, draws, acceptance, failure)

    shapes = record.eval_shape(state), transition.eval_shape(span.start, state)[1].acceptance
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    rows = jax.tree.map(lambda row: jnp.zeros((capacity + 1, *row.shape), row.dtype), blank)
    start = Chunk(state, rows[0], rows[1], jnp.full(2, -1, jnp.int32))
    return lax.fori_loop(span.start, span.stop, sweep, start)


def _over_batch(function: Any, *batched: Any) -> Any:
    """Apply vmap, but not to a batch of one, where it would run both sides of each branch."""
    if len(jax.tree.leaves(batched)[0]) > 1:
        return jax.vmap(function)(*batched)
    alone = function(*jax.tree.map(lambda leaf: leaf[0], batched))
    return jax.tree.map(lambda leaf: leaf[None], alone)


def _own_model(model: Model, own: tuple[Any, Any]) -> Model:
    """Return `model` with one chain's own data (None if all share `model`'s) and priors."""
    return model.assemble(model.data if own[0] is None else own[0], own[1], model.options, None)


def start_batch(model: Model, owns: Any, keys: Array) -> State:
    return _over_batch(lambda own, key: start_chain(_own_model(model, own), key), owns, keys)


def advance_batch(
    model: Model, owns: Any, keys: Array, states: State, span: Span, *, capacity: int
) -> Chunk:
    def advance(own: Any, key: Array, state: State) -> Chunk:
        return advance_chain(_own_model(model, own), key, state, span, capacity=capacity)

    return _over_batch(advance, owns, keys, states)


def record_chain(model: Model, state: State) -> dict[str, Array]:
    return model.record(state)


START, ADVANCE, RECORD = Program(start_batch), Program(advance_batch), Program(record_chain)
