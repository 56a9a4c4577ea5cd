"""Event histories and their covariates, checked and encoded."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxclust.data.columns import distinct_values, require_present
from jaxclust.data.encoding import Encoder, read_covariates
from jaxclust.data.frames import column_names, match_columns, require_columns, to_pandas
from jaxclust.data.labels import index_from_json, index_to_json, label_from_json, label_to_json
from jaxclust.data.matrices import require_unique
from jaxclust.data.messages import count, first_row, show
from jaxclust.data.sentinels import question_codes
from jaxclust.data.settings import flag
from jaxclust.data.subjects import (
    one_row_each,
    reasons_by_id,
    subject_ids,
    warn_about_data,
    warn_dropped,
)
from jaxclust.data.types import Frame, Names
from jaxclust.errors import InputError
from jaxclust.models.ppmx.gap_times.study.histories import Columns, Gaps, to_gaps
from jaxclust.models.ppmx.study.covariates import Guide
from jaxclust.models.ppmx.study.imputation import Imputer, require_informative

_ARRAYS = {
    "gap": float,
    "censored": bool,
    "subject": np.intp,
    "w": float,
    "next_w": float,
    "x": float,
}


@dataclass(frozen=True, eq=False)
class Subjects:
    """Subjects with their gaps, which lie flat and are sorted by subject and then time.

    Attributes
    ----------
    gap, censored, subject
        Each gap's length in the user's unit, whether it is censored, and its position in `ids`.
    w, next_w
        The encoded time-varying covariates of each gap, and each subject's latest ones.
    x
        Subjects × encoded fixed covariates, without an intercept. A missing value is NaN.
    guide
        The covariates of the similarity, a row for each subject.
    """

    ids: pd.Index
    gap: np.ndarray
    censored: np.ndarray
    subject: np.ndarray
    w: np.ndarray
    next_w: np.ndarray
    x: np.ndarray
    guide: Guide

    @property
    def number(self) -> np.ndarray:
        """Each gap's position in its history, from 0."""
        return np.arange(len(self.gap)) - np.searchsorted(self.subject, self.subject)

    @property
    def n_events(self) -> np.ndarray:
        """The complete gaps of each subject, which is also the number of the next gap."""
        return np.bincount(self.subject[~self.censored], minlength=len(self.ids))

    @property
    def waited(self) -> np.ndarray:
        """The length of each subject's censored gap, or 0."""
        return self.total(self.gap * self.censored)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Each subject's sum of a value for each gap."""
        return np.bincount(self.subject, values, len(self.ids)).astype(float)


class _Read(NamedTuple):
    """`baseline` has a row for each subject, and `rows` the covariates in the table's rows."""

    ids: pd.Index
    gaps: Gaps
    baseline: pd.DataFrame
    rows: pd.DataFrame
    dropped: pd.Series

    def encode(self, fixed: Encoder, varying: Encoder, guide: Guide) -> tuple[Any, ...]:
        """The fields of `Subjects`."""
        gaps, w = self.gaps, varying.transform(self.rows)
        x = fixed.transform(self.baseline, gaps=True)
        history = gaps.gap, gaps.censored, gaps.subject
        return self.ids, *history, w[gaps.row], w[gaps.last_row], x, guide


