"""Simulation-based calibration: `python -m benchmarks.calibration`.

The tests' own prior simulators give small data sets. One vmapped call fits them all from the
models' usual starting values, and the truth must then rank uniformly among each fit's draws.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxclust as jc
from tests.models.bareb import reference as bareb
from tests.models.ppmx.gap_times import test_kernel as gap_times
from tests.models.ppmx.regression import test_kernel as regression
from tests.models.rpc import reference as rpc

REPLICATES, DRAWS, BINS = 400, 39, 8


def _with_data(model: Any, **fields: Any) -> Any:
    return model.assemble(model.data._replace(**fields), model.priors, model.options, None)


def _bareb(rng: np.random.Generator) -> tuple[list[Any], Any]:
    design = bareb.EIGHT_SITES
    model = design.model(n_clusters=2, max_site_clusters=3, missingness=True)
    states, y = bareb.draw_joint(rng, design, model, REPLICATES)
    return [bareb.with_data(design, model, values) for values in y], states


def _ppmx(_: np.random.Generator) -> tuple[list[Any], Any]:
    states, y = regression.joint_draws(REPLICATES)
    return [_with_data(regression.MODEL, y=values) for values in y], states


def _gap_times(_: np.random.Generator) -> tuple[list[Any], Any]:
    states, y = gap_times.joint_draws(REPLICATES)
    return [_with_data(gap_times.MODEL, log_complete=values) for values in y], states


def _rpc(rng: np.random.Generator) -> tuple[list[Any], Any]:
    model = rpc.SEVEN.model(max_clusters=4, max_local_clusters=3, **rpc.PRIORS)
    states, answers, _ = rpc.draw_joint(rng, rpc.SEVEN, model, REPLICATES)
    return [_with_data(model, answers=rpc.SEVEN.coded(values)) for values in answers], states


def _quantities(model: Any, draws: dict[str, Any]) -> dict[str, np.ndarray]:
    """Label-free scalars, shaped (replicate, draw): cluster variables are the first item's."""
    labels = np.asarray(draws["labels"]).astype(int)
    found = {"first item's cluster size": np.sum(labels == labels[..., :1], axis=-1)}
    for name, values in draws.items():
        values = np.asarray(values).reshape(*labels.shape[:2], *np.shape(values)[2:3] or (1,), -1)
        if name in model.cluster_variables and name not in ("site_labels", "gamma"):
            found[name] = np.take_along_axis(values[..., 0], labels[..., :1], axis=2)[..., 0]
        elif name not in ("labels", "log_likelihood", *model.cluster_variables):
            found[name] = values[:, :, 0, 0]
    return found


def calibrate(simulate: Callable[[np.random.Generator], tuple[list[Any], Any]]) -> None:
    rng = np.random.default_rng(0)
    run = functools.partial(jc.compose.sample, warmup=200, draws=DRAWS, thin=15)
    with jax.enable_x64(True):
        models, states = simulate(rng)
        stacked = jc.compose.stack(models)
        keys = jax.random.split(jax.random.key(0), REPLICATES)
        draws = jc.jit(jax.vmap(run))(keys, stacked).draws
        truth = jc.jit(jax.vmap(lambda model, state: model.record(state)))(stacked, states)
    truth = _quantities(models[0], jax.tree.map(lambda leaf: np.asarray(leaf)[:, None], truth))
    results = {}
    for name, values in _quantities(models[0], draws).items():
        ties = np.sum(values == truth[name], axis=1)
        ranks = np.sum(values < truth[name], axis=1) + rng.integers(ties + 1)
        counts = np.bincount(ranks * BINS // (DRAWS + 1), minlength=BINS)
        results[name] = stats.chisquare(counts).pvalue
    worst = min(results, key=results.__getitem__)
    print(
        f"{models[0].kind}: {len(results)} quantities over {REPLICATES} replicates; the smallest "
        f"p-value of uniform ranks is {results[worst]:.3f} ({worst})",
        flush=True,
    )


if __name__ == "__main__":
    for simulator in (_ppmx, _gap_times, _rpc, _bareb):
        calibrate(simulator)
