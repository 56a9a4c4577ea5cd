"""Planted gap times."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import jaxclust as jc
from benchmarks.truths import truth
from benchmarks.truths.covariates import COLUMNS, TERMS, design, with_missing
from benchmarks.truths.truth import BY_U, SLOPES, Mixture

ONE = SLOPES + [5, 0, 0, 0, 0, 0, 0]
GROUPS = np.stack([ONE, ONE + [2, 0, 0, 0, 0, 0, 0]])


@dataclass
class GapTimes:
    """Log gaps with errors of variance 1, which are normal or those of Weibull times.

    Subjects have from one to `most_gaps` gaps. Their last gaps are followed until the share
    `events` of them has ended. That censoring is ignorable, and gives all studies one shape.
    """

    beta: np.ndarray
    gamma: tuple[np.ndarray, ...] = ()
    missing: tuple[str, ...] = ()
    weibull: bool = False
    most_gaps: int = 3
    events: float = 0.5
    options: dict[str, Any] = field(default_factory=dict)

    def plant(self, frame: pd.DataFrame, rng: np.random.Generator) -> tuple[Any, Mixture]:
        mixture = Mixture.plant(design(frame), self.beta, self.gamma, rng)
        subject = np.repeat(frame.index, 1 + frame.index % self.most_gaps)
        errors = rng.normal(size=len(subject))
        if self.weibull:
            errors = (np.euler_gamma - rng.gumbel(size=len(subject))) * np.sqrt(6) / np.pi
        gap, last = np.exp(mixture.means[subject] + errors), ~subject.duplicated(keep="last")
        end = np.quantile(gap[last], self.events, method="lower")
        event = ~last | (gap <= end)
        rows = with_missing(frame, self.missing, rng).loc[subject].reset_index(names="id")
        rows = rows.assign(gap=np.where(event, gap, end), event=event.astype(int))
        columns = {"subject": "id", "gap": "gap", "event": "event", "covariates": COLUMNS}
        return jc.GapTimes.from_frame(rows, **columns, **self.options), mixture

    def compare(self, fit: jc.Fit, mixture: Mixture) -> list[pd.DataFrame]:
        shared = np.ptp(mixture.beta, axis=0) == 0
        truths = {f"beta[{t}]": mixture.beta[0, j] for j, t in enumerate(TERMS, 1) if shared[j]}
        # Weibull times have no true skew-normal parameters.
        if not self.weibull:
            alphas = truth.composition(fit, mixture.labels) @ mixture.beta[:, 0]
            for k in np.flatnonzero(np.isfinite(alphas)):
                truths |= {f"alpha[{k}]": alphas[k], f"psi[{k}]": 0, f"sigma2[{k}]": 1}
        effects = truth.compare_effects(fit.effects(), mixture.effects())
        return [truth.compare_summary(fit, truths), effects]


SCENARIOS = {
    "no effects": GapTimes(ONE - SLOPES),
    "one regression": GapTimes(ONE),
    "overlapping groups": GapTimes(GROUPS, (BY_U,)),
    "all kinds missing": GapTimes(ONE, missing=("u", "flag", "kind")),
    "heavy censoring": GapTimes(ONE, most_gaps=1, events=0.05),
    "skewed errors": GapTimes(ONE, weibull=True),
}
