"""RPC on simulated and real surveys: `python -m benchmarks.rpc recovery`."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import sem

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
    """Fit all adults, with the default number of draws, which is what takes the memory."""
    _report_diet(women=False, warmup=300)


def _stepmix_scores(train: pd.DataFrame, test: pd.DataFrame, size: int) -> dict[str, np.ndarray]:
    """Return StepMix's log scores of the answers, without ethnicity and given it.

    Ethnicity enters as one more item, and is then conditioned on. Each group thereby has its own
    class weights, as it would with ethnicity as a covariate of membership.
    """
    from stepmix import StepMix

    groups = np.unique(train["RIDRETH3"])
    fitted, new = (
        np.column_stack([part[FOODS] - 1, np.searchsorted(groups, part["RIDRETH3"])])
        for part in (train, test)
    )
    scores = {}
    for name, width in (("without", len(FOODS)), ("given", len(FOODS) + 1)):
        options = {"n_init": 3, "abs_tol": 1e-4, "random_state": 0, "progress_bar": 0}
        peer = StepMix(size, measurement="categorical", **options).fit(fitted[:, :width])
        # StepMix reports only the mean score, so its parameters are used directly.
        parameters = peer.get_parameters()
        profiles = parameters["measurement"]["pis"].reshape(size, width, -1)
        logs = np.log(profiles[:, np.arange(width), new[:, :width]])
        prior = np.log(parameters["weights"])[:, None] + logs[..., len(FOODS) :].sum(axis=2)
        joint = logsumexp(prior + logs[..., : len(FOODS)].sum(axis=2), axis=0)
        np.testing.assert_allclose(joint.mean(), peer.score(new[:, :width]))
        scores[name] = joint - logsumexp(prior, axis=0)
    return scores


def held_out() -> None:
    """Score a fifth of the women beside StepMix, with and without their ethnicity for both.

    StepMix gets the number of classes that scores best on those same rows, which favours it.
    """
    frame = diet(women=True)
    test = frame.sample(frac=0.2, random_state=0)
    train = frame.drop(test.index)
    peers = {size: _stepmix_scores(train, test, size) for size in (8, 12, 16, 20, 24)}
    models = {"without": jc.RPC.from_frame(train, items=FOODS), "given": diet_model(train)}
    for name, model in models.items():
        ours = quiet_sample(model, chains=2, warmup=600, draws=400).score(test).to_numpy()
        means = {size: round(float(scores[name].mean()), 3) for size, scores in peers.items()}
        best = max(means, key=means.__getitem__)
        gains = ours - peers[best][name]
        print(f"{name} ethnicity: StepMix by number of classes {means}")
        print(
            f"  jaxclust {ours.mean():.3f}; gain over {best} classes {gains.mean():.3f}, with a "
            f"standard error of {sem(gains):.3f} over {len(gains)} women",
            flush=True,
        )


if __name__ == "__main__":
    run_named({study.__name__: study for study in (example, recovery, women, adults, held_out)})
