"""The three forms in which a table may hold event histories, each turned into gaps."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclust.data.columns import categorical_column, holds_numbers, numeric_column
from jaxclust.data.frames import require_columns
from jaxclust.data.messages import count, first_row, listing, row_name, show
from jaxclust.errors import InputError
from jaxclust.models.ppmx.gap_times.study.times import read_lengths, read_times

# The arguments that each form needs, and those that it may have.
_FORMS = (
    ({"gap"}, {"event", "order"}),
    ({"start", "stop"}, {"event"}),
    ({"date", "end"}, {"start"}),
)
_EVENT_WORDS = {
    **dict.fromkeys(("1", "true", "t", "yes", "y", "event", "observed"), 1.0),
    **dict.fromkeys(("0", "false", "f", "no", "n", "censored"), 0.0),
    **dict.fromkeys(("na", "n/a", "nan", "null", "."), np.nan),
}
# Times that were summed in floating point may differ by this share and still be the same.
_ROUNDING = 1e-13


class Columns(NamedTuple):
    """The user's column for each part of a history; None where the form has no such part."""

    gap: Hashable = None
    event: Hashable = None
    start: Hashable = None
    stop: Hashable = None
    date: Hashable = None
    end: Hashable = None
    order: Hashable = None

    @property
    def given(self) -> dict[str, Hashable]:
        """The columns by their part."""
        return {part: column for part, column in self._asdict().items() if column is not None}

    def check_form(self) -> None:
        """Raise an InputError unless these make exactly one of the three forms."""
        parts = set(self.given)
        if not any(needed <= parts <= needed | optional for needed, optional in _FORMS):
            raise InputError(
                "Give the histories in exactly one form: gap= (with event= and order= if need "
                "be), start= and stop= (with event=), or date= and end= (with start=). "
                f"This call has {', '.join(f'{part}=' for part in self.given) or 'none of them'}."
            )

    def read(self, table: pd.DataFrame) -> pd.DataFrame:
        """A column of floats for each part, with NaN for what is missing."""
        given = self.given
        require_columns(table, given.values())
        clock = [part for part in ("start", "stop", "date", "end") if part in given]
        values = dict(zip(clock, read_times(table, [given[part] for part in clock]), strict=True))
        if self.gap is not None:
            values["gap"] = read_lengths(table, self.gap)
        if self.order is not None:
            values["order"] = _read_order(table, self.order)
        if self.event is not None:
            values["event"] = _read_events(table, self.event)
        return pd.DataFrame(values, table.index)


class Gaps(NamedTuple):
    """Gaps sorted by subject and then time.

    `row` is the row of the table that holds each gap's time-varying covariates, and `last_row`
    each subject's latest row. `continuing` pairs each row that only prolongs a gap with the row
    before it.
    """

    gap: np.ndarray
    censored: np.ndarray
    subject: np.ndarray
    row: np.ndarray
    last_row: np.ndarray
    continuing: np.ndarray = np.empty((2, 0), np.intp)


class _Rows(NamedTuple):
    """The rows of a table in the order of subject and time."""

    ids: pd.Index
    index: pd.Index
    subject: np.ndarray
    order: np.ndarray

    @property
    def first(self) -> np.ndarray:
        return np.diff(self.subject, prepend=-1) != 0

    @property
    def last(self) -> np.ndarray:
        return np.roll(self.first, -1)

    def refuse(self, faulty: np.ndarray, fault: str, remedy: str) -> None:
        """Raise an InputError that names the first subject and row that the mask marks."""
        if faulty.any():
            place, others = faulty.argmax(), len(np.unique(self.subject[faulty])) - 1
            more = f" (as {'does' if others == 1 else 'do'} {count(others, 'more subject')})"
            raise InputError(
                f"Subject {show(self.ids[self.subject[place]])} has {fault} in "
                f"{row_name(self.index, self.order[place])}{more * (others > 0)}. {remedy}"
            )


def to_gaps(columns: Columns, parts: pd.DataFrame, ids: pd.Index, codes: np.ndarray) -> Gaps:
    """Check the histories and cut them into gaps.

    Parameters
    ----------
    columns, parts
        The form, and what its `read` gave. Only the date of a subject without events is missing.
    ids, codes
        As `subject_ids` gives them.
    """
    keys = [parts[part].to_numpy() for part in ("order", "date", "stop") if part in parts]
    order = np.lexsort([*keys, codes])
    rows = _Rows(ids, parts.index, codes[order], order)
    values = {str(part): series.to_numpy()[order] for part, series in parts.items()}
    if columns.date is not None:
        return _from_dates(columns, values, rows)
    gap = (_from_lengths if columns.stop is None else _from_intervals)(columns, values, rows)
    censored = values.get("event", np.ones(len(gap))) == 0
    # In counting-process data, a row without an event goes on in the one that touches it.
    goes_on = censored & ~rows.last
    if columns.stop is not None:
        start, stop = values["start"], values["stop"]
        goes_on &= np.roll(start, -1) - stop <= _ROUNDING * np.abs(stop)
    else:
        goes_on[:] = False
    rows.refuse(
        censored & ~rows.last & ~goes_on,
        "a censored gap that is not the last",
        f"Check that {show(columns.event)} is 1 for an event and 0 for censoring, and the order "
        "of the gaps. Rows are joined into one gap only where one's stop is the next one's start.",
    )
    opens, closes = ~np.roll(goes_on, 1), ~goes_on
    if goes_on.any():
        gap = stop[closes] - start[opens]
    continuing = np.stack([order[~opens], order[goes_on]])
    # A subject without follow-up has no gap.
    per_gap = (part[gap > 0] for part in (gap, censored[closes], rows.subject[opens], order[opens]))
    lengths, censored, subject, row = per_gap
    return Gaps(lengths, censored, subject, row, order[rows.last], continuing)


