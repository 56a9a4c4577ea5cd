"""The workloads that are timed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxclust as jc
from benchmarks import ppmx, rpc
from benchmarks.common import public_file
from benchmarks.plain import bareb as plain_bareb
from benchmarks.plain import ppmx as plain_ppmx
from benchmarks.plain import rpc as plain_rpc
from benchmarks.plain.draws import entropy


def section_four(size: int = 80) -> jc.BAREB:
    study = jc.BAREB.simulate(n_patients=size)
    return jc.BAREB(study.y, study.x, study.z, n_clusters=3)


def bareb_example() -> jc.BAREB:
    data = np.load(public_file("bareb_example.npz"))
    return jc.BAREB(data["y"], data["x"], data["z"], n_clusters=3, spatial=False)


def regression(size: int = 200, **options: Any) -> jc.PPMx:
    return ppmx.appendix_e_model(jc.PPMx.simulate(n=size).frame, **options)


def gap_times(size: int = 2900, **options: Any) -> jc.GapTimes:
    frame = jc.GapTimes.simulate(n_subjects=size).frame
    return ppmx.donors_model(frame, similarity="C", **options)


def survey(size: int = 2000) -> jc.RPC:
    study = jc.RPC.simulate(n_subjects=size)
    return jc.RPC.from_frame(study.frame, items=study.items, subpopulation="subpopulation")


def _variable(name: str) -> Callable[[jc.Fit], np.ndarray]:
    return lambda fit: fit.results.draws[name][0].reshape(fit.settings["draws"], -1)


def _entropy(fit: jc.Fit) -> np.ndarray:
    return np.array([[entropy(labels)] for labels in fit.draws["labels"][0]])


def _entropy_and_beta(fit: jc.Fit) -> np.ndarray:
    return np.hstack([_entropy(fit), fit.draws["beta"][0]])


class Case(NamedTuple):
    """`watched` gives (draws, quantities) of a fit's first chain: those that `plain` yields."""

    model: Callable[[], jc.Model]
    watched: Callable[[jc.Fit], np.ndarray]
    plain: Callable[..., Any]
    warmup: int
    draws: int


_BETA, _NU = _variable("beta"), _variable("nu")
CASES = {
    "BAREB, authors' set, not spatial": Case(bareb_example, _BETA, plain_bareb.sweeps, 200, 1000),
    "BAREB, Section 4": Case(section_four, _BETA, plain_bareb.sweeps, 200, 1000),
    "PPMx, n = 200": Case(regression, _entropy, plain_ppmx.regression_sweeps, 500, 5000),
    "PPMx, n = 2,000": Case(
        # A fixed capacity, so that no restart is timed.
        lambda: regression(2000, max_clusters=32),
        _entropy,
        plain_ppmx.regression_sweeps,
        1000,
        3000,
    ),
    "Gap times, n = 2,900": Case(
        # The components that warm-up would grow to, so that no restart is timed.
        lambda: gap_times(initial_slots=64),
        _entropy_and_beta,
        plain_ppmx.gap_sweeps,
        400,
        800,
    ),
    "RPC, n = 2,000, K = 50": Case(survey, _NU, plain_rpc.sweeps, 200, 1000),
    "RPC, authors' set, K = 50": Case(rpc.example_model, _NU, plain_rpc.sweeps, 200, 1000),
}
