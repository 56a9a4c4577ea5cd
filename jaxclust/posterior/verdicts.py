"""The verdicts: would another seed give the same predictions, parameters and clusters?

Each chain is split in two, and the half chains stand in for runs with other seeds.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxclust.data.settings import refuse_unknown
from jaxclust.numerics.chunks import chunks, evenly_spaced
from jaxclust.partitions import overlap
from jaxclust.posterior import convergence

if TYPE_CHECKING:
    from jaxclust.models.results import Results

QUESTIONS: tuple[str, ...] = ("predictions", "parameters", "clusters")

# Half chains may differ by the Monte Carlo error of a run with this effective sample size.
_EFFECTIVE_DRAWS = 100
# Their total log likelihoods may differ by this many nats per item, or by one nat if that is more.
_NEGLIGIBLE_MEAN_NATS = 0.01
# The largest tolerated share of values that are stuck, in the sense of `_Tolerance`.
_MOST_STUCK = 0.02
# Co-clustering is checked on this many pairs of each of two kinds, and draws of each chain.
_PAIRS, _PAIR_DRAWS = 1_000, 1_000


class _Tolerance(NamedTuple):
    """Limits on the standard deviation of a value's means in the half chains.

    Below `negligible` it passes whatever the R-hat. The value is stuck if it is above both `stuck`
    and `stuck_share` times the value's standard deviation over all draws.
    """

    negligible: float
    stuck: float
    stuck_share: float = 0.7


_LOG_DENSITY = _Tolerance(0.1, 0.5)
# This applies to probabilities, and to means in standard deviations of the response.
_PREDICTION = _Tolerance(0.01, 0.05)
# An indicator varies within every chain, even if the chains disagree on its probability.
_COCLUSTERING = _Tolerance(0.02, 0.2, 0.45)


def lines(doubts: Mapping[str, str], questions: Iterable[str] = QUESTIONS) -> list[str]:
    """The verdicts as they are printed. A doubt that several share is spelt out once."""
    found, said = [], set()
    for question in questions:
        doubt = doubts.get(question)
        text = "in doubt, for the same reason." if doubt in said else f"in doubt. {doubt}"
        found.append(f"{question.capitalize()}: {text if doubt else 'trusted.'}")
        said |= {doubt} - {None}
    return found


def unjudgeable(n_chains: int, n_draws: int) -> list[str]:
    """A warning if the run has too few draws or chains for any verdict, and otherwise none."""
    if convergence.too_short(n_chains, n_draws):
        return [convergence.describe_short(n_draws)]
    alone = "One chain cannot reveal other modes. Start again with jc.sample(model, chains=4)."
    return [alone] * (n_chains == 1)


def find_doubts(
    results: Results, *, likelihood: list[str], parameters: list[str], clusters: list[str]
) -> dict[str, str]:
    """The first warning about each of `QUESTIONS` that has any.

    `likelihood`, `parameters` and `clusters` hold the warnings of `convergence.judge` on the total
    log likelihood, on the parameters and on the partition.
    """
    labels = results.of_counted(results.draws["labels"])
    for reason in unjudgeable(*labels.shape[:2]):
        return dict.fromkeys(QUESTIONS, reason)

    monitored = results.monitored()
    refuse_unknown(monitored, QUESTIONS, "Results.monitored")
    apart = _check_coclustering(labels)
    found = {
        "predictions": _check_predictions(results, likelihood),
        "parameters": parameters,
        "clusters": clusters or apart,
    }
    if results.predicts_membership and not found["predictions"]:
        found["predictions"] = found["clusters"] if apart else _check_columns(results, labels)
    for question, variables in monitored.items():
        found[question] = found[question] or convergence.judge(
            convergence.measure(variables), variables
        )
    return {question: doubts[0] for question, doubts in found.items() if doubts}


def predictive_disagreement(log_likelihood: np.ndarray) -> float:
    """How far half chains differ on the items' log densities, in units of what is tolerated."""
    return _disagreement(*_spreads(log_likelihood), len(log_likelihood), _LOG_DENSITY)