def _from_lengths(columns: Columns, values: dict[str, np.ndarray], rows: _Rows) -> np.ndarray:
    if columns.order is not None:
        repeated = ~rows.first & (values["order"] == np.roll(values["order"], 1))
        rows.refuse(
            repeated,
            f"a repeated value of {show(columns.order)}",
            "Give each gap its own place in the order, or remove the duplicate row.",
        )
    _require_positive(values["gap"], rows, f"column {show(columns.gap)}", values.get("event"))
    return values["gap"]


def _from_intervals(columns: Columns, values: dict[str, np.ndarray], rows: _Rows) -> np.ndarray:
    start, stop = values["start"], values["stop"]
    where = f"from {show(columns.start)} to {show(columns.stop)}"
    _require_positive(stop - start, rows, where, values.get("event"))
    rows.refuse(
        ~rows.first & (np.roll(stop, 1) - start > _ROUNDING * np.abs(start)),
        "an interval that overlaps the one before it",
        "Each must start at or after the last one's stop. Correct the times, or remove a "
        "duplicate row. If the clock restarts at each event, pass the lengths as gap=.",
    )
    return stop - start


def _from_dates(columns: Columns, values: dict[str, np.ndarray], rows: _Rows) -> Gaps:
    date, end, first, last = values["date"], values["end"], rows.first, rows.last
    for part in ("start", "end"):
        if part in values:
            rows.refuse(
                ~first & (values[part] != np.roll(values[part], 1)),
                f"a second value of {show(columns.given[part])}",
                f"The {part} of follow-up must be the same in all rows of a subject.",
            )
    entry = values.get("start", np.full(len(date), np.nan))
    complete = date - np.where(first, entry, np.roll(date, 1))
    _require_positive(complete, rows, f"up to the date in {show(columns.date)}")
    eventless = np.isnan(date)
    waited = np.where(last, end - np.where(eventless, entry, date), 0)
    waited[np.abs(waited) <= _ROUNDING * np.abs(end)] = 0
    rows.refuse(
        waited < 0,
        f"an end of follow-up ({show(columns.end)}) before the entry or the last event",
        "Correct the date, or remove the events after the end.",
    )
    # A row may close one gap and leave one open. Each takes the covariates known at its start.
    lengths = np.column_stack([complete, waited])
    opening = np.column_stack([np.where(first, rows.order, np.roll(rows.order, 1)), rows.order])
    place, censored = np.nonzero(lengths > 0)
    chosen = place, censored
    return Gaps(
        lengths[chosen], censored == 1, rows.subject[place], opening[chosen], rows.order[last]
    )


def _require_positive(
    gap: np.ndarray, rows: _Rows, where: str, event: np.ndarray | None = None
) -> None:
    faulty = gap <= 0
    if event is not None:
        # A subject's only row may be censored where it starts: that subject has no follow-up.
        faulty &= ~((gap == 0) & (event == 0) & rows.first & rows.last)
    rows.refuse(
        faulty,
        f"a gap of {gap[faulty.argmax()]:g} ({where})",
        "Gaps must be positive, since the model takes their logarithm. Correct the time, count "
        "simultaneous events as one, or remove a censored gap of zero.",
    )


def _read_order(table: pd.DataFrame, column: Hashable) -> np.ndarray:
    series = table[column]
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered:
        return np.where(series.isna(), np.nan, series.cat.codes)
    return read_times(table, [column])[0]


def _read_events(table: pd.DataFrame, column: Hashable) -> np.ndarray:
    if holds_numbers(table[column]):
        events = numeric_column(table, column)
    else:
        words = categorical_column(table, column)
        known = [_EVENT_WORDS.get(str(word).casefold(), -1) for word in words.categories]
        events = np.array([*known, np.nan])[words.codes]
    other = ~(np.isin(events, (0, 1)) | np.isnan(events))
    if other.any():
        raise InputError(
            f"Column {show(column)} has {listing(table[column][other].unique(), 3)} in "
            f"{first_row(table.index, other)}. Mark an event by 1, True or 'yes', and a censored "
            "gap by 0, False or 'no'."
        )
    return events
