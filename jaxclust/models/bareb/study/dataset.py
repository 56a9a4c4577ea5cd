"""The checked input of BAREB, with the user's names for everything in it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxclust.data.collinearity import require_independent
from jaxclust.data.encoding import Encoder, read_covariates
from jaxclust.data.frames import is_frame, to_pandas
from jaxclust.data.labels import index_from_json, index_to_json
from jaxclust.data.matrices import (
    adjacency_matrix,
    as_table,
    numeric_matrix,
    require_unique,
)
from jaxclust.data.messages import count, listing, one_line, warn_about_data
from jaxclust.data.pairing import align_columns, is_labelled, labels_of, match_rows, pair_rows
from jaxclust.data.scales import check_scale
from jaxclust.data.sentinels import warn_if_missing_codes, warn_if_missing_codes_in_matrix
from jaxclust.data.subjects import reasons_by_id, subject_ids
from jaxclust.data.types import NewData, Values
from jaxclust.errors import InputError
from jaxclust.models import saving
from jaxclust.models.bareb.study import exams, mouth
from jaxclust.models.bareb.study.exams import NewPatients

_DROPPED = saving.entry(
    lambda dropped: {"ids": index_to_json(dropped.index), "reasons": dropped.tolist()},
    lambda saved: reasons_by_id(saved["reasons"], index_from_json(saved["ids"])),
)


@dataclass(frozen=True, eq=False, repr=False)
class Study(saving.Dataset):
    """Measurements of patients at sites, with their covariates. The arrays are read-only.

    Attributes
    ----------
    y
        Patients by sites, float64, NaN where missing.
    x
        Patients by covariates, without an intercept. It may have no columns.
    z
        Sites by covariates, with a column of ones.
    adjacency
        The 0/1 matrix of neighbouring sites, or None.
    groups
        For each site a position in `group_names`. A group's sites go missing together.
    patients, sites, group_names, z_names
        The user's names along each axis.
    is_mouth
        True if the sites are those of `mouth`, in its order.
    encoder
        How `x` was made from the user's columns.
    layout
        The arguments with which a chart was read; empty for arrays.
    dropped
        The reason for each patient who was left out, indexed by id.
    """

    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    groups: np.ndarray
    patients: pd.Index
    sites: pd.Index
    group_names: pd.Index
    z_names: tuple[str, ...]
    is_mouth: bool
    encoder: Encoder
    adjacency: np.ndarray | None = None
    layout: Mapping[str, Any] = field(default_factory=dict)
    dropped: pd.Series = field(default_factory=lambda: pd.Series(name="reason", dtype=object))

    item_fields = ("patients", "y", "x")
    saved_fields = {
        **dict.fromkeys(("y", "z"), saving.FLOATS),
        **dict.fromkeys(("patients", "sites", "group_names"), saving.INDEX),
        "x": saving.FLOATS.optional(),
        "groups": saving.array(np.int64),
        "adjacency": saving.array(np.int64, stored_as=np.int8).optional(),
        "z_names": saving.LABELS,
        "is_mouth": saving.FLAG,
        "encoder": saving.ENCODER,
        "layout": saving.entry(saving.roles_to_json, saving.roles_from_json),
        "dropped": _DROPPED,
    }

    def __post_init__(self) -> None:
        for array in (self.y, self.x, self.z, self.adjacency, self.groups):
            if array is not None:
                array.setflags(write=False)

    def __repr__(self) -> str:
        return (
            f"Study({count(len(self.patients), 'patient')}, {count(len(self.sites), 'site')}, "
            f"x={self.x_names}, z={self.z_names})"
        )

    @classmethod
    def from_arrays(
        cls,
        y: Values,
        x: Values | None = None,
        z: Values | None = None,
        *,
        adjacency: Values | None = None,
        groups: Values | None = None,
        screened: bool = False,
    ) -> Self:
        """Check and copy the arguments of `BAREB`.

        `screened` is true if the caller has checked for extreme values and missing-value codes.
        """
        table = as_table(y, "y", "patients by sites")
        values, patients = _responses(table), table.index
        if np.nanmin(values) == np.nanmax(values):
            raise InputError(
                f"The response is constant: every value is {np.nanmax(values):g}. "
                "Check that it is the right one."
            )
        is_mouth = values.shape[1] == mouth.N_SITES and adjacency is None and groups is None

        covariates = _patient_covariates(table, y, x)
        if not is_labelled(patients) and covariates.index.is_unique:
            patients = covariates.index
        encoder, x_matrix = _encode(covariates, "x")
        if not screened:
            check_scale(values, "The response y")
            warn_if_missing_codes_in_matrix(values, table.index, table.columns)
            warn_if_missing_codes(read_covariates(covariates, encoder.columns))
        require_independent(x_matrix, encoder.names, unit="patient")

        sites = table.columns
        if is_mouth:
            _require_mouth_order(sites)
            sites = sites if is_labelled(sites) else mouth.site_names()
            adjacency = mouth.adjacency()
            group_names, groups = pd.Index(mouth.TEETH, name="tooth"), mouth.tooth_groups()
            order = sites
        else:
            # Where y does not name its sites, the other arguments must still agree.
            orders = (labels_of(y, 1), *map(labels_of, (z, adjacency, groups)))
            fitting = (own for own in orders if own is not None and len(own) == len(sites))
            order = _leading(list(fitting), sites)
            adjacency = None if adjacency is None else adjacency_matrix(adjacency, order, "site")
            group_names, groups = (
                _site_groups(groups, order)
                if groups is not None
                else (sites, np.arange(len(sites)))
            )
        z_matrix, z_names = _site_design(z, order)
        return cls(
            y=values,
            x=x_matrix,
            z=z_matrix,
            adjacency=adjacency,
            groups=groups,
            patients=patients,
            sites=sites,
            group_names=group_names,
            z_names=z_names,
            is_mouth=is_mouth,
            encoder=encoder,
        )

    @classmethod
    def from_exam(cls, exam: exams.Exam) -> Self:
        study = cls.from_arrays(exam.y, exam.x, exam.z, screened=True)
        return replace(study, layout=exam.layout, dropped=exam.dropped)

    @property
    def x_names(self) -> tuple[str, ...]:
        """The name of each column of `x`."""
        return self.encoder.names

    @property
    def option_labels(self) -> dict[str, tuple[str, ...]]:
        """The coefficients' names, for each option that has an entry per coefficient."""
        return {"beta_prior": self.x_names, "gamma_prior": self.z_names}

    @property
    def response_name(self) -> str:
        """The name of the response, as the user gave it if they did."""
        return one_line(self.layout.get("response", self.layout.get("measure", "y")))

    @property
    def has_tooth_ends(self) -> bool:
        return self.is_mouth and np.array_equal(self.adjacency, mouth.adjacency(True))  # type: ignore[arg-type]

    def with_tooth_ends(self, linked: bool) -> Self:
        """The same study, with or without the links at the ends of each tooth."""
        if linked and not self.is_mouth:
            raise InputError(
                "tooth_ends applies only to the mouth: 168 columns, with neither adjacency nor "
                "groups. Put the links into your own adjacency instead."
            )
        same = linked == self.has_tooth_ends
        return self if same else replace(self, adjacency=mouth.adjacency(linked))

    def covariates(self) -> pd.DataFrame:
        """The original columns behind `x`, with categorical ones as categories."""
        columns: dict[Any, Any] = {}
        start = 0
        for name, levels in zip(self.encoder.columns, self.encoder.levels, strict=True):
            own = self.x[:, start : start + max(len(levels) - 1, 1)]
            start += own.shape[1]
            codes = (own @ np.arange(1, len(levels))).astype(int) if levels else None
            columns[name] = own[:, 0] if codes is None else pd.Categorical.from_codes(codes, levels)
        return pd.DataFrame(columns, self.patients)

    def read_new(self, new: NewData) -> NewPatients:
        """Read patients for prediction, as the fitted ones were read.

        Parameters
        ----------
        new
            A frame of covariates with a row for each patient; a table like the fitted one, with
            or without responses; an array with the columns of `x`; or a tuple `(y, x)`.

        Returns
        -------
        ids, x, y
            `y` is None without responses. Otherwise each of its rows has at least one value.
        """
        if isinstance(new, tuple):
            return self._read_pair(new)
        if is_frame(new) and self.layout:
            pairs = zip(self.encoder.columns, self.encoder.kinds, strict=True)
            numbers = {c: self.x[:, self.x_names.index(str(c))] for c, k in pairs if k == "numeric"}
            fitted = exams.Fitted(numbers, self.y)
            return exams.read_new_chart(to_pandas(new), self.layout, self.encoder, fitted)
        table = as_table(new, "x", "patients by covariates", allow_vector=len(self.x_names) == 1)
        return table.index, self._new_covariates(table, new), None

    def _read_pair(self, pair: tuple[Any, ...]) -> NewPatients:
        if len(pair) != 2:
            raise InputError(f"A tuple of new patients must be (y, x), not {len(pair)} items.")
        y, x = pair
        if y is None:
            return self.read_new(x)
        table = as_table(y, "y", "patients by sites")
        if table.shape[1] != len(self.sites):
            raise InputError(
                f"y must have a column for each of the {len(self.sites)} fitted sites, "
                f"but its shape is {table.shape}."
            )
        table = match_rows(table.T, labels_of(y, 1), self.sites, "y.T", "site").T
        values = _responses(table)
        warn_if_missing_codes_in_matrix(values, table.index, self.sites, self.y)
        covariates = _patient_covariates(table, y, x)
        ids = table.index if is_labelled(table.index) else covariates.index
        return ids, self._new_covariates(covariates, x), values

    def _new_covariates(self, table: pd.DataFrame, given: Values | None) -> np.ndarray:
        if len(table) == 0:
            raise InputError("The new data has no rows. Give at least one patient.")
        if is_frame(given) or (
            isinstance(given, pd.Series) and (given.name,) == self.encoder.columns
        ):
            x = self.encoder.transform(table)
        else:
            made_up = all(name == f"x{place}" for place, name in enumerate(self.x_names))
            table = table if made_up else align_columns(table, given, self.x_names, "The new x")
            if table.shape[1] != len(self.x_names):
                raise InputError(
                    f"x must have {count(len(self.x_names), 'column')} "
                    f"({listing(self.x_names, 12)}), but its shape is {table.shape}. To give "
                    "measurements too, pass (y, x)."
                )
            x = numeric_matrix(table.set_axis(self.x_names, axis=1), "x", allow_missing=False)
        fitted = dict(zip(self.x_names, self.x.T, strict=True))
        warn_if_missing_codes(pd.DataFrame(x, table.index, list(self.x_names)), fitted)
        return x

    @classmethod
    def from_saved(cls, arrays: Mapping[str, np.ndarray], saved: Mapping[str, Any]) -> Self:
        # An x without columns is not saved.
        return super().from_saved({"x": arrays["y"][:, :0], **arrays}, saved)


