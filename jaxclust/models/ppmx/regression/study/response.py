"""The response of a regression: numbers, or ordered levels."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.data.columns import categorical_column, holds_numbers, numeric_column
from jaxclust.data.encoding import level_codes
from jaxclust.data.messages import first_row, listing, show
from jaxclust.data.settings import one_of
from jaxclust.errors import InputError

MOST_LEVELS = 30
FAMILIES = ("gaussian", "ordinal", "binary", "binomial")
# A logarithm is suggested above this skewness, if it also gains this much log likelihood.
_SKEWED, _CLEAR_GAIN = 0.75, 10.0


def is_ordinal(family: object) -> bool:
    return one_of(family, "family", FAMILIES) != "gaussian"


def checked_transform(transform: object, levels: tuple[Any, ...]) -> str | None:
    if (found := one_of(transform, "transform", ("log", None))) and levels:
        raise InputError(
            'transform="log" is for a numeric response, not a binary or ordinal one. Leave it out.'
        )
    return found


def check_family(family: object, levels: tuple[Any, ...], response: Hashable) -> None:
    if (name := one_of(family, "family", FAMILIES)) in ("binary", "binomial") and len(levels) > 2:
        raise InputError(
            f'family="{name}" needs a response with two levels, but {show(response)} has '
            f'{len(levels)}: {listing(levels, 12)}. For ordered levels use family="ordinal". For '
            "counts of successes, give each trial a row."
        )


def require_positive(y: np.ndarray, ids: pd.Index, response: Hashable) -> None:
    if (wrong := y <= 0).any():
        raise InputError(
            f'transform="log" needs a positive response, but {show(response)} is {y[wrong][0]:g} '
            f"in {first_row(ids, wrong)}. Correct the value, or fit without the transform."
        )


def suggest_logarithm(y: np.ndarray, x: np.ndarray, response: Hashable) -> list[str]:
    """A sentence, if least squares leaves skewed residuals and fits the logarithm far better."""
    if y.min() <= 0 or not np.ptp(y):
        return []
    both, x = np.column_stack([y, np.log(y)]), x - x.mean(axis=0)
    both, x = both - both.mean(axis=0), x / np.where(x.any(axis=0), x.std(axis=0), 1)
    residuals = both - x @ np.linalg.lstsq(x, both)[0]
    sds = np.maximum(residuals.std(axis=0), 1e-12 * both.std(axis=0))
    skewness = np.mean((residuals[:, 0] / sds[0]) ** 3)
    gain = len(y) * np.log(sds[0] / sds[1]) - np.log(y).sum()
    if skewness < _SKEWED or gain < _CLEAR_GAIN:
        return []
    return [
        f"The response {show(response)} is positive and its residuals are skewed (skewness "
        f'{skewness:.1f}), so clusters may only model that skew. Try transform="log".'
    ]


def find_levels(
    table: pd.DataFrame, response: Hashable, given: Sequence[Hashable] | None
) -> tuple[Any, ...]:
    """An ordinal response's levels, from the lowest."""
    column = table[response]
    if given is not None:
        if not pd.api.types.is_list_like(given) or len(set(given)) != len(given):
            raise InputError(f"levels must list each level once, from the lowest, not {given!r}.")
        return _checked(tuple(given), response)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return _checked(tuple(column.cat.categories.tolist()), response)
    if pd.api.types.infer_dtype(column.dropna()) != "boolean" and holds_numbers(column):
        return levels_of_numbers(numeric_column(table, response), response)
    levels = tuple(categorical_column(table, response).categories)
    if len(levels) > 2:
        raise InputError(
            f"The response {show(response)} has {len(levels)} levels with no order: "
            f"{listing(levels, 12)}. List them from the lowest, as in levels={list(levels[:12])!r} "
            "(--levels on the command line), or make it an ordered categorical."
        )
    return _checked(levels, response)


def levels_of_numbers(values: np.ndarray, response: Hashable) -> tuple[Any, ...]:
    distinct = np.unique(values[~np.isnan(values)]).tolist()
    return _checked(tuple(int(v) if v.is_integer() else v for v in distinct), response)


def _checked(levels: tuple[Any, ...], response: Hashable) -> tuple[Any, ...]:
    if not 2 <= len(levels) <= MOST_LEVELS:
        remedy = 'Use family="gaussian", or pool them.' if levels[2:] else "Check the column."
        raise InputError(
            f"An ordinal response has from 2 to {MOST_LEVELS} levels, but {show(response)} has "
            f"{len(levels):,}. {remedy}"
        )
    return levels


def read_response(table: pd.DataFrame, response: Hashable, levels: tuple[Any, ...]) -> np.ndarray:
    """Numbers, or positions among the `levels`; NaN where the response is missing."""
    if not levels:
        remedy = 'For a binary or ordered response, use family="ordinal".'
        return numeric_column(table, response, remedy=remedy)

    numbers = holds_numbers(table[response]) and not any(isinstance(v, bool) for v in levels)
    if numbers and not any(isinstance(level, str) for level in levels):
        table = pd.DataFrame({response: numeric_column(table, response)}, table.index)
    values = pd.Series(categorical_column(table, response), table.index, name=response)
    codes = level_codes(values, levels)
    return np.where(codes < 0, np.nan, codes)
