"""Finding the missing-value codes of `missing=` in columns that already have a type."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxclust.data.files.dates import day_order, to_date
from jaxclust.data.files.numerals import to_number


@dataclass(frozen=True)
class Marks:
    """Missing-value codes as text. Each also matches the number or the date that it spells."""

    words: frozenset[str]

    @cached_property
    def numbers(self) -> set[Any]:
        return {to_number(word, ".") for word in self.words} - {None}

    @cached_property
    def dates(self) -> set[Any]:
        return {to_date(word, day_order(word) == "day") for word in self.words} - {None}

    def covers(self, value: object) -> bool:
        """True if a cell, a value code or a value label is one of the missing-value codes."""
        if isinstance(value, str):
            text = value.strip()
            # 9 marks the text "9.0" too, but not the id "009".
            padded = text[:1] == "0" and text[1:2].isdigit()
            return text in self.words or (not padded and to_number(text, ".") in self.numbers)
        if isinstance(value, bool | np.bool_):
            return str(value) in self.words
        if (date := to_date(value, False)) is not None:
            return date.tz_localize(None) in self.dates
        return pd.api.types.is_scalar(value) and value in self.numbers

    def blank(self, column: pd.Series) -> pd.Series:
        """The column with those codes made missing, and removed from its categories."""
        if not self.words:
            return column
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories
            return column.cat.remove_categories(levels[[self.covers(v) for v in levels]])
        if column.dtype.kind in "iuf":
            codes = list(self.numbers)
            if column.dtype == np.float32:  # Its 99.9 is not that of a double.
                codes = np.array(codes, np.float32).tolist()
            marked = column.isin(codes).to_numpy(bool)
            if marked.any() and column.dtype.kind != "f" and (column.abs() > 2**53).any():
                column = column.convert_dtypes()  # As floats, long ids would be rounded.
        else:
            marked = np.zeros(len(column), bool)
            known = column.notna().to_numpy()
            marked[known] = [self.covers(value) for value in column[known]]
        return column.mask(marked) if marked.any() else column
