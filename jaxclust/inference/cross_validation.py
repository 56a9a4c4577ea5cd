"""K-fold cross-validation, which scores each item by a fit that has not seen it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxclust.errors import ConvergenceWarning, InputError, SamplingError
from jaxclust.fit import Fit
from jaxclust.inference import hosts, memory
from jaxclust.inference.folds import FoldChoice, Folds, folds_for_run
from jaxclust.inference.job import Job, bytes_per_draw, group_by_program, require_model
from jaxclust.inference.plan import Plan
from jaxclust.inference.sample import ChainOptions
from jaxclust.inference.stopping import refuse_stopping_rule
from jaxclust.models.protocol import Model, counted_items
from jaxclust.models.results import Results
from jaxclust.partitions.overlap import mean_occupied
from jaxclust.posterior.mixing import MIN_DRAWS
from jaxclust.posterior.verdicts import predictive_disagreement

# A sum of scores over many items needs far fewer draws than a parameter's interval does.
_SHORT_RUN = {"chains": 2, "warmup": 300, "draws": 300}
# For the same reason, a fold's chains may disagree by this multiple of the limit for a full fit.
_MOST_DISAGREEMENT = 2.0
# The memory for the draws, data and states of the folds that run together.
_BATCH_BYTES = 256 * 2**20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossValidation:
    """Held-out log scores; higher is better.

    Attributes
    ----------
    pointwise
        Each item's log predictive density, from the fit that left its fold out. Items that do not
        count, such as those of weight 0, have none.
    total, se
        Their sum, and its standard error over items. To compare two models, take the difference of
        their `pointwise`: its error is usually far smaller.
    folds
        Each item's fold.
    stable
        True if, in every fold, the chains agree on the pointwise log likelihood.
    """

    pointwise: pd.Series
    folds: pd.Series
    stable: bool

    @property
    def total(self) -> float:
        return float(self.pointwise.to_numpy().sum())

    @property
    def se(self) -> float:
        return float(np.sqrt(len(self.pointwise) * self.pointwise.to_numpy().var()))

    def __repr__(self) -> str:
        n_items = len(self.pointwise)
        return (
            f"Held-out log score {self.total:,.1f} (standard error {self.se:,.1f}) over "
            f"{n_items:,} items in {self.folds.nunique():,} folds, {self.total / n_items:,.3f} "
            "each; higher is better"
        ) + "\nIn some folds the chains predict differently." * (not self.stable)


def cross_validate(
    model: Model, folds: FoldChoice = 5, *, seed: int = 0, **options: Unpack[ChainOptions]
) -> CrossValidation:
    """Fit the model without each fold of its items in turn, and score that fold.

    Parameters
    ----------
    model
        The model of all the items.
    folds
        The number of folds, or a fold label for each item. A Series is matched by id.
    seed
        The seed of the split and of the chains. Models of the same items get the same folds.
    **options
        The options of `sample`, except `target_ess` and `max_seconds`. By default each fold has 2
        chains, with 300 sweeps of warm-up and 300 draws.

    Returns
    -------
    The held-out log score of each item, with their total and its standard error.

    Notes
    -----
    Every fold keeps the whole model's encodings, options and priors, and trains on all the other
    items. The folds are padded with masked items to one size, and so share one compilation. Every
    item is scored exactly once.

    Examples
    --------
    >>> model = jc.PPMx.from_frame(jc.PPMx.simulate(n=45).frame, response="y", covariates=["x1"])
    >>> len(jc.cross_validate(model, folds=3).pointwise)
    45
    """
    require_model(model)
    refuse_stopping_rule(given := dict(options), "cross_validate")
    plan = fold_plan(given | {"seed": seed})
    model, split = folds_for_run(model, folds, plan, first_part=0)
    (scored,) = validate([model], split, plan)
    if not scored.stable:
        warnings.warn(
            "In some folds the chains predict differently, so the score may change with the seed. "
            "Use a longer warm-up and more draws.",
            ConvergenceWarning,
            stacklevel=2,
        )
    pointwise = pd.Series(scored.scores, model.ids, name="log_score")[counted_items(model)]
    return CrossValidation(pointwise=pointwise, folds=split.labels, stable=scored.stable)


def fold_plan(options: Mapping[str, Any]) -> Plan:
    """Return the plan of the folds' runs, which are shorter by default than those of `sample`."""
    return Plan.from_options({**_SHORT_RUN, **options})


