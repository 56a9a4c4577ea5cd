"""The updates of RPC, for your own programs. Each maps `(key, model, state)` to a state."""

from jaxclust.models.rpc.sampler.conditionals import (
    count_answers,
    draw_global,
    global_counts,
    label_table,
    log_beta_marginal,
    log_nu_prior,
    log_probability,
    update_beta,
    update_global,
    update_indicators,
    update_labels,
    update_local,
    walk_beta,
    walk_nu,
)

__all__ = [
    "count_answers",
    "draw_global",
    "global_counts",
    "label_table",
    "log_beta_marginal",
    "log_nu_prior",
    "log_probability",
    "update_beta",
    "update_global",
    "update_indicators",
    "update_labels",
    "update_local",
    "walk_beta",
    "walk_nu",
]
