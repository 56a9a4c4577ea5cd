"""One sweep of the regression model."""

from __future__ import annotations

from jaxclust.models.blocks import Sweep
from jaxclust.models.ppmx import partition
from jaxclust.models.ppmx.regression import conditionals

BLOCKS = ("split_merge", "labels", "u", "parameters")


def sweep(run: Sweep) -> None:
    if run.model.options.split_merge:
        run("split_merge", conditionals.split_or_merge)
    run("labels", conditionals.update_labels)
    run("u", partition.update_u, adapting=run.adapting)
    run("parameters", conditionals.update_parameters)
