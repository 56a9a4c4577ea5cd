"""Saving and resuming a run. docs/saved-format.md describes the file."""

from __future__ import annotations

import hashlib
import json
import math
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxclust.errors import InputError
from jaxclust.inference.plan import Plan
from jaxclust.inference.run import Progress
from jaxclust.models.protocol import Model
from jaxclust.posterior.archive import read_archive, write_archive

FORMAT_VERSION = 1
# Each save rewrites the file, so the time between saves is this multiple of a save's duration.
_INTERVAL_FACTOR = 10


def path_of(plan: Plan, part: int) -> Path | None:
    """Return this host's checkpoint file for one part (one `Job`) of a call."""
    if plan.checkpoint is None:
        return None
    path = Path(plan.checkpoint).expanduser()
    for label, number in (("part", part), ("host", jax.process_index())):
        path = path.with_name(f"{path.name}.{label}{number}") if number else path
    return path


def saved_metadata(plan: Plan, part: int) -> dict[str, Any] | None:
    """Return the metadata of the checkpoint that this part of a call would resume, if any."""
    path = path_of(plan, part)
    if path is None or not path.exists():
        return None
    return read_archive(path, content="checkpoint", version=FORMAT_VERSION)[1]


class Checkpoint:
    """The checkpoint file of one run. It refuses to resume other data or settings."""

    def __init__(self, path: Path, models: Sequence[Model], plan: Plan, hosts: int) -> None:
        self.path, self._plan, self._next_save = path, plan, 0.0
        if not path.parent.is_dir():
            raise InputError(
                f"Cannot keep the checkpoint {path}: there is no folder {path.parent}."
            )
        self._hosts, self._has_failed = hosts, False
        self.padded_to: int | None = None
        self._identify(models)

    def _identify(self, models: Sequence[Model]) -> None:
        """Set `models`, and the digest of the data and the settings that the file must match."""
        self.models, digest, settings = list(models), hashlib.sha256(), []
        for model in models:
            arrays, saved = model.to_saved()
            for name, values in sorted(arrays.items()):
                digest.update(
                    f"{name} {values.shape}".encode() + np.ascontiguousarray(values).tobytes()
                )
            digest.update(json.dumps(saved.get("study"), sort_keys=True).encode())
            settings.append({"model": model.kind, **saved.get("settings", saved)})
        self._identity = {
            "data": digest.hexdigest(),
            "settings": {**self._plan.identity(), "hosts": self._hosts, "models": settings},
        }

    def load(self) -> tuple[Progress | None, int]:
        """Return the saved progress, if any, and how often the models were given more components.

        Afterwards `models` have the defaults of the release that wrote the file, and `padded_to` is
        the number of items in its states, or 0 if they have no padding.
        """
        if not self.path.exists():
            return None, 0
        groups, saved = read_archive(self.path, content="checkpoint", version=FORMAT_VERSION)
        remedy = "Give another path, or delete that file to start again."
        if saved["data"] != self._identity["data"]:
            self._identify([model.as_first_read() for model in self.models])
        if saved["data"] != self._identity["data"]:
            raise InputError(f"The checkpoint {self.path} was made from other data. {remedy}")
        pairs = zip(self.models, saved["settings"]["models"], strict=True)
        self._identify([model.as_checkpointed(settings) for model, settings in pairs])
        for name, old, new in _differences("", saved["settings"], self._identity["settings"]):
            raise InputError(
                f"The checkpoint {self.path} was made with other settings: {name} was {old!r}, and "
                f"is now {new!r}. {remedy}"
            )
        if saved["iteration"] > self._plan.sweeps:
            raise InputError(
                f"The checkpoint {self.path} is past draws={self._plan.draws}: it has "
                f"{self._plan.kept(saved['iteration'])}. Ask for more draws, or give another path."
            )
        self.padded_to = saved.get("padded_to") or 0
        parts = groups["states"], groups["draws"], groups["acceptance"]
        return Progress(saved["iteration"], *parts), saved["growths"]

    @property
    def due(self) -> bool:
        """True if it is time to save again."""
        return time.perf_counter() >= self._next_save

    def save(self, progress: Progress, growths: int, padded_to: int = 0) -> None:
        """Write the file. A failure gives one warning and does not stop the run."""
        began = time.perf_counter()
        groups = progress._asdict()
        metadata = {**self._identity, "iteration": groups.pop("iteration"), "growths": growths}
        metadata["padded_to"] = padded_to
        try:
            write_archive(self.path, groups, metadata, content="checkpoint", version=FORMAT_VERSION)
        except (OSError, InputError) as error:
            if not self._has_failed:
                warnings.warn(
                    f"The checkpoint {self.path} could not be written ({error}). The run goes on "
                    "and tries again, but an interruption would lose the sweeps since the last "
                    "checkpoint.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            self._has_failed = True
        self._next_save = time.perf_counter() + _INTERVAL_FACTOR * (time.perf_counter() - began)


def _differences(name: str, old: object, new: object) -> Iterator[tuple[str, Any, Any]]:
    """Yield the name, old value and new value of each setting that differs.

    Floats have a tolerance, since defaults from the data may round differently on another machine.
    """
    if isinstance(old, dict) and isinstance(new, dict):
        # A setting that only one of the two releases has cannot be compared.
        for key in filter(new.__contains__, old):
            yield from _differences(key, old[key], new[key])
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for pair in zip(old, new, strict=True):
            yield from _differences(name, *pair)
    elif isinstance(old, float) and isinstance(new, float):
        if not math.isclose(old, new, rel_tol=1e-9):
            yield name, old, new
    elif old != new:
        yield name, old, new