@dataclass
class Scored:
    """One model's held-out scores. `occupied` is the folds' mean number of occupied components."""

    scores: np.ndarray
    occupied: float = 0.0
    stable: bool = True


def validate(
    models: Sequence[Model], folds: Folds, plan: Plan, *, first_part: int = 0
) -> list[Scored]:
    """Cross-validate models of the same items, dropping each fit once it is scored."""
    n_folds = len(folds.training)
    scored = [Scored(np.full(len(folds.labels), np.nan)) for _ in models]
    for place, fold, fit in fold_fits(models, folds, plan, first_part=first_part):
        positions, one = folds.held_out[fold], scored[place]
        one.scores[positions] = held_out_scores(fit.results, models[place], positions)
        one.occupied += mean_occupied(fit.draws["labels"], fit.results.counted) / n_folds
        one.stable &= (
            plan.draws >= MIN_DRAWS
            and predictive_disagreement(fit.results.of_counted(fit.draws["log_likelihood"]))
            <= _MOST_DISAGREEMENT
        )
    return scored


def fold_fits(
    models: Sequence[Model], folds: Folds, plan: Plan, *, first_part: int
) -> Iterator[tuple[int, int, Fit]]:
    """Yield a model's position, a fold, and the model's fit without that fold, for every pair."""
    for part, batch in enumerate(_batches(models, folds, plan), first_part):
        fits = Job(batch, plan, part=part, stacked=True, n_items=folds.padded_to).run(partial=False)
        for cell in batch:
            yield *divmod(cell, len(folds.training)), fits.pop(cell)


def _batches(models: Sequence[Model], folds: Folds, plan: Plan) -> Iterator[dict[int, Model]]:
    """Yield batches of folds that share a compiled program and fit in memory together.

    The subsets of a batch are built only when it is requested.
    """
    room, n_folds = min(_BATCH_BYTES, memory.room_for_draws()), len(folds.training)
    for group in group_by_program(dict(enumerate(models))):
        cells = [place * n_folds + fold for place in group for fold in range(n_folds)]
        whole = next(iter(group.values()))
        first = _subset(whole, folds.training[0])
        size = plan.chains * (
            plan.draws * bytes_per_draw(first, plan, folds.padded_to) + 4 * memory.size_of(first)
        )
        step = -hosts.largest(-max(room // size, 1))
        for start in range(0, len(cells), step):
            due = cells[start : start + step]
            yield from group_by_program(
                {c: _subset(models[c // n_folds], folds.training[c % n_folds]) for c in due},
                folds.padded_to,
            )


def _subset(model: Model, positions: np.ndarray) -> Model:
    try:
        return model.subset(positions)
    except NotImplementedError as error:
        raise _unsupported(model, error) from error


def held_out_scores(results: Results, model: Model, positions: np.ndarray) -> np.ndarray:
    """Return the checked log predictive densities of the whole `model`'s items at `positions`."""
    held_out = _subset(model, positions)
    try:
        scores = np.asarray(results.held_out_scores(held_out), float)
    except NotImplementedError as error:
        raise _unsupported(held_out, error) from error
    if scores.shape != (len(held_out.ids),):
        raise InputError(
            f"held_out_scores must give a value for each of the {len(held_out.ids)} items, but "
            f"gave the shape {scores.shape}."
        )
    scores = np.where(counted_items(held_out), scores, 0)
    if (broken := ~np.isfinite(scores)).any():
        raise SamplingError(
            f"The held-out score of {held_out.item_dim} {held_out.ids[broken].tolist()[0]!r} is "
            f"{scores[broken][0]}. Check its data for extreme values."
        )
    return scores


def _unsupported(model: Model, error: NotImplementedError) -> InputError:
    return InputError(
        f"Cannot cross-validate: {error} A {model.kind} model needs Model.subset and "
        "Results.held_out_scores for that; see docs/new-model.md."
    )
