"""Columns that hold one value under several types, as after joining files: 1 and "1"."""

from numbers import Real
from typing import Any

import numpy as np

_BOOLEANS = {"true": True, "false": False}


def one_type(values: list[Any]) -> list[Any] | None:
    """The values converted to one type, if some differ only in their types; otherwise None."""
    texts = [value.strip() for value in values if isinstance(value, str)]
    if not 0 < len(texts) < len(values):
        return None
    if all(str(value).strip().casefold() in _BOOLEANS for value in values):
        return [_BOOLEANS[str(value).strip().casefold()] for value in values]
    parsed = {text: _number(text) for text in texts}
    numbers = {value for value in values if isinstance(value, Real)}
    if numbers.isdisjoint(parsed.values()):
        return None
    if None in parsed.values():
        return [as_text(value) if isinstance(value, Real) else value for value in values]
    return [parsed[value.strip()] if isinstance(value, str) else value for value in values]


def _number(text: str) -> int | float | None:
    """The number that prints as exactly this text; None for "007" and "1.10", which may be ids."""
    for kind in (int, float):
        try:
            number = kind(text)
        except ValueError:
            continue
        if str(number) == text and (kind is int or np.isfinite(number)):
            return number
    return None


def as_text(value: object) -> str:
    """A value as text, in which 2.0 is "2": a missing value turns integers into floats."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
