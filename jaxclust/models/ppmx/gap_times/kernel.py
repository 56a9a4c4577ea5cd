"""One sweep of the gap-time model."""

from __future__ import annotations

from jaxclust.models.blocks import Sweep
from jaxclust.models.ppmx.gap_times.sampler import censoring, conditionals, hierarchical
from jaxclust.models.ppmx.sampler import partition, split_merge
from jaxclust.models.ppmx.sampler.prior import Options

BLOCKS = ("labels", "shapes", "latents", "split_merge", "coefficients", "xi2", "u")
HIERARCHICAL_BLOCKS = (*BLOCKS[:3], "imputed", "hierarchy", *BLOCKS[3:])


def blocks_of(options: Options) -> tuple[str, ...]:
    return HIERARCHICAL_BLOCKS if options.learned else BLOCKS


def sweep(run: Sweep) -> None:
    learned = run.model.options.learned
    run.repeat(partition.rounds_for(len(run.state.eta)) if learned else 1, _round)
    run("u", partition.update_u, adapting=run.adapting)


def _round(run: Sweep) -> None:
    # η and the censored lengths are integrated out of these two, and then drawn.
    run("labels", conditionals.update_labels)
    run("shapes", conditionals.update_shapes)
    run("latents", conditionals.update_latents)

    if run.state.imputed is not None:
        run("imputed", hierarchical.update_imputed)
    if run.state.hierarchy is not None:
        run("hierarchy", hierarchical.update_hierarchy)
    if run.model.options.split_merge:
        settling = run.model.options.learned and split_merge.settling(run)
        run("split_merge", conditionals.split_or_merge, settling=settling)
    shared = run.state.beta.size + run.state.xi2.size
    chosen = censoring if shared and censoring.is_heavy(run.model.data) else conditionals
    run("coefficients", chosen.update_coefficients)
    if run.state.xi2.size:
        run("xi2", conditionals.update_xi2)
