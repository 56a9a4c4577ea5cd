"""Independent chains in progress on this host, spread over its cores or devices."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclust.errors import SamplingError
from jaxclust.inference import memory
from jaxclust.inference.devices import chosen
from jaxclust.inference.plan import Plan
from jaxclust.inference.program import ADVANCE, RECORD, START, Span
from jaxclust.inference.store import Store, trim
from jaxclust.inference.threads import one_blas_thread, usable_cores
from jaxclust.models.protocol import Model, field_name
from jaxclust.numerics.rules import own_rules

_CHUNK_BYTES = 4 * 2**20
_MOST_DRAWS_PER_CHUNK = 500
_CHUNK_SECONDS = 1.0


class Progress(NamedTuple):
    """The states and draws of chains after `iteration` sweeps, with a leading chain axis."""

    iteration: int
    states: Mapping[str, np.ndarray]
    draws: Mapping[str, np.ndarray]
    acceptance: Mapping[str, np.ndarray]

    def of_chains(self, chains: Any) -> Progress:
        parts = ({name: values[chains] for name, values in part.items()} for part in self[1:])  # type: ignore[attr-defined]
        return Progress(self.iteration, *parts)


class _Batch(NamedTuple):
    """Chains that are vmapped together. A short batch repeats its last chain."""

    chains: np.ndarray
    device: Any
    inputs: Any


def _is_cpu(device: Any) -> bool:
    return bool(device.platform == "cpu")


def _same_arrays(one: Any, other: Any) -> bool:
    return one is other or all(jax.tree.leaves(jax.tree.map(np.array_equal, one, other)))


def shapes(model: Model, plan: Plan) -> tuple[Any, Any]:
    """Return the shapes of one chain's state, and of one recorded draw."""
    with plan.scope():
        priors = jax.tree.map(lambda leaf: np.asarray(leaf)[None], model.priors)
        device = chosen(plan.device)[0]
        batch = START.eval_shape(device, model, (None, priors), np.zeros((1, 2), np.uint32))
        state = jax.tree.map(lambda one: jax.ShapeDtypeStruct(one.shape[1:], one.dtype), batch)
        return state, RECORD.eval_shape(device, model, state)