def _spreads(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each item, the standard deviations of the half chains' means, and of all draws."""
    n_chains, n_draws, n_items = values.shape
    with np.errstate(invalid="ignore"):
        halves = [half for chain in values for half in np.array_split(chain, 2)]
        means = np.array([half.sum(axis=0, dtype=float) / len(half) for half in halves])
        mean = np.average(means, axis=0, weights=list(map(len, halves)))
        if values.dtype == bool:
            return means.std(axis=0, ddof=1), np.sqrt(mean * (1 - mean))
        squares = np.zeros(n_items)
        for part in chunks(n_draws, n_chains * n_items, budget=100_000):
            centred = values[:, part] - mean
            squares += np.einsum("cdi,cdi->i", centred, centred)
        return means.std(axis=0, ddof=1), np.sqrt(squares / (n_chains * n_draws))


def _disagreement(
    between: np.ndarray, overall: np.ndarray, n_chains: int, tolerance: _Tolerance
) -> float:
    # The expected ratio of `between` to `overall`, capped at that of an R-hat of 1.05.
    share = min(np.sqrt(2 * n_chains / _EFFECTIVE_DRAWS), 1 / 3)
    allowed = np.maximum(share * overall, tolerance.negligible)
    return float(np.sqrt(np.mean((between / allowed) ** 2)))


def _check_values(values: np.ndarray, tolerance: _Tolerance, subject: str) -> list[str]:
    """A warning if half chains differ on the means of values shaped (chain, draw, value)."""
    between, overall = _spreads(values)
    stuck = between > np.maximum(tolerance.stuck_share * overall, tolerance.stuck)
    if stuck.mean() <= _MOST_STUCK and _disagreement(between, overall, len(values), tolerance) <= 1:
        return []
    return [
        f"{subject} differs between them by {np.sqrt(np.mean(between**2)):.2g} on average, and by"
        f" up to {between.max():.2g}. {convergence.LONGER_RUN}"
    ]


def _check_predictions(results: Results, unmixed_total: list[str]) -> list[str]:
    log_likelihood = results.of_counted(results.draws["log_likelihood"])
    total = log_likelihood.sum(axis=-1, dtype=float, keepdims=True)
    if not np.isfinite(total).all():
        return unmixed_total
    opening = "The chains predict differently:"
    found = _check_values(log_likelihood, _LOG_DENSITY, f"{opening} an item's log density")
    if not found and (values := results.prediction_draws()) is not None and values.size:
        subject = f"{opening} a probability, or a mean in standard deviations of the response,"
        found = _check_values(values, _PREDICTION, subject)
    tolerated = max(1, _NEGLIGIBLE_MEAN_NATS * log_likelihood.shape[-1])
    return found or (unmixed_total if _spreads(total)[0][0] > tolerated else [])


def _check_coclustering(labels: np.ndarray) -> list[str]:
    """Compare the chains on random pairs of items, and on pairs that some draw has together."""
    (n_chains, n_draws, n_items), rng = labels.shape, np.random.default_rng(0)
    first, second = rng.integers(n_items, size=(2, 2 * _PAIRS))
    for place in range(_PAIRS):
        draw = labels[place % n_chains, rng.integers(n_draws)]
        (mates,) = np.nonzero(draw == draw[first[place]])
        second[place] = mates[rng.integers(len(mates))]
    kept = labels if n_draws <= _PAIR_DRAWS else labels[:, evenly_spaced(n_draws, _PAIR_DRAWS)]
    together = kept.take(first, axis=2) == kept.take(second, axis=2)
    subject = "The chains cluster differently: the probability that two items share a cluster"
    return _check_values(together, _COCLUSTERING, subject)


def _check_columns(results: Results, labels: np.ndarray) -> list[str]:
    """A warning if the number of clusters, and so the columns of `predict`, depends on the seed."""
    model, counts = results.model, {len(results.sizes)}
    held = np.mean(results.clusters.weights.diagonal(axis1=2, axis2=3) >= 0.5, axis=(0, 1))
    if len(results.sizes) == model.n_slots and held.min() >= 0.95:
        return []
    for half in (*np.array_split(labels, 2), *np.array_split(labels, 2, axis=1)):
        draws = half.reshape(-1, half.shape[-1])
        draws = draws[evenly_spaced(len(draws), 100)]
        estimate = overlap.default_estimate(draws, model.n_slots, keep_classes=model.latent_classes)
        counts.add(int(estimate.max()) + 1)
    if len(counts) == 1:
        return []
    return [
        f"Parts of the run give from {min(counts)} to {max(counts)} clusters, so with another seed"
        " predict may return other columns. Fix their number, as in"
        f" jc.sample(model.replace(max_clusters={min(counts)}))."
    ]
