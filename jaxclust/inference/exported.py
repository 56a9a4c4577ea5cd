"""Keep traced programs beside JAX's compilation cache, so that a new process need not trace them.

JAX finds a compiled program by its lowered text, and making that text is most of the wait.
"""

from __future__ import annotations

import functools
import hashlib
import os
import pickle
import re
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxclust.models.protocol import Model
from jaxclust.numerics import fusion

_PACKAGE = Path(__file__).parents[1]


class _Entry(NamedTuple):
    """A program on flat arguments, and the shapes of its results in their own structure."""

    call: Callable[..., list[jax.Array]]
    results: Any


@functools.cache
def _code_digest() -> str:
    digest = hashlib.sha256(" ".join(map(version, ("jax", "jaxlib", "blackjax"))).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _folder(model: Model) -> Path | None:
    """None without a local cache, and for a user's own model, whose code the digest misses."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    enabled = folder and jax.config.values["jax_enable_compilation_cache"] and "://" not in folder
    ours = type(model).__module__.startswith("jaxclust.")
    return Path(folder, "jaxclust") if enabled and ours else None


def _write(path: Path, content: bytes) -> None:
    # A cache that cannot be written costs only time.
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(content)
        os.replace(file.name, path)


class Program:
    """`function(model, ...)` under jit on one platform. Its keyword arguments are static."""

    def __init__(self, function: Callable[..., Any], platform: str, *static: str) -> None:
        self.jitted = fusion.jit_for(platform, function, static_argnames=static)
        self._function, self._platform = function, platform
        self._entries: dict[Path, _Entry] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        if (entry := self._entry(arguments, static)) is None:
            return self.jitted(*arguments, **static)
        results = entry.call(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(entry.results), results)

    def eval_shape(self, *arguments: Any) -> Any:
        entry = self._entry(arguments, {})
        return self.jitted.eval_shape(*arguments) if entry is None else entry.results  # type: ignore[attr-defined]

    def _entry(self, arguments: tuple[Any, ...], static: dict[str, Any]) -> _Entry | None:
        if (folder := _folder(arguments[0])) is None or self._platform != jax.default_backend():
            return None
        leaves, structure = jax.tree.flatten(arguments)
        types = [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in map(jax.typeof, leaves)]
        scope = self._platform, fusion.available(), jax.config.values["jax_enable_x64"]
        layout = re.sub(r"_Passenger object at \w+", "", repr(structure))
        identity = self._function.__name__, layout, types, static, scope, _code_digest()
        path = folder / hashlib.sha256(repr(identity).encode()).hexdigest()
        with self._lock:
            if path not in self._entries:
                self._entries[path] = self._read(path) or self._trace(
                    path, structure, types, static
                )
            return self._entries[path]

    def _ready(self, exported: jax.export.Exported, results: Any) -> _Entry:
        return _Entry(fusion.jit(lambda *flat: exported.call(*flat)), results)

    def _read(self, path: Path) -> _Entry | None:
        """None if the file is absent or damaged."""
        with suppress(OSError):
            checksum, _, content = path.read_bytes().partition(b"\n")
            if checksum.decode("latin-1") == hashlib.sha256(content).hexdigest():
                serialized, structure = pickle.loads(content)
                exported = jax.export.deserialize(bytearray(serialized))
                return self._ready(exported, _shapes(structure, exported))
        return None

    def _trace(self, path: Path, arguments: Any, types: list[Any], static: dict) -> _Entry:
        structures = []

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            found = self._function(*jax.tree.unflatten(arguments, leaves), **static)
            structures.append(jax.tree.structure(found))
            return jax.tree.leaves(found)

        exported = jax.export.export(fusion.jit(flat))(*types)  # type: ignore[arg-type]
        content = pickle.dumps((bytes(exported.serialize()), structures[0]))
        _write(path, hashlib.sha256(content).hexdigest().encode() + b"\n" + content)
        return self._ready(exported, _shapes(structures[0], exported))


def _shapes(structure: Any, exported: jax.export.Exported) -> Any:
    shapes = [jax.ShapeDtypeStruct(one.shape, one.dtype) for one in exported.out_avals]
    return jax.tree.unflatten(structure, shapes)
