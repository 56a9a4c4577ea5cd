"""What a saved fit holds. docs/saved-format.md describes the file."""

from __future__ import annotations

import os

from jaxclust.errors import InputError
from jaxclust.models.protocol import MODELS
from jaxclust.posterior.archive import read_archive, write_archive
from jaxclust.posterior.fit import Fit

FORMAT_VERSION = 1


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write the model and the raw draws; everything else is derived again after loading."""
    arrays, model_settings = fit.model.to_saved()
    groups = {"model": arrays, "draws": fit.draws, "stats": fit.stats}
    if fit.final_state is not None:
        groups["final_state"] = fit.final_state
    if fit.model.corrects_draws and (derived := fit.results.derived()):
        groups["adjusted"] = derived
    run = ("chain", "draw")
    write_archive(
        path,
        groups,
        {"kind": fit.model.kind, "model": model_settings, "settings": fit.settings},
        content="fit",
        version=FORMAT_VERSION,
        leading_dims={"draws": run, "adjusted": run, "stats": run, "final_state": ("chain",)},
    )


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. No code in the file is run.

    Raises
    ------
    InputError
        If the file is missing, damaged, not a saved fit, or from a newer jaxclust.
    """
    groups, metadata = read_archive(path, content="fit", version=FORMAT_VERSION)
    if metadata["kind"] not in MODELS:
        raise InputError(
            f"{path} holds a model of the unknown kind {metadata['kind']!r}. Import the module"
            " that defines it before loading, or upgrade jaxclust."
        )
    model = MODELS[metadata["kind"]].from_saved(groups["model"], metadata["model"])
    return Fit(
        model, groups["draws"], groups["stats"], metadata["settings"], groups.get("final_state")
    )
