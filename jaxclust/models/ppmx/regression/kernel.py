"""One sweep of the regression model."""

from __future__ import annotations

from jaxclust.models.blocks import Sweep
from jaxclust.models.ppmx.regression.sampler import conditionals, hierarchical
from jaxclust.models.ppmx.sampler import partition
from jaxclust.models.ppmx.sampler.prior import Options

BLOCKS = ("split_merge", "labels", "u", "parameters")
HIERARCHICAL_BLOCKS = (
    "hierarchy",
    "split_merge",
    "parameters",
    "labels",
    "cutpoints",
    "latents",
    "u",
)
# A split or merge costs as much as a few rounds of the other blocks.
_FEWEST_ROUNDS = 2


def blocks_of(options: Options) -> tuple[str, ...]:
    return HIERARCHICAL_BLOCKS if options.learned else BLOCKS


def sweep(run: Sweep) -> None:
    if run.state.hierarchy is not None:
        return _hierarchical_sweep(run)
    if run.model.options.split_merge:
        run("split_merge", conditionals.split_or_merge)
    run("labels", conditionals.update_labels)
    run("u", partition.update_u, adapting=run.adapting)
    run("parameters", conditionals.update_parameters)


def _hierarchical_sweep(run: Sweep) -> None:
    run("hierarchy", hierarchical.update_hierarchy)
    if run.model.options.split_merge:
        run("split_merge", conditionals.split_or_merge)
    run.repeat(max(partition.rounds_for(len(run.state.labels)), _FEWEST_ROUNDS), _gibbs_round)
    run("u", partition.update_u, adapting=run.adapting)


def _gibbs_round(run: Sweep) -> None:
    latent = run.state.latent
    run("parameters", conditionals.update_parameters)
    run("labels", conditionals.update_labels)
    if latent is not None and latent.log_steps.size:
        run("cutpoints", hierarchical.update_cutpoints, adapting=run.adapting)
    if latent is not None or run.state.imputed is not None:
        run("latents", hierarchical.update_latents)
