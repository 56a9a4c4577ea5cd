"""A study with what a survey adds to its answers: a sampling design, and an outcome."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxclust.data.collinearity import require_independent
from jaxclust.data.encoding import Encoder, read_covariates
from jaxclust.data.frames import column_names, is_frame, require_columns, to_pandas
from jaxclust.data.labels import label_from_json, label_to_json
from jaxclust.data.matrices import as_table
from jaxclust.data.messages import listing, show, warn_about_data
from jaxclust.data.pairing import is_labelled, pair_rows
from jaxclust.data.sentinels import question_codes
from jaxclust.data.types import Names, NewData, Values
from jaxclust.errors import InputError
from jaxclust.models.rpc.study.checked import Study, _read_item, _recode
from jaxclust.models.rpc.study.design import Design
from jaxclust.numerics.chunks import evenly_spaced

# Cramér's V of two items that measure one thing, and the answers that it takes to tell.
_NEAR_COPY, _FEWEST_PAIRS = 0.9, 50
_MOST_SUBJECTS, _MOST_COLUMNS = 3000, 3000


@dataclass(frozen=True, eq=False)
class Outcome:
    """`values` are positions among the two `levels`, and -1 where unknown. `x` is encoded."""

    column: Hashable
    levels: tuple[Any, ...]
    encoder: Encoder
    values: np.ndarray
    x: np.ndarray

    @classmethod
    def from_frame(
        cls, table: pd.DataFrame, column: Hashable, covariates: tuple[Hashable, ...]
    ) -> Self:
        values = _read_item(table, column)
        levels = tuple(values.categories.tolist())
        if len(levels) != 2 or len(np.unique(values.codes[values.codes >= 0])) != 2:
            raise InputError(
                f"The outcome {show(column)} must take two values, but has {listing(levels)}. "
                "Recode it as 0 and 1, with NaN where it is unknown."
            )
        encoder = Encoder.fit(table, covariates)
        question_codes(read_covariates(table, covariates))
        return cls(column, levels, encoder, values.codes.astype(np.int8), encoder.transform(table))

    def read_new(self, table: pd.DataFrame) -> Self:
        values = np.full(len(table), -1)
        if self.column in table.columns:
            values = _recode(table, self.column, self.levels)
        return replace(self, values=values, x=self.encoder.transform(table))


@dataclass(frozen=True, eq=False)
class Survey(Study):
    """Either addition is None where the user gave none."""

    design: Design | None = None
    outcome: Outcome | None = None

    @classmethod
    def around(
        cls,
        study: Study,
        table: pd.DataFrame,
        *,
        outcome: Hashable = None,
        covariates: Names = (),
        **design: Hashable,
    ) -> Self:
        """`table` has the study's rows and the named columns; `design` is as for `Design`."""
        confounders = column_names(covariates, "covariates")
        roles = {**design, "outcome": outcome}
        named = [(role, name) for role, name in roles.items() if name is not None]
        named += [("covariate", name) for name in confounders]
        require_columns(table, [name for _, name in named])
        for role, name in named:
            if name in study.items or (role == "covariate" and name == outcome):
                other = "an item" if name in study.items else "the outcome"
                raise InputError(
                    f"Column {show(name)} is given as {role} and as {other}. Keep one."
                )
        if confounders and outcome is None:
            raise InputError(
                "covariates are those of an outcome. Give outcome=, or leave them out."
            )
        found = cls(
            **{field.name: getattr(study, field.name) for field in fields(Study)},
            design=Design.from_frame(table, **design),
            outcome=None if outcome is None else Outcome.from_frame(table, outcome, confounders),
        )
        if found.outcome is not None:
            require_independent(found.predictors, found.predictor_names, unit="subject")
        _warn_of_copies(found)
        return found

    @property
    def weights(self) -> np.ndarray:
        """With a mean of 1 in the fitted study."""
        return np.ones(len(self.ids)) if self.design is None else self.design.weights

    @property
    def predictors(self) -> np.ndarray:
        """Of the outcome: indicators of each subpopulation but the first, then the covariates."""
        assert self.outcome is not None
        groups = np.eye(len(self.subpopulations))[self.subpopulation, 1:]
        return np.hstack([groups, self.outcome.x])

    @property
    def predictor_names(self) -> list[str]:
        assert self.outcome is not None
        column = "subpopulation" if self.subpopulation_column is None else self.subpopulation_column
        return [f"{column}[{name}]" for name in self.subpopulations[1:]] + [
            *self.outcome.encoder.names
        ]

    def read_new(self, new: NewData, *, subpopulation: bool = True, outcome: bool = True) -> Self:
        """With `outcome` False, neither it nor its covariates are read."""
        outcome &= self.outcome is not None
        study = super().read_new(new, subpopulation=subpopulation or outcome)
        answers = new[0] if isinstance(new, tuple) else new
        table = to_pandas(answers) if is_frame(answers) else pd.DataFrame(index=study.ids)
        return replace(
            study,
            design=self.design and self.design.read_new(table),
            outcome=self.outcome.read_new(table) if self.outcome and outcome else None,
        )

    def take(self, positions: np.ndarray) -> Self:
        outcome = self.outcome
        if outcome is not None:
            outcome = replace(outcome, values=outcome.values[positions], x=outcome.x[positions])
        design = self.design and self.design.take(positions)
        return replace(super().take(positions), design=design, outcome=outcome)

    def to_saved(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        arrays, saved = super().to_saved()
        if self.design is not None:
            own, saved["design"] = self.design.to_saved()
            arrays |= own
        if (outcome := self.outcome) is not None:
            arrays |= {"outcome": outcome.values, "outcome_x": outcome.x}
            saved["outcome"] = {
                "column": label_to_json(outcome.column),
                "levels": list(map(label_to_json, outcome.levels)),
                "encoder": outcome.encoder.to_json(),
            }
        return arrays, saved

    @classmethod
    def from_saved(cls, arrays: Mapping[str, np.ndarray], saved: Mapping[str, Any]) -> Self:
        design, outcome = saved.get("design"), saved.get("outcome")
        if outcome is not None:
            outcome = Outcome(
                label_from_json(outcome["column"]),
                tuple(map(label_from_json, outcome["levels"])),
                Encoder.from_json(outcome["encoder"]),
                np.asarray(arrays["outcome"], np.int8),
                np.asarray(arrays["outcome_x"], float),
            )
        design = design and Design.from_saved(arrays, design)
        return replace(super().from_saved(arrays, saved), design=design, outcome=outcome)


def columns_of(
    answers: Values, ids: pd.Index, vectors: Mapping[str, Any], covariates: Values | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Arguments that hold values, as a table and the names that `Survey.around` takes."""
    parts: dict[Hashable, Any] = {}
    names: dict[str, Any] = {}
    for role, values in {**vectors, "covariates": covariates}.items():
        if values is None:
            continue
        table = as_table(values, role, "a row for each subject", allow_vector=True)
        tables = {"answers": pd.DataFrame(index=ids), role: table}
        table = pair_rows(tables, {"answers": answers, role: values}, "subject")[role]
        if role in vectors and table.shape[1] != 1:
            raise InputError(f"{role} must have one value for each subject, not {table.shape[1]}.")
        if not is_labelled(table.columns):
            table.columns = [role] if role in vectors else [f"x{k}" for k in table.columns]
        parts |= {name: column.array for name, column in table.items()}
        names[role] = table.columns[0] if role in vectors else list(table.columns)
    return pd.DataFrame(parts, ids), names


def _warn_of_copies(study: Study) -> None:
    answers = study.answers[evenly_spaced(len(study.ids), _MOST_SUBJECTS)]
    widest = int(answers.max()) + 1
    if len(answers) < _FEWEST_PAIRS or answers.shape[1] * widest > _MOST_COLUMNS:
        return
    flat = (answers[..., None] == np.arange(widest)).reshape(len(answers), -1).astype(np.float32)
    tables = (flat.T @ flat).reshape(answers.shape[1], widest, -1, widest).transpose(0, 2, 1, 3)
    rows, columns = tables.sum(axis=3), tables.sum(axis=2)
    ratios = tables**2 / np.maximum(rows[..., None] * columns[..., None, :], 1)
    levels = np.sort([np.count_nonzero(margin, axis=2) for margin in (rows, columns)], axis=0)
    strength = np.sqrt(np.maximum(ratios.sum(axis=(2, 3)) - 1, 0) / np.maximum(levels[0] - 1, 1))
    # Two items that nearly everyone answers alike agree by a few subjects' doing.
    informed = rows.sum(axis=2) - rows.max(axis=2) >= np.maximum(_FEWEST_PAIRS / 2, 3 * levels[1])
    pairs = [
        f"{show(study.items[a])} and {show(study.items[b])} ({strength[a, b]:.2f})"
        for a, b in np.argwhere(np.triu((strength > _NEAR_COPY) & informed, 1))
    ]
    if pairs:
        warn_about_data(
            f"Some items are near copies of each other, by Cramér's V: {'; '.join(pairs[:5])}"
            f"{'; and more' * (len(pairs) > 5)}. The model takes them for independent evidence, so "
            "they will shape the clusters. Keep one of each pair."
        )
