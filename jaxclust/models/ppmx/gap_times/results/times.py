"""The times at which users ask for predictions, and whether the data reach so far."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxclust.data.messages import count, show, warn_about_data
from jaxclust.data.pairing import labels_of, match_rows
from jaxclust.data.types import Values
from jaxclust.errors import InputError


def durations(values: Values, name: str) -> np.ndarray:
    """One time or a vector of them, as a vector."""
    try:
        times = np.atleast_1d(np.asarray(values))
    except ValueError:
        times = np.empty(0)
    if times.dtype.kind not in "iuf" or times.ndim != 1 or not times.size:
        raise InputError(
            f"{name} must be a number or a vector of numbers, in the unit of the gaps."
        )
    if (faulty := ~np.isfinite(times) | (times < 0)).any():
        raise InputError(f"{name} must be finite and at least 0, not {show(times[faulty][0])}.")
    return times.astype(float)


def waits(waited: Values, ids: pd.Index) -> np.ndarray:
    """The argument `waited`, as a time for each subject."""
    times = durations(waited, "waited")
    if np.asarray(waited).ndim == 0:
        return np.repeat(times, len(ids))
    table = match_rows(pd.DataFrame(times), labels_of(waited), ids, "waited", "subject")
    return table.to_numpy()[:, 0]


def is_beyond(times: np.ndarray, follow_up: float) -> np.ndarray:
    """True for each time past the follow-up, which is a sum and so may be rounded down."""
    return times > follow_up * (1 + 1e-9)


def mark_extrapolation(table: pd.DataFrame, times: np.ndarray, follow_up: float) -> pd.DataFrame:
    """List the `times` beyond the longest follow-up in the table's `attrs`, and warn of them."""
    beyond = times[is_beyond(times, follow_up)]
    table.attrs["extrapolated"] = beyond.tolist()
    if beyond.size:
        warn_about_data(
            f"No subject was followed for longer than {follow_up:g}, so the results at "
            f"{count(len(beyond), 'later time')}, from {beyond.min():g} on, are an extrapolation. "
            "They rest on the assumed shape of the distribution, which the data cannot check there."
        )
    return table