def _responses(table: pd.DataFrame) -> np.ndarray:
    if table.empty:
        raise InputError(f"y needs at least one patient and one site; its shape is {table.shape}.")
    require_unique(table.columns, "The columns of y")
    values = numeric_matrix(table, "y")
    empty = np.isnan(values).all(axis=1)
    if empty.any():
        raise InputError(
            f"y has no value at all for {count(empty.sum(), 'patient')}: "
            f"{listing(table.index[empty])}. Leave out patients without teeth."
        )
    return values


def _require_mouth_order(columns: pd.Index) -> None:
    """Refuse columns whose own names show that the mouth's neighbours would be wrong for them."""
    names = mouth.site_names()
    if set(columns) == set(names) and list(columns) != list(names):
        raise InputError(
            "The columns of y are the sites of the mouth in another order. "
            f"Put them in the documented one: {listing(names)}."
        )
    if all(str(column).startswith("OHX") for column in columns):
        raise InputError(
            "The columns of y come from NHANES, which orders sites in another way. "
            "Pass the whole table to BAREB.from_nhanes."
        )
    if mouth.in_another_order(columns):
        warn_about_data(
            f"The columns of y ({listing(columns, 3)}) seem to name the sites in another order "
            f"than the one that they were taken in: {listing(names)}. Put them in that order, or "
            "pass a long table to BAREB.from_frame."
        )


