"""The folder that keeps compiled programs between processes.

An entry is a checksum and a pickle. Its name is a hash of all that the program depends on. The
files are named like those of JAX's own cache, so that one size limit can serve a shared folder.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import platform
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "blackjax", "numpyro", "optax", "numpy", "scipy")
_MOST_BYTES = 512 * 2**20
_OFF = ("0", "off", "false", "no")
# A temporary file of this age belongs to a process that was killed.
_ABANDONED_SECONDS = 3600


def _code_digest() -> str | None:
    """Hash the package's source and its libraries' versions; None if they cannot be read."""
    digest, paths = hashlib.sha256(sys.version.encode()), sorted(_PACKAGE.rglob("*.py"))
    try:
        for path in paths:
            digest.update(path.read_bytes())
    except OSError:
        return None
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            digest.update(f"{library} {metadata.version(library)}".encode())
    return digest.hexdigest() if paths else None


_AS_IMPORTED = _code_digest()


@cache
def _processor() -> str:
    """Describe the processor's model and instruction set, for which XLA compiles."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        wanted = ("model name", "flags", "Features", "CPU part", "CPU implementer", "isa", "cpu\t")
        return "\n".join(line for line in first if line.startswith(wanted))
    # Elsewhere the instruction set is not to be had, so an entry serves this machine alone.
    return f"{platform.machine()} {platform.processor()} {platform.node()}"


def folder() -> Path | None:
    """Return the folder of the entries, or None if the cache is off."""
    own, shared = os.environ.get("JAXCLUST_CACHE"), jax.config.values["jax_compilation_cache_dir"]
    if (own or "").lower() in _OFF or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    try:
        if own and own != "1":
            return Path(own).expanduser()
        if shared and "://" not in shared:
            return Path(shared)
        usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}
        home = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform) or "~/.cache"
        return Path(home).expanduser() / "jaxclust"
    except RuntimeError:
        # The user has no home folder.
        return None


def _path(identity: str) -> Path | None:
    # After an upgrade, a module that is imported late may be new while the others are old.
    if (parent := folder()) is None or _AS_IMPORTED is None or _code_digest() != _AS_IMPORTED:
        return None
    whole = "\n".join([identity, _AS_IMPORTED, _processor(), os.environ.get("XLA_FLAGS", "")])
    return parent / f"jaxclust-{hashlib.sha256(whole.encode()).hexdigest()}-cache"


def read(identity: str) -> Any:
    """Return the entry, or None if it is absent, damaged, or writable by someone else."""
    if (path := _path(identity)) is None:
        return None
    with suppress(OSError), path.open("rb") as file:
        status = os.fstat(file.fileno())
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return None
        checksum, content = file.read(32), file.read()
        if checksum == hashlib.sha256(content).digest():
            with suppress(OSError):
                _mark_used(path)
            return pickle.loads(content)
    return None


def write(identity: str, entry: object) -> None:
    """Keep an entry if that is possible. A folder that cannot be written costs only time."""
    if (path := _path(identity)) is None:
        return
    content = pickle.dumps(entry)
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _make_room(path, len(content)):
            _mark_used(path)
            _replace(path, hashlib.sha256(content).digest() + content)


def _replace(path: Path, content: bytes) -> None:
    handle, name = tempfile.mkstemp(".tmp", "jaxclust-", path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(content)
        os.replace(name, path)
    finally:
        Path(name).unlink(missing_ok=True)


def _last_use(path: Path) -> Path:
    return path.with_name(path.name.removesuffix("-cache") + "-atime")


def _mark_used(path: Path) -> None:
    _replace(_last_use(path), time.time_ns().to_bytes(8, "little"))


def _make_room(new: Path, size: int) -> bool:
    """Delete the least recently used entries. Return False if `size` bytes cannot fit at all."""
    limit = jax.config.values["jax_compilation_cache_max_size"]
    room, own = (_MOST_BYTES if limit < 0 else limit) - size - 40, []
    for path in new.parent.iterdir():
        with suppress(OSError):
            status, ours = path.stat(), path.name.startswith("jaxclust-")
            if (
                ours
                and path.suffix == ".tmp"
                and time.time() - status.st_mtime > _ABANDONED_SECONDS
            ):
                path.unlink()
            elif ours and path.name.endswith("-cache") and path != new:
                used = _last_use(path).stat().st_mtime_ns if _last_use(path).exists() else 0
                own.append((used, path, status.st_size + 8))
            elif not ours and limit >= 0:
                room -= status.st_size
    if room < 0:
        return False
    for _, path, taken in sorted(own, reverse=True):
        if (room := room - taken) < 0:
            path.unlink(missing_ok=True)
            _last_use(path).unlink(missing_ok=True)
    return True
