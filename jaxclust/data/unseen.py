"""Levels that new rows may have, though no fitted row had them."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxclust.data.columns import categorical_column
from jaxclust.data.frames import require_columns
from jaxclust.data.messages import first_row, listing, show, warn_about_data
from jaxclust.errors import InputError


def declared_but_unseen(
    frame: pd.DataFrame, columns: Iterable[Hashable]
) -> dict[Hashable, tuple[Any, ...]]:
    """The levels that a categorical column declares and no row has, for each column with any."""
    found = {}
    for column in columns:
        if isinstance(frame[column].dtype, pd.CategoricalDtype):
            seen = set(categorical_column(frame, column).categories)
            declared = categorical_column(frame, column, unused=True).categories
            found[column] = tuple(level for level in declared if level not in seen)
    return {column: levels for column, levels in found.items() if levels}


def without_unseen(
    frame: pd.DataFrame, unseen: Mapping[Hashable, Sequence[Any]], *, allow_missing: bool = True
) -> pd.DataFrame:
    """The frame with the `unseen` levels made missing, since the fit knows nothing about them."""
    require_columns(frame, unseen)
    for column, levels in unseen.items():
        values = frame[column].astype(object)
        rows = values.isin(levels) | values.astype(str).str.strip().isin([*map(str, levels)])
        if not (rows := rows.to_numpy() & values.notna().to_numpy()).any():
            continue
        found = (
            f"Column {show(column)} has {listing(values[rows].unique())} in "
            f"{first_row(frame.index, rows)}, which no fitted row had"
        )
        if not allow_missing:
            raise InputError(f"{found}. Leave out those rows, or merge the level with another.")
        warn_about_data(f"{found}. It is taken as a missing value.")
        frame = frame.copy(deep=False)
        frame[column] = frame[column].mask(rows)
    return frame
