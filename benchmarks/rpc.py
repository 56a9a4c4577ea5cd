"""RPC on simulated and real surveys: `python -m benchmarks.rpc recovery`."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import pandas as pd

import jaxclust as jc
from benchmarks.common import peak_gigabytes, public_file, quiet_sample, run_named
from jaxclust.partitions.overlap import adjusted_rand_index

FOODS = [f"bb{number}" for number in range(1, 30)]


def example_model(**options: Any) -> jc.RPC:
    frame = pd.read_csv(public_file("rpc_example.csv"))
    return jc.RPC.from_frame(
        frame, items=list(frame.columns[1:]), subpopulation="subpop", **options
    )


def example() -> None:
    """The authors' simulated set, at the true number of clusters and with 50."""
    truth = pd.read_csv(public_file("rpc_example_truth.csv"))
    fit = quiet_sample(example_model(max_clusters=3), warmup=500, draws=500)
    found = {tuple(row) for row in fit.modal_patterns().to_numpy()}
    nu = fit.nu_table().to_numpy().T
    print("sizes", fit.partition().value_counts().tolist(), fit.waic())
    patterns, is_global, published = (
        truth.filter(like=name).to_numpy() for name in ("pattern", "is_global", "published")
    )
    print("true patterns:", found == {tuple(row) for row in patterns.T})
    print(f"nu on its true side: {np.sum((nu > 0.5) == is_global)} of {nu.size}")
    print(f"mean distance from the published nu: {np.abs(nu - published).mean():.3f}")
    for start in ("spread", "prior"):
        fit = quiet_sample(example_model(start=start), warmup=500, draws=500)
        clusters = fit.draws["n_clusters"].mean(axis=1)
        print(f"K = 50 from {start}: clusters by chain {clusters}, sizes", end=" ")
        print(np.bincount(fit.partition()).tolist())
        print(
            f"  WAIC {fit.waic().waic:,.0f}, by chain {fit.waic().per_chain.round().tolist()}",
            flush=True,
        )


def recovery() -> None:
    """Ten sets from the model, with three or four patterns, four subpopulations and K = 50."""
    studies = [jc.RPC.simulate(seed=seed, n_clusters=3 + seed % 2) for seed in range(10)]
    models = [
        jc.RPC.from_frame(study.frame, items=study.items, subpopulation="subpopulation")
        for study in studies
    ]
    fits, right = jc.sample_many(models, chains=2, warmup=300, draws=500, progress=False), []
    for study, fit in zip(studies, fits, strict=True):
        sizes = np.bincount(fit.partition())
        index = adjusted_rand_index(study.labels, fit.partition())
        right.append(
            [np.sum(sizes >= least) == len(study.pi) and index >= 0.95 for least in (1, 2)]
        )
        print(f"true {len(study.pi)}, sizes {sizes.tolist()}, adjusted Rand index {index:.3f}")
    print("right in {} of 10; in {} if a lone subject is no cluster".format(*np.sum(right, axis=0)))


def diet(*, women: bool) -> pd.DataFrame:
    frame = pd.read_csv(public_file("nhanes_diet.csv"))
    return frame.query("RIAGENDR == 2 and povbin == 1") if women else frame


def diet_model(frame: pd.DataFrame) -> jc.RPC:
    return jc.RPC.from_frame(frame, items=FOODS, subpopulation="RIDRETH3", id="SEQN")


def _report_diet(*, women: bool, **options: Any) -> None:
    began = time.perf_counter()
    fit = quiet_sample(diet_model(diet(women=women)), **options)
    print(fit, fit.diagnose().agreement.round(2), fit.waic(), sep="\n")
    print("clusters by chain", fit.draws["n_clusters"].mean(axis=1).round(1))
    print(f"{time.perf_counter() - began:.0f} s all told, peak {peak_gigabytes():.2f} GB")


def women() -> None:
    _report_diet(women=True)


def adults() -> None:
    """With the default number of draws, which is what takes the memory."""
    _report_diet(women=False, warmup=300)


def held_out() -> None:
    """Log score on a fifth of the women, beside StepMix at the size that scores best there."""
    from stepmix import StepMix

    frame = diet(women=True)
    test = frame.sample(frac=0.2, random_state=0)
    train = frame.drop(test.index)
    ours = quiet_sample(diet_model(train), chains=2, warmup=600, draws=400).score(test).mean()
    print(f"jaxclust: {ours:.3f} for each subject", flush=True)
    for size in (4, 6, 8, 10, 12, 16, 20):
        peer = StepMix(
            size, measurement="categorical", n_init=3, abs_tol=1e-5, random_state=0, progress_bar=0
        )
        score = peer.fit(train[FOODS].to_numpy() - 1).score(test[FOODS].to_numpy() - 1)
        print(f"StepMix, {size} classes: {score:.3f}", flush=True)


if __name__ == "__main__":
    run_named({study.__name__: study for study in (example, recovery, women, adults, held_out)})
