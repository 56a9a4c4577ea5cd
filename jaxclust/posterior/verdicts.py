"""Whether another seed would give the same predictions, the same parameters, the same clusters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxclust.data.settings import refuse_unknown
from jaxclust.numerics.chunks import chunks
from jaxclust.partitions import overlap
from jaxclust.posterior import convergence

if TYPE_CHECKING:
    from jaxclust.models.protocol import Model
    from jaxclust.models.results import Results

QUESTIONS = ("predictions", "parameters", "clusters")

# Half chains may differ by so many nats in an item's log density, whatever its R-hat.
_NEGLIGIBLE_NATS = 0.1
# And in the total by so many for each item, or by one nat.
_NEGLIGIBLE_MEAN_NATS = 0.01
_EFFECTIVE_DRAWS = 100
# An item is stuck if half chains differ by this many nats, and by this share of its whole spread.
_STUCK_NATS, _STUCK_SPREAD, _MOST_STUCK = 0.5, 0.7, 0.02
_LEAST_RAND_INDEX = 0.9
_NEGLIGIBLE_MOVED = 0.01
_MOST_ITEMS = 2_000


def lines(doubts: Mapping[str, str]) -> list[str]:
    """The verdicts as they are printed."""
    return [
        f"{question.capitalize()}: "
        + (f"in doubt. {doubts[question]}" if question in doubts else "trusted.")
        for question in QUESTIONS
    ]


def find_doubts(
    results: Results, *, likelihood: list[str], parameters: list[str], clusters: list[str]
) -> dict[str, str]:
    """The first doubt about each question, given what the checks of convergence found.

    `likelihood` holds their findings on the total log likelihood.
    """
    labels, log_likelihood = results.draws["labels"], results.draws["log_likelihood"]
    if convergence.too_short(*labels.shape[:2]):
        short = "The run is too short to judge. Sample again with several hundred draws or more."
        return dict.fromkeys(QUESTIONS, short)
    if len(labels) == 1:
        alone = "One chain cannot reveal other modes. Sample again with chains=4."
        return dict.fromkeys(QUESTIONS, alone)

    monitored = results.monitored()
    refuse_unknown(monitored, QUESTIONS, "Results.monitored")
    found = {
        "predictions": _check_predictions(log_likelihood, likelihood),
        "parameters": parameters,
        "clusters": clusters or _check_estimate(labels, results.partition, results.model),
    }
    for question, variables in monitored.items():
        found[question] = found[question] or convergence.judge(
            convergence.measure(variables), variables
        )
    return {question: doubts[0] for question, doubts in found.items() if doubts}


def predictive_disagreement(log_likelihood: np.ndarray) -> float:
    """How far half chains differ on the items' log densities, in units of what is tolerated."""
    return _disagreement(*_spreads(log_likelihood), len(log_likelihood))


def _spreads(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each item, the standard deviations of the half chains' means, and of all draws."""
    n_chains, n_draws, n_items = values.shape
    between, overall = np.empty((2, n_items))
    with np.errstate(invalid="ignore"):
        for part in chunks(n_items, n_chains * n_draws):
            block = values[..., part].astype(float)
            means = [half.mean(axis=1) for half in np.array_split(block, 2, axis=1)]
            between[part] = np.concatenate(means).std(axis=0, ddof=1)
            overall[part] = block.std(axis=(0, 1))
    return between, overall


def _disagreement(between: np.ndarray, overall: np.ndarray, n_chains: int) -> float:
    # What so many effective draws would give; but no more than an R-hat of 1.05 stands for.
    share = min(np.sqrt(2 * n_chains / _EFFECTIVE_DRAWS), 1 / 3)
    return float(np.sqrt(np.mean((between / np.maximum(share * overall, _NEGLIGIBLE_NATS)) ** 2)))


def _check_predictions(log_likelihood: np.ndarray, unmixed_total: list[str]) -> list[str]:
    n_chains, _, n_items = log_likelihood.shape
    between, overall = _spreads(log_likelihood)
    if not np.isfinite(between).all():
        return unmixed_total
    stuck = between > np.maximum(_STUCK_SPREAD * overall, _STUCK_NATS)
    if stuck.mean() > _MOST_STUCK or _disagreement(between, overall, n_chains) > 1:
        return [
            "The chains predict differently: an item's log density differs between them by"
            f" {np.sqrt(np.mean(between**2)):.2g} on average, and by up to {between.max():.2g}."
            " Sample again with a longer warm-up and more draws."
        ]
    (of_total,), _ = _spreads(log_likelihood.sum(axis=-1, dtype=float, keepdims=True))
    return unmixed_total if of_total > max(1, _NEGLIGIBLE_MEAN_NATS * n_items) else []


def _check_estimate(labels: np.ndarray, partition: np.ndarray, model: Model) -> list[str]:
    """Each half of the chains stands in for a run with another seed."""
    # Random, not evenly spaced: the order of the items may repeat with their clusters.
    items = np.sort(np.random.default_rng(0).permutation(len(partition))[:_MOST_ITEMS])
    estimates = []
    for half in np.array_split(labels, 2):
        draws = half[:, :: max(half.shape[1] // 1_000, 1), items].reshape(-1, len(items))
        estimates.append(
            overlap.default_estimate(draws, model.n_slots, keep_classes=model.latent_classes)
        )
    pairs = [estimates, *([estimate, partition[items]] for estimate in estimates)]
    # Beside one large cluster, a single item can take the index to 0.
    indices = [overlap.adjusted_rand_index(*p) for p in pairs if _moved(*p) > _NEGLIGIBLE_MOVED]
    if min(indices, default=1) >= _LEAST_RAND_INDEX:
        return []
    return [
        "The estimated partition depends on which half of the chains it comes from: the adjusted"
        f" Rand index is {min(indices):.2f}, and should be {_LEAST_RAND_INDEX} or more. Rely on"
        " the probabilities in fit.coclustering(), not on the labels."
    ]


def _moved(one: np.ndarray, other: np.ndarray) -> float:
    """The share of items outside the largest piece of their cluster, in the worse direction."""
    (table,) = overlap.overlaps(one[None], other, int(one.max()) + 1)
    return 1 - min(table.max(axis=0).sum(), table.max(axis=1).sum()) / len(one)
