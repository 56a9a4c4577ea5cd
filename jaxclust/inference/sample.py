"""`sample`: from a model to a fit."""

from __future__ import annotations

import dataclasses
import time

import numpy as np
from tqdm.auto import tqdm

from jaxclust.data.settings import flag, integer_in_range, one_of
from jaxclust.errors import InputError
from jaxclust.inference.run import Plan, Run
from jaxclust.models.protocol import Model
from jaxclust.posterior.fit import Fit


def chain_keys(seed: int, chains: int) -> np.ndarray:
    """Raw keys. A chain's key does not depend on how many chains there are."""
    return np.stack([s.generate_state(2) for s in np.random.SeedSequence(seed).spawn(chains)])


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
    if not isinstance(model, Model):
        raise InputError(
            f"sample needs a model, such as jc.BAREB(...), not {type(model).__name__}."
        )
    seed, chains = integer_in_range(seed, "seed", 0), integer_in_range(chains, "chains")
    plan = Plan(
        integer_in_range(warmup, "warmup", 0),
        integer_in_range(draws, "draws"),
        integer_in_range(thin, "thin"),
        one_of(precision, "precision", ("float64", "float32")),
    )
    batch = None if batch is None else integer_in_range(batch, "batch")
    began = time.perf_counter()
    with tqdm(total=plan.sweeps, desc="compiling", disable=not flag(progress, "progress")) as bar:
        run = Run([model] * chains, chain_keys(seed, chains), plan, batch=batch)
        run.start()
        compiled = time.perf_counter()

        def show() -> None:
            bar.set_description("warm-up" if run.iteration < plan.warmup else "sampling", False)
            bar.update(run.iteration - bar.n)

        run.complete(show)
    settings = {"seed": seed, "chains": chains, **dataclasses.asdict(plan)}
    settings |= {"seconds": time.perf_counter() - began, "compile_seconds": compiled - began}
    fit = run.fit(slice(None), settings)
    fit.diagnose().warn(stacklevel=2)
    return fit
