"""The covariates that predict a subject's class."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxclust.data.encoding import Encoder, read_covariates
from jaxclust.data.messages import count, listing, warn_about_data
from jaxclust.data.sentinels import warn_if_missing_codes
from jaxclust.models.membership import Scaling
from jaxclust.models.rpc.study import codes
from jaxclust.models.rpc.study.imputation import Imputer, mean_filled


@dataclass(frozen=True, eq=False)
class MembershipCovariates:
    """The encoded covariates `x`, with NaN where missing, and how they are scaled and imputed."""

    encoder: Encoder
    x: np.ndarray
    scaling: Scaling
    imputer: Imputer

    @classmethod
    def from_frame(
        cls,
        table: pd.DataFrame,
        columns: tuple[Hashable, ...],
        counted: np.ndarray | None,
        weights: np.ndarray,
    ) -> Self:
        inside = codes.counted_rows(table[list(columns)], counted)
        encoder = Encoder.fit(inside, columns)
        read = read_covariates(inside, columns)
        warn_if_missing_codes(read)
        found = cls.of(encoder, codes.encode(encoder, table, counted), weights)
        if (missing := read.isna()).any(axis=None):
            lacking = count(int(missing.any(axis=1).sum()), "subject")
            warn_about_data(
                f"Membership covariates are missing for {lacking} "
                f"({listing(read.columns[missing.any()])}). They are replaced by their means given "
                "the other ones."
            )
        return found

    @classmethod
    def of(cls, encoder: Encoder, x: np.ndarray, weights: np.ndarray) -> Self:
        own, weights = x[weights > 0], weights[weights > 0]
        scaling = Scaling.of(mean_filled(own, encoder.names), encoder.names, "subject")
        # A filled mean must not make a binary covariate look continuous.
        values = [np.unique(column[~np.isnan(column)]) for column in own.T]
        steps = np.where([len(v) == 2 for v in values], list(map(np.ptp, values)), scaling.steps)
        # The answers are left out, as they would then count twice.
        imputer = Imputer(scaling.design(own)[:, 1:], np.zeros((len(own), 1), int), weights)
        return cls(encoder, x, scaling._replace(steps=steps), imputer)

    @property
    def design(self) -> np.ndarray:
        """A column of ones, and the standardised covariates with conditional means filled in."""
        design = self.scaling.design(self.x)
        design[:, 1:] = self.imputer.complete(design[:, 1:], np.zeros((len(design), 1), int))[0]
        return design

    def read_new(
        self, table: pd.DataFrame, counted: np.ndarray | None, unseen: codes.Unseen
    ) -> Self:
        return replace(self, x=codes.encode(self.encoder, table, counted, unseen))

    def take(self, positions: np.ndarray) -> Self:
        return replace(self, x=self.x[positions])
