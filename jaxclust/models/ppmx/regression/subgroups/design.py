"""The columns of the subgroup model's regressions: standardised covariates, and smooth terms."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from jaxclust.data.encoding import Encoder
from jaxclust.data.frames import column_names
from jaxclust.data.messages import listing, show
from jaxclust.errors import InputError
from jaxclust.models.ppmx.regression.study.dataset import Study
from jaxclust.models.ppmx.study.imputation import Imputer

BASIS_SIZE = 8
# A number with no more values than this has no smooth term.
FEW_VALUES = 12


class Spline(NamedTuple):
    """A smooth term: cos(πju)/j for j = 1…8 of a covariate's mid-rank u, less linear trends."""

    name: Hashable
    column: int
    values: np.ndarray
    ranks: np.ndarray
    centre: float
    lines: np.ndarray

    @classmethod
    def of(cls, name: Hashable, column: int, x: np.ndarray) -> Spline:
        x = x[~np.isnan(x)]
        values, counts = np.unique(x, return_counts=True)
        ranks = (counts.cumsum() - counts / 2) / len(x)
        raw = cls(name, column, values, ranks, x.mean(), np.zeros((2, BASIS_SIZE)))
        basis, centred = raw.basis(x), x - raw.centre
        lines = np.stack([basis.mean(axis=0), centred @ basis / (centred @ centred)])
        return raw._replace(lines=lines)

    def basis(self, x: np.ndarray) -> np.ndarray:
        """Evaluate the basis: NaN for a missing value, and linear beyond the fitted values."""
        orders = np.arange(1, BASIS_SIZE + 1)
        waves = np.cos(np.pi * np.interp(x, self.values, self.ranks)[:, None] * orders) / orders
        return waves - self.lines[0] - (x - self.centre)[:, None] * self.lines[1]


class Design(NamedTuple):
    """The map from encoded covariates to the columns of the regressions.

    Attributes
    ----------
    centres, scales
        The covariates' means and standard deviations, with missing values imputed.
    curve_sds
        The standard deviations of the smooth terms' columns, for items that lack the covariate.
    """

    imputer: Imputer
    centres: np.ndarray
    scales: np.ndarray
    splines: tuple[Spline, ...]
    curve_sds: np.ndarray

    @classmethod
    def of(cls, study: Study, smooth: Sequence[str]) -> Design:
        """Learn the design from the whole data set, so that its subsets share it."""
        x = study.x if study.whole_x is None else study.whole_x
        filled, terms = study.imputer.fill(x).x, term_columns(study.encoder)
        splines = tuple(Spline.of(n, terms[n][0], x[:, terms[n][0]]) for n in smooth)
        design = cls(study.imputer, filled.mean(axis=0), filled.std(axis=0), splines, np.zeros(0))
        return design._replace(curve_sds=np.nanstd(design.curves(x), axis=0))

    def curves(self, x: np.ndarray) -> np.ndarray:
        bases = (spline.basis(x[:, spline.column]) for spline in self.splines)
        return np.hstack([np.empty((len(x), 0)), *bases])

    def filled(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the imputed covariates and smooth terms, and the sd of each imputed value."""
        curves, spread = self.curves(x), np.zeros_like(x)
        if np.isnan(x).any():
            x, spread, _ = self.imputer.fill(x)
        spread = np.hstack([spread, np.isnan(curves) * self.curve_sds])
        return np.hstack([x, np.nan_to_num(curves)]), spread

    @property
    def units(self) -> np.ndarray:
        """The scale by which the kernel divides each column of `filled`."""
        return np.append(self.scales, np.ones(len(self.curve_sds)))

    def to_units(self) -> np.ndarray:
        """Return the matrix that turns standardised coefficients into the user's units."""
        matrix = np.diag(np.append(1, 1 / self.scales))
        matrix[0, 1:] = -self.centres / self.scales
        return matrix


def term_columns(encoder: Encoder) -> dict[str, range]:
    """Return the columns of each covariate and interaction, by the name that the user wrote."""
    pairs = zip(encoder.columns, encoder.levels, strict=True)
    own = {column: max(len(levels) - 1, 1) for column, levels in pairs}
    widths = {str(column): width for column, width in own.items()}
    widths |= {
        ":".join(factors): prod(map(own.__getitem__, factors)) for factors in encoder.products
    }
    ends = np.cumsum(list(widths.values()), dtype=int)
    return {name: range(end - widths[name], end) for name, end in zip(widths, ends, strict=True)}


def named_terms(encoder: Encoder, given: Any, option: str) -> list[str]:
    """Return the terms that an option names, in the order of the covariates."""
    terms, names = term_columns(encoder), [str(name) for name in column_names(given, option)]
    for name in names:
        if name not in terms:
            raise InputError(
                f"{option} names {show(name)}, which is not among the covariates "
                f"({listing(list(terms)) or 'there are none'}). Add it to covariates too."
            )
    return [term for term in terms if term in names]


def smooth_terms(study: Study, given: Any) -> list[str]:
    """Resolve the option `smooth`, which by default names every number with many values."""
    encoder, terms = study.encoder, term_columns(study.encoder)
    numbers = [str(c) for c, k in zip(encoder.columns, encoder.levels, strict=True) if not k]
    columns = {name: study.x[:, terms[name][0]] for name in numbers}
    counts = {name: len(np.unique(x[~np.isnan(x)])) for name, x in columns.items()}
    if given is None or isinstance(given, bool | np.bool_):
        wanted = given is None or given
        return [name for name in numbers if wanted and counts[name] > FEW_VALUES]
    names = named_terms(encoder, given, "smooth")
    for name in names:
        if counts.get(name, 0) < 3:
            raise InputError(
                f"smooth names {show(name)}, but only a number with at least three values can have "
                "a curve. Leave it out of smooth."
            )
    return names
