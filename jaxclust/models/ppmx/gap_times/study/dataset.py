"""Event histories and their covariates, checked and encoded."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxclust.data.columns import require_present
from jaxclust.data.encoding import Encoder, read_covariates
from jaxclust.data.frames import column_names, match_columns, require_columns, to_pandas
from jaxclust.data.matrices import require_unique
from jaxclust.data.messages import show
from jaxclust.data.sentinels import warn_if_missing_codes
from jaxclust.data.settings import flag
from jaxclust.data.subjects import subject_ids, warn_about_data
from jaxclust.data.terms import plain_columns, split_terms
from jaxclust.data.types import Frame, Names
from jaxclust.data.unseen import declared_but_unseen, without_unseen
from jaxclust.errors import InputError
from jaxclust.models import saving
from jaxclust.models.ppmx.gap_times.study.histories import Columns, Gaps
from jaxclust.models.ppmx.gap_times.study.reading import (
    Read,
    check_roles,
    read_subjects,
    refuse_varying_factors,
)
from jaxclust.models.ppmx.study.covariates import COVARIATES_FORMAT, CovariateTable, side_by_side
from jaxclust.models.ppmx.study.imputation import Imputer, require_informative

_COLUMNS = saving.entry(
    lambda columns: saving.roles_to_json(columns.given),
    lambda saved: Columns(**saving.roles_from_json(saved)),
)


@dataclass(frozen=True, eq=False)
class Subjects:
    """Subjects with their gaps, which form one vector, sorted by subject and then time.

    Attributes
    ----------
    gap, censored, subject
        Each gap's length in the user's unit, whether it is censored, and its position in `ids`.
    w, next_w
        The encoded time-varying covariates of each gap, and each subject's latest ones.
    x
        Subjects × encoded fixed covariates, without an intercept. A missing value is NaN.
    similarity_x
        The covariates of the similarity, a row for each subject.
    """

    ids: pd.Index
    gap: np.ndarray
    censored: np.ndarray
    subject: np.ndarray
    w: np.ndarray
    next_w: np.ndarray
    x: np.ndarray
    similarity_x: CovariateTable

    @property
    def number(self) -> np.ndarray:
        """Each gap's position in its history, from 0."""
        return np.arange(len(self.gap)) - np.searchsorted(self.subject, self.subject)

    @property
    def n_events(self) -> np.ndarray:
        """Each subject's number of complete gaps, which is also the next gap's position."""
        return np.bincount(self.subject[~self.censored], minlength=len(self.ids))

    @property
    def waited(self) -> np.ndarray:
        """The length of each subject's censored gap, or 0."""
        return self.total(self.gap * self.censored)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Each subject's sum of a value for each gap."""
        return np.bincount(self.subject, values, len(self.ids)).astype(float)

    def without_gaps(self) -> Subjects:
        """New subjects with the same covariates, and no history."""
        history = self.gap[:0], self.censored[:0], self.subject[:0], self.w[:0]
        return Subjects(self.ids, *history, self.next_w, self.x, self.similarity_x)


