"""One sweep of the regression model."""

from __future__ import annotations

import jax.numpy as jnp

from jaxclust.models.blocks import Sweep
from jaxclust.models.ppmx.regression.sampler import conditionals, hierarchical
from jaxclust.models.ppmx.sampler import partition, split_merge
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
# The share of labels that change in a sweep at which it gets all its rounds, and the sweeps over
# which that share is averaged.
_FULL_UNREST, _MEMORY = 0.1, 50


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
        run("split_merge", conditionals.split_or_merge, settling=split_merge.settling(run))
    _repeat_rounds(run)
    run("u", partition.update_u, adapting=run.adapting)


def _repeat_rounds(run: Sweep) -> None:
    """Further rounds repay only where labels are uncertain, so warm-up sees how many change."""
    before, unrest = run.state.labels, run.state.unrest
    most = max(partition.rounds_for(len(before)), _FEWEST_ROUNDS)
    if unrest is None or most == _FEWEST_ROUNDS:
        return run.repeat(most, _gibbs_round)
    enough = jnp.maximum((most * unrest / _FULL_UNREST).astype(jnp.int32), _FEWEST_ROUNDS)
    run.repeat(most, _gibbs_round, enough=enough)
    changed = jnp.mean(run.state.labels != before, dtype=unrest.dtype, where=run.model.mask)
    step = jnp.where(run.adapting, (changed - unrest) / _MEMORY, 0)
    run.state = run.state._replace(unrest=unrest + step)


def _gibbs_round(run: Sweep) -> None:
    latent = run.state.latent
    run("parameters", conditionals.update_parameters)
    run("labels", conditionals.update_labels)
    if latent is not None and latent.log_steps.size:
        run("cutpoints", hierarchical.update_cutpoints, adapting=run.adapting)
    if latent is not None or run.state.imputed is not None:
        run("latents", hierarchical.update_latents)
