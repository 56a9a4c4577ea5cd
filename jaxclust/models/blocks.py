"""Running the named blocks of one Gibbs sweep on a state."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.numerics.counter import quick_key
from jaxclust.numerics.platforms import in_rounds

Block = Callable[..., Any]
"""A function of `(key, model, state, ...)` that returns a state, or `Moved` if it can reject."""


class Moved(NamedTuple):
    """The result of a Metropolis block: the new state, and the acceptance probability."""

    state: Any
    acceptance: Array


class Info(NamedTuple):
    """The diagnostics of one sweep.

    Attributes
    ----------
    acceptance
        The mean acceptance probability of each Metropolis block, by name.
    failed_block
        The position in `model.blocks` of the first block that left a NaN or +inf, else -1.
    """

    acceptance: dict[str, Array]
    failed_block: Array


class Phase(NamedTuple):
    """A sweep's position in its run. `iteration` counts from 0, and `warmup` sweeps come first."""

    iteration: Array
    warmup: Array

    @property
    def adapting(self) -> Array:
        return self.iteration < self.warmup

    @property
    def fraction(self) -> Array:
        """The completed share of warm-up, which is 1 afterwards."""
        done = self.iteration / jnp.maximum(self.warmup, 1)
        return jnp.where(self.adapting, done, 1.0)


class VariantBlocks:
    """A descriptor for `Model.blocks`, where the blocks depend on the model's options.

    The class has the `usual` blocks, and an instance has `of_options(model.options)`.
    """

    def __init__(
        self, usual: tuple[str, ...], of_options: Callable[[Any], tuple[str, ...]]
    ) -> None:
        self._usual, self._of_options = usual, of_options

    def __get__(self, model: Any, _: type) -> tuple[str, ...]:
        return self._usual if model is None else self._of_options(model.options)


class Sweep:
    """Runs blocks by name, each with its own key, and records acceptance rates and failures.

    `Model.transition` creates one and passes it to `Model.sweep`.
    """

    def __init__(
        self,
        key: Array,
        model: Any,
        state: Any,
        names: tuple[str, ...],
        replacements: Mapping[str, Block | None],
        phase: Phase | None,
    ) -> None:
        self.model = model
        self.state = state
        self.phase = phase
        self._names = names
        self._replacements = replacements
        # Split with JAX's Threefry first, which is safe for keys as similar as 0, 1 and 2.
        self._keys = jax.random.split(key, len(names) + 1)
        self._acceptance: dict[str, Array] = {}
        self._failed = jnp.int32(-1)

    @property
    def adapting(self) -> Array:
        """True if blocks may tune their proposals in this sweep."""
        return jnp.bool_(False) if self.phase is None else self.phase.adapting

    def is_replaced(self, name: str) -> bool:
        """Return whether the user skips or replaces the block `name`."""
        return name in self._replacements

    def __call__(self, name: str, block: Block, *shared: Any, **settings: Any) -> None:
        """Run `block(key, model, state, *shared, **settings)`, or the user's replacement."""
        position = self._names.index(name)
        key = self._keys[position]
        if name not in self._replacements:
            with jax.named_scope(name):
                outcome = block(quick_key(key), self.model, self.state, *shared, **settings)
        elif (replacement := self._replacements[name]) is not None:
            outcome = replacement(key, self.model, self.state)
        else:
            return
        if isinstance(outcome, Moved):
            outcome, self._acceptance[name] = outcome
        broke = (self._failed < 0) & _any_broken(self.state, outcome)
        self._failed = jnp.where(broke, jnp.int32(position), self._failed)
        self.state = outcome

    def repeat(
        self, times: int, blocks: Callable[[Sweep], None], *, enough: Array | None = None
    ) -> None:
        """Run some blocks several times in a compiled loop. A sweep may call this only once.

        Parameters
        ----------
        times
            The number of rounds. An accelerator runs at most 3.
        blocks
            A function that runs one round on the `Sweep` that it receives.
        enough
            A traced number of rounds from 1 to `times`, to stop earlier. It may change only during
            warm-up.
        """
        if times == 1:
            return blocks(self)

        before, structure = jax.tree.flatten(self.state)
        moved = [False] * len(before)

        def watched(run: Sweep) -> None:
            old = jax.tree.leaves(run.state)
            blocks(run)
            moved[:] = map(operator.is_not, old, jax.tree.leaves(run.state))

        def loop(times: int) -> tuple[Any, Info]:
            keys = jax.random.split(self._keys[-1], times)
            count = times if enough is None else jnp.minimum(enough, times)
            run, rates = self._traced_once(watched, 0)

            def one_round(number: Array, carry: tuple[Any, Info]) -> tuple[Any, Info]:
                (state, info), (sums, failed) = run(carry[0], keys[number]), carry[1]
                sums = {name: sums[name] + rate / count for name, rate in info.acceptance.items()}
                return state, Info(sums, jnp.where(failed < 0, info.failed_block, failed))

            return lax.fori_loop(0, count, one_round, (self.state, Info(rates, jnp.int32(-1))))

        after, info = in_rounds(loop, times)
        # Keep the original array for each field that no block updates, so later checks skip it.
        leaves = zip(moved, jax.tree.leaves(after), before, strict=True)
        kept = [new if is_new else old for is_new, new, old in leaves]
        self.state = jax.tree.unflatten(structure, kept)
        self._note(info)

    def every_other(self, blocks: Callable[[Sweep], None]) -> None:
        """Run some blocks in half of a run's sweeps, or in every sweep if there is no phase.

        Their acceptance is NaN in the other sweeps. A sweep may call either this or `repeat`.

        Parameters
        ----------
        blocks
            A function that runs the blocks on the `Sweep` that it receives. It may call `repeat`.
        """
        if self.phase is None:
            return blocks(self)
        run, rates = self._traced_once(blocks, jnp.nan)
        # The Thue–Morse sequence is aperiodic, so no thinning interval keeps only skipped sweeps.
        due = lax.population_count(self.phase.iteration) % 2 == 0
        self.state, info = lax.cond(
            due,
            run,
            lambda state, _: (state, Info(rates, jnp.int32(-1))),
            self.state,
            self._keys[-1],
        )
        self._note(info)

    def _traced_once(
        self, blocks: Callable[[Sweep], None], blank: float
    ) -> tuple[Callable[[Any, Array], tuple[Any, Info]], dict[str, Array]]:
        """Return `blocks` as a jitted function of a state and a key, and placeholder rates."""
        run = jax.jit(partial(self._nested, blocks))
        shapes = run.eval_shape(self.state, self._keys[-1])[1].acceptance
        return run, {name: jnp.full((), blank, shape.dtype) for name, shape in shapes.items()}

    def _nested(self, blocks: Callable[[Sweep], None], state: Any, key: Array) -> tuple[Any, Info]:
        inner = Sweep(key, self.model, state, self._names, self._replacements, self.phase)
        blocks(inner)
        return inner.finish()

    def _note(self, info: Info) -> None:
        self._acceptance |= info.acceptance
        self._failed = jnp.where(self._failed < 0, info.failed_block, self._failed)

    def finish(self) -> tuple[Any, Info]:
        """Return the final state and the diagnostics of the sweep."""
        return self.state, Info(self._acceptance, self._failed)


def _any_broken(before: Any, after: Any) -> Array:
    broken = jnp.bool_(False)
    for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
        if new is not old and jnp.issubdtype(jnp.result_type(new), jnp.floating):
            # -inf is allowed, since it is the log weight of a masked component.
            broken |= ~jnp.all(new < jnp.inf)
    return broken
