"""How well a model's clusters are found again by other chains, and on other items."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxclust.errors import InputError
from jaxclust.inference.comparison import Grid, name_cells
from jaxclust.inference.cross_validation import fold_fits, held_out_scores
from jaxclust.inference.folds import FoldChoice, Folds
from jaxclust.inference.plan import Plan
from jaxclust.models.protocol import Model, counted_items
from jaxclust.partitions.matching import match_components, matched_jaccard, modal_labels
from jaxclust.posterior.relabel import relabel

# Each fit is judged by its modal labels alone, which need few draws.
SHORT_RUN = {"chains": 2, "warmup": 60, "draws": 80}
# Hennig (2007) calls a cluster stable if its mean Jaccard index is at least this.
LEAST_AGREEMENT = 0.75
# A cluster with a smaller share of the items is ignored.
_LEAST_SHARE = 0.01
# A model near the threshold is fitted to all folds up to this many times.
_MOST_REPEATS = 4
# A repeat's checkpoints are numbered from a multiple of this.
_PARTS_OF_A_REPEAT = 1_000


class Stability(NamedTuple):
    """A model's row of the table. An agreement is the least stable cluster's mean Jaccard index."""

    patterns: int
    chain_agreement: float
    resample_agreement: float
    se_agreement: float
    chains: int


def _renumbered(labels: np.ndarray, reference: np.ndarray, n_components: int) -> np.ndarray:
    """Renumber labels to match `reference`. Both are -1 for items that their fit has not seen."""
    shared = (labels >= 0) & (reference >= 0)
    (order,) = match_components(labels[None, shared], reference[shared], n_components)
    return np.where(labels < 0, -1, np.argsort(order)[labels])


def _numbered_alike(labels: np.ndarray, n_components: int) -> np.ndarray:
    """Renumber all chains like the most typical one, since any one may be in a minor mode."""
    candidates = [
        np.array([_renumbered(chain, reference, n_components) for chain in labels])
        for reference in labels[:10]
    ]
    return candidates[np.argmax([np.sum((c == c[i]) & (c >= 0)) for i, c in enumerate(candidates)])]


def measure(labels: np.ndarray, samples: np.ndarray, n_components: int) -> Stability:
    """Measure stability from each chain's modal labels and the number of its training set.

    The error is a jackknife's, which leaves out one training set at a time.
    """
    labels = _numbered_alike(labels, n_components)
    shares = np.bincount(labels[labels >= 0], minlength=n_components) / np.sum(labels >= 0)
    # A component that is nearly always empty holds no pattern to be found again.
    patterns = shares >= min(_LEAST_SHARE, shares.max())
    pairs = np.array(list(combinations(range(len(labels)), 2)))
    indices = np.nan_to_num(
        [
            matched_jaccard(one[both], other[both], n_components)[patterns]
            for one, other in (labels[pair] for pair in pairs)
            for both in [(one >= 0) & (other >= 0)]
        ]
    )
    same = samples[pairs[:, 0]] == samples[pairs[:, 1]]

    def agreements(kept: np.ndarray) -> list[float]:
        kinds = kept & same, kept & ~same
        return [indices[kind].mean(axis=0).min() if kind.any() else np.nan for kind in kinds]

    without = [np.nanmin(agreements((samples[pairs] != one).all(axis=1))) for one in set(samples)]
    error = float(np.sqrt((len(without) - 1) * np.var(without)))
    chains, resamples = agreements(np.ones(len(pairs), bool))
    return Stability(int(patterns.sum()), chains, resamples, error, len(labels))


def _fit_folds(
    models: Sequence[Model], folds: Folds, plan: Plan, first_part: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return held-out scores (model, item), and modal labels (model, fold × chain, item) or -1."""
    n_items = len(folds.labels)
    scores = np.full((len(models), n_items), np.nan)
    labels = np.full((len(models), len(folds.training), plan.chains, n_items), -1, np.int16)
    for place, fold, fit in fold_fits(models, folds, plan, first_part=first_part):
        model, positions, counted = models[place], folds.held_out[fold], counted_items(fit.model)
        modal = [modal_labels(chain[:, counted], model.n_slots) for chain in fit.draws["labels"]]
        labels[place, fold][:, folds.training[fold][counted]] = modal
        partition = np.zeros(len(counted), int)
        partition[counted] = np.unique(modal[0], return_inverse=True)[1]
        variables = model.cluster_variables
        draws = relabel(fit.draws, partition[counted], fit._n_components, variables, counted)
        scores[place, positions] = held_out_scores(
            fit.model.results(draws, partition), model, positions
        )
    return scores, labels.reshape(len(models), -1, n_items)


