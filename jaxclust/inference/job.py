"""One run of chains to its end, with its progress bar, checkpoints, restarts and interruption."""

from __future__ import annotations

import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxclust.errors import ConvergenceWarning, InputError
from jaxclust.fit import Fit
from jaxclust.inference import devices, hosts, memory
from jaxclust.inference.checkpoint import Checkpoint, path_of
from jaxclust.inference.plan import Plan
from jaxclust.inference.run import Progress, Run, shapes
from jaxclust.inference.stopping import FEWEST_DRAWS, StoppingRule
from jaxclust.inference.store import trim
from jaxclust.models.protocol import Model
from jaxclust.numerics.sizes import padded_size

UNCHECKED = (
    "Interrupted after sampling. The fit holds all of its draws; call fit.diagnose() to check them."
)


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"This needs a model, such as jc.BAREB(...), not {type(model).__name__}.")
    _ = model.ids
    return model


def for_kernel(model: Model, n_items: int | None) -> Model:
    """Pad a model to `n_items`. None stands for the next standard size, and 0 for no padding."""
    return model if n_items == 0 else model.padded(n_items or padded_size(len(model.ids)))


def group_by_program(
    cells: Mapping[int, Model], n_items: int | None = None
) -> list[dict[int, Model]]:
    """Group the models that can share one compiled program, once padded to `n_items`."""
    groups: dict[Any, dict[int, Model]] = {}
    for cell, model in cells.items():
        require_model(model)
        leaves, structure = jax.tree.flatten(for_kernel(model, n_items))
        groups.setdefault((structure, tuple(map(np.shape, leaves))), {})[cell] = model
    return list(groups.values())


def bytes_per_draw(model: Model, plan: Plan, n_items: int | None = None) -> int:
    return memory.size_of(shapes(for_kernel(model, n_items), plan)[1])


