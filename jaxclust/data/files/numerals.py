"""Numbers written as text, with either decimal mark."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

_PLAIN = re.compile(r"-?[0-9]+")
_SPECIAL = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_GRAMMARS = {
    mark: re.compile(
        rf"[+-]?(([0-9]+|[1-9][0-9]{{0,2}}(?P<gap>[{other} '’])[0-9]{{3}}((?P=gap)[0-9]{{3}})*)"
        rf"([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


def to_number(cell: object, decimal: str) -> int | float | None:
    """The number in a cell, or None."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, int | float) else None
    if len(cell) > 100:
        return None
    if _PLAIN.fullmatch(cell):
        return int(cell)
    if not cell.isascii():
        # Full-width digits and no-break spaces, but not a footnote's raised digit.
        if any(unicodedata.category(letter) == "No" for letter in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    if match := _GRAMMARS[decimal].fullmatch(cell):
        return float(cell.replace(match["gap"] or " ", "").replace(decimal, "."))
    return float(cell) if _SPECIAL.fullmatch(cell) else None


def decimal_evidence(values: Iterable[Any]) -> tuple[Counter[str], list[str]]:
    """The number of values that require each decimal mark, and the ambiguous ones like 1,234."""
    votes: Counter[str] = Counter()
    doubtful = []
    words = numbers = 0
    for value in values:
        if not isinstance(value, str) or _PLAIN.fullmatch(value):
            numbers += 1
            continue
        point, comma = to_number(value, "."), to_number(value, ",")
        if point is None and comma is None:
            words += 1
            continue
        numbers += 1
        if point is None or comma is None:
            votes["," if point is None else "."] += 1
        elif point != comma:
            doubtful.append(value)
    # A column of words says nothing about numbers.
    return (votes, doubtful) if numbers >= words else (Counter(), [])