class Run:
    """Chains of models that have the same options and shapes; chain i has `keys[i]`.

    With `stacked`, each chain is handed its own data even if all have the same, so that the
    program also serves runs in which they differ.
    """

    def __init__(
        self,
        models: Sequence[Model],
        keys: np.ndarray,
        plan: Plan,
        *,
        stacked: bool = False,
        open_ended: bool = False,
    ) -> None:
        self.models, self.plan, self._stacked = models, plan, stacked
        self._state_shape, draw_shape = shapes(models[0], plan)
        self._capacity = int(
            np.clip(_CHUNK_BYTES // memory.size_of(draw_shape), 1, _MOST_DRAWS_PER_CHUNK)
        )
        self._draws = Store(len(models), plan.draws, open_ended=open_ended)
        # A run that an earlier release began may have had other Metropolis blocks.
        self._acceptance = Store(len(models), plan.draws, open_ended=open_ended, blank=np.nan)
        self._chunk_length = 2
        # The sweep number and each batch's states: one value, so that Ctrl-C cannot part them.
        self._position: tuple[int, list[Any]] = 0, []

        self.devices = devices = chosen(plan.device)
        on_cpu = _is_cpu(devices[0])
        width = plan.batch
        if width is None:
            # On a CPU, vmapped chains would share one core and its cache.
            size = memory.size_of((models[0], self._state_shape))
            buffers = (self._capacity + 1) * memory.size_of(draw_shape)
            share = -(-len(models) // len(devices))
            width = 1 if on_cpu else min(share, memory.widest_batch(devices[0], size, buffers))
        self.width = min(width, len(models))
        self._batches = self._place(keys, self.width, devices)
        self._workers = max(len(devices), usable_cores() if on_cpu else 1)

    def _place(self, keys: np.ndarray, width: int, devices: Sequence[Any]) -> list[_Batch]:
        models, batches = self.models, []
        same_data = not self._stacked and all(
            _same_arrays(model.data, models[0].data) for model in models
        )
        on_device = functools.cache(lambda device: jax.device_put(models[0], device))
        with self.plan.scope():
            for number, start in enumerate(range(0, len(models), width)):
                chains = np.minimum(np.arange(start, start + width), len(models) - 1)
                parts = [(None if same_data else models[i].data, models[i].priors) for i in chains]
                owns = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
                device = devices[number % len(devices)]
                inputs = on_device(device), *jax.device_put((owns, keys[chains]), device)
                batches.append(_Batch(chains, device, inputs))
        return batches

    @property
    def iteration(self) -> int:
        return self._position[0]

    @property
    def next_stop(self) -> int:
        """The sweep at which a chunk of the usual length would end."""
        return self.iteration + self._chunk_length

    def _in_threads(self, tasks: Sequence[Callable[[], Any]], workers: int) -> list[Any]:
        """Run tasks in threads, which fill the cores since XLA releases the interpreter lock."""

        def scoped(task: Callable[[], Any]) -> Any:
            with self.plan.scope():
                return task()

        with one_blas_thread(), ThreadPoolExecutor(workers) as pool:
            return list(pool.map(scoped, tasks))

    def _call(self, batch: _Batch, states: Any, span: Span) -> Any:
        chunk = ADVANCE(batch.device, *batch.inputs, states, span, capacity=self._capacity)
        return jax.block_until_ready(chunk)

    def _states_for(self, batch: _Batch, field: Callable[[str, Any], np.ndarray]) -> Any:
        states = jax.tree.map_with_path(lambda p, s: field(field_name(p), s), self._state_shape)
        with self.plan.scope():
            return jax.device_put(states, batch.device)

    def start(self) -> None:
        """Draw the starting states, and compile the sweep meanwhile."""
        first = self._batches[0]

        def compile_sweep() -> None:
            width = len(first.chains)
            blank = self._states_for(first, lambda _, s: np.zeros((width, *s.shape), s.dtype))
            self._call(first, blank, self.plan.span(0, 0))

        def start_batch(batch: _Batch) -> Any:
            return jax.block_until_ready(START(batch.device, *batch.inputs))

        def start_all() -> list[Any]:
            tasks = [functools.partial(start_batch, batch) for batch in self._batches]
            return self._in_threads(tasks, self._workers)

        self._position = 0, self._in_threads([compile_sweep, start_all], 2)[1]

    def resume(self, progress: Progress) -> None:
        """Restore the chains' states and draws from an earlier run."""
        for chain in range(len(self.models)):
            own = progress.of_chains(chain)
            self._draws.write(chain, 0, own.draws)
            self._acceptance.write(chain, 0, own.acceptance)
        states = [
            self._states_for(batch, lambda name, _, b=batch: progress.states[name][b.chains])  # type: ignore[misc]
            for batch in self._batches
        ]
        with self.plan.scope():
            self._call(self._batches[0], states[0], self.plan.span(0, 0))
        self._position = progress.iteration, states

    @own_rules()
    def _advance(self, stop: int) -> None:
        span = self.plan.span(self.iteration, stop)
        pairs = zip(self._batches, self._position[1], strict=True)
        tasks = [functools.partial(self._call, batch, states, span) for batch, states in pairs]
        chunks = self._in_threads(tasks, self._workers)
        first, last = self.plan.kept(self.iteration), self.plan.kept(stop)
        for batch, chunk in zip(self._batches, chunks, strict=True):
            self._raise_on_failure(batch, np.asarray(chunk.failure))
            for place, chain in enumerate(batch.chains if last > first else ()):
                draws, rates = (
                    {name: np.asarray(rows)[place, : last - first] for name, rows in part.items()}
                    for part in (chunk.draws, chunk.acceptance)
                )
                self._draws.write(chain, first, trim(self.models[chain], draws))
                self._acceptance.write(chain, first, rates)
        self._position = stop, [chunk.state for chunk in chunks]

    def _raise_on_failure(self, batch: _Batch, failures: np.ndarray) -> None:
        for chain, (sweep, block) in zip(batch.chains, failures, strict=True):
            if sweep >= 0:
                remedy = "Check the data for extreme values, and the priors for extreme scales"
                if self.plan.precision == "float32":
                    remedy += ', or use precision="float64"'
                raise SamplingError(
                    f"The block {self.models[0].blocks[block]!r} left a value that is not finite "
                    f"in sweep {sweep + 1} of chain {chain}. {remedy}."
                )

    def advance(self, stop: int, after_chunk: Callable[[], None]) -> None:
        """Bring every chain up to sweep `stop`, in chunks of about a second."""
        plan = self.plan
        # With many batches, longer chunks keep the cost of each call small.
        seconds = _CHUNK_SECONDS * max(1, len(self._batches) / self._workers / 8)
        while self.iteration < stop:
            room = plan.warmup + (plan.kept(self.iteration) + self._capacity) * plan.thin
            done, began = self.iteration, time.perf_counter()
            self._advance(min(done + self._chunk_length, room, stop))
            pace = (self.iteration - done) / (time.perf_counter() - began)
            self._chunk_length = int(np.clip(pace * seconds, 1, 8 * self._chunk_length))
            after_chunk()

    @own_rules()
    def progress(self) -> Progress:
        """Return the states and the draws so far. The draws are views, not copies."""
        iteration, states = self._position
        stacked = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(self.models)], *states)
        fields = {field_name(path): leaf for path, leaf in jax.tree.leaves_with_path(stacked)}
        kept = self.plan.kept(iteration)
        return Progress(iteration, fields, self._draws.read(kept), self._acceptance.read(kept))
