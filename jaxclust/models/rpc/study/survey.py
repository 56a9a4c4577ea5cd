"""A study with a survey's additions: a sampling design, an outcome and membership covariates."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxclust.data.collinearity import require_independent
from jaxclust.data.encoding import Encoder
from jaxclust.data.frames import column_names, is_frame, require_columns, to_pandas
from jaxclust.data.matrices import as_table
from jaxclust.data.messages import count, listing, show, warn_about_data
from jaxclust.data.pairing import is_labelled, pair_rows
from jaxclust.data.types import Names, NewData, Values
from jaxclust.data.unseen import declared_but_unseen
from jaxclust.errors import InputError
from jaxclust.models import saving
from jaxclust.models.membership import Scaling
from jaxclust.models.rpc.study.codes import Unseen
from jaxclust.models.rpc.study.dataset import Study
from jaxclust.models.rpc.study.design import Design
from jaxclust.models.rpc.study.imputation import Imputer, mean_filled
from jaxclust.models.rpc.study.membership import MembershipCovariates
from jaxclust.models.rpc.study.outcome import Outcome, Units
from jaxclust.numerics.chunks import evenly_spaced

# Two items are near copies above this Cramér's V, judged from at least this many subjects.
_NEAR_COPY, _FEWEST_PAIRS = 0.9, 50
_MOST_SUBJECTS, _MOST_COLUMNS = 3000, 3000


@dataclass(frozen=True, eq=False)
class Survey(Study):
    """The checked input with its optional parts, each of which is None if it was not given.

    Attributes
    ----------
    domain
        Whether rows of weight 0 were left out of the levels and the `units`. The second release
        counted them, and its files are read as they were written.
    former
        That release's reading of the same input, if it differs, for its checkpoints.
    unseen
        By column, the levels that a categorical covariate declared and no fitted subject had.
    """

    design: Design | None = None
    outcome: Outcome | None = None
    units: Units | None = None
    membership: MembershipCovariates | None = None
    domain: bool = False
    former: Self | None = None
    unseen: Unseen = field(default_factory=dict)

    item_fields = (*Study.item_fields, "design", "outcome", "membership")
    saved_fields = {
        **Study.saved_fields,
        "design": saving.part(Design),
        "outcome": saving.part(Outcome),
        "domain": saving.FLAG.optional(),
        "unseen": saving.UNSEEN_LEVELS,
    }

    @classmethod
    def read(
        cls,
        answers: Callable[..., Study],
        table: pd.DataFrame,
        *,
        outcome: Hashable = None,
        covariates: Names = (),
        family: object = None,
        membership_covariates: Names = (),
        **design: Hashable,
    ) -> Self:
        """Read the design, the outcome and the covariates from the named columns of `table`.

        `answers(counted=...)` reads the items of the same rows. `design` is as for `Design`.
        """
        confounders = column_names(covariates, "covariates")
        roles = {**design, "outcome": outcome}
        named = [(role, name) for role, name in roles.items() if name is not None]
        named += [("covariate", name) for name in confounders]
        predictors = column_names(membership_covariates, "membership_covariates")
        named += [("membership covariate", name) for name in predictors]
        require_columns(table, [name for _, name in named])
        if outcome is None and (confounders or family is not None):
            given = "covariates are those" if confounders else "family is that"
            raise InputError(f"{given} of an outcome. Give outcome=, or leave that option out.")
        sampled = Design.from_frame(table, **design)

        def counting(counted: np.ndarray | None) -> Any:
            study = answers(counted=counted)
            _require_one_role(study, named, outcome)
            found = cls(
                **{own.name: getattr(study, own.name) for own in fields(Study)},
                design=sampled,
                domain=counted is not None,
            )
            if outcome is not None:
                own = Outcome.from_frame(table, outcome, confounders, family, counted)
                found = replace(found, outcome=own)
                found._check_predictors()
            if predictors:
                read = MembershipCovariates.from_frame(table, predictors, counted, found.weights)
                found = replace(found, membership=read)
            return found._with_units()

        found = counting(sampled.counted if sampled else None)
        _warn_if_near_copies(found.answers[found.counted], found.items)
        if found.domain:
            with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
                found = replace(found, former=counting(None))
        fitted = table[[*dict.fromkeys(confounders + predictors)]][found.counted]
        return replace(found, unseen=declared_but_unseen(fitted, fitted.columns))

    @property
    def weights(self) -> np.ndarray:
        """The sampling weights, scaled so that the fitted positive ones have a mean of 1."""
        return np.ones(len(self.ids)) if self.design is None else self.design.weights

    @property
    def counted(self) -> np.ndarray:
        """A mask of the subjects with positive weight."""
        return self.weights > 0

    @property
    def predictors(self) -> np.ndarray:
        """The outcome's predictors: indicators of the later subpopulations, and confounders."""
        assert self.outcome is not None
        groups = np.eye(len(self.subpopulations))[self.subpopulation, 1:]
        groups[self.subpopulation < 0] = np.nan
        return np.hstack([groups, self.outcome.x])

    @property
    def subpopulation_name(self) -> Hashable:
        return "subpopulation" if self.subpopulation_column is None else self.subpopulation_column

    @property
    def predictor_names(self) -> list[str]:
        assert self.outcome is not None
        groups = [f"{self.subpopulation_name}[{name}]" for name in self.subpopulations[1:]]
        return [*groups, *self.outcome.encoder.names]

    @property
    def membership_scaling(self) -> Scaling:
        return self.membership.scaling if self.membership else Scaling.of(np.empty((2, 0)), ())

    @property
    def membership_design(self) -> np.ndarray:
        """The design matrix of the logit for membership; only an intercept without covariates."""
        return self.membership.design if self.membership else np.ones((len(self.ids), 1))

    @property
    def _scaling_rows(self) -> np.ndarray | slice:
        return self.counted if self.domain else slice(None)

    def _check_predictors(self) -> None:
        x, names = self.predictors[self._scaling_rows], self.predictor_names
        require_independent(mean_filled(x, names), names, unit="subject")
        if (missing := np.isnan(x)).any():
            lacking = [name for name, own in zip(names, missing.T, strict=True) if own.any()]
            warn_about_data(
                f"Confounders are missing for {count(int(missing.any(axis=1).sum()), 'subject')} "
                f"({listing(lacking)}). They are imputed, as missing at random."
            )

    def _with_units(self) -> Self:
        if self.outcome is None:
            return self
        rows = self._scaling_rows
        x, y = self.predictors[rows], self.outcome.values[rows]
        centre, scale = np.nanmean(x, axis=0), np.nanstd(x, axis=0)
        own = (0.0, 1.0) if self.outcome.levels else (float(np.nanmean(y)), float(np.nanstd(y)))
        imputer = Imputer((x - centre) / scale, self.answers[rows], self.weights[rows])
        return replace(self, units=Units(centre, scale, *own, imputer))

    def read_new(  # type: ignore[override]
        self, new: NewData, *, subpopulation: bool = True, outcome: bool = True
    ) -> Self:
        """Read new subjects. If `outcome` is False, it and its confounders are not read."""
        outcome &= self.outcome is not None
        answers = new[0] if isinstance(new, tuple) else new
        table = to_pandas(answers) if is_frame(answers) else pd.DataFrame()
        design = self.design and self.design.read_new(table)
        counted = design.counted if design else None
        study = super().read_new(new, subpopulation=subpopulation or outcome, counted=counted)
        table = table if is_frame(answers) else pd.DataFrame(index=study.ids)
        own = (
            self.outcome.read_new(table, counted, self.unseen) if self.outcome and outcome else None
        )
        membership = self.membership and self.membership.read_new(table, counted, self.unseen)
        return replace(study, design=design, outcome=own, membership=membership, former=None)

    def take(self, positions: np.ndarray) -> Self:
        return replace(super().take(positions), former=None)

    def to_saved(self) -> saving.Saved:
        arrays, saved = super().to_saved()
        if self.membership is not None:
            arrays["membership_x"] = self.membership.x
            saved["membership"] = self.membership.encoder.to_json()
        return arrays, saved

    @classmethod
    def from_saved(cls, arrays: Mapping[str, np.ndarray], saved: Mapping[str, Any]) -> Self:
        found = super().from_saved(arrays, saved)._with_units()
        if "membership" not in saved:
            return found
        # The scaling of the membership covariates is computed again, which needs the weights.
        encoder, x = Encoder.from_json(saved["membership"]), arrays["membership_x"]
        return replace(found, membership=MembershipCovariates.of(encoder, x, found.weights))


