"""Checks of options. A scalar is returned as a plain Python object."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from jaxclust.data.messages import listing, show, suggestion
from jaxclust.errors import InputError

Choice = TypeVar("Choice")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


def _plain(value: Any) -> Any:
    """Unwrap a NumPy or JAX scalar."""
    return value.item() if getattr(value, "shape", None) == () else value


def finite_number(value: object, name: str) -> float:
    """The argument `name` as a finite float."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {show(value)}.")
    return float(value)


def positive_number(value: object, name: str) -> float:
    """The argument `name` as a finite float above zero."""
    number = finite_number(value, name)
    if number <= 0:
        raise InputError(f"{name} must be a positive number, not {show(value)}.")
    return number


def integer_in_range(value: object, name: str, low: int = 1, high: int | None = None) -> int:
    """The argument `name` as an integer from `low` to `high`, both included.

    A whole number may come as a float, as all of R's do.
    """
    value = _plain(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= low and (high is None or number <= high):
            return number
    bounds = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise InputError(f"{name} must be an integer {bounds}, not {show(value)}.")


def one_of(value: object, name: str, choices: Sequence[Choice]) -> Choice:
    """The choice that the argument `name` equals. The case of text does not matter."""
    value = _plain(value)
    for choice in choices:
        if isinstance(value, str) and isinstance(choice, str):
            if value.casefold() == choice.casefold():
                return choice
        elif type(value) is type(choice) and value == choice:
            return choice
    raise InputError(
        f"{name} must be one of {', '.join(map(show, choices))}, not {show(value)}."
        + suggestion(value, choices)
    )


def flag(value: object, name: str) -> bool:
    """The argument `name` as a bool. Text is refused, since "False" would count as true."""
    value = _plain(value)
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {show(value)}.")
    return value


def probability_between(value: object, name: str = "probability") -> float:
    """The argument `name` as a float strictly between 0 and 1."""
    number = finite_number(value, name)
    if not 0 < number < 1:
        raise InputError(f"{name} must lie between 0 and 1, not be {show(value)}.")
    return number


def one_or_many(value: object) -> tuple[Any, ...]:
    """An argument that is one value or several, as a tuple. A string counts as one value."""
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def finite_array(value: object) -> np.ndarray:
    """An argument as floats; empty unless all of it is finite numbers."""
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        return np.empty(0)
    return numbers if np.isfinite(numbers).all() else np.empty(0)


def generator(seed: object) -> np.random.Generator:
    """A NumPy generator from the argument `seed`."""
    return np.random.default_rng(integer_in_range(seed, "seed", 0))


def refuse_unknown(given: Iterable[str], known: Sequence[str], owner: str) -> None:
    """Raise an InputError for the first name in `given` that `owner` has no option for."""
    for name in given:
        if name not in known:
            hint = suggestion(name, known) or f" It has {listing(known, 30)}."
            raise InputError(f"{owner} has no option {name!r}.{hint}")


def known_options(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a method so that an unknown keyword raises an InputError with a suggestion."""
    parameters = inspect.signature(method).parameters
    known = [name for name, one in parameters.items() if one.kind is one.KEYWORD_ONLY]

    @functools.wraps(method)
    def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        refuse_unknown((n for n in options if n not in parameters), known, method.__name__)
        return method(*arguments, **options)

    return checked
