"""Tables with several rows for each subject, and the subjects that are left out."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from jaxclust.data.columns import distinct_values, require_present
from jaxclust.data.frames import require_columns
from jaxclust.data.labels import sort_labels, spelling_key
from jaxclust.data.matrices import require_unique
from jaxclust.data.messages import count, first_row, listing, row_name, show, warn_about_data
from jaxclust.data.mixed import as_text
from jaxclust.data.sentinels import is_missing_word
from jaxclust.errors import InputError


def subject_ids(frame: pd.DataFrame, column: Hashable) -> tuple[pd.Index, np.ndarray]:
    """The sorted distinct ids of a column, and each row's position among them."""
    require_columns(frame, [column])
    codes, values = distinct_values(frame[column])
    blank = [isinstance(value, str | bytes) and not value.strip() for value in values]
    require_present(frame[column], np.array([*blank, True])[codes])
    for code, value in enumerate(values):
        # 99 is a likely id, and -99 is not.
        if not (text := as_text(value)).isdigit() and is_missing_word(text):
            warn_about_data(
                f"Column {show(column)} has {show(value)} in "
                f"{first_row(frame.index, codes == code)}, which looks like a code for "
                '"missing", but was taken as an id. Fill it in, or leave out such rows.'
            )
            break
    ids = sort_labels(values)
    spellings: dict = {}
    for value in ids:
        # Unlike categories they are not merged, since some systems do tell ids apart by case.
        if (other := spellings.setdefault(spelling_key(value), value)) != value:
            warn_about_data(
                f"Column {show(column)} has the ids {show(other)} and {show(value)}, which were "
                "kept apart. If they are one subject, spell them alike."
            )
            break
    position = {value: code for code, value in enumerate(ids)}
    recode = np.array([position[value] for value in values], dtype=np.intp)
    return pd.Index(ids, name=column, tupleize_cols=False), recode[codes]


def row_ids(frame: pd.DataFrame, column: Hashable) -> pd.Index:
    """The id of each row: from a column, or else the index, which a bootstrap sample repeats."""
    if column is None:
        return frame.index
    distinct, positions = subject_ids(frame, column)
    remedy = "For a bootstrap sample, move the ids to the index, and leave out id=."
    require_unique(distinct[positions], f"The ids in column {show(column)}", remedy)
    return distinct[positions]


def one_row_each(
    table: pd.DataFrame, ids: pd.Index, codes: np.ndarray, unit: str = "subject"
) -> pd.DataFrame:
    """Reduce columns that are constant within each subject to one row for each.

    Missing values are ignored, so a result is missing only where all of its rows are.

    Parameters
    ----------
    table
        The columns, as `read_covariates` gives them.
    ids, codes
        The results of `subject_ids`.
    unit
        What the message calls a subject.

    Returns
    -------
    DataFrame
        Indexed by `ids`.
    """
    reduced = {}
    for column, series in table.items():
        values, _ = distinct_values(series)
        filled = np.flatnonzero(values >= 0)
        subjects, first = np.unique(codes[filled], return_index=True)
        source = np.full(len(ids), -1)
        source[subjects] = filled[first]
        differing = filled[values[filled] != values[source[codes[filled]]]]
        if differing.size:
            subject = codes[differing[0]]
            one, other = (
                f"{show(series.iloc[row])} in {row_name(table.index, row)}"
                for row in (source[subject], differing[0])
            )
            raise InputError(
                f"Column {show(column)} varies within {unit} {show(ids[subject])}: it is {one} "
                f"and {other}. Give each {unit} one value, or leave the column out."
            )
        reduced[column] = series.array.take(source, allow_fill=True)
    return pd.DataFrame(reduced, index=ids)


def reasons_by_id(reasons: Iterable[str], ids: pd.Index) -> pd.Series:
    """The reason why each subject was left out, indexed by id, as `study.dropped` holds it."""
    return pd.Series(reasons, ids, dtype=object, name="reason")


def warn_dropped(reasons: pd.Series, total: int, unit: str = "subject", more: str = "") -> None:
    """Give one DataWarning that says which subjects were left out and why, if any were.

    Parameters
    ----------
    reasons
        A short reason for each subject that was left out, indexed by id.
    total
        The number of subjects before that.
    unit
        What the message calls a subject.
    more
        A last sentence, such as where the full list is.
    """
    if reasons.empty:
        return
    lines = [
        f"  {reason}: {count(number, unit)} ({listing(reasons.index[reasons == reason], 5)})"
        for reason, number in reasons.value_counts().items()
    ]
    heading = f"Left out {len(reasons):,} of {count(total, unit)}."
    warn_about_data("\n".join([heading, *lines, more]).strip())