class Job:
    """The chains of models that share a program.

    `cells` numbers the models, and a model's number fixes its chains' random keys. With a stopping
    `rule`, the plan's draws are only an upper limit. `n_items` is as for `for_kernel`.
    """

    def __init__(
        self,
        cells: Mapping[int, Model],
        plan: Plan,
        *,
        part: int = 0,
        stacked: bool = False,
        rule: StoppingRule | None = None,
        n_items: int | None = None,
    ) -> None:
        if n_items is None:
            n_items = padded_size(max(len(model.ids) for model in cells.values()))
        self._n_items = n_items
        self.cells, self.plan, self._stacked, self._rule = dict(cells), plan, stacked, rule
        self._ending: dict[str, Any] = dataclasses.asdict(rule) if rule else {}
        self._checked: dict[int, Fit] = {}
        self._began, self._restarts, self._checkpoint = time.perf_counter(), 0, None
        if (path := path_of(plan, part)) is not None:
            self._checkpoint = Checkpoint(path, list(cells.values()), plan, jax.process_count())

    def run(self, *, start: Progress | None = None, partial: bool = True) -> dict[int, Fit]:
        """Sample to the end; with `partial`, Ctrl-C gives the draws so far."""
        plan, restarts = self.plan, 0
        if self._checkpoint is not None:
            start, restarts = self._checkpoint.load()
            self.cells = dict(zip(self.cells, self._checkpoint.models, strict=True))
            if self._checkpoint.padded_to is not None:
                self._n_items = self._checkpoint.padded_to
        for _ in range(hosts.largest(restarts)):
            self._grow()
        start = start if restarts == self._restarts else None
        hidden = not plan.progress or jax.process_index() > 0
        total = None if self._rule else plan.sweeps
        with tqdm(total=total, unit=" sweeps", disable=hidden, bar_format="{desc}") as bar:
            while True:
                run = self._prepare(start, bar)
                try:
                    if self._sample(run, bar):
                        break
                except KeyboardInterrupt:
                    self._save(run)
                    plan, self._ending["stopped_by"] = self.plan, "interrupt"
                    if not (partial and plan.kept(run.iteration) and jax.process_count() == 1):
                        raise
                    asked = "" if self._rule else f" of {plan.draws:,}"
                    warnings.warn(
                        f"Interrupted after {plan.kept(run.iteration):,}{asked} draws. "
                        "The fit holds those, and jc.extend(fit, draws=...) goes on from there.",
                        ConvergenceWarning,
                        stacklevel=4,
                    )
                    break
                self._grow()
                start = None
        try:
            self._save(run)
            return self._finished(run, checking=True)
        except KeyboardInterrupt:
            warnings.warn(UNCHECKED, ConvergenceWarning, stacklevel=4)
            return self._finished(run, checking=False)

    def _finished(self, run: Run, *, checking: bool) -> dict[int, Fit]:
        fits = self._checked or self._fits(run)
        for fit in fits.values():
            fit.settings |= self._ending | {"seconds": time.perf_counter() - self._began}
            fit._shows_progress = self.plan.progress
            if self._rule:
                fit.settings["ess"] = fit.diagnose().smallest_ess if checking else float("nan")
        return fits

    def _grow(self) -> None:
        self.cells = {cell: model.with_more_room() for cell, model in self.cells.items()}
        self._restarts += 1

    def _prepare(self, start: Progress | None, bar: tqdm) -> Run:
        plan = self.plan
        bar.bar_format = "{desc}"
        again = "starting again with more components" if self._restarts else "starting"
        bar.set_description_str(f"compiling or loading the sampler, and {again}")
        padded = [for_kernel(model, self._n_items) for model in self.cells.values()]
        models = [model for model in padded for _ in range(plan.chains)]
        memory.require_room(bytes_per_draw(models[0], plan, 0), len(models), plan)
        keys, own = np.concatenate([*map(plan.keys, self.cells)]), hosts.own_chains(len(models))
        run = Run(
            [models[chain] for chain in own],
            keys[own],
            plan,
            stacked=self._stacked,
            open_ended=self._rule is not None,
        )
        if start is None:
            run.start()
        else:
            run.resume(start)
        self._sampling_began = time.perf_counter()
        # The estimate of the time left counts neither compilation nor the sweeps of an earlier run.
        bar.bar_format = None
        bar.set_description_str("warm-up" if run.iteration < plan.warmup else "sampling", False)
        bar.reset()
        bar.n = bar.last_print_n = bar.initial = run.iteration
        return run

    def _sample(self, run: Run, bar: tqdm) -> bool:
        """Run all sweeps. Return False if the chains must start again with more components."""
        warmup = self.plan.warmup

        def after_chunk() -> None:
            stage = "warm-up" if run.iteration < run.plan.warmup else "sampling"
            bar.set_description_str(stage, False)
            bar.update(run.iteration - bar.n)
            if self._checkpoint is not None and self._checkpoint.due:
                self._save(run)

        if self._rule:
            # Hosts may resume from different sweeps, and must decide in step from here on.
            run.advance(hosts.largest(run.iteration), after_chunk)
        first = run.iteration
        # Crowding is checked at fixed sweeps, so that the machine's speed changes nothing.
        for stop in (warmup // 4, warmup // 2, warmup):
            if not self._advance(run, stop, after_chunk, lambda: self._overruns(run, first)):
                self._end_warmup(run)
                break
            here = 0 < stop == run.iteration
            if hosts.largest(here and run.models[0].is_crowded(run.progress().states)):
                return False
        if self._rule:
            self._ending["stopped_by"] = self._sample_until(self._rule, run, after_chunk)
        else:
            run.advance(self.plan.sweeps, after_chunk)
        return True

    def _advance(
        self, run: Run, stop: int, after_chunk: Callable[[], None], late: Callable[[], bool]
    ) -> bool:
        """Go on to sweep `stop`. Return False if the time limit came first."""
        if self._rule is None or self._rule.max_seconds is None:
            run.advance(stop, after_chunk)
        while run.iteration < stop:
            if hosts.largest(late()):
                return False
            run.advance(min(hosts.largest(run.next_stop), stop), after_chunk)
        return True

    def _seconds_left(self) -> float:
        limit = self._rule and self._rule.max_seconds
        return (limit or np.inf) - (time.perf_counter() - self._began)

    def _overruns(self, run: Run, first: int) -> bool:
        """Return whether warm-up has had half of the time, and would take all the rest."""
        left, spent = self._seconds_left(), time.perf_counter() - self._sampling_began
        needed = spent * (self.plan.warmup - run.iteration) / max(run.iteration - first, 1)
        return left <= min(spent, needed)

    def _end_warmup(self, run: Run) -> None:
        # The checkpoint stays in warm-up, so that the same call can go on to finish it.
        self._save(run)
        self._checkpoint, self._ending["warmup_asked"] = None, self.plan.warmup
        self.plan = run.plan = dataclasses.replace(self.plan, warmup=run.iteration)

    def _sample_until(self, rule: StoppingRule, run: Run, after_chunk: Callable[[], None]) -> str:
        """Sample until the rule is met or the draws run out, and say which ended the run."""
        plan = self.plan
        run.advance(plan.warmup + min(FEWEST_DRAWS, plan.draws) * plan.thin, after_chunk)
        for draws in rule.checks(plan, plan.kept(run.iteration)):
            stop = plan.warmup + draws * plan.thin
            if not self._advance(run, stop, after_chunk, lambda: self._seconds_left() <= 0):
                return "max_seconds"
            if rule.target_ess is not None:
                fits = self._fits(run)
                least = np.min([fit.diagnose().smallest_ess for fit in fits.values()])
                if not hosts.largest(not least >= rule.target_ess):
                    self._checked = fits
                    return "target_ess"
                del fits
        return "draws"

    def _save(self, run: Run) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save(run.progress(), self._restarts, self._n_items)

    def _fits(self, run: Run) -> dict[int, Fit]:
        plan, fits = self.plan, {}
        progress = hosts.gather(run.progress(), len(self.cells) * plan.chains)
        settings = plan.identity() | {
            "draws": plan.kept(progress.iteration),
            "sweeps": progress.iteration,
            "batch": plan.batch,
            "batch_width": run.width,
            "padded_to": self._n_items,
            "compile_seconds": self._sampling_began - self._began,
            **devices.described(run.devices),
        }
        for place, (cell, model) in enumerate(self.cells.items()):
            own = progress.of_chains(slice(place * plan.chains, (place + 1) * plan.chains))
            draws = trim(model, own.draws)
            fits[cell] = Fit(model, draws, own.acceptance, settings | {"cell": cell}, own.states)
        return fits
