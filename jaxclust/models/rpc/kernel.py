"""One sweep of RPC."""

from __future__ import annotations

from jaxclust.models.blocks import Sweep
from jaxclust.models.rpc import conditionals, ridge, split_merge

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


def sweep(run: Sweep) -> None:
    if run.state.local is not None:
        run("ridge", ridge.slide_on_ridge)
        run("nu", conditionals.walk_nu)
        run("indicators", conditionals.update_indicators)
        run("beta_walk", conditionals.walk_beta)
        run("local", conditionals.update_local)
        run("beta", conditionals.update_beta)
    if run.model.options.split_merge:
        run("split_merge", split_merge.split_or_merge)
    run("global", conditionals.update_global)
    # Last, so that its normalisers are the likelihood of the state that the sweep leaves.
    run("labels", conditionals.update_labels)
