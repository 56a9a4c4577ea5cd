"""A tiny simulated example of each model."""

from typing import NamedTuple

import numpy as np

import jaxclust as jc

# Moves the three simulated groups' intercepts apart, so that even a small sample settles them.
APART = np.array([0, 1, -1])


class Example(NamedTuple):
    """`labels` names the state's field and the block that moves it; `prior` is another value."""

    model: jc.Model
    truth: np.ndarray
    labels: str
    prior: dict


def bareb(seed=0):
    study = jc.BAREB.simulate(seed=seed, n_patients=30)
    model = jc.BAREB(study.y, study.x, study.z, n_clusters=3, max_site_clusters=5)
    return Example(model, study.patient_labels, "patient_labels", {"patient_concentration": 5.0})


def ppmx(seed=0):
    study = jc.PPMx.simulate(seed=seed, n=100)
    frame = study.frame.assign(y=study.frame["y"] + 30 * APART[study.labels])
    model = jc.PPMx.from_frame(
        frame, response="y", covariates=["x1", "x2", "x3", "x4"], max_clusters=10
    )
    return Example(model, study.labels, "labels", {"similarity_weights": 0.1})


def gap_times(seed=0):
    study = jc.GapTimes.simulate(seed=0, n_subjects=150)
    # Shapes follow the numbers of gaps, so the data sets share those and differ in the lengths.
    jitter = np.random.default_rng(seed).lognormal(0, 0.02, len(study.frame))
    apart = np.exp(-3 * APART[study.labels[study.frame["id"]]])
    frame = study.frame.assign(gap=study.frame["gap"] * jitter * apart)
    model = jc.GapTimes.from_frame(
        frame,
        subject="id",
        gap="gap",
        event="event",
        covariates=["age", "bmi", "female", "smoker"],
        time_varying=["dose"],
        max_clusters=10,
    )
    return Example(model, study.labels, "labels", {"similarity_weights": 0.1})


def rpc(seed=0):
    survey = jc.RPC.simulate(seed=seed, n_subjects=200, n_items=24, n_subpopulations=2)
    model = jc.RPC.from_frame(
        survey.frame,
        items=survey.items,
        subpopulation="subpopulation",
        max_clusters=6,
        max_local_clusters=3,
    )
    return Example(model, survey.labels, "labels", {"concentration": 2.0})


EXAMPLES = {"BAREB": bareb, "PPMx": ppmx, "GapTimes": gap_times, "RPC": rpc}
