"""From models and checked options to fits."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxclust.data.messages import listing, suggestion
from jaxclust.data.settings import flag, integer_in_range, one_of
from jaxclust.errors import InputError
from jaxclust.inference.run import Plan, Run
from jaxclust.models.protocol import Model
from jaxclust.posterior.fit import Fit

# Sweeps are counted in 32 bits.
_MOST_SWEEPS = 2**31 - 2


@dataclass
class Job:
    """The options of `sample`, checked."""

    seed: int = 0
    chains: int = 4
    warmup: int = 1000
    draws: int = 1000
    thin: int = 1
    precision: str = "float64"
    batch: int | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        for name, least in (("seed", 0), ("chains", 1), ("warmup", 0), ("draws", 1), ("thin", 1)):
            setattr(self, name, integer_in_range(getattr(self, name), name, least))
        integer_in_range(
            self.warmup + self.draws * self.thin, "warmup + draws × thin", 1, _MOST_SWEEPS
        )
        self.precision = one_of(self.precision, "precision", ("float64", "float32"))
        self.batch = None if self.batch is None else integer_in_range(self.batch, "batch")
        self.progress = flag(self.progress, "progress")

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Job:
        for name in options:
            if name not in cls.names():
                hint = suggestion(name, cls.names()) or f" There are {listing(cls.names(), 12)}."
                raise InputError(f"There is no sampling option {name!r}.{hint}")
        return cls(**options)

    @property
    def plan(self) -> Plan:
        return Plan(self.warmup, self.draws, self.thin, self.precision)

    def keys(self, cell: int) -> np.ndarray:
        """Raw keys for the chains of one model. They do not depend on how many there are."""
        seeds = np.random.SeedSequence(self.seed, spawn_key=(cell,)).spawn(self.chains)
        return np.stack([seed.generate_state(2) for seed in seeds])


def fit_models(models: Sequence[Model], job: Job) -> list[Fit]:
    """One fit for each model. Those that can share a program run together."""
    groups: dict[Any, dict[int, Model]] = {}
    for cell, model in enumerate(models):
        if not isinstance(model, Model):
            raise InputError(
                f"This needs a model, such as jc.BAREB(...), not {type(model).__name__}."
            )
        leaves, structure = jax.tree.flatten(model)
        groups.setdefault((structure, tuple(map(np.shape, leaves))), {})[cell] = model
    fits: dict[int, Fit] = {}
    for cells in groups.values():
        fits |= _fit_together(cells, job)
    return [fits[cell] for cell in range(len(models))]


def _fit_together(cells: dict[int, Model], job: Job) -> dict[int, Fit]:
    plan, began = job.plan, time.perf_counter()
    chains = [model for model in cells.values() for _ in range(job.chains)]
    keys = np.concatenate([job.keys(cell) for cell in cells])
    with tqdm(total=plan.sweeps, desc="compiling", disable=not job.progress) as bar:
        run = Run(chains, keys, plan, batch=job.batch)
        run.start()
        compiled = time.perf_counter()

        def show() -> None:
            bar.set_description("warm-up" if run.iteration < plan.warmup else "sampling", False)
            bar.update(run.iteration - bar.n)

        # At fixed sweeps, so that the outcome does not depend on the machine's speed.
        for stop in (plan.warmup // 4, plan.warmup // 2, plan.warmup):
            run.advance_in_chunks(stop, show)
            states = run.states()
            roomier = {cell: model.with_more_room(states) for cell, model in cells.items()}
            if stop and all(model is not None for model in roomier.values()):
                bar.set_description("starting again with more slots")
                bar.close()
                return _fit_together(roomier, job)  # type: ignore[arg-type]
        run.advance_in_chunks(plan.sweeps, show)
    settings = {"seed": job.seed, "chains": job.chains, **dataclasses.asdict(plan)}
    settings |= {"seconds": time.perf_counter() - began, "compile_seconds": compiled - began}
    return {
        cell: run.fit(
            slice(place * job.chains, (place + 1) * job.chains), settings | {"cell": cell}
        )
        for place, cell in enumerate(cells)
    }
