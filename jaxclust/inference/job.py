"""From models and a plan to fits: progress, growth, checkpoints and interruption."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxclust.errors import ConvergenceWarning, InputError
from jaxclust.inference import hosts, memory
from jaxclust.inference.checkpoint import Checkpoint
from jaxclust.inference.plan import Plan
from jaxclust.inference.run import Progress, Run, shapes
from jaxclust.inference.store import trim
from jaxclust.models.protocol import Model
from jaxclust.posterior.fit import Fit


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"This needs a model, such as jc.BAREB(...), not {type(model).__name__}.")
    _ = model.ids


def group_by_program(cells: Mapping[int, Model]) -> list[dict[int, Model]]:
    """The models that can share one compiled program."""
    groups: dict[Any, dict[int, Model]] = {}
    for cell, model in cells.items():
        require_model(model)
        leaves, structure = jax.tree.flatten(model)
        groups.setdefault((structure, tuple(map(np.shape, leaves))), {})[cell] = model
    return list(groups.values())


def bytes_per_draw(model: Model, plan: Plan) -> int:
    return memory.size_of(shapes(model, plan)[1])


class Job:
    """The chains of models that share a program. A cell's number fixes its chains' keys."""

    def __init__(self, cells: Mapping[int, Model], plan: Plan, *, part: int = 0) -> None:
        self.cells, self.plan = dict(cells), plan
        self._began, self._growths, self._checkpoint = time.perf_counter(), 0, None
        if plan.checkpoint is not None:
            path = Path(plan.checkpoint).expanduser()
            for label, number in (("part", part), ("host", jax.process_index())):
                path = path.with_name(f"{path.name}.{label}{number}") if number else path
            self._checkpoint = Checkpoint(path, list(cells.values()), plan, jax.process_count())

    def run(self, *, start: Progress | None = None, partial: bool = True) -> dict[int, Fit]:
        """Sample to the end; with `partial`, Ctrl-C gives the draws so far."""
        plan, growths = self.plan, 0
        if self._checkpoint is not None:
            start, growths = self._checkpoint.load()
        for _ in range(hosts.largest(growths)):
            self._grow()
        start = start if growths == self._growths else None
        hidden = not plan.progress or jax.process_index() > 0
        with tqdm(total=plan.sweeps, unit=" sweeps", disable=hidden) as bar:
            while True:
                run = self._prepare(start, bar)
                try:
                    if self._sample(run, bar):
                        break
                except KeyboardInterrupt:
                    self._save(run)
                    if not (partial and plan.kept(run.iteration) and jax.process_count() == 1):
                        raise
                    warnings.warn(
                        f"Interrupted after {plan.kept(run.iteration):,} of {plan.draws:,} draws. "
                        "The fit holds those, and jc.extend(fit, draws=...) goes on from there.",
                        ConvergenceWarning,
                        stacklevel=4,
                    )
                    break
                self._grow()
                start = None
        self._save(run)
        return self._fits(hosts.gather(run.progress(), len(self.cells) * plan.chains))

    def _grow(self) -> None:
        self.cells = {cell: model.with_more_room() for cell, model in self.cells.items()}
        self._growths += 1

    def _prepare(self, start: Progress | None, bar: tqdm) -> Run:
        plan = self.plan
        bar.reset()
        bar.set_description(
            "starting again with more slots" if self._growths else "compiling, starting"
        )
        models = [model for model in self.cells.values() for _ in range(plan.chains)]
        memory.require_room(bytes_per_draw(models[0], plan), len(models), plan)
        keys, own = np.concatenate([*map(plan.keys, self.cells)]), hosts.own_chains(len(models))
        run = Run([models[chain] for chain in own], keys[own], plan)
        if start is None:
            run.start()
        else:
            run.resume(start)
        self._sampling_began = time.perf_counter()
        return run

    def _sample(self, run: Run, bar: tqdm) -> bool:
        """False if the chains must start again with more slots."""
        plan = self.plan

        def after_chunk() -> None:
            bar.set_description("warm-up" if run.iteration < plan.warmup else "sampling", False)
            bar.update(run.iteration - bar.n)
            if self._checkpoint is not None and self._checkpoint.due:
                self._save(run)

        # At fixed sweeps, so that the outcome does not depend on the machine's speed.
        for stop in (plan.warmup // 4, plan.warmup // 2, plan.warmup):
            run.advance(stop, after_chunk)
            here = 0 < stop == run.iteration
            if hosts.largest(here and run.models[0].is_crowded(run.progress().states)):
                return False
        run.advance(plan.sweeps, after_chunk)
        return True

    def _save(self, run: Run) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save(run.progress(), self._growths)

    def _fits(self, progress: Progress) -> dict[int, Fit]:
        plan, fits = self.plan, {}
        settings = plan.identity() | {
            "draws": plan.kept(progress.iteration),
            "sweeps": progress.iteration,
            "batch": plan.batch,
            "seconds": time.perf_counter() - self._began,
            "compile_seconds": self._sampling_began - self._began,
        }
        for place, (cell, model) in enumerate(self.cells.items()):
            own = progress.of_chains(slice(place * plan.chains, (place + 1) * plan.chains))
            draws = trim(model, own.draws)
            fits[cell] = Fit(model, draws, own.acceptance, settings | {"cell": cell}, own.states)
        return fits