def _require_clear_match(y: object, x: object) -> None:
    """Reject an index 0, 1, 2... beside a permutation of it: the rows' pairing is ambiguous."""
    if not (isinstance(y, pd.DataFrame) and isinstance(x, pd.DataFrame | pd.Series)):
        return
    shuffled = set(y.index) == set(x.index) and list(y.index) != list(x.index)
    if shuffled and is_labelled(y.index) != is_labelled(x.index):
        raise InputError(
            "y and x have the same row numbers in different orders. Call sort_index() on both to "
            "match them by number, or reset_index(drop=True) to match them by position."
        )


def _covariate_table(values: Values, name: str, unit: str) -> pd.DataFrame:
    table = as_table(values, name, f"{unit}s by covariates", allow_vector=True)
    return table if is_frame(values) or isinstance(values, pd.Series) else table.add_prefix(name)


def _patient_covariates(table: pd.DataFrame, y: Values, x: Values | None) -> pd.DataFrame:
    """The covariates `x`, with rows in the order of the response `table`."""
    if x is None:
        return pd.DataFrame(index=table.index)
    _require_clear_match(y, x)
    tables = {"y": table, "x": _covariate_table(x, "x", "patient")}
    return pair_rows(tables, {"y": y, "x": x}, "patient")["x"]


