"""Undoing label switching: each cluster gets the same number in every draw of every chain."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from jaxclust.partitions.matching import match_components, renamed


def relabel(
    draws: Mapping[str, np.ndarray],
    partition: np.ndarray,
    n_components: int,
    variables: Iterable[str],
    counted: np.ndarray | slice = slice(None),
) -> dict[str, np.ndarray]:
    """Permute the labels and the cluster `variables`, so that component k matches cluster k.

    `partition` is that of the `counted` items. Other arrays are shared with `draws`, not copied.
    """
    labels = draws["labels"]
    flat = labels.reshape(-1, labels.shape[-1])
    orders = match_components(flat[:, counted], partition, n_components)
    relabelled = {**draws, "labels": renamed(flat, orders).reshape(labels.shape)}
    chain, draw, _ = np.indices((*labels.shape[:2], 1), sparse=True)
    for name in variables:
        # A model's options may leave a variable out.
        if name in draws:
            relabelled[name] = draws[name][chain, draw, orders.reshape(*labels.shape[:2], -1)]
    return relabelled
