"""The updates of PPMx, for your own programs. Each maps `(key, model, state)` to a state."""

from jaxclust.models.ppmx.regression.sampler.conditionals import (
    cluster_posterior,
    split_or_merge,
    update_labels,
    update_parameters,
)

__all__ = ["cluster_posterior", "split_or_merge", "update_labels", "update_parameters"]
