"""One sweep of RPC."""

from __future__ import annotations

from jaxclust.models.blocks import Sweep
from jaxclust.models.rpc.sampler import conditionals, outcome, split_merge
from jaxclust.models.rpc.sampler.local import local_model
from jaxclust.models.rpc.sampler.state import Options

# "ridge" is the released name of the block that moves ν and the profiles jointly.
BLOCKS = (
    "ridge",
    "nu",
    "indicators",
    "beta_walk",
    "local",
    "beta",
    "split_merge",
    "global",
    "labels",
)
OUTCOME_BLOCKS = (*BLOCKS[:-1], "outcome", "labels")


def blocks_of(options: Options) -> tuple[str, ...]:
    return OUTCOME_BLOCKS if options.outcome else BLOCKS


def update_parameters(run: Sweep) -> None:
    """Run every block but the labels."""
    local = local_model(run.model.options)
    if run.state.local is not None:
        run("ridge", local.update_jointly)
        run("nu", local.walk_nu)
        run("indicators", local.update_indicators)
        run("beta_walk", conditionals.walk_beta)
        run("local", conditionals.update_local)
        run("beta", conditionals.update_beta)
    if run.model.options.split_merge:
        run("split_merge", split_merge.split_or_merge)
    run("global", conditionals.update_global)
    if run.state.effects is not None:
        run("outcome", outcome.update_effects)


def sweep(run: Sweep) -> None:
    update_parameters(run)
    # The labels go last, so that their normalising constants are the final state's likelihood.
    run("labels", local_model(run.model.options).update_labels)
