"""The eight steps of the RPC supplement, on complete answers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.plain.draws import categorical, dirichlet, last_state


def sweeps(fit: Any, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yields ν."""
    study, priors, state = fit.model.study, fit.model.priors, last_state(fit)
    y, group, items = study.answers, study.subpopulation[:, None], np.arange(len(study.items))
    labels, pi, weights = (
        state["labels"],
        *(np.exp(state[k]) for k in ("log_weights", "local.log_weights")),
    )
    theta, local = state["theta"].transpose(0, 2, 1), state["local.theta"].transpose(0, 1, 3, 2)
    nu, beta = 1 / (1 + np.exp(-state["local.logit_nu"])), state["local.beta"]
    indicators, members = np.eye(theta.shape[-1])[y], np.eye(len(nu))[group[:, 0]].T

    def draw_local(is_global: np.ndarray) -> np.ndarray:
        # A last level, which every cluster gives with certainty, stands for a global answer.
        padded = np.pad(local, [(0, 0)] * 3 + [(0, 1)], constant_values=1)
        sums = (weights[:, None, :, None] * padded).cumsum(axis=2).transpose(0, 1, 3, 2)
        rows = sums[group, items, np.where(is_global, -1, y)]
        return np.sum(rows < rng.random((*y.shape, 1)) * rows[..., -1:], axis=-1)

    def count(shape: tuple[int, ...], where: np.ndarray, *indices: Any) -> np.ndarray:
        cells = np.ravel_multi_index(np.broadcast_arrays(*indices), shape)[where]
        return np.bincount(cells, minlength=np.prod(shape)).reshape(shape)

    own = draw_local(np.zeros(y.shape, bool))
    while True:
        chance = nu[group, items] * theta[items, labels[:, None], y]
        other = (1 - nu[group, items]) * local[group, items, own, y]
        is_global = rng.random(y.shape) * (chance + other) < chance
        given = (indicators * is_global[:, :, None]).reshape(len(y), -1)
        table = np.log(theta).transpose(0, 2, 1).reshape(given.shape[1], -1)
        labels = categorical(rng, given @ table + np.log(np.maximum(pi, 1e-300)))
        own = draw_local(is_global)
        pi = dirichlet(rng, priors.concentration + np.bincount(labels, minlength=len(pi)))
        weights = dirichlet(
            rng, priors.local_concentration + count(weights.shape, y >= 0, group, own)
        )
        theta = dirichlet(rng, 1 + count(theta.shape, is_global, items, labels[:, None], y))
        local = dirichlet(rng, 1 + count(local.shape, ~is_global, group, items, own, y))
        nu = np.minimum(
            rng.beta(1 + members @ is_global, beta[:, None] + members @ ~is_global), 1 - 1e-12
        )
        beta = rng.gamma(1 + len(items), 1 / (1 - np.log1p(-nu).sum(axis=1)))
        yield nu.ravel()
