"""The updates of GapTimes, for your own programs. Each maps `(key, model, state)` to a state."""

from jaxclust.models.ppmx.gap_times.sampler.conditionals import (
    log_shape_jacobian,
    split_or_merge,
    subject_log_likelihood,
    update_coefficients,
    update_labels,
    update_latents,
    update_shapes,
    update_xi2,
    whitened_rows,
)

__all__ = [
    "log_shape_jacobian",
    "split_or_merge",
    "subject_log_likelihood",
    "update_coefficients",
    "update_labels",
    "update_latents",
    "update_shapes",
    "update_xi2",
    "whitened_rows",
]
