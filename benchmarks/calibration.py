"""Simulation-based calibration: `python -m benchmarks.calibration [CASE ...] [--replicates N]`.

The tests' own prior simulators give small data sets. Each is fitted from the model's usual starting
values, with its usual warm-up, and the truth must then rank uniformly among the fit's draws. A
sampler that ignored the data would pass on the parameters, so the joint density is ranked too.
"""

from __future__ import annotations

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import stats
from tqdm import tqdm

import jaxclust as jc
from tests.models.bareb import reference as bareb
from tests.models.bareb import robust_reference as robust_bareb
from tests.models.ppmx.gap_times import test_hierarchical_kernel as gap_times
from tests.models.ppmx.gap_times import test_kernel as paper_gap_times
from tests.models.ppmx.regression import test_hierarchical_kernel as regression
from tests.models.ppmx.regression import test_kernel as paper_regression
from tests.models.rpc import reference as rpc

WARMUP, DRAWS, BINS = 200, 39, 8
# Their values depend on how the components are numbered, or are left over from an update.
_UNRANKED = "labels", "site_labels", "log_likelihood"

Study = tuple[list[Any], Any]
"""A model for each replicate, and the true states, stacked."""


def _with_data(model: Any, **fields: Any) -> Any:
    return model.assemble(model.data._replace(**fields), model.priors, model.options, None)


def _ppmx(case: str, _: np.random.Generator, count: int) -> Study:
    states, y = regression.joint_draws(case, count)
    return [_with_data(regression.model_of(case), y=values) for values in y], states


def _paper_ppmx(_: np.random.Generator, count: int) -> Study:
    states, y = paper_regression.joint_draws(count)
    return [_with_data(paper_regression.MODEL, y=values) for values in y], states


def _gap_times(missing: bool, _: np.random.Generator, count: int) -> Study:
    model, (states, y) = gap_times.make_model(missing), gap_times.joint_draws(missing, count)
    return [_with_data(model, log_complete=values) for values in y], states


def _paper_gap_times(_: np.random.Generator, count: int) -> Study:
    states, y = paper_gap_times.joint_draws(count)
    return [_with_data(paper_gap_times.MODEL, log_complete=values) for values in y], states


def _rpc(rng: np.random.Generator, count: int, **options: Any) -> Study:
    model = rpc.SEVEN.model(**options)
    states, answers, _ = rpc.draw_joint(rng, rpc.SEVEN, model, count)
    return [_with_data(model, answers=rpc.SEVEN.coded(values)) for values in answers], states


def _bareb(rng: np.random.Generator, count: int) -> Study:
    design = bareb.EIGHT_SITES
    model = design.model(n_clusters=2, max_site_clusters=3, missingness=True)
    states, y = bareb.draw_joint(rng, design, model, count)
    return [bareb.with_data(design, model, values) for values in y], states


def _robust_bareb(rng: np.random.Generator, count: int) -> Study:
    model = robust_bareb.make_model(n_clusters=2, max_site_clusters=3)
    states, y = robust_bareb.draw_joint(rng, model, count)
    return [robust_bareb.with_data(model, values) for values in y], states


CASES: dict[str, Callable[[np.random.Generator, int], Study]] = {
    "ppmx": functools.partial(_ppmx, "complete"),
    "ppmx_missing": functools.partial(_ppmx, "gaussian"),
    "ppmx_ordinal": functools.partial(_ppmx, "ordinal"),
    "ppmx_paper": _paper_ppmx,
    "gap_times": functools.partial(_gap_times, False),
    "gap_times_missing": functools.partial(_gap_times, True),
    "gap_times_paper": _paper_gap_times,
    "rpc": _rpc,
    "rpc_few_components": functools.partial(
        _rpc, max_clusters=4, max_local_clusters=3, **rpc.PRIORS
    ),
    "bareb": _bareb,
    "bareb_robust": _robust_bareb,
}


