"""Planted responses for PPMx."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import jaxclust as jc
from benchmarks.truths import truth
from benchmarks.truths.covariates import COLUMNS, TERMS, design, with_missing
from benchmarks.truths.truth import BY_NOTHING, BY_U, SLOPES, Mixture

# The second group lies 2 error sd higher without treatment, and gains 1.5 more from it.
GROUPS = np.stack([SLOPES, SLOPES + [2, 1.5, 0, 0, 0, 0, 0]])


@dataclass
class Regression:
    """A response with errors of variance 1: "normal", "skewed", or those of a "probit"."""

    beta: np.ndarray
    gamma: tuple[np.ndarray, ...] = ()
    missing: tuple[str, ...] = ()
    errors: str = "normal"

    def plant(self, frame: pd.DataFrame, rng: np.random.Generator) -> tuple[Any, Mixture]:
        mixture, n = Mixture.plant(design(frame), self.beta, self.gamma, rng), len(frame)
        errors = rng.exponential(size=n) - 1 if self.errors == "skewed" else rng.normal(size=n)
        y, options = mixture.means + errors, {}
        if self.errors == "probit":
            y, options = y > 0, {"family": "ordinal"}
        frame = with_missing(frame, self.missing, rng).assign(y=y)
        return jc.PPMx.from_frame(frame, response="y", covariates=COLUMNS, **options), mixture

    def compare(self, fit: jc.Fit, mixture: Mixture) -> list[pd.DataFrame]:
        shares, truths = truth.composition(fit, mixture.labels), {}
        for k, beta in enumerate(shares @ mixture.beta):
            truths |= {f"beta[{k}, {term}]": beta[j] for j, term in enumerate(TERMS, 1)}
            # Components that model skewed errors have no planted intercept or variance.
            if self.errors != "skewed":
                truths[f"beta[{k}, intercept]"] = beta[0]
            if self.errors == "normal":
                truths[f"sigma2[{k}]"] = 1 + _unexplained(fit, k, shares[k], mixture)
        effects = mixture.effects(ndtr if self.errors == "probit" else np.asarray)
        return [truth.compare_summary(fit, truths), truth.compare_effects(fit.effects(), effects)]


def _unexplained(fit: jc.Fit, cluster: int, shares: np.ndarray, mixture: Mixture) -> float:
    """The variance between the true groups that one component holds. A pool's is within them."""
    members = fit.partition().to_numpy() == cluster
    if cluster in fit.results.clusters.pools or shares.max() == 1:
        return 0.0
    return float(np.mean((mixture.means - mixture.x @ (shares @ mixture.beta))[members] ** 2))


SCENARIOS = {
    "no effects": Regression(0 * SLOPES),
    "one regression": Regression(SLOPES),
    "overlapping groups": Regression(GROUPS, (BY_U,)),
    "groups unrelated to covariates": Regression(GROUPS, (BY_NOTHING,)),
    "missing number": Regression(SLOPES, missing=("u",)),
    "missing binary": Regression(SLOPES, missing=("flag",)),
    "missing category": Regression(SLOPES, missing=("kind",)),
    "groups, all kinds missing": Regression(GROUPS, (BY_U,), missing=("u", "flag", "kind")),
    "skewed errors": Regression(SLOPES, errors="skewed"),
    "binary response": Regression(SLOPES, errors="probit"),
}
