"""Turn the rows of a table into the usable subjects, with their gaps and covariates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxclust.data.columns import distinct_values
from jaxclust.data.encoding import Encoder
from jaxclust.data.messages import count, first_row, show
from jaxclust.data.sentinels import warn_if_missing_codes
from jaxclust.data.subjects import (
    one_row_each,
    reasons_by_id,
    subject_ids,
    warn_about_data,
    warn_dropped,
)
from jaxclust.data.terms import split_terms
from jaxclust.errors import InputError
from jaxclust.models.ppmx.gap_times.study.histories import Columns, Gaps, to_gaps
from jaxclust.models.ppmx.study.covariates import CovariateTable


class Read(NamedTuple):
    """The usable subjects. `baseline` has covariates by subject, and `rows` by the table's row."""

    ids: pd.Index
    gaps: Gaps
    baseline: pd.DataFrame
    rows: pd.DataFrame
    dropped: pd.Series

    def encode(
        self, fixed: Encoder, varying: Encoder, similarity_x: CovariateTable
    ) -> tuple[Any, ...]:
        """The fields of `Subjects`."""
        gaps, w = self.gaps, varying.transform(self.rows)
        x = fixed.transform(self.baseline, allow_missing=True)
        history = gaps.gap, gaps.censored, gaps.subject
        return self.ids, *history, w[gaps.row], w[gaps.last_row], x, similarity_x


def refuse_varying_factors(
    table: pd.DataFrame, terms: tuple[Hashable, ...], changing: tuple[Hashable, ...]
) -> None:
    for factors in split_terms(table, tuple(dict.fromkeys(terms + changing))).products:
        for column in set(factors) & set(changing):
            raise InputError(
                f"The interaction {show(':'.join(factors))} has the time-varying {show(column)}, "
                "but only fixed covariates can interact. Add the product to the data as a column, "
                "and list it in time_varying."
            )


def check_roles(
    parts: Mapping[str, Hashable],
    regressors: tuple[Hashable, ...],
    changing: tuple[Hashable, ...],
    similarity_columns: tuple[Hashable, ...],
) -> None:
    """Refuse a column with two roles, except a time that is known when a gap begins."""
    roles = {name: part for part, name in parts.items() if part not in ("start", "order", "date")}
    for column in regressors + changing + similarity_columns:
        if column in roles:
            raise InputError(
                f"Column {show(column)} is given as {roles[column]}=, and cannot also be a "
                "covariate. Take it out of the covariates."
            )
        if column in regressors and column in changing:
            raise InputError(
                f"Column {show(column)} is in both covariates and time_varying. Keep it in one."
            )


def read_subjects(
    table: pd.DataFrame,
    subject: Hashable,
    columns: Columns,
    covariates: pd.DataFrame,
    changing: tuple[Hashable, ...],
    dropping: bool,
    allow_missing: bool,
    *,
    fitted: Mapping[Any, Any] | None,
) -> Read:
    """The gaps and covariates of the subjects that can be used.

    New subjects come with the `fitted` values of each column, and may have no gap.
    """
    need_gaps = fitted is None
    everyone, codes = subject_ids(table, subject)
    parts = columns.read(table)
    missing = {columns.given[str(part)]: values.isna().to_numpy() for part, values in parts.items()}
    if columns.date is not None and columns.start is not None:
        # The only row of a subject without an event has no date.
        missing[columns.date] = missing[columns.date] & (np.bincount(codes)[codes] > 1)
    needed = changing if allow_missing and not dropping else covariates.columns
    missing |= {column: covariates[column].isna().to_numpy() for column in needed}

    reasons = np.full(len(everyone), "", object)
    for column, mask in missing.items():
        if mask.any() and not dropping:
            hint = " A subject without an event has just one row, and needs start= for the entry."
            raise InputError(
                f"Column {show(column)} is missing for subject {show(everyone[codes[mask][0]])}, "
                f"in {first_row(table.index, mask)}. Fill it in, or leave out such subjects, as "
                f"from_frame does with drop_incomplete=True.{hint * (column == columns.date)}"
            )
        reasons[codes[mask & (reasons[codes] == "")]] = f"{show(column)} is missing"

    def cut() -> tuple[np.ndarray, np.ndarray, Gaps]:
        kept = reasons == ""
        if not kept.any():
            raise InputError(
                f"None of the {count(len(kept), 'subject')} can be used. For subject "
                f"{show(everyone[0])}, {reasons[0]}. Correct the data, or leave that column out."
            )
        rows = kept[codes]
        positions = (np.cumsum(kept) - 1)[codes[rows]]
        return rows, positions, to_gaps(columns, parts.loc[rows], everyone[kept], positions)

    rows, positions, gaps = cut()
    gapless = np.setdiff1d(positions, gaps.subject)
    if need_gaps and gapless.size:
        reasons[np.flatnonzero(reasons == "")[gapless]] = "follow-up ends where it begins"
        rows, positions, gaps = cut()
    kept = reasons == ""
    dropped = reasons_by_id(reasons[~kept], everyone[~kept])
    warn_dropped(dropped, len(kept), more="model.study.dropped lists them all." * need_gaps)
    ids, covariates = everyone[kept], covariates.loc[rows]
    first = ~pd.Index(positions).duplicated()
    warn_if_missing_codes(covariates.drop(columns=list(changing))[first], fitted)
    by_row = covariates[list(changing)].copy()
    if columns.gap is not None:
        by_row[columns.gap] = parts["gap"].to_numpy()[rows]
    warn_if_missing_codes(by_row, fitted)
    _warn_if_changing(covariates[list(changing)], gaps.continuing)
    return Read(
        ids, gaps, _baseline(covariates, changing, ids, positions, gaps), covariates, dropped
    )


def _warn_if_changing(varying: pd.DataFrame, continuing: np.ndarray) -> None:
    for column, values in varying.items():
        later, earlier = distinct_values(values)[0][continuing]
        if (later != earlier).any():
            rows = np.isin(np.arange(len(values)), continuing[0, later != earlier])
            warn_about_data(
                f"Column {show(column)} changes within a gap, in {first_row(varying.index, rows)}. "
                "The model has one value for each gap, and takes that at its start."
            )


def _baseline(
    covariates: pd.DataFrame,
    changing: tuple[Hashable, ...],
    ids: pd.Index,
    codes: np.ndarray,
    gaps: Gaps,
) -> pd.DataFrame:
    """A row for each subject, in which a time-varying covariate has its first value."""
    try:
        baseline = one_row_each(covariates.drop(columns=list(changing)), ids, codes)
    except InputError as error:
        raise InputError(f"{error} If it changes over time, list it in time_varying.") from None
    subjects, first_gap = np.unique(gaps.subject, return_index=True)
    earliest = gaps.last_row.copy()
    earliest[subjects] = gaps.row[first_gap]
    for column in changing:
        baseline[column] = covariates[column].array[earliest]
    return baseline
