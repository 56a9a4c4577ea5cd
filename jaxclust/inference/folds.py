"""The training and held-out items of each fold of a cross-validation."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxclust.data.messages import count, show
from jaxclust.data.settings import integer_in_range, one_or_many
from jaxclust.data.types import Values
from jaxclust.errors import InputError
from jaxclust.inference.checkpoint import saved_metadata
from jaxclust.inference.plan import Plan
from jaxclust.models import migrations
from jaxclust.models.protocol import Model
from jaxclust.numerics.sizes import padded_size

FoldChoice: TypeAlias = int | Values | Mapping[Any, Hashable]
"""The number of folds, or a label for each item."""

_FEWEST_TO_TRAIN = 2


class Folds(NamedTuple):
    """A split of a model's items into folds.

    Attributes
    ----------
    labels
        Each item's fold.
    training, held_out
        For each fold, the positions of the items that it is fitted to, and of those that it scores.
    padded_to
        The number of items to which the training sets are padded, or 0 if they are not.
    """

    labels: pd.Series
    training: list[np.ndarray]
    held_out: list[np.ndarray]
    padded_to: int

    @classmethod
    def of(cls, model: Model, folds: FoldChoice, seed: int) -> Folds:
        """Check the argument `folds`. The split depends only on the seed and the items' ids."""
        ids, unit = model.ids, model.item_dim
        if pd.api.types.is_list_like(folds):
            labels = _read_labels(folds, ids, unit)
        elif model.sampling_units is not None:
            number = integer_in_range(folds, "folds", 2)
            labels = pd.Series(_whole_units(model.sampling_units, number, seed), ids, name="fold")
        else:
            number = integer_in_range(folds, "folds", 2)
            if number > len(ids):
                raise InputError(
                    f"There are more folds ({number:,}) than {unit}s ({len(ids):,}). Use at most "
                    f"folds={len(ids)}, which leaves out one at a time."
                )
            labels = pd.Series(np.argsort(_shuffled(ids, seed)) % number, ids, name="fold")
        codes, names = pd.factorize(labels)
        sizes = np.bincount(codes)
        if len(sizes) < 2:
            raise InputError(f"folds puts every {unit} in one fold. Give at least 2 labels.")
        if (fewest := len(ids) - sizes.max()) < _FEWEST_TO_TRAIN:
            raise InputError(
                f"Fold {show(names[sizes.argmax()])} leaves {count(fewest, unit)} to train on, "
                f"and clustering needs {_FEWEST_TO_TRAIN}. Use more folds, or more data."
            )
        training = [np.flatnonzero(codes != fold) for fold in range(len(sizes))]
        held_out = [np.flatnonzero(codes == fold) for fold in range(len(sizes))]
        return cls(labels, training, held_out, padded_size(max(map(len, training))))


def folds_for_run(
    model: Model, folds: FoldChoice, plan: Plan, *, first_part: int
) -> tuple[Model, Folds]:
    """Return the model and its folds, as an earlier release made them if its run is resumed."""
    split = Folds.of(model, folds, plan.seed)
    if not migrations.predates_padding(saved_metadata(plan, first_part)):
        return model, split
    by_unit = model.sampling_units is not None and not pd.api.types.is_list_like(folds)
    split = migrations.trimmed_folds(split, _shuffled(model.ids, plan.seed), by_unit=by_unit)
    return migrations.before_masks(model), split


def _whole_units(units: np.ndarray, number: int, seed: int) -> np.ndarray:
    """Return each item's fold. In random order, each sampling unit joins the smallest fold."""
    _, codes, sizes = np.unique(units, return_inverse=True, return_counts=True)
    if number > len(sizes):
        raise InputError(
            f"There are more folds ({number:,}) than sampling units ({len(sizes):,}), and a fold "
            f"keeps each unit whole. Use at most folds={len(sizes)}."
        )
    totals, fold_of = np.zeros(number, int), np.empty(len(sizes), int)
    for unit in np.random.default_rng(seed).permutation(len(sizes)):
        fold_of[unit] = totals.argmin()
        totals[fold_of[unit]] += sizes[unit]
    return fold_of[codes]


def _shuffled(ids: pd.Index, seed: int) -> np.ndarray:
    """Shuffle the items from the order of their ids, so that the order of rows does not matter."""
    by_id = np.argsort(np.array([str(name) for name in ids]), kind="stable")
    return by_id[np.random.default_rng(seed).permutation(len(ids))]


def _read_labels(folds: FoldChoice, ids: pd.Index, unit: str) -> pd.Series:
    if isinstance(folds, dict):
        folds = pd.Series(folds)
    if isinstance(folds, pd.Series):
        if not folds.index.equals(ids):
            if folds.index.has_duplicates:
                repeated = folds.index[folds.index.duplicated()][0]
                raise InputError(f"folds names {unit} {show(repeated)} twice. Give each one label.")
            if len(absent := ids[~ids.isin(folds.index)]):
                raise InputError(
                    f"folds has no label for {unit} {show(absent[0])}. Index it by the ids in "
                    "model.ids, or pass folds.to_numpy() to match by position."
                )
            folds = folds.reindex(ids)
    elif (shape := np.array(folds, dtype=object).shape) != (len(ids),):
        raise InputError(
            f"folds must be a number, or a label for each of the {count(len(ids), unit)}, but its "
            f"shape is {shape}."
        )
    labels = pd.Series(list(one_or_many(folds)), ids, name="fold")
    if labels.isna().any():
        raise InputError(
            f"The fold of {unit} {show(ids[labels.isna().to_numpy()][0])} is missing. Give every "
            f"{unit} a label."
        )
    return labels
