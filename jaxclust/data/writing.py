"""Writing a file atomically: after any failure, its path holds what it held before."""

from __future__ import annotations

import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

# Where files cannot be locked, a temporary file that is unchanged for this long is abandoned.
_ABANDONED_SECONDS = 600


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield an empty temporary file, which replaces `path` if the block succeeds.

    Temporary files that killed processes left behind are removed. Any OSError names `path`.
    """
    # Resolved, so that a link keeps pointing at the file.
    target = path.resolve()
    prefix = f".{target.name[:40]}."
    temporary = target.with_name(f"{prefix}{uuid.uuid4().hex}.tmp")
    _remove_abandoned(target.parent, prefix)
    try:
        with _naming(path), ExitStack() as stack:
            if not _lock(claim := stack.enter_context(temporary.open("xb"))):
                claim.close()  # Windows cannot rename an open file.
            yield temporary
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
    finally:
        with suppress(OSError):
            temporary.unlink()
    _sync_folder(target.parent)


def write_bytes(path: Path, content: bytes) -> None:
    """Write a whole file. A pipe or a device, such as /dev/stdout, is written and not replaced."""
    if path.exists() and not path.is_file():
        with _naming(path):
            path.write_bytes(content)
        return
    with replacing(path) as temporary:
        write_durably(temporary, content)


def write_durably(temporary: Path, content: bytes) -> None:
    """Fill the file that `replacing` gave, and wait until it is on the disk."""
    with temporary.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise OSError(f"Cannot write {path}: {error}") from error
        raise OSError(error.errno, error.strerror, str(path)) from error


def _lock(stream: BinaryIO) -> bool | None:
    """Try to lock a file until its process ends. Return the success, or None without locks."""
    if sys.platform == "win32":
        return None
    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _remove_abandoned(folder: Path, prefix: str) -> None:
    pattern = re.compile(re.escape(prefix) + r"[0-9a-f]{32}\.tmp")
    with suppress(OSError):
        for path in [path for path in folder.iterdir() if pattern.fullmatch(path.name)]:
            with suppress(OSError):
                with path.open("r+b") as stream:
                    free = _lock(stream)
                status = path.stat()
                # An empty file may be so new that its writer has not locked it yet.
                if (free and status.st_size) or (
                    free is not False and time.time() - status.st_mtime > _ABANDONED_SECONDS
                ):
                    path.unlink()


def _sync_folder(folder: Path) -> None:
    """Make the rename survive a power cut, on the systems that allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