def _leading(orders: list[pd.Index], sites: pd.Index) -> pd.Index:
    """The first site labels in `orders`, unless they only permute the column numbers of `y`."""
    first = next(filter(is_labelled, orders), sites)
    numbered = bool(orders) and not is_labelled(orders[0]) and orders[0].isin(first).all()
    return sites if numbered else first


def _encode(table: pd.DataFrame, name: str) -> tuple[Encoder, np.ndarray]:
    require_unique(table.columns, f"The columns of {name}")
    try:
        encoder = Encoder.fit(table, table.columns)
        return encoder, encoder.transform(table)
    except InputError as error:
        raise InputError(f"In {name}: {error}") from None


def _site_design(z: Values | None, sites: pd.Index) -> tuple[np.ndarray, tuple[str, ...]]:
    if z is None:
        return np.ones((len(sites), 1)), ("intercept",)
    table = match_rows(_covariate_table(z, "z", "site"), labels_of(z), sites, "z", "site")
    encoder, matrix = _encode(table, "z")
    ones = np.flatnonzero((matrix == 1).all(axis=0))
    if not ones.size:
        raise InputError("z must include its intercept. Add a column of ones as its first column.")
    names, intercept = list(encoder.names), int(ones[0])
    others = names[:intercept] + names[intercept + 1 :]
    require_independent(
        np.delete(matrix, intercept, axis=1), others, what="site covariate", unit="site"
    )
    if not is_frame(z):
        names[intercept] = "intercept"
    return matrix, tuple(names)


def _site_groups(groups: Values, sites: pd.Index) -> tuple[pd.Index, np.ndarray]:
    table = as_table(groups, "groups", "one label for each site", allow_vector=True)
    if table.shape != (len(sites), 1):
        raise InputError(
            f"groups must hold one label for each of the {len(sites)} sites, "
            f"but its shape is {np.asarray(groups).shape}."
        )
    table = match_rows(table, labels_of(groups), sites, "groups", "site").set_axis(
        ["groups"], axis=1
    )
    names, codes = subject_ids(table, "groups")
    return names.rename("group"), codes
