"""From models to fits."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from jaxclust.data.settings import integer_in_range
from jaxclust.errors import InputError
from jaxclust.inference import hosts
from jaxclust.inference.job import Job, group_by_program, require_model
from jaxclust.inference.plan import Plan
from jaxclust.inference.run import Progress
from jaxclust.models.protocol import Model
from jaxclust.posterior.fit import Fit


def sample(
    model: Model,
    *,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    thin: int = 1,
    precision: str = "float64",
    batch: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    """Draw from a model's posterior with independent chains.

    Parameters
    ----------
    seed
        The same seed gives the same draws, however many cores there are.
    chains, warmup, draws, thin
        Each chain tunes itself for `warmup` sweeps, and then keeps every `thin`-th sweep of an
        exact kernel until it has `draws`.
    precision
        "float64" or "float32". It holds for this call alone.
    batch
        How many chains are vmapped together. By default one on a CPU, where the batches spread
        over the cores, and on an accelerator that device's share of the chains.
    progress
        Whether to show a bar on standard error.
    checkpoint
        A file to save the run in as it goes. The same call resumes from it, to the same draws.

    Raises
    ------
    InputError
        If the draws would not fit in memory, or the checkpoint is of another run.
    SamplingError
        If a chain reaches a state that is not finite.

    Warns
    -----
    ConvergenceWarning
        For each doubt that `Fit.diagnose` has, and if Ctrl-C cut the draws short.
    """
    require_model(model)
    plan = Plan(seed, chains, warmup, draws, thin, precision, batch, progress, checkpoint)
    fit = Job({0: model}, plan).run()[0]
    fit.diagnose().warn(stacklevel=2)
    return fit


def sample_many(models: Iterable[Model], **options: Any) -> list[Fit]:
    """Fit several models, such as simulated or resampled data sets, as one job.

    Models with the same options and shapes share one compiled program, and `batch` of their chains
    are vmapped together. The options are those of `sample`. Nothing is diagnosed until you ask.
    """
    if isinstance(models, Model):
        raise InputError("sample_many needs a list of models. For one model, use sample.")
    plan = Plan.from_options(options)
    fits: dict[int, Fit] = {}
    for part, cells in enumerate(group_by_program(dict(enumerate(models)))):
        fits |= Job(cells, plan, part=part).run(partial=False)
    return [fits[cell] for cell in sorted(fits)]


def extend(fit: Fit, *, draws: int = 1000, progress: bool = True) -> Fit:
    """A new fit with `draws` more in each chain: the same as if the run had not stopped."""
    if not isinstance(fit, Fit) or fit.final_state is None:
        raise InputError("extend needs a fit that sample, sample_many, sweep or load returned.")
    settings = fit.settings
    total = settings["draws"] + integer_in_range(draws, "draws")
    given = {name: settings[name] for name in Plan.names() if name in settings}
    plan = Plan.from_options(given | {"draws": total, "progress": progress})
    done = Progress(settings["sweeps"], fit.final_state, fit.draws, fit.stats)
    job = Job({settings["cell"]: fit.model}, plan)
    (longer,) = job.run(start=done.of_chains(hosts.own_chains(plan.chains))).values()
    longer.diagnose().warn(stacklevel=2)
    return longer
