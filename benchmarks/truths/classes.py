"""Planted answers and a binary outcome for RPC."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

import jaxclust as jc
from benchmarks.truths import truth
from benchmarks.truths.covariates import COLUMNS, TERMS, design, with_missing
from benchmarks.truths.truth import SLOPES, Mixture

ITEMS, LEVELS = [f"q{number}" for number in range(10)], 3
# The classes' log odds against the first, and their shifts of the outcome's probit.
_LOG_ODDS, _SHIFTS = (-0.4, -0.8), (0.0, 0.7, -0.5)


class Survey(NamedTuple):
    mixture: Mixture
    theta: np.ndarray
    weights: np.ndarray


@dataclass
class Classes:
    """Latent classes whose modal answers have the probability 0.6, so that they overlap.

    With `local`, `kind` is the subpopulation, and one of them answers two items in its own way.
    With `domain`, the rows have unequal weights; a third have the weight 0, and other answers,
    outcomes and covariates than the rest.
    """

    n_classes: int = 3
    slopes: float = 1.0
    missing: tuple[str, ...] = ()
    local: bool = False
    domain: bool = False

    def plant(self, frame: pd.DataFrame, rng: np.random.Generator) -> tuple[Any, Survey]:
        n, intercept = len(frame), np.eye(len(SLOPES))[0]
        beta = self.slopes * SLOPES + np.outer(_SHIFTS[: self.n_classes], intercept)
        gamma = np.outer(_LOG_ODDS[: self.n_classes - 1], intercept)
        mixture = Mixture.plant(design(frame), beta, gamma, rng)
        modes = np.stack([rng.permutation(LEVELS) for _ in ITEMS], axis=1)[: self.n_classes]
        theta = 0.2 + 0.4 * np.eye(LEVELS)[modes]
        probabilities, y = theta[mixture.labels], mixture.means + rng.normal(size=n) > 0
        weights, options = np.ones(n), {"covariates": COLUMNS}
        if self.local:
            probabilities[frame["kind"] == "b", :2] = [0.8, 0.1, 0.1]
            options = {"covariates": COLUMNS[:-1], "subpopulation": "kind"}
        if self.domain:
            outside = np.arange(n) % 3 == 0
            weights = np.where(outside, 0, rng.uniform(1000, 3000, n))
            probabilities[outside], y[outside] = [0.05, 0.05, 0.9], True
            frame = frame.assign(u=frame["u"].mask(outside, 10 * frame["u"]), weight=weights)
            options |= {"weights": "weight"}
        answers = np.argmax(np.log(probabilities) + rng.gumbel(size=probabilities.shape), axis=2)
        frame = frame.join(pd.DataFrame(answers + 1.0, columns=ITEMS)).assign(y=y.astype(int))
        frame = with_missing(frame, self.missing, rng)
        model = jc.RPC.from_frame(frame, items=ITEMS, outcome="y", **options)
        return model, Survey(mixture, theta, weights)

    def compare(self, fit: jc.Fit, survey: Survey) -> list[pd.DataFrame]:
        mixture, theta, weights = survey
        shares = truth.composition(fit, mixture.labels, weights)
        risks = np.average(ndtr(mixture.x @ mixture.beta.T), axis=0, weights=weights)
        truths = {f"gamma[{term}]": mixture.beta[0, j] for j, term in enumerate(TERMS, 1)}
        for (k, item, level), value in np.ndenumerate(np.tensordot(shares, theta, 1)):
            # One level of each item, since the three add up to 1 and would swamp the other rows.
            if level == item % LEVELS:
                truths[f"theta_global[{k}, {ITEMS[item]}, {level + 1}]"] = value
        majority = shares.argmax(axis=1)
        if self.n_classes > 1 and sorted(majority) == list(range(self.n_classes)):
            sizes = np.exp(mixture.gamma[:, 0]) / np.exp(mixture.gamma[:, 0]).sum()
            truths |= {f"pi[{k}]": value for k, value in enumerate(sizes[majority])}
        outcome = {f"outcome_probability[{k}]": value for k, value in enumerate(shares @ risks)}

        effects = truth.average_effects(
            mixture.x, lambda x: ndtr(np.sum(x * mixture.beta[mixture.labels], axis=1)), weights
        )
        risk = shares @ risks
        effects |= {f"cluster[{k}]": risk[k] - risk[0] for k in range(1, len(risk))}
        return [
            truth.compare_summary(fit, truths),
            truth.compare_summary(fit, outcome).assign(quantity="outcome probabilities"),
            truth.compare_effects(fit.effects(), effects),
        ]


SCENARIOS = {
    "no effects": Classes(1, slopes=0),
    "overlapping groups": Classes(),
    "all kinds missing": Classes(missing=(*ITEMS, "y", "u", "flag", "kind")),
    "weights of 0": Classes(domain=True),
    "local deviations": Classes(local=True),
}
