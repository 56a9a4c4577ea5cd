"""The PPMx models on simulated and real data: `python -m benchmarks.ppmx appendix_e`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import jaxclust as jc
from benchmarks.common import match, public_file, quiet_sample, run_named

PAPER_PRIORS = {"beta_mean": 0, "beta_variance": 100, "sigma2_prior": (2, 1)}
TABLE_S1 = [14.0, 2.8, 3.1, 13.9, 3.3, 8.7, 5.9, 2.2, 2.2, 4.8, 2.6, 2.4]


def appendix_e_model(frame: pd.DataFrame, **options: object) -> jc.PPMx:
    settings = {"similarity": "C", "kappa": 0.3, "sigma": 0.2, "lam": 0.5} | PAPER_PRIORS | options
    return jc.PPMx.from_frame(frame, response="y", covariates=["x1", "x2", "x3", "x4"], **settings)


def appendix_e() -> None:
    """Misclassification over ten simulated sets, with the paper's settings."""
    studies = [jc.PPMx.simulate(seed=seed) for seed in range(10)]
    for similarity, published in (("C", 1.0), ("A", 2.5), (None, 8.5)):
        models = [appendix_e_model(study.frame, similarity=similarity) for study in studies]
        fits = jc.sample_many(models, chains=2, progress=False)
        wrong = [1 - match(s.labels, f.partition())[1] for s, f in zip(studies, fits, strict=True)]
        print(
            f"g_{similarity}: median {np.median(wrong):.1%} (from {min(wrong):.1%} to "
            f"{max(wrong):.1%}); the paper's one set: {published}%",
            flush=True,
        )


def table_s1() -> None:
    """Root MSE of E(y | x) over 100 subsamples of 200, fitted as one vmapped batch.

    The paper has epsilon = 0.1. The error on the 800 other rows compares it with a stronger
    similarity, and needs no knowledge of the truth. The authors' script takes the root for each
    subsample before it averages, which for one setting's posterior mean is the absolute error.
    """
    frame, truth = (pd.read_csv(public_file(name)) for name in ("mueller.csv", "mueller_truth.csv"))
    covariates = ["TS", "DS", "ER"]
    samples = [frame.sample(200, random_state=seed) for seed in range(100)]
    points = pd.concat([truth, frame])[covariates].drop_duplicates(ignore_index=True)
    places = frame.merge(points.reset_index(), how="left")["index"].to_numpy()
    table = truth[covariates].assign(paper=TABLE_S1)

    def assess(name: str, means: np.ndarray) -> None:
        misses = means[:, : len(truth)] - truth["mean"].to_numpy()
        table[name], absolute = np.sqrt(np.mean(misses**2, axis=0)), np.abs(misses).mean(axis=1)
        error = absolute.std(ddof=1) / np.sqrt(len(absolute))
        print(f"{name}: in the authors' metric {absolute.mean():.2f} ± {error:.2f}")
        errors = [
            (frame["y"] - m[places]).drop(s.index) for m, s in zip(means, samples, strict=True)
        ]
        print(f"{name}: held-out mean squared error {np.mean(np.square(errors)):.1f}", flush=True)

    lines = [np.linalg.lstsq(s[covariates].assign(one=1), s["y"])[0] for s in samples]
    assess("least squares", lines @ points.assign(one=1).to_numpy().T)
    for epsilon in (0.1, 1):
        options: dict[str, Any] = {
            "similarity": "C",
            "kappa": 0.001,
            "sigma": 0.2,
            "epsilon": epsilon,
        }
        models = [
            jc.PPMx.from_frame(rows, response="y", covariates=covariates, **options)
            for rows in samples
        ]
        fits = jc.sample_many(models, chains=1, warmup=300, draws=500, batch=100, progress=False)
        assess(f"epsilon={epsilon}", np.array([fit.predict(points)["mean"] for fit in fits]))
        print(f"  the batch took {fits[0].settings['seconds']:.0f} s")
    print(table.round(1), table.iloc[:, 3:].mean().round(2).to_string(), sep="\n")


def donors_model(frame: pd.DataFrame, **options: object) -> jc.GapTimes:
    return jc.GapTimes.from_frame(
        frame,
        subject="id",
        gap="gap",
        event="event",
        covariates=["age", "bmi", "female", "smoker"],
        time_varying=["dose"],
        **options,
    )


def donors() -> None:
    """Recovery on a simulated study of the paper's size; clusters under 1% are not scored."""
    truth = jc.GapTimes.simulate()
    for label, options in (
        ("g_A, lam=3", {"similarity": "A", "lam": 3}),
        ("g_C", {"similarity": "C"}),
    ):
        fit = quiet_sample(donors_model(truth.frame, **options), chains=2, warmup=500, draws=500)
        table, partition = fit.summary(), fit.partition().to_numpy()
        # Each estimated cluster is compared with the true one that most of its members are in.
        home = pd.crosstab(partition, truth.labels).to_numpy().argmax(axis=1)
        print(f"{label}: sizes {np.bincount(partition).tolist()},", end=" ")
        print(f"{np.mean(home[partition] == truth.labels):.1%} in a cluster of their own kind")
        large = np.bincount(partition) >= 0.01 * len(partition)
        for name in ("beta", "beta_gap", "alpha", "psi", "sigma2"):
            rows = table[table.index.str.startswith(f"{name}[")]
            values = np.ravel(getattr(truth, name))
            if name.startswith("beta"):
                values = values[: len(rows)]
            else:
                rows, values = rows[large], values[home[large]]
            inside = (rows["lower"] <= values) & (values <= rows["upper"])
            worst = np.max(np.abs(rows["mean"] - values) / rows["sd"])
            print(f"  {name}: {inside.sum()} of {len(rows)} covered, largest |z| {worst:.1f}")
        print(fit.lpml(), fit.diagnose(), sep="\n", flush=True)


def readmission() -> None:
    """Agreement of the chains, and the log score in five-fold cross-validation by patient."""
    frame = pd.read_csv(public_file("readmission.csv"))

    def model(rows: pd.DataFrame, **options: object) -> jc.GapTimes:
        return jc.GapTimes.from_frame(
            rows,
            subject="id",
            gap="time",
            event="event",
            covariates=["chemo", "sex", "dukes"],
            time_varying=["charlson"],
            **options,
        )

    fit = quiet_sample(model(frame, similarity="C"))
    print(fit, fit.diagnose().agreement.round(2), fit.lpml(), sep="\n", flush=True)
    ids = np.random.default_rng(0).permutation(frame["id"].unique())
    folds = [frame["id"].isin(part) for part in np.array_split(ids, 5)]
    scores = {}
    for label, options in (
        ("g_C", {"similarity": "C"}),
        ("g = 1", {"similarity": None}),
        ("one cluster", {"similarity": None, "max_clusters": 1}),
    ):
        models = [model(frame[~held], **options) for held in folds]
        fits = jc.sample_many(models, chains=2, warmup=400, draws=400, progress=False)
        scores[label] = pd.concat(f.score(frame[held]) for f, held in zip(fits, folds, strict=True))
        error = (scores[label] - scores["g_C"]).std() * np.sqrt(len(ids))
        print(f"{label}: {scores[label].sum():.1f} (difference from g_C ± {error:.1f})", flush=True)


if __name__ == "__main__":
    run_named(
        {
            "appendix_e": appendix_e,
            "table_s1": table_s1,
            "donors": donors,
            "readmission": readmission,
        }
    )
