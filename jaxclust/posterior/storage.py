"""What a saved fit holds. docs/saved-format.md describes the file."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TypeVar

from jaxclust.errors import InputError
from jaxclust.models.protocol import MODELS
from jaxclust.posterior.archive import read_archive, write_archive
from jaxclust.posterior.draws import Posterior

FORMAT_VERSION = 1

Loaded = TypeVar("Loaded", bound=Posterior)


def save(fit: Posterior, path: str | os.PathLike[str]) -> None:
    """Write the model and the raw draws, and the corrected draws that are costly to make again."""
    arrays, model_settings = fit.model.to_saved()
    groups = {"model": arrays, "draws": fit.draws, "stats": fit.stats}
    if fit._states is not None:
        groups["final_state"] = fit._states
    if fit.model.corrects_draws and (derived := fit.results.derived()):
        groups |= {"adjusted": derived, "adjusted_for": {"partition": fit.results.partition}}
    run = ("chain", "draw")
    write_archive(
        path,
        groups,
        {"kind": fit.model.kind, "model": model_settings, "settings": fit.settings},
        content="fit",
        version=FORMAT_VERSION,
        leading_dims={"draws": run, "adjusted": run, "stats": run, "final_state": ("chain",)},
    )


def read(path: str | os.PathLike[str], make: Callable[..., Loaded]) -> Loaded:
    """The fit that `make` builds from the arguments of `Posterior`."""
    groups, metadata = read_archive(path, content="fit", version=FORMAT_VERSION)
    if metadata["kind"] not in MODELS:
        raise InputError(
            f"{path} holds a model of the unknown kind {metadata['kind']!r}. Import the module"
            " that defines it before loading, or upgrade jaxclust."
        )
    model = MODELS[metadata["kind"]].from_saved(groups["model"], metadata["model"])
    fit = make(
        model, groups["draws"], groups["stats"], metadata["settings"], groups.get("final_state")
    )
    if "adjusted_for" in groups:
        fit._saved_derived = groups["adjusted_for"]["partition"], groups["adjusted"]
    return fit
