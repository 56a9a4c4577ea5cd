"""`sample`: from a model to a fit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from jaxclust.errors import InputError
from jaxclust.inference.job import Job, fit_models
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

    Raises
    ------
    SamplingError
        If a chain reaches a state that is not finite.

    Warns
    -----
    ConvergenceWarning
        For each doubt that `Fit.diagnose` has.
    """
    job = Job(seed, chains, warmup, draws, thin, precision, batch, progress)
    (fit,) = fit_models([model], job)
    fit.diagnose().warn(stacklevel=2)
    return fit


def sample_many(models: Iterable[Model], **options: Any) -> list[Fit]:
    """Fit several models, such as simulated or resampled data sets, as one job.

    Models with the same options and shapes share one compiled program, and `batch` of their chains
    are vmapped together. The options are those of `sample`. Nothing is diagnosed until you ask.
    """
    if isinstance(models, Model):
        raise InputError("sample_many needs a list of models. For one model, use sample.")
    return fit_models(list(models), Job.from_options(options))
