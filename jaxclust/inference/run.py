"""A set of independent chains in progress, spread over cores or devices."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxclust.errors import SamplingError
from jaxclust.inference.program import Span, compiled
from jaxclust.models.protocol import Model
from jaxclust.posterior.fit import Fit

_CHUNK_BYTES = 4 * 2**20
_MOST_DRAWS_PER_CHUNK = 500
_CHUNK_SECONDS = 1.0


@dataclass(frozen=True)
class Plan:
    """How long each chain runs, and in which precision."""

    warmup: int
    draws: int
    thin: int
    precision: str

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def span(self, start: int, stop: int) -> Span:
        return Span(*np.array([start, stop, self.warmup, self.thin], np.int32))

    def kept(self, iteration: int) -> int:
        return int(self.span(0, 0).kept_before(iteration))

    def scope(self) -> Any:
        """The precision switch, which each thread must enter for itself."""
        return jax.enable_x64(self.precision == "float64")


@dataclass
class _Batch:
    """Chains that are vmapped together. A short batch repeats its last chain."""

    chains: np.ndarray
    device: Any
    inputs: Any
    states: Any = None


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _same_arrays(one: Any, other: Any) -> bool:
    return one is other or all(jax.tree.leaves(jax.tree.map(np.array_equal, one, other)))


class Run:
    """Chains of models that have the same options and shapes; chain i has `keys[i]`."""

    def __init__(
        self, models: Sequence[Model], keys: np.ndarray, plan: Plan, *, batch: int | None = None
    ) -> None:
        self.models, self.plan, self.iteration = models, plan, 0
        self._chunk_length = 2
        self.acceptance: dict[str, np.ndarray] = {}
        self._start, self._advance = compiled()
        devices = jax.local_devices()
        on_cpu = devices[0].platform == "cpu"
        # On a CPU, vmapped chains would share one core and its cache.
        width = min(batch or (1 if on_cpu else -(-len(models) // len(devices))), len(models))
        starts = range(0, len(models), width)
        self._workers = min(len(starts), max(len(devices), usable_cores() if on_cpu else 1))
        same_data = all(_same_arrays(model.data, models[0].data) for model in models)
        with plan.scope():
            shared = [jax.device_put(models[0], device) for device in devices[: len(starts)]]
            self._batches = []
            for number, start in enumerate(starts):
                chains = np.minimum(np.arange(start, start + width), len(models) - 1)
                parts = [(None if same_data else models[i].data, models[i].priors) for i in chains]
                owns = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
                device = devices[number % len(devices)]
                inputs = (
                    shared[number % len(devices)],
                    *jax.device_put((owns, keys[chains]), device),
                )
                self._batches.append(_Batch(chains, device, inputs))
            self._state_shapes = self._start.eval_shape(*self._batches[0].inputs)
            one = jax.tree.map(
                lambda s: jax.ShapeDtypeStruct(s.shape[1:], s.dtype), self._state_shapes
            )
            self._draw_shapes = jax.eval_shape(type(models[0]).record, shared[0], one)
        self.draw_bytes = sum(s.size * s.dtype.itemsize for s in self._draw_shapes.values())
        self._capacity = int(np.clip(_CHUNK_BYTES // self.draw_bytes, 1, _MOST_DRAWS_PER_CHUNK))
        self.draws = {
            name: np.empty((len(models), plan.draws, *shape.shape), shape.dtype)
            for name, shape in self._draw_shapes.items()
        }

    def _in_threads(self, tasks: Sequence[Callable[[], Any]], workers: int) -> list[Any]:
        """XLA releases the interpreter lock, so threads fill the cores with no JAX setting."""

        def scoped(task: Callable[[], Any]) -> Any:
            with self.plan.scope():
                return task()

        with ThreadPoolExecutor(workers) as pool:
            return list(pool.map(scoped, tasks))

    def start(self) -> None:
        """Draw the starting states, and compile the sweep meanwhile."""
        first = self._batches[0]

        def start_chains() -> None:
            for batch in self._batches:
                batch.states = self._start(*batch.inputs)

        def compile_sweep() -> None:
            blank = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), self._state_shapes)
            self._call(first, jax.device_put(blank, first.device), self.plan.span(0, 0))

        self._in_threads([compile_sweep, start_chains], 2)

    def _call(self, batch: _Batch, states: Any, span: Span) -> Any:
        chunk = self._advance(*batch.inputs, states, span, capacity=self._capacity)
        return jax.block_until_ready(chunk)

    def advance(self, stop: int) -> None:
        """Bring every chain up to sweep `stop`. If that is interrupted, nothing has changed."""
        span = self.plan.span(self.iteration, stop)
        tasks = [lambda b=batch: self._call(b, b.states, span) for batch in self._batches]
        chunks = self._in_threads(tasks, self._workers)
        first, last = self.plan.kept(self.iteration), self.plan.kept(stop)
        for batch, chunk in zip(self._batches, chunks, strict=True):
            self._raise_on_failure(batch, np.asarray(chunk.failure))
            for store, rows in ((self.draws, chunk.draws), (self.acceptance, chunk.acceptance)):
                for name, values in rows.items():
                    if name not in store:
                        store[name] = np.empty((len(self.models), self.plan.draws), values.dtype)
                    store[name][batch.chains, first:last] = np.asarray(values)[:, : last - first]
        for batch, chunk in zip(self._batches, chunks, strict=True):
            batch.states = chunk.state
        self.iteration = stop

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

    def advance_in_chunks(self, stop: int, after_chunk: Callable[[], None]) -> None:
        """Bring every chain up to sweep `stop`, in chunks of about a second."""
        plan = self.plan
        # With many batches, longer chunks keep the cost of each call small.
        seconds = _CHUNK_SECONDS * max(1, len(self._batches) / self._workers / 8)
        while self.iteration < stop:
            room = plan.warmup + (plan.kept(self.iteration) + self._capacity) * plan.thin
            done, began = self.iteration, time.perf_counter()
            self.advance(min(done + self._chunk_length, room, stop))
            pace = (self.iteration - done) / (time.perf_counter() - began)
            self._chunk_length = int(np.clip(pace * seconds, 1, 8 * self._chunk_length))
            after_chunk()

    def states(self) -> dict[str, np.ndarray]:
        """The chains' current states, by field."""
        stacked = jax.tree.map(lambda *s: np.concatenate(s), *(b.states for b in self._batches))
        return {
            jax.tree_util.keystr(path, simple=True, separator="."): leaf[: len(self.models)]
            for path, leaf in jax.tree.leaves_with_path(stacked)
        }

    def fit(self, chains: slice, settings: dict[str, Any]) -> Fit:
        """The draws so far of chains that share one model, without its padded slots."""
        model, kept = self.models[chains][0], slice(self.plan.kept(self.iteration))
        draws = {name: values[chains, kept] for name, values in self.draws.items()}
        for name in draws.keys() & set(model.cluster_variables):
            draws[name] = draws[name][:, :, : model.n_slots]
        rates = {name: values[chains, kept] for name, values in self.acceptance.items()}
        states = {name: values[chains] for name, values in self.states().items()}
        return Fit(model, draws, rates, settings, states)