def _recording_density(kind: Any) -> Any:
    def record(self: Any, state: Any) -> dict[str, Any]:
        return kind.record(self, state) | {"log_joint": self.log_joint(state)}

    return type(kind.__name__, (kind,), {"record": record})


def quantities(draws: dict[str, np.ndarray], cluster_variables: Any) -> dict[str, np.ndarray]:
    """Label-free scalars of draws shaped (replicate, draw, ...).

    They are the first and the last entry of each variable, in the first item's cluster.
    """
    labels = draws["labels"].astype(int)
    own = (*np.indices(labels.shape[:2]), labels[..., 0])
    found = {"first item's cluster size": np.sum(labels == labels[..., :1], axis=-1)}
    for name, values in draws.items():
        if name in _UNRANKED or not values.size:
            continue
        if name in cluster_variables:
            values = values[own]
            if name == "gamma":
                values = values[(*own[:2], draws["site_labels"][own][..., 0])]
        values = values.reshape(*labels.shape[:2], -1)
        for entry in sorted({0, values.shape[2] - 1}):
            found[f"{name}[{entry}]" if values.shape[2] > 1 else name] = values[..., entry]
    return found


def rank_counts(rng: np.random.Generator, truth: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The histogram of the ranks of `truth` (replicate, 1). Ties are broken at random."""
    if np.isnan(truth).any() or np.isnan(draws).any():
        raise ValueError("A value that is NaN has no rank.")
    ranks = np.sum(draws < truth, axis=1) + rng.integers(np.sum(draws == truth, axis=1) + 1)
    return np.bincount(ranks * BINS // (draws.shape[1] + 1), minlength=BINS)


def _stacked(records: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *records)


def calibrate(case: str, replicates: int, thin: int, seed: int) -> None:
    """Print one row of the table, and the histogram of the worst quantity."""
    rng, began = np.random.default_rng(seed), time.process_time()
    with jax.enable_x64(True):
        models, states = CASES[case](rng, replicates)
        kind = _recording_density(type(models[0]))
        models = [kind.assemble(model.data, model.priors, model.options, None) for model in models]
        # All replicates have one shape, and so share one compilation.
        run = jc.jit(functools.partial(jc.compose.sample, warmup=WARMUP, draws=DRAWS, thin=thin))
        keys = jax.random.split(jax.random.key(seed), replicates)
        pairs = zip(keys, tqdm(models, case, leave=False, mininterval=5), strict=True)
        draws = _stacked([jax.device_get(run(key, model).draws) for key, model in pairs])
        truth = jc.jit(jax.vmap(kind.record))(_stacked(models), states)
    truth = jax.tree.map(lambda leaf: np.asarray(leaf)[:, None], truth)
    truth, draws = (quantities(part, kind.cluster_variables) for part in (truth, draws))
    counts = {
        n: rank_counts(rng, truth[n], values) for n, values in draws.items() if np.ptp(values)
    }
    p_values = {name: stats.chisquare(own).pvalue for name, own in counts.items()}
    worst = min(p_values, key=p_values.__getitem__)
    print(
        f"| {case} | {replicates} | {len(counts)} | {p_values['log_joint']:.3f}"
        f" | {p_values[worst]:.4f} ({worst}) | {min(len(counts) * p_values[worst], 1):.2f}"
        f" | {' '.join(map(str, counts[worst]))} | {time.process_time() - began:.0f} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Simulation-based calibration of the samplers.")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--thin", type=int, default=10, help="sweeps for each ranked draw")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"There is no case {min(unknown)!r}. The cases are {', '.join(CASES)}.")
    print(
        "| Case | Replicates | Quantities | p of the joint density | Smallest p | Bonferroni p"
        " | Its ranks, by eighths | CPU seconds |\n|---|--:|--:|--:|---|--:|---|--:|"
    )
    for case in arguments.cases or CASES:
        calibrate(case, arguments.replicates, arguments.thin, arguments.seed)


if __name__ == "__main__":
    main()
