"""Columns whose scale or offset is too extreme to compute with."""

import numpy as np

from jaxclust.data.messages import warn_about_data
from jaxclust.errors import InputError

# Priors hold the squared ratio of two columns' scales, which must stay a finite float64.
_LIMIT = 1e75
# Sums of squares lose twice as many digits as the offset takes.
_FARTHEST = 1e6


def check_scale(values: np.ndarray, what: str) -> None:
    """Refuse a scale that would overflow, and warn of a large offset. `what` opens the message."""
    known = values[~np.isnan(values)]
    if not known.size or known.min() == known.max():
        return
    largest = np.abs(known).max()
    if not 1 / _LIMIT < largest < _LIMIT:
        raise InputError(
            f"{what} has values up to {largest:.3g} in size, too extreme to compute with. Give "
            f'it in another unit, or as a logarithm; if that value means "missing", make it NaN.'
        )
    if abs(known.mean()) > _FARTHEST * known.std():
        warn_about_data(describe_offset(known, what))


def describe_offset(values: np.ndarray, what: str) -> str:
    """Two sentences on a column that lies far from 0 for its spread."""
    return (
        f"{what} varies by only {values.std():.3g} about {values.mean():.6g}, so that rounding "
        f"may swamp its effect. Subtract a number such as {values.min():.15g} from it."
    )
