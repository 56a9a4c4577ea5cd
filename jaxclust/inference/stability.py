"""How well a model's clusters are found again by other chains, and on other items."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxclust.errors import InputError
from jaxclust.inference.cross_validation import fold_fits, held_out_scores
from jaxclust.inference.folds import Folds
from jaxclust.inference.plan import Plan
from jaxclust.models.protocol import Model
from jaxclust.partitions.matching import match_slots, matched_jaccard, modal_labels
from jaxclust.posterior.relabel import relabel

# Each fit is judged by its modal labels alone, which need few draws.
SHORT_RUN = {"chains": 2, "warmup": 60, "draws": 80}
# Hennig (2007) calls a cluster stable if its mean Jaccard index is at least this.
LEAST_AGREEMENT = 0.75
# Of the items. A smaller cluster is no pattern.
_LEAST_SHARE = 0.01


class Stability(NamedTuple):
    """Each agreement is the mean Jaccard index of the cluster that is found again least well."""

    scores: np.ndarray
    patterns: int
    chain_agreement: float
    resample_agreement: float


def _least_agreement(pairs: list[tuple[np.ndarray, np.ndarray]], n_slots: int) -> float:
    """The pairs' labels are numbered alike throughout."""
    if not pairs:
        return float("nan")
    indices = np.array([matched_jaccard(*pair, n_slots) for pair in pairs])
    # A slot that is nearly always empty holds no pattern to be found again.
    sizes = np.mean(
        [np.bincount(one, minlength=n_slots) / len(one) for pair in pairs for one in pair], 0
    )
    return float(np.nan_to_num(indices).mean(axis=0)[sizes >= min(_LEAST_SHARE, sizes.max())].min())


def _renumbered(labels: np.ndarray, reference: np.ndarray, n_slots: int) -> np.ndarray:
    """Like `reference`. Both are -1 for the items that their fit has not seen."""
    shared = (labels >= 0) & (reference >= 0)
    (order,) = match_slots(labels[None, shared], reference[shared], n_slots)
    return np.where(labels < 0, -1, np.argsort(order)[labels])


def assess(models: Sequence[Model], folds: Folds, plan: Plan) -> list[Stability]:
    """From fits that each leave a fold out."""
    n_items = len(folds.labels)
    scores = np.full((len(models), n_items), np.nan)
    labels = np.full((len(models), len(folds.training), plan.chains, n_items), -1, np.int16)
    for place, fold, fit in fold_fits(models, folds, plan, first_part=1):
        model, positions = models[place], folds.held_out[fold]
        modal = [modal_labels(chain, model.n_slots) for chain in fit.draws["labels"]]
        labels[place, fold][:, folds.training[fold]] = modal
        slots, partition = fit._n_slots, np.unique(modal[0], return_inverse=True)[1]
        results = fit.model.results(
            relabel(fit.draws, partition, slots, model.cluster_variables), partition
        )
        scores[place, positions] = held_out_scores(results, model, positions)

    found = []
    for model, own_scores, own in zip(models, scores, labels, strict=True):
        slots = model.n_slots
        own = np.array([[_renumbered(chain, own[0, 0], slots) for chain in fold] for fold in own])
        chains = [pair for fold in own for pair in combinations(fold, 2)]
        resamples = [pair for two in combinations(own, 2) for pair in zip(*two, strict=True)]
        agreements = (
            _least_agreement(
                [(a[both], b[both]) for a, b in pairs if (both := (a >= 0) & (b >= 0)).any()], slots
            )
            for pairs in (chains, resamples)
        )
        sizes = np.bincount(own[own >= 0]) / np.sum(own >= 0)
        found.append(Stability(own_scores, int(np.sum(sizes >= _LEAST_SHARE)), *agreements))
    return found


def rank(
    models: list[Model], grid: list[dict[str, Any]], folds: Folds, run: Mapping[str, Any]
) -> tuple[pd.DataFrame, int, str]:
    """The table of a sweep, the chosen row, and a caution."""
    if len(folds.training) < 3:
        raise InputError('criterion="stability" compares folds on shared items. Use 3 or more.')
    plan = Plan.from_options({**SHORT_RUN, **run})
    found = assess(type(models[0]).on_one_program(models), folds, plan)
    rows = [
        cell | {"cv": one.scores.sum()} | one._asdict()
        for cell, one in zip(grid, found, strict=True)
    ]
    table = pd.DataFrame(rows).drop(columns="scores")
    agreement = table[["chain_agreement", "resample_agreement"]].min(axis=1)
    table["stable"], caution = agreement >= LEAST_AGREEMENT, ""
    # Of models with equally many patterns, the one with the fewest empty slots.
    order = np.lexsort(([model.n_slots for model in models], -table["patterns"], ~table["stable"]))
    best = int(order[0] if table["stable"].any() else agreement.argmax())
    if not table["stable"].any():
        caution = (
            f"No model's patterns are all found again: the best agreement is "
            f"{agreement.max():.2f}, and should be {LEAST_AGREEMENT}. Do not report the chosen "
            "fit's clusters as firm."
        )
    elif table["patterns"][best] <= 2 < table["patterns"].max():
        caution = (
            "Only two patterns are found again, and almost any data can be cut in two the same "
            "way. That is weak evidence of clusters: look at the agreement of the larger models."
        )
    table["chosen"] = table.index == best
    return table, best, caution
