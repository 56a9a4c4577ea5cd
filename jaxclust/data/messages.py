"""Pieces of error messages, so that all of them name values and rows in the same way."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxclust.errors import DataWarning


def show(value: object) -> str:
    """A value as a user would write it: 3 and 'a', not np.int64(3) and np.str_('a')."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if not isinstance(value, str):
        return str(value)
    return repr(value if len(value) <= 80 else one_line(value, 80))


def listing(values: Iterable[object], limit: int = 6) -> str:
    """The first few values in words: "1, 2 and 7 more"."""
    items = list(values)
    words = [show(item) for item in items[:limit]]
    if len(items) > limit:
        words.append(f"{len(items) - limit:,} more")
    return joined(words) or "none"


def joined(words: Sequence[str]) -> str:
    """Words as a list in prose: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def one_line(label: object, limit: int = 30) -> str:
    """A user's label on one line. A long one loses its middle, since labels differ at the ends."""
    words = "".join(letter if letter.isprintable() else " " for letter in str(label))
    if len(words) <= limit:
        return words
    return f"{words[: limit // 2]}…{words[limit // 2 + 1 - limit :]}"


def count(number: int, noun: str) -> str:
    """A number with its noun: "1 row", "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def row_name(index: pd.Index, position: int) -> str:
    """A row by its label, and by its position too where labels repeat."""
    name = f"row {show(index[position])}"
    return name if index.is_unique else f"{name} (position {position})"


def first_row(index: pd.Index, faulty: np.ndarray) -> str:
    """The first row that a boolean mask marks, and how many others it marks."""
    positions = np.flatnonzero(faulty)
    others = f" (and {count(len(positions) - 1, 'more row')})" if len(positions) > 1 else ""
    return row_name(index, positions[0]) + others


def suggestion(name: object, choices: Iterable[object]) -> str:
    """The sentence " Did you mean ...?", or nothing when no choice is near."""
    folded = {str(choice).strip().casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f" Did you mean {show(folded[nearest[0]])}?" if nearest else ""


def warn_about_data(message: str) -> None:
    """Give a DataWarning that points at the user's own line, however deep the call is."""
    package = Path(__file__).parents[1]
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)