@dataclass(frozen=True, eq=False)
class Study(Subjects):
    """The checked input of GapTimes. Subjects are sorted by id, and each has at least one gap.

    Attributes
    ----------
    fixed, varying
        The fixed covariates before they became `x`, and the encoding of the time-varying ones.
    columns, drop_incomplete
        How the table was read, for new subjects. The ids' name is the column of subjects.
    dropped
        Why each subject who was left out was, indexed by id.
    """

    fixed: Guide
    varying: Encoder
    columns: Columns
    drop_incomplete: bool
    dropped: pd.Series

    @cached_property
    def imputer(self) -> Imputer:
        whole = Guide(self.fixed.encoder, self.fixed.reference)
        return Imputer.fit(whole.encoder.transform(whole.table(), gaps=True))

    @property
    def x_names(self) -> tuple[str, ...]:
        """The name of each column of `x`."""
        return self.fixed.encoder.names

    @property
    def w_names(self) -> tuple[str, ...]:
        """The name of each column of `w`."""
        return self.varying.names

    @property
    def option_labels(self) -> dict[str, tuple[Hashable, ...]]:
        """For the options that have an entry for each coefficient or covariate, their names."""
        return {"beta_prior": self.x_names, "similarity_weights": self.guide.encoder.columns}

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        *,
        subject: Hashable,
        covariates: Names = (),
        time_varying: Names = (),
        similarity_covariates: Names = None,
        drop_incomplete: bool = False,
        gaps: bool = False,
        **history: Hashable,
    ) -> Self:
        """From a long table. `GapTimes.from_frame` documents the arguments.

        With `gaps`, a subject who lacks a fixed covariate is kept, unless `drop_incomplete`.
        """
        table, columns = to_pandas(frame), Columns(**history)
        columns.check_form()
        dropping = flag(drop_incomplete, "drop_incomplete")
        regressors = guiding = column_names(covariates, "covariates")
        changing = column_names(time_varying, "time_varying")
        if similarity_covariates is not None:
            guiding = column_names(similarity_covariates, "similarity_covariates")
        used = dict.fromkeys(regressors + guiding + changing)
        require_columns(table, [subject, *columns.given.values(), *used])
        _check_roles({"subject": subject, **columns.given}, regressors, changing, guiding)
        if not len(table):
            raise InputError("The data has no rows. Give one for each gap or event.")

        values = read_covariates(table, used)
        read = _read(table, subject, columns, values, changing, dropping, gaps, fitted=None)
        if len(read.ids) < 2:
            raise InputError(
                f"Clustering needs at least 2 subjects, but the data has {len(read.ids)}. "
                f"Check that {show(subject)} is the column of ids."
            )
        if read.gaps.censored.all():
            raise InputError(
                "Every gap is censored, so the data do not show how long one lasts. Check that "
                f"{show(columns.event if columns.date is None else columns.date)} marks the events."
            )
        if columns.date is not None and columns.start is not None and changing:
            warn_about_data(
                "No row holds the time-varying covariates at entry, so the first gap takes those "
                "of the first event. To give each gap its own, use start= and stop=."
            )
        fixed, varying = (
            Guide.from_frame(read.baseline, regressors, gaps=gaps),
            Encoder.fit(read.rows, changing),
        )
        guide = Guide.from_frame(read.baseline, guiding, gaps=gaps)
        fields = read.encode(fixed.encoder, varying, guide)
        study = cls(*fields + (fixed, varying, columns, dropping, read.dropped))
        require_informative(study.x, study.x_names, "subject")
        return study

    def read_new(self, new: Frame, *, gaps: bool = False) -> Subjects:
        """New subjects, encoded as the fitted ones are.

        Parameters
        ----------
        new
            A table of histories like the fitted one. Or one of covariates alone, with a row for
            each subject: these keep their order, and the index may stand in for the ids.
        gaps
            Whether a fixed covariate may be missing.
        """
        table, subject = to_pandas(new, "new"), self.ids.name
        if not len(table):
            raise InputError("new has no rows. Give at least one subject.")
        match_columns(table, [subject, *self.columns.given.values()])
        encoders = self.fixed.encoder, self.guide.encoder, self.varying
        kinds = {c: kind for e in encoders for c, kind in zip(e.columns, e.kinds, strict=True)}
        values = read_covariates(table, kinds, kinds.values())
        fitted = {**self.covariate_table(), **dict(zip(self.w_names, self.w.T, strict=True))}
        fitted[self.columns.gap] = self.gap
        if any(column in table and column not in kinds for column in self.columns.given.values()):
            options = self.varying.columns, self.drop_incomplete, gaps
            read = _read(table, subject, self.columns, values, *options, fitted=fitted)
        else:
            ids = table.index
            if subject in table:
                distinct, codes = subject_ids(table, subject)
                ids = distinct[codes]
                require_unique(ids, "new holds no histories, but its subjects")
            question_codes(values, fitted)
            none, values = np.empty(0, np.intp), values.set_axis(ids)
            empty = Gaps(np.empty(0), np.empty(0, bool), none, none, np.arange(len(ids)))
            read = _Read(ids, empty, values, values, self.dropped.iloc[:0])
        for column in () if gaps else self.fixed.encoder.columns:
            require_present(read.baseline[column], read.baseline[column].isna().to_numpy())
        guide = Guide(self.guide.encoder, self.guide.read(read.baseline, gaps=gaps))
        return Subjects(*read.encode(self.fixed.encoder, self.varying, guide))

    def take(self, positions: np.ndarray) -> Self:
        """Some of the subjects with all their gaps, encoded as before."""
        places = np.full(len(self.ids), -1)
        places[positions] = np.arange(len(positions))
        owners = places[self.subject]
        gaps = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
        return replace(
            self,
            subject=owners[gaps],
            guide=self.guide.take(positions),
            fixed=self.fixed.take(positions),
            **{name: getattr(self, name)[gaps] for name in ("gap", "censored", "w")},
            **{name: getattr(self, name)[positions] for name in ("ids", "next_w", "x")},
        )

    def covariate_table(self) -> pd.DataFrame:
        """The fixed covariates, then the similarity's other ones, in the user's terms."""
        fixed, guiding = self.fixed.table(), self.guide.table()
        return fixed.join(guiding[[column for column in guiding if column not in fixed]])

    def to_saved(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Numeric arrays, and the rest as a dictionary that JSON can hold."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        arrays["censored"] = self.censored.astype(np.int8)
        saved = {
            "ids": index_to_json(self.ids),
            "varying": self.varying.to_json(),
            "columns": {part: label_to_json(name) for part, name in self.columns.given.items()},
            "drop_incomplete": self.drop_incomplete,
            "dropped": index_to_json(self.dropped.index),
            "reasons": self.dropped.tolist(),
        }
        arrays["guide"], saved["guide"] = self.guide.to_saved()
        arrays["fixed"], saved["fixed"] = self.fixed.to_saved()
        return arrays, saved

    @classmethod
    def from_saved(cls, arrays: Mapping[str, np.ndarray], saved: Mapping[str, Any]) -> Self:
        """The inverse of `to_saved`."""
        fields: dict[str, Any] = {n: np.asarray(arrays[n], kind) for n, kind in _ARRAYS.items()}
        for name in ("guide", "fixed"):
            fields[name] = Guide.from_saved(np.asarray(arrays[name], float), saved[name])
        columns = {part: label_from_json(name) for part, name in saved["columns"].items()}
        return cls(
            ids=index_from_json(saved["ids"]),
            varying=Encoder.from_json(saved["varying"]),
            columns=Columns(**columns),
            drop_incomplete=saved["drop_incomplete"],
            dropped=reasons_by_id(saved["reasons"], index_from_json(saved["dropped"])),
            **fields,
        )


def _check_roles(
    parts: Mapping[str, Hashable],
    regressors: tuple[Hashable, ...],
    changing: tuple[Hashable, ...],
    guiding: tuple[Hashable, ...],
) -> None:
    """Only a time that is known when a gap begins may also be a covariate."""
    roles = {name: part for part, name in parts.items() if part not in ("start", "order", "date")}
    for column in regressors + changing + guiding:
        if column in roles:
            raise InputError(
                f"Column {show(column)} is given as {roles[column]}=, and cannot also be a "
                "covariate. Take it out of the covariates."
            )
        if column in regressors and column in changing:
            raise InputError(
                f"Column {show(column)} is in both covariates and time_varying. Keep it in one."
            )


def _read(
    table: pd.DataFrame,
    subject: Hashable,
    columns: Columns,
    covariates: pd.DataFrame,
    changing: tuple[Hashable, ...],
    dropping: bool,
    incomplete: bool,
    *,
    fitted: Mapping[Any, Any] | None,
) -> _Read:
    """The gaps and covariates of the subjects that can be used, who may be `incomplete`.

    New subjects come with the `fitted` values of each column, and need have no gap.
    """
    need_gaps = fitted is None
    everyone, codes = subject_ids(table, subject)
    parts = columns.read(table)
    missing = {columns.given[str(part)]: values.isna().to_numpy() for part, values in parts.items()}
    if columns.date is not None and columns.start is not None:
        # The only row of a subject without an event has no date.
        missing[columns.date] = missing[columns.date] & (np.bincount(codes)[codes] > 1)
    needed = changing if incomplete and not dropping else covariates.columns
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
    question_codes(covariates.drop(columns=list(changing))[first], fitted)
    by_row = covariates[list(changing)].copy()
    if columns.gap is not None:
        by_row[columns.gap] = parts["gap"].to_numpy()[rows]
    question_codes(by_row, fitted)
    _question_changes(covariates[list(changing)], gaps.continuing)
    return _Read(
        ids, gaps, _baseline(covariates, changing, ids, positions, gaps), covariates, dropped
    )


def _question_changes(varying: pd.DataFrame, continuing: np.ndarray) -> None:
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
