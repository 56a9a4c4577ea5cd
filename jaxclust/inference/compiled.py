"""Programs that are compiled once, and kept in memory and in the cache's folder."""

from __future__ import annotations

import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache, cached_property
from typing import Any

import jax
import numpy as np

from jaxclust.inference import cache as disk
from jaxclust.numerics import fusion

# A program takes up to 100 MB. Each function keeps those that it used last.
_MOST_IN_MEMORY = 8
# Later imports define more settings, which a process that only loads a program would lack.
_SETTINGS = sorted(
    name
    for name in jax.config.values
    if not re.search("cache|_log|dump|traceback_filtering|default_device|_platform", name)
)


class Program:
    """A function of a model, compiled on demand. Its keyword arguments are static.

    Attributes
    ----------
    compilations
        How often this process has compiled it.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.compilations = function, 0
        self._kept: OrderedDict[Hashable, _Specialised] = OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, device: Any, *arguments: Any, **static: Any) -> Any:
        """Run on `device`, where the arguments must be unless they are NumPy arrays."""
        executable, results = self._specialised(device, arguments, static).ready()
        found = executable(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(results), found)

    def eval_shape(self, device: Any, *arguments: Any) -> Any:
        """Return the shapes of the results."""
        return self._specialised(device, arguments, {}).results

    def clear(self) -> None:
        """Forget the programs in memory."""
        self._kept.clear()

    def _specialised(self, device: Any, arguments: Any, static: dict[str, Any]) -> _Specialised:
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((one.shape, one.dtype) for one in map(jax.typeof, leaves))
        values = jax.config.values
        settings = repr([fusion.available(), *(values[name] for name in _SETTINGS)])
        key = structure, types, tuple(static.items()), settings, device
        with self._lock:
            if key not in self._kept:
                self._kept[key] = _Specialised(self, type(arguments[0]), *key)
            self._kept.move_to_end(key)
            while len(self._kept) > _MOST_IN_MEMORY:
                self._kept.popitem(last=False)
            return self._kept[key]


class _Specialised:
    """A program for one structure of arguments, one device and one set of JAX's settings."""

    def __init__(
        self,
        program: Program,
        model_type: type,
        structure: Any,
        types: tuple[Any, ...],
        static: tuple[Any, ...],
        settings: str,
        device: Any,
    ) -> None:
        self._program, self._structure, self._static = program, structure, dict(static)
        sharding = jax.sharding.SingleDeviceSharding(device)
        self._types = [jax.ShapeDtypeStruct(*one, sharding=sharding) for one in types]
        self._device, self._lock = device, threading.Lock()
        self._ready: tuple[Any, Any] | None = None
        layout = repr(structure)
        # The key cannot see the code of a user's own model, or of an object among its options.
        ours = model_type.__module__.startswith("jaxclust.") and " at 0x" not in layout
        where = device.platform, device.device_kind, device.id, device.client.platform_version
        parts = program.function.__name__, model_type.__module__, layout, types, static, settings
        self._identity = repr((parts, where)) if ours and jax.process_count() == 1 else None

    @cached_property
    def _is_kept(self) -> bool:
        return bool(self._identity and disk.folder())

    def _trace(self) -> tuple[Any, Any]:
        structures = []

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            arguments = jax.tree.unflatten(self._structure, leaves)
            found = self._program.function(*arguments, **self._static)
            structures.append(jax.tree.structure(found))
            return jax.tree.leaves(found)

        # The name is part of the key of JAX's own cache, whose programs cannot be serialised again.
        flat.__name__ = self._program.function.__name__ + "_kept" * self._is_kept
        jitted: Any = fusion.jit_for(self._device.platform, flat)
        traced = jitted.trace(*self._types)
        return traced, (
            structures[0],
            [(one.shape, np.dtype(one.dtype)) for one in traced.out_info],
        )

    @cached_property
    def results(self) -> Any:
        """The shapes of the results, which have an entry of their own in the cache."""
        with self._lock:
            entry = self._identity and disk.read(f"shapes {self._identity}")
            if not entry:
                self._traced = self._trace()
                entry = self._traced[1]
                if self._identity:
                    disk.write(f"shapes {self._identity}", entry)
            return _shapes(*entry)

    def ready(self) -> tuple[Any, Any]:
        """Return the executable on flat arguments, and the shapes of its results."""
        with self._lock:
            self._ready = self._ready or self._load() or self._compile()
            return self._ready

    def _load(self) -> tuple[Any, Any] | None:
        # Whatever is wrong with an entry, compiling again mends it.
        with suppress(Exception):
            if self._identity and (entry := disk.read(self._identity)):
                from jax.experimental.serialize_executable import deserialize_and_load

                _link_lapack()
                ((code, inputs, outputs), results), device = entry, self._device
                executable = deserialize_and_load(code, inputs, outputs, device.client, [device])
                return executable, _shapes(*results)
        return None

    def _compile(self) -> tuple[Any, Any]:
        traced, results = vars(self).pop("_traced", None) or self._trace()
        with _outside_jax_cache() if self._is_kept else nullcontext():
            executable = traced.lower().compile()
        self._program.compilations += 1
        # Some backends and releases cannot serialise an executable.
        with suppress(ImportError, NotImplementedError, ValueError, jax.errors.JaxRuntimeError):
            if self._identity and self._is_kept:
                from jax.experimental.serialize_executable import serialize

                disk.write(self._identity, (serialize(executable), results))
        return executable, _shapes(*results)


def _shapes(structure: Any, types: list[tuple[Any, Any]]) -> Any:
    return jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*one) for one in types])


def _outside_jax_cache() -> AbstractContextManager[Any]:
    """Keep this thread from writing a second copy to JAX's own cache, should that be on."""
    with suppress(ImportError):
        from jax._src.config import persistent_cache_min_compile_time_secs

        return persistent_cache_min_compile_time_secs(1e9)
    return nullcontext()


@cache
def _link_lapack() -> None:
    """Make JAX link LAPACK, which it otherwise does only when it lowers a call to it."""
    traced = jax.jit(jax.lax.linalg.cholesky).trace(np.ones((1, 1), np.float32))
    traced.lower(lowering_platforms=("cpu",))