def _require_one_role(study: Study, named: list[tuple[str, Any]], outcome: Hashable) -> None:
    for role, name in named:
        if name in study.items or (role.endswith("covariate") and name == outcome):
            other = "an item" if name in study.items else "the outcome"
            raise InputError(f"Column {show(name)} is given as {role} and as {other}. Keep one.")


def columns_of(
    answers: Values, vectors: Mapping[str, Any], matrices: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Turn arguments that hold values into a table and the names that `Survey.read` takes."""
    ids = as_table(answers, "answers", "subjects × items").index
    parts: dict[Hashable, Any] = {}
    names: dict[str, Any] = {}
    for role, values in {**vectors, **matrices}.items():
        if values is None:
            continue
        table = as_table(values, role, "a row for each subject", allow_vector=True)
        tables = {"answers": pd.DataFrame(index=ids), role: table}
        table = pair_rows(tables, {"answers": answers, role: values}, "subject")[role]
        if role in vectors and table.shape[1] != 1:
            raise InputError(f"{role} must have one value for each subject, not {table.shape[1]}.")
        if not is_labelled(table.columns):
            letter = "x" if role == "covariates" else "w"
            table.columns = [role] if role in vectors else [f"{letter}{k}" for k in table.columns]
        parts |= {name: column.array for name, column in table.items()}
        names[role] = table.columns[0] if role in vectors else list(table.columns)
    return pd.DataFrame(parts, ids), names


def _warn_if_near_copies(answers: np.ndarray, items: pd.Index) -> None:
    answers = answers[evenly_spaced(len(answers), _MOST_SUBJECTS)]
    widest = int(answers.max()) + 1
    if len(answers) < _FEWEST_PAIRS or answers.shape[1] * widest > _MOST_COLUMNS:
        return
    flat = (answers[..., None] == np.arange(widest)).reshape(len(answers), -1).astype(np.float32)
    tables = (flat.T @ flat).reshape(answers.shape[1], widest, -1, widest).transpose(0, 2, 1, 3)
    rows, columns = tables.sum(axis=3), tables.sum(axis=2)
    ratios = tables**2 / np.maximum(rows[..., None] * columns[..., None, :], 1)
    levels = np.sort([np.count_nonzero(margin, axis=2) for margin in (rows, columns)], axis=0)
    strength = np.sqrt(np.maximum(ratios.sum(axis=(2, 3)) - 1, 0) / np.maximum(levels[0] - 1, 1))
    # If nearly everyone gives one answer, a few subjects decide V, so the pair is skipped.
    informed = rows.sum(axis=2) - rows.max(axis=2) >= np.maximum(_FEWEST_PAIRS / 2, 3 * levels[1])
    pairs = [
        f"{show(items[a])} and {show(items[b])} ({strength[a, b]:.2f})"
        for a, b in np.argwhere(np.triu((strength > _NEAR_COPY) & informed, 1))
    ]
    if pairs:
        warn_about_data(
            f"Some items are near copies of each other, by Cramér's V: {'; '.join(pairs[:5])}"
            f"{'; and more' * (len(pairs) > 5)}. The model takes them for independent evidence, so "
            "they will shape the clusters. Keep one of each pair."
        )
