"""The checked options of a run."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxclust.data.settings import flag, integer_in_range, one_of, refuse_unknown
from jaxclust.errors import InputError
from jaxclust.inference import devices
from jaxclust.inference.program import Span
from jaxclust.inference.threads import refuse_fork
from jaxclust.numerics.rules import own_program

# Sweeps are counted in 32 bits.
MOST_SWEEPS = 2**31 - 2


@dataclass
class Plan:
    """The options that `sample` documents."""

    seed: int = 0
    chains: int = 4
    warmup: int = 1000
    draws: int = 1000
    thin: int = 1
    precision: str = "float64"
    batch: int | None = None
    progress: bool = True
    checkpoint: str | os.PathLike[str] | None = None
    device: devices.Placement = None

    def __post_init__(self) -> None:
        refuse_fork()
        for name, least in (("seed", 0), ("chains", 1), ("warmup", 0), ("draws", 1), ("thin", 1)):
            setattr(self, name, integer_in_range(getattr(self, name), name, least))
        integer_in_range(self.sweeps, "warmup + draws × thin", 1, MOST_SWEEPS)
        self.precision = one_of(self.precision, "precision", ("float64", "float32"))
        self.batch = None if self.batch is None else integer_in_range(self.batch, "batch")
        self.progress = flag(self.progress, "progress")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint must be the path of a file, not {self.checkpoint!r}.")
        if self.device is not None:
            devices.chosen(self.device)

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Plan:
        refuse_unknown(options, cls.names(), "Sampling")
        return cls(**options)

    def identity(self) -> dict[str, Any]:
        """Return the options that determine the draws, which a checkpoint must match."""
        names = "seed", "chains", "warmup", "thin", "precision"
        return {name: getattr(self, name) for name in names}

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def span(self, start: int, stop: int) -> Span:
        return Span(*np.array([start, stop, self.warmup, self.thin], np.int32))

    def kept(self, iteration: int) -> int:
        """Return the number of draws that a chain has stored when sweep `iteration` begins."""
        return int(self.span(0, 0).kept_before(iteration))

    def keys(self, cell: int) -> np.ndarray:
        """Return the raw keys of the chains of model `cell`. Adding chains changes no key."""
        seeds = np.random.SeedSequence(self.seed, spawn_key=(cell,)).spawn(self.chains)
        return np.stack([seed.generate_state(2) for seed in seeds])

    def scope(self) -> Any:
        """Return a context with the run's precision and JAX settings. Each thread must enter it."""
        return own_program(x64=self.precision == "float64")
