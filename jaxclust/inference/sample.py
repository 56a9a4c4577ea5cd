"""`sample`, `sample_many` and `extend`: run Markov chains, and return their fits."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Iterable
from typing import Literal, TypedDict, TypeVar, Unpack, cast

import jax

from jaxclust.data.settings import integer_in_range
from jaxclust.errors import ConvergenceWarning, InputError
from jaxclust.fit import Fit, ModelOf, OwnFit
from jaxclust.inference import devices, hosts
from jaxclust.inference.checkpoint import saved_metadata
from jaxclust.inference.job import (
    UNCHECKED,
    Job,
    bytes_per_draw,
    for_kernel,
    group_by_program,
    require_model,
)
from jaxclust.inference.plan import Plan
from jaxclust.inference.run import Progress, shapes
from jaxclust.inference.stopping import StoppingRule, refuse_stopping_rule
from jaxclust.models.migrations import predates_padding
from jaxclust.models.protocol import Model, field_name, present
from jaxclust.posterior import ending

SameFit = TypeVar("SameFit", bound=Fit)


class ChainOptions(TypedDict, total=False):
    """The options of `sample` for a run of fixed length, except the seed."""

    chains: int
    warmup: int
    draws: int
    thin: int
    precision: Literal["float64", "float32"]
    batch: int | None
    progress: bool
    checkpoint: str | os.PathLike[str] | None
    device: devices.Placement


class RunOptions(ChainOptions, total=False):
    seed: int


def sample(
    model: ModelOf[OwnFit],
    *,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 1000,
    draws: int | None = None,
    thin: int = 1,
    precision: Literal["float64", "float32"] = "float64",
    batch: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    target_ess: float | None = None,
    max_seconds: float | None = None,
    device: devices.Placement = None,
) -> OwnFit:
    """Draw from a model's posterior with independent chains.

    Parameters
    ----------
    model
        A model, such as the result of `PPMx.from_frame`.
    seed
        On a CPU, the same seed gives the same draws, however many cores there are.
    chains, warmup, draws, thin
        Each chain tunes itself for `warmup` sweeps, and then keeps every `thin`-th sweep of an
        exact kernel until it has `draws`: by default 1,000. With `target_ess` or `max_seconds`,
        `draws` is the most to take, and by default is high.
    precision
        "float64" or "float32". It holds for this call alone.
    batch
        How many chains are vmapped together. By default one on a CPU, where the batches spread
        over the cores, and on an accelerator that device's share of the chains.
    progress
        Whether to show a bar on standard error.
    checkpoint
        A file to save the run in as it goes. The same call resumes from it, to the same draws.
    target_ess
        Stop once every quantity that `Fit.diagnose` checks has this bulk effective sample size.
    max_seconds
        Stop after about this long, compilation included. A warm-up that would take all of the
        time is cut short. `fit.settings["stopped_by"]` says what ended the run.
    device
        "cpu", "gpu", or one or more of `jax.devices()`; by default JAX's own choice.
        `fit.settings["device"]` says where the chains ran.

    Raises
    ------
    InputError
        If the draws would not fit in memory, the checkpoint is of another run, or the
        device is absent.
    SamplingError
        If a chain reaches a state that is not finite.

    Warns
    -----
    ConvergenceWarning
        For each doubt that `Fit.diagnose` has, and if the run fell short of what was asked.

    Examples
    --------
    >>> model = jc.PPMx.from_frame(jc.PPMx.simulate(n=30).frame, response="y", covariates=["x1"])
    >>> jc.sample(model, chains=2, warmup=40, draws=40).draws["labels"].shape
    (2, 40, 30)
    """
    checked = require_model(model)
    length = Plan.draws if draws is None else draws
    plan = Plan(seed, chains, warmup, length, thin, precision, batch, progress, checkpoint, device)
    rule = StoppingRule.of(target_ess, max_seconds)
    if rule and draws is None:
        plan = open_ended(checked, plan, rule)
    return cast(OwnFit, diagnosed(Job({0: checked}, plan, rule=rule).run()[0]))


def open_ended(model: Model, plan: Plan, rule: StoppingRule, done: int = 0) -> Plan:
    """Return the plan with the most draws that a stopping rule may take, if the user set none."""
    return dataclasses.replace(plan, draws=rule.most_draws(plan, bytes_per_draw(model, plan), done))


def diagnosed(fit: Fit, *, stacklevel: int = 2) -> Fit:
    """Warn of the fit's shortfalls and problems, where `stacklevel` 1 blames the caller."""
    for shortfall in ending.shortfalls(fit.settings):
        warnings.warn(shortfall, ConvergenceWarning, stacklevel=stacklevel + 1)
    try:
        fit.diagnose().warn(stacklevel=stacklevel + 1)
    except KeyboardInterrupt:
        warnings.warn(UNCHECKED, ConvergenceWarning, stacklevel=stacklevel + 1)
    return fit


