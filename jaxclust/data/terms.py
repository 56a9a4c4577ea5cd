"""Interactions in a list of covariates, such as "arm:age". Nothing is evaluated as code."""

from collections.abc import Hashable, Iterator
from itertools import islice
from typing import NamedTuple, TypeAlias

import pandas as pd

from jaxclust.data.frames import column_names, match_columns, require_columns
from jaxclust.data.messages import listing, show
from jaxclust.data.types import Names
from jaxclust.errors import InputError

Product: TypeAlias = tuple[str, ...]


class Terms(NamedTuple):
    """The columns in a list of covariates, and the factors of each of its interactions."""

    columns: tuple[Hashable, ...]
    products: tuple[Product, ...]


def split_terms(frame: pd.DataFrame, names: Names, argument: str = "covariates") -> Terms:
    """Tell interactions from columns. A name that the frame has is a column, colons or not.

    Every factor of an interaction must be listed by itself too.
    """
    names = column_names(names, argument)
    terms = _interactions(frame, names)
    columns = tuple(name for name in names if name not in terms)
    for name in columns:
        if isinstance(name, str) and name not in frame.columns and set(name) & set("*^(+"):
            raise InputError(
                f"The data has no column {show(name)}, and {argument} takes no formulas. Write an "
                'interaction as ["a", "b", "a:b"], and add any other term to the data as a column.'
            )
    require_columns(frame, columns)
    products: dict[frozenset[str], Product] = {}
    for term in terms:
        factors = _factors(frame, term, columns, argument)
        if len(set(factors)) < len(factors):
            raise InputError(
                f"The interaction {show(term)} names a column twice. For a power, add a column to "
                "the data."
            )
        if frozenset(factors) in products:
            raise InputError(f"{argument} names the interaction {show(term)} twice. Give it once.")
        products[frozenset(factors)] = factors
    return Terms(columns, tuple(products.values()))


def plain_columns(frame: pd.DataFrame, names: Names, argument: str) -> tuple[Hashable, ...]:
    """The names of an argument that takes no interactions."""
    names = column_names(names, argument)
    for term in _interactions(frame, names):
        raise InputError(
            f"The data has no column {show(term)}, and {argument} takes no interactions. Leave it "
            "out, or move it to covariates."
        )
    return names


def _interactions(frame: pd.DataFrame, names: tuple[Hashable, ...]) -> list[str]:
    match_columns(frame, names)
    return [n for n in names if isinstance(n, str) and ":" in n and n not in frame.columns]


def _factors(
    frame: pd.DataFrame, term: str, columns: tuple[Hashable, ...], argument: str
) -> Product:
    readings = list(islice(_readings(term.split(":"), columns), 2))
    if len(readings) == 1:
        return readings[0]
    if readings:
        raise InputError(
            f"The interaction {show(term)} could be of {listing(readings[0])}, or of "
            f"{listing(readings[1])}. Rename the columns whose names hold a colon."
        )
    parts = tuple(part.strip() for part in term.split(":"))
    factors = next(_readings(term.split(":"), tuple(frame.columns)), parts)
    try:
        require_columns(frame, factors)
    except InputError as error:
        raise InputError(f"The term {show(term)} is unknown. {error}") from None
    raise InputError(
        f"The interaction {show(term)} needs its main effects. Add "
        f"{listing([name for name in factors if name not in columns])} to {argument}."
    )


def _readings(parts: list[str], columns: tuple[Hashable, ...]) -> Iterator[Product]:
    """Every way to join neighbouring parts into names of columns."""
    if not parts:
        yield ()
    for length in range(1, len(parts) + 1):
        name = ":".join(parts[:length])
        if (name := name if name in columns else name.strip()) in columns:
            yield from ((name, *rest) for rest in _readings(parts[length:], columns))
