"""A small fit of each model from hand-made draws, with labels that try to be more than text."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text

import jaxclust as jc
from jaxclust.inference.sweep import SweepResult
from jaxclust.models.bareb.study import mouth
from jaxclust.models.response import Components, MeanResponse
from tests.models.bareb.handmade import fit_around
from tests.posterior.toy import FreeToy, Toy, ToyResults, toy_fit

MATH, MARKUP, HIDDEN = r"$\nope{$", '<script>"&', "_under"
RUN = (2, 6)
GROUPS = np.repeat([0, 1], [12, 8])
# Site clusters of the first patient cluster: the rest, tooth 30, and one site of tooth 3.
LEVELS = ([2.0, 1.0, 6.0], [4.0])


def bareb_fit(numbering="universal"):
    rng, sites = np.random.default_rng(0), mouth.site_table()
    site_labels = np.zeros((2, 168), int)
    site_labels[0, sites["tooth"] == 30] = 1
    site_labels[0, sites.index == "3-MB"] = 2
    x = np.where(GROUPS, 3.0, 1.0) + np.tile([-0.5, 0.5], 10)
    means = np.array(
        [np.take(own, labels) for own, labels in zip(LEVELS, site_labels, strict=True)]
    )
    y = means[GROUPS] + 0.5 * x[:, None] + rng.uniform(-0.1, 0.1, (20, 168))
    y[0, :6] = np.nan
    chart = pd.concat(
        sites.assign(**{"id": i, MATH: y[i], MARKUP: x[i]}) for i in range(20)
    ).reset_index(drop=True)
    model = jc.BAREB.from_frame(
        chart,
        patient="id",
        tooth="fdi" if numbering == "fdi" else "tooth",
        site=["side", "surface"],
        response=MATH,
        covariates=[MARKUP],
        site_covariates=[],
        n_clusters=2,
    )
    truth = SimpleNamespace(
        patient_labels=GROUPS,
        site_labels=site_labels,
        beta=np.full((2, 1), 0.5),
        gamma=[np.array(own)[:, None] for own in LEVELS],
    )
    return fit_around(model, truth, draws=6)


def fit_of(model, labels, **values):
    """Draws that scatter a little about `values`."""
    rng = np.random.default_rng(0)
    draws = {
        name: np.asarray(value) * rng.uniform(0.99, 1, (*RUN, *np.shape(value)))
        for name, value in values.items()
    }
    draws["labels"] = np.tile(labels.astype(np.int8), (*RUN, 1))
    draws["n_clusters"] = np.full(RUN, labels.max() + 1)
    draws["log_likelihood"] = rng.normal(-1, 0.1, draws["labels"].shape)
    return jc.Fit(model, draws, {}, {"seed": 0, "checkpoint": "/home/someone/run.nc"})


def people():
    kind = np.where(np.arange(20) < 3, HIDDEN, MARKUP)
    return pd.DataFrame({MATH: np.arange(20.0), "kind": kind, "id": np.arange(20)})


def ppmx_fit(covariates=(MATH, "kind")):
    frame = people().assign(out=10.0 * GROUPS + np.cos(np.arange(20)))
    frame.loc[20] = frame.loc[0].to_dict() | {"out": np.nan, "id": 4711}
    options = {"covariates": covariates, "max_clusters": 3, "drop_incomplete": True}
    similarity = "C" if covariates else None
    with pytest.warns(jc.DataWarning):
        model = jc.PPMx.from_frame(frame, response="out", id="id", similarity=similarity, **options)
    beta = np.array([[0, 0.01, 0.1], [10, -0.01, 0.1], [0, 0, 0]])[:, : 1 + len(covariates)]
    return fit_of(model, GROUPS, beta=beta, sigma2=np.ones(3), log_u=1.0)


def gap_times_fit():
    frame = pd.concat([people().assign(event=1), people().assign(event=0)], ignore_index=True)
    frame[HIDDEN] = 20.0 + np.arange(40)
    columns = {"subject": "id", "gap": HIDDEN, "event": "event", "covariates": [MATH, "kind"]}
    model = jc.GapTimes.from_frame(frame, **columns, max_clusters=3, similarity="C")
    atoms = {"alpha": [3.0, 4, 0], "psi": [0.1, 0.1, 0], "sigma2": [0.2, 0.2, 1]}
    varying = {"beta_gap": np.zeros((1, 0)), "xi2": np.zeros(0)}
    return fit_of(model, GROUPS, **atoms, **varying, beta=[0.01, 0.1], log_u=1.0)


def rpc_fit(labels=GROUPS, items=(MATH, MARKUP, "c"), levels=(HIDDEN, MATH), local=True):
    """Cluster k favours level (j + k) % 2 of item j, in the order of `levels`."""
    n, n_components = len(labels), labels.max() + 2
    codes = (np.arange(n)[:, None] // (1 + np.arange(len(items)) % 3)) % 2
    frame = pd.DataFrame(
        {item: pd.Categorical.from_codes(codes[:, j], levels) for j, item in enumerate(items)}
    )
    frame["site"] = pd.Categorical.from_codes(np.arange(n) % 2, [HIDDEN, MARKUP])
    options = {"max_clusters": n_components, "local": local}
    model = jc.RPC.from_frame(frame, items=list(items), subpopulation="site", **options)
    theta = 0.1 + 0.8 * np.eye(2)[np.add.outer(np.arange(n_components), np.arange(len(items))) % 2]
    values = {"pi": np.full(n_components, 1 / n_components), "theta_global": theta}
    if local:
        nu = np.linspace(0.1, 0.9, 2 * len(items)).reshape(2, -1)
        values |= {"nu": nu, "beta": np.ones(2), "theta_local": np.full((2, len(items), 2), 0.5)}
    return fit_of(model, labels, **values)


def pooled_fit():
    """Cluster 0 is split at random into one to four components, and cluster 1 is firm."""
    fit = toy_fit(sizes=(40, 20), n_slots=5, chains=2, draws=60, noise=0, model=FreeToy)
    rng, labels = np.random.default_rng(0), fit.draws["labels"]
    for draw in labels.reshape(-1, 60):
        free = [draw[0], *np.setdiff1d(range(5), draw)][: rng.integers(1, 5)]
        draw[:40] = np.where(rng.random(40) < 0.6, draw[0], rng.choice(free, 40))
    return fit


class MaskedToy(Toy):
    """The first 5 patients and the last 15 do not count."""

    kind = "ReportMaskedToy"
    mask = (np.arange(60) >= 5) & (np.arange(60) < 45)


def masked_fit():
    """Those who do not count include all of a third component, with outlying responses."""
    return toy_fit(sizes=(30, 15, 15), chains=2, draws=40, noise=0, gap=50, model=MaskedToy)


def trial():
    arm = pd.Categorical.from_codes(np.arange(50) % 2, ["control", MARKUP])
    return pd.DataFrame({"age": np.random.default_rng(0).normal(50, 9, 50), "arm": arm})


class Linear(MeanResponse):
    """A component's intercept is its effect of the arm, and its slope that of age."""

    description = "differences in mean y"

    def __init__(self, results):
        self.covariates, self.clusters, self.draws = trial(), results.clusters, results.draws

    def components(self, covariates, rows, kept):
        x = np.stack([covariates["arm"] != "control", covariates["age"]])
        own = self.draws["labels"][kept][:, None, rows] == np.arange(2)[:, None]
        return Components(own.astype(float), (self.draws["beta"][kept] @ x)[None])


class TrialResults(ToyResults):
    def mean_response(self):
        return Linear(self)

    def membership_draws(self):
        terms = {"cluster": [0, 1], "membership_term": ["Intercept", "age"]}
        return xr.DataArray(
            self.draws["beta"], terms, ("chain", "draw", *terms), attrs={"steps": [1]}
        )


class Trial(Toy):
    kind = "ReportTrial"

    def results(self, draws, partition):
        return TrialResults(self, draws, partition)


def effects_fit(**options):
    return toy_fit(sizes=(30, 20), model=Trial, **options)


def sweep_result(criterion="waic", **options):
    options = options or {"n_clusters": [2, 3, 4]}
    scale = -0.5 if criterion == "lpml" else 1
    columns = {
        criterion: scale * np.array([140.0, 102, 100]),
        "difference": [40.0, 2, 0],
        "se_difference": [6.0, 3, 0],
        "converged": [True, True, False],
        "chosen": [False, True, False],
    }
    best = {name: values[1] for name, values in options.items()}
    table = pd.DataFrame(options | columns)
    return SweepResult(table=table, criterion=criterion, best=None, best_params=best, fits=[])


def words(artist):
    return [text.get_text() for text in artist.findobj(Text) if text.get_visible()]


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]