def sample_many(models: Iterable[ModelOf[OwnFit]], **options: Unpack[RunOptions]) -> list[OwnFit]:
    """Fit several models, such as simulated or resampled data sets, as one job.

    Models with the same options and similar sizes share one compiled program, and `batch` of their
    chains are vmapped together. Nothing is diagnosed until you ask.

    Parameters
    ----------
    models
        The models, which may be of different kinds.
    **options
        The options of `sample` for a run of fixed length.

    Examples
    --------
    >>> frames = [jc.PPMx.simulate(seed=seed, n=30).frame for seed in range(2)]
    >>> models = [jc.PPMx.from_frame(frame, response="y", covariates=["x1"]) for frame in frames]
    >>> [len(fit.partition()) for fit in jc.sample_many(models)]
    [30, 30]
    """
    if isinstance(models, Model):
        raise InputError("sample_many needs a list of models. For one model, use sample.")
    refuse_stopping_rule(given := dict(options), "sample_many")
    plan = Plan.from_options(given)
    fits: dict[int, Fit] = {}
    n_items = 0 if predates_padding(saved_metadata(plan, 0)) else None
    checked = dict(enumerate(map(require_model, models)))
    for part, cells in enumerate(group_by_program(checked, n_items)):
        fits |= Job(cells, plan, part=part, n_items=n_items).run(partial=False)
    return [cast(OwnFit, fits[cell]) for cell in sorted(fits)]


def _padding(fit: Fit, plan: Plan) -> int:
    """Return the size to which the fit's states are padded, or 0 if they are not."""
    if not (n_items := fit.settings.get("padded_to", 0)):
        return 0
    wanted = jax.tree.leaves_with_path(shapes(for_kernel(fit.model, n_items), plan)[0])
    held = {name: values.shape[1:] for name, values in present(fit._states).items()}
    return n_items * all(held.get(field_name(path)) == leaf.shape for path, leaf in wanted)


def extend(
    fit: SameFit,
    *,
    draws: int | None = None,
    progress: bool = True,
    target_ess: float | None = None,
    max_seconds: float | None = None,
    device: devices.Placement = None,
) -> SameFit:
    """Return a new fit with more draws in each chain, the same as if the run had not stopped.

    Parameters
    ----------
    fit
        A fit from `sample`, `sample_many`, `sweep` or `load`.
    draws
        The number of draws to add to each chain: by default 1,000.
    progress
        Whether to show a bar on standard error.
    target_ess, max_seconds
        The stopping rules of `sample`. The effective sample size counts the old draws too.
    device
        By default the kind of device that the fit ran on, if this machine has one.

    Examples
    --------
    >>> model = jc.PPMx.from_frame(jc.PPMx.simulate(n=30).frame, response="y", covariates=["x1"])
    >>> jc.extend(jc.sample(model, draws=40), draws=40).settings["draws"]
    80
    """
    if not isinstance(fit, Fit) or fit._states is None:
        raise InputError("extend needs a fit that sample, sample_many, sweep or load returned.")
    given = {name: fit.settings[name] for name in Plan.names() if name in fit.settings}
    if device is None and devices.of_platform(earlier := fit.settings.get("device", "")):
        device = earlier
    plan = Plan.from_options(given | {"progress": progress, "device": device})
    if (rule := StoppingRule.of(target_ess, max_seconds)) and draws is None:
        draws = open_ended(fit.model, plan, rule, plan.draws).draws - plan.draws
    more = integer_in_range(Plan.draws if draws is None else draws, "draws")
    return cast(SameFit, diagnosed(lengthened(fit, more, plan, rule)))


def lengthened(
    fit: Fit, draws: int, plan: Plan, rule: StoppingRule | None = None, *, partial: bool = True
) -> Fit:
    """Continue the chains of a fit that `plan` made, for this many more draws."""
    settings = fit.settings
    plan = dataclasses.replace(plan, draws=settings["draws"] + draws, checkpoint=None)
    done = Progress(settings["sweeps"], present(fit._states), fit.draws, fit.stats)
    job = Job({settings["cell"]: fit.model}, plan, rule=rule, n_items=_padding(fit, plan))
    start = done.of_chains(hosts.own_chains(plan.chains))
    return job.run(start=start, partial=partial)[settings["cell"]]
