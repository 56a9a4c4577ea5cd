"""What the plain samplers share."""

from __future__ import annotations

from typing import Any

import numpy as np


def last_state(fit: Any) -> dict[str, Any]:
    """A copy of the first chain's last state."""
    return {name: values[0].copy() for name, values in fit.final_state.items()}


def categorical(rng: np.random.Generator, logits: np.ndarray) -> np.ndarray:
    sums = np.exp(logits - logits.max(axis=-1, keepdims=True)).cumsum(axis=-1)
    return np.sum(sums < rng.random((*sums.shape[:-1], 1)) * sums[..., -1:], axis=-1)


def dirichlet(rng: np.random.Generator, concentration: np.ndarray) -> np.ndarray:
    draws = np.maximum(rng.standard_gamma(concentration), 1e-300)
    return draws / draws.sum(axis=-1, keepdims=True)


def entropy(labels: np.ndarray) -> float:
    shares = np.unique(labels, return_counts=True)[1] / len(labels)
    return float(-shares @ np.log(shares))