@dataclass(frozen=True, eq=False)
class Study(Subjects, saving.Dataset):
    """The checked input of GapTimes. Subjects are sorted by id, and each has at least one gap.

    Attributes
    ----------
    fixed, varying
        The fixed covariates before they became `x`, and the encoding of the time-varying ones.
    columns, drop_incomplete
        How the table was read, for new subjects. The ids' name is the column of subjects.
    dropped
        The reason for leaving out each dropped subject, indexed by id.
    unseen
        The levels that a fixed categorical column declares and no subject has.
    """

    fixed: CovariateTable
    varying: Encoder
    columns: Columns
    drop_incomplete: bool
    dropped: pd.Series
    unseen: Mapping[Hashable, tuple[Any, ...]] = field(default_factory=dict)

    item_fields = ("ids", "next_w", "x", "similarity_x", "fixed")
    saved_fields = {
        **dict.fromkeys(("gap", "w", "next_w", "x"), saving.FLOATS),
        "ids": saving.INDEX,
        "censored": saving.array(bool, stored_as=np.int8),
        "subject": saving.array(np.intp),
        "similarity_x": COVARIATES_FORMAT.under("guide"),
        "fixed": COVARIATES_FORMAT,
        "varying": saving.ENCODER,
        "columns": _COLUMNS,
        "drop_incomplete": saving.FLAG,
        "dropped": saving.DROPPED,
        "unseen": saving.UNSEEN_LEVELS,
    }

    @cached_property
    def imputer(self) -> Imputer:
        whole = CovariateTable(self.fixed.encoder, self.fixed.reference)
        return Imputer.fit(whole.encoder.transform(whole.table(), allow_missing=True))

    def fill(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`x` with each missing value at its conditional mean, and those values' sds."""
        return self.imputer.fill(x)[:2] if np.isnan(x).any() else (x, np.zeros_like(x))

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
        """The names of the entries of each option that has one per coefficient or covariate."""
        return {"beta_prior": self.x_names, "similarity_weights": self.similarity_x.encoder.columns}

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
        allow_missing: bool = False,
        **history: Hashable,
    ) -> Self:
        """Read a long table. `GapTimes.from_frame` documents the arguments.

        `allow_missing` keeps a subject who lacks a fixed covariate, unless `drop_incomplete`.
        """
        table, columns = to_pandas(frame), Columns(**history)
        columns.check_form()
        dropping = flag(drop_incomplete, "drop_incomplete")
        terms = column_names(covariates, "covariates")
        changing = plain_columns(table, time_varying, "time_varying")
        refuse_varying_factors(table, terms, changing)
        regressors = similarity_columns = split_terms(table, terms).columns
        if similarity_covariates is not None:
            similarity_columns = plain_columns(
                table, similarity_covariates, "similarity_covariates"
            )
        used = dict.fromkeys(regressors + similarity_columns + changing)
        require_columns(table, [subject, *columns.given.values(), *used])
        check_roles({"subject": subject, **columns.given}, regressors, changing, similarity_columns)
        if not len(table):
            raise InputError("The data has no rows. Give one for each gap or event.")

        values = read_covariates(table, used)
        read = read_subjects(
            table, subject, columns, values, changing, dropping, allow_missing, fitted=None
        )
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
        fixed = CovariateTable.from_frame(read.baseline, terms, allow_missing=allow_missing)
        varying = Encoder.fit(read.rows, changing)
        similarity_x = CovariateTable.from_frame(
            read.baseline, similarity_columns, allow_missing=allow_missing
        )
        fields = read.encode(fixed.encoder, varying, similarity_x)
        unseen = declared_but_unseen(table, (column for column in used if column not in changing))
        study = cls(*fields + (fixed, varying, columns, dropping, read.dropped, unseen))
        require_informative(study.x, study.x_names, "subject")
        return study

    def read_new(self, new: Frame, *, allow_missing: bool = False) -> Subjects:
        """New subjects, encoded as the fitted ones are.

        Parameters
        ----------
        new
            A table of histories like the fitted one. Or one of covariates alone, with a row for
            each subject: these keep their order, and the index may stand in for the ids.
        allow_missing
            Whether a fixed covariate may be missing.
        """
        table, subject = to_pandas(new, "new"), self.ids.name
        if not len(table):
            raise InputError("new has no rows. Give at least one subject.")
        match_columns(table, [subject, *self.columns.given.values()])
        table = without_unseen(table, self.unseen, allow_missing=allow_missing)
        encoders = self.fixed.encoder, self.similarity_x.encoder, self.varying
        kinds = {c: kind for e in encoders for c, kind in zip(e.columns, e.kinds, strict=True)}
        values = read_covariates(table, kinds, kinds.values())
        fitted = {**self.covariate_table(), **dict(zip(self.w_names, self.w.T, strict=True))}
        fitted[self.columns.gap] = self.gap
        if any(column in table and column not in kinds for column in self.columns.given.values()):
            options = self.varying.columns, self.drop_incomplete, allow_missing
            read = read_subjects(table, subject, self.columns, values, *options, fitted=fitted)
        else:
            ids = table.index
            if subject in table:
                distinct, codes = subject_ids(table, subject)
                ids = distinct[codes]
                require_unique(ids, "new holds no histories, but its subjects")
            warn_if_missing_codes(values, fitted)
            none, values = np.empty(0, np.intp), values.set_axis(ids)
            empty = Gaps(np.empty(0), np.empty(0, bool), none, none, np.arange(len(ids)))
            read = Read(ids, empty, values, values, self.dropped.iloc[:0])
        for column in () if allow_missing else self.fixed.encoder.columns:
            require_present(read.baseline[column], read.baseline[column].isna().to_numpy())
        similarity_x = CovariateTable(
            self.similarity_x.encoder,
            self.similarity_x.read(read.baseline, allow_missing=allow_missing),
        )
        return Subjects(*read.encode(self.fixed.encoder, self.varying, similarity_x))

    def take(self, positions: np.ndarray) -> Self:
        """Some of the subjects with all their gaps, encoded as before."""
        places = np.full(len(self.ids), -1)
        places[positions] = np.arange(len(positions))
        owners = places[self.subject]
        gaps = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
        by_gap = {name: getattr(self, name)[gaps] for name in ("gap", "censored", "w")}
        return replace(super().take(positions), subject=owners[gaps], **by_gap)

    def covariate_table(self) -> pd.DataFrame:
        """The fixed covariates, then the similarity's other ones, in the user's terms."""
        return side_by_side(self.fixed.table(), self.similarity_x.table())