def rank(
    models: list[Model], grid: Grid, folds: Folds, run: Mapping[str, Any], choice: FoldChoice
) -> tuple[pd.DataFrame, int, str]:
    """Return the table of a sweep, the chosen row, and a caution.

    Models that could change the choice, and lie within two errors of the threshold, are fitted
    again with further chains. Those get new folds too, unless the user's `choice` labels them.
    """
    if len(folds.training) < 3:
        raise InputError('criterion="stability" compares folds on shared items. Use 3 or more.')
    plan, models = Plan.from_options({**SHORT_RUN, **run}), type(models[0]).on_one_program(models)
    scores, first = _fit_folds(models, folds, plan, 1)
    labels, n_folds = list(first), len(folds.training)
    samples = np.arange(_MOST_REPEATS * n_folds).repeat(plan.chains)
    if pd.api.types.is_list_like(choice):
        samples %= n_folds

    for repeat in range(1, _MOST_REPEATS + 1):
        rows = [
            cell | {"cv": score.sum()} | measure(own, samples[: len(own)], model.n_slots)._asdict()
            for cell, score, own, model in zip(grid, scores, labels, models, strict=True)
        ]
        table = pd.DataFrame(rows)
        best, undecided = choose(table, [model.n_slots for model in models])
        if repeat == _MOST_REPEATS or not undecided.any():
            break
        seed = int(np.random.SeedSequence([plan.seed % 2**63, repeat]).generate_state(1)[0] >> 1)
        places, again = np.flatnonzero(undecided), dataclasses.replace(plan, seed=seed)
        further = _fit_folds(
            [models[place] for place in places],
            Folds.of(models[0], choice, seed),
            again,
            repeat * _PARTS_OF_A_REPEAT,
        )[1]
        for place, own in zip(places, further, strict=True):
            labels[place] = np.concatenate([labels[place], own])
    return table, best, _caution(table, grid, best, undecided)


def _agreement(table: pd.DataFrame) -> pd.Series:
    return table[["chain_agreement", "resample_agreement"]].min(axis=1)


def choose(table: pd.DataFrame, n_components: list[int]) -> tuple[int, pd.Series]:
    """Mark the stable and the chosen rows. Return the chosen one, and its close rivals."""
    agreement = _agreement(table)
    stable = table["stable"] = agreement >= LEAST_AGREEMENT
    # Of models with equally many patterns, the one with the fewest empty components.
    order = np.lexsort((n_components, -table["patterns"], ~stable))
    best = int(order[0] if stable.any() else agreement.argmax())
    table["chosen"] = table.index == best
    near = (agreement - LEAST_AGREEMENT).abs() < 2 * table["se_agreement"]
    larger = table["patterns"] > table["patterns"][best] * stable.any()
    return best, near & (larger | table["chosen"])


def _caution(table: pd.DataFrame, grid: Grid, best: int, undecided: pd.Series) -> str:
    if not table["stable"].any():
        return (
            f"No model's clusters are all stable: the best agreement is "
            f"{_agreement(table).max():.2f}, and should be {LEAST_AGREEMENT}. Do not report the "
            "chosen fit's clusters as firm."
        )
    found = []
    if undecided.any():
        found.append(
            f"The choice is not firm: for {name_cells(grid, undecided)} the agreement is within "
            f"two Monte Carlo errors of {LEAST_AGREEMENT}, so another seed may choose otherwise. "
            "Report the table, and choose among those by what their clusters mean."
        )
    if table["patterns"][best] <= 2 < table["patterns"].max():
        found.append(
            "Only two clusters are stable, and almost any data can be cut in two the same "
            "way. That is weak evidence of clusters: look at the agreement of the larger models."
        )
    return " ".join(found)
