"""Reading periodontal charts: long tables with a row for each site, and NHANES's wide ones."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxclust.data.columns import (
    categorical_column,
    distinct_values,
    numeric_column,
    require_present,
)
from jaxclust.data.encoding import Encoder, read_covariates
from jaxclust.data.frames import column_names, match_columns, require_columns, to_pandas
from jaxclust.data.messages import count, first_row, listing, row_name, show, suggestion
from jaxclust.data.scales import check_scale
from jaxclust.data.sentinels import warn_if_missing_codes, warn_if_missing_codes_in_matrix
from jaxclust.data.settings import flag, one_of
from jaxclust.data.subjects import (
    one_row_each,
    reasons_by_id,
    subject_ids,
    warn_about_data,
    warn_dropped,
)
from jaxclust.data.types import Frame, Names
from jaxclust.errors import InputError
from jaxclust.models.bareb.study import mouth

NewPatients = tuple[pd.Index, np.ndarray, np.ndarray | None]
"""Ids, covariates, and the measurements if there are any."""

_NUMBERINGS = {"universal": "Universal (1-32)", "fdi": "FDI (11-18, 21-28, 31-38, 41-48)"}
_NHANES_LETTERS = {
    ("buccal", "distal"): "D",
    ("buccal", "mid"): "M",
    ("buccal", "mesial"): "S",
    ("lingual", "distal"): "P",
    ("lingual", "mid"): "L",
    ("lingual", "mesial"): "A",
}
_NHANES_MISSING = 99
# The codebook's words, which R's nhanesA puts in place of the codes.
_STATUS_WORDS = {"complete": 1, "partial": 2, "not done": 3}
_MEASUREMENT_WORDS = dict.fromkeys(
    ("cannot be assessed", "calculation cannot be determined"), _NHANES_MISSING
)


class _Chart(NamedTuple):
    """A table's measurements, before any patient is left out."""

    ids: pd.Index
    row_patients: np.ndarray
    row_sites: np.ndarray | None  # -1 on a third molar; None where a row holds all sites.
    y: np.ndarray
    unfinished: np.ndarray  # For each patient, whether the exam was not completed.


class Exam(NamedTuple):
    """A table converted to the arguments of `BAREB`, with its layout and the dropped patients."""

    y: pd.DataFrame
    x: pd.DataFrame
    z: pd.DataFrame
    layout: Mapping[str, Any]
    dropped: pd.Series


class Fitted(NamedTuple):
    """The numeric covariates and responses of the fitted data, to compare new values with."""

    numbers: Mapping[Hashable, np.ndarray]
    y: np.ndarray


def read_long(
    frame: Frame,
    *,
    patient: Hashable,
    tooth: Hashable,
    site: Names,
    response: Hashable,
    covariates: Names = (),
    site_covariates: Names = ("jaw",),
    numbering: str = "auto",
    drop_incomplete: bool = False,
) -> Exam:
    """Read a long table with a row for each site. `BAREB.from_frame` documents the arguments."""
    table = _table(frame)
    site, covariates = column_names(site, "site"), column_names(covariates, "covariates")
    if not site:
        raise InputError("site must name at least one column.")
    roles = [patient, tooth, *site, response, *covariates]
    require_columns(table, roles)
    column_names(roles, "The choice of patient, tooth, site, response and covariates")
    numbering = one_of(numbering, "numbering", ("auto", *_NUMBERINGS))
    layout = {
        "format": "long",
        "patient": patient,
        "tooth": tooth,
        "site": site,
        "response": response,
        "numbering": _detect_numbering(table, tooth) if numbering == "auto" else numbering,
        "drop_incomplete": flag(drop_incomplete, "drop_incomplete"),
    }
    return _exam(table, layout, covariates, site_covariates)


def read_nhanes(
    frame: Frame,
    *,
    covariates: Names = (),
    site_covariates: Names = ("jaw",),
    measure: str = "LA",
    drop_incomplete: bool = True,
) -> Exam:
    """Read a wide NHANES table. `BAREB.from_nhanes` documents the arguments."""
    layout = {
        "format": "nhanes",
        "patient": "SEQN",
        "measure": one_of(measure, "measure", ("LA", "PC", "CJ")),
        "drop_incomplete": flag(drop_incomplete, "drop_incomplete"),
    }
    covariates = column_names(covariates, "covariates")
    return _exam(_table(frame), layout, covariates, site_covariates)


def read_new_chart(
    frame: Frame, layout: Mapping[str, Any], encoder: Encoder, fitted: Fitted
) -> NewPatients:
    """Read new patients from a frame, for a study that was itself read from a table."""
    table = _table(frame)
    match_columns(table, [layout.get(part) for part in ("patient", "tooth", "response")])
    if layout["format"] == "nhanes":
        match_columns(table, _nhanes_columns(layout["measure"]))
    covariates = read_covariates(table, encoder.columns, encoder.kinds)
    is_long = layout["format"] == "long"
    responses = [layout["response"]] if is_long else _nhanes_columns(layout["measure"])
    if table[table.columns.intersection(responses)].notna().to_numpy().any():
        chart = _read_chart(table, layout)
        kept, by_patient, dropped = _usable_patients(chart, covariates, layout)
        warn_dropped(dropped, len(chart.ids), "patient")
        _warn_if_suspect(table, layout, chart, covariates, kept, fitted)
        return chart.ids[kept], encoder.transform(by_patient), chart.y[kept]
    x = encoder.transform(covariates)
    warn_if_missing_codes(covariates.drop_duplicates(), fitted.numbers)
    if layout["patient"] not in table and not (is_long and layout["tooth"] in table):
        return table.index, x, None
    ids, row_patients = subject_ids(table, layout["patient"])
    if len(ids) == len(table):
        return ids[row_patients], x, None
    return ids, encoder.transform(one_row_each(covariates, ids, row_patients, "patient")), None


def _table(frame: Frame) -> pd.DataFrame:
    table = to_pandas(frame)
    if len(table) == 0:
        raise InputError("The data has no rows. Check the filter or the join that made it.")
    return table


def _exam(
    table: pd.DataFrame,
    layout: Mapping[str, Any],
    covariates: tuple[Hashable, ...],
    site_covariates: Names,
) -> Exam:
    values = read_covariates(table, covariates)
    chart = _read_chart(table, layout)
    z = _site_covariates(table, chart, column_names(site_covariates, "site_covariates"))
    kept, x, dropped = _usable_patients(chart, values, layout)
    # Before the last checks, since leaving patients out can make a covariate constant.
    warn_dropped(dropped, len(chart.ids), "patient", "model.study.dropped lists them all.")
    _warn_if_suspect(table, layout, chart, values, kept)
    if layout["format"] == "long":
        check_scale(chart.y[kept], f"The response {show(layout['response'])}")
    return Exam(pd.DataFrame(chart.y[kept], index=chart.ids[kept]), x, z, layout, dropped)


def _warn_if_suspect(
    table: pd.DataFrame,
    layout: Mapping[str, Any],
    chart: _Chart,
    covariates: pd.DataFrame,
    kept: np.ndarray,
    fitted: Fitted | None = None,
) -> None:
    """Warn of values that look like missing-value codes, naming the table's rows and columns."""
    rows = kept[chart.row_patients]
    first = rows & ~pd.Index(chart.row_patients).duplicated()
    warn_if_missing_codes(covariates[first], None if fitted is None else fitted.numbers)
    known = None if fitted is None else fitted.y
    if layout["format"] == "long":
        name = layout["response"]
        values = pd.DataFrame({name: numeric_column(table, name)}, table.index)
        warn_if_missing_codes(values[rows], None if known is None else {name: known})
    else:
        columns = pd.Index(_nhanes_columns(layout["measure"]))
        warn_if_missing_codes_in_matrix(
            chart.y[chart.row_patients[rows]], table.index[rows], columns, known
        )


def _read_chart(table: pd.DataFrame, layout: Mapping[str, Any]) -> _Chart:
    if layout["format"] == "long":
        return _long_chart(table, layout)
    return _nhanes_chart(table, layout["measure"])


def _long_chart(table: pd.DataFrame, layout: Mapping[str, Any]) -> _Chart:
    ids, patients = subject_ids(table, layout["patient"])
    teeth = _universal_teeth(table, layout["tooth"], layout["numbering"])
    sites = _site_positions(table, layout["site"], teeth)
    values = numeric_column(table, layout["response"])
    charted = sites >= 0
    cells = patients * mouth.N_SITES + sites
    repeated = pd.Index(np.where(charted, cells, -1)).duplicated() & charted
    if repeated.any():
        row = int(repeated.argmax())
        earlier = int(np.argmax(charted & (cells == cells[row])))
        _, side, surface = mouth.SITES[sites[row]]
        raise InputError(
            f"Duplicate rows: patient {show(ids[patients[row]])} has the {surface} {side} site of "
            f"tooth {table[layout['tooth']].iloc[row]} in {row_name(table.index, earlier)} and "
            f"again in {first_row(table.index, repeated)}. Keep one row for each site; if the "
            "table holds several visits, choose one."
        )
    if not charted.all():
        numbers = sorted(set(table[layout["tooth"]][~charted]), key=str)
        warn_about_data(
            f"Left out {count(int((~charted).sum()), 'row')} on third molars "
            f"({listing(numbers)} in column {show(layout['tooth'])}): the model has 28 teeth."
        )
    y = np.full((len(ids), mouth.N_SITES), np.nan)
    y[patients[charted], sites[charted]] = values[charted]
    return _Chart(ids, patients, sites, y, np.zeros(len(ids), dtype=bool))


def _tooth_numbers(table: pd.DataFrame, column: Hashable) -> pd.Series:
    remedy = "Teeth take Universal or FDI numbers."
    return pd.Series(numeric_column(table, column, allow_missing=False, remedy=remedy))


def _detect_numbering(table: pd.DataFrame, column: Hashable) -> str:
    numbers = _tooth_numbers(table, column)
    universal, fdi = (numbers.isin(mouth.TO_UNIVERSAL[name]).sum() for name in _NUMBERINGS)
    if universal == fdi == len(numbers):
        raise InputError(
            f"The teeth in column {show(column)} ({listing(np.unique(numbers.astype(int)))}) "
            "could be Universal or FDI numbers. Pass numbering='universal' or numbering='fdi'."
        )
    # Take the numbering that fits more rows, so that a typo is reported as an unknown tooth.
    return "fdi" if fdi > universal else "universal"


def _universal_teeth(table: pd.DataFrame, column: Hashable, numbering: str) -> np.ndarray:
    numbers = _tooth_numbers(table, column)
    teeth = numbers.map(mouth.TO_UNIVERSAL[numbering]).to_numpy(dtype=np.float64)
    unknown = np.isnan(teeth)
    if unknown.any():
        raise InputError(
            f"Column {show(column)} has the unknown tooth {numbers[unknown.argmax()]:g} in "
            f"{first_row(table.index, unknown)}. Its numbers are read as "
            f"{_NUMBERINGS[numbering]}: correct or remove the row, or fit with another numbering=."
        )
    return teeth.astype(np.int64)


def _site_positions(
    table: pd.DataFrame, columns: tuple[Hashable, ...], teeth: np.ndarray
) -> np.ndarray:
    """Each row's site in the order of the mouth, or -1 on a third molar."""
    cells = [categorical_column(table, column) for column in columns]
    for column, values in zip(columns, cells, strict=True):
        require_present(table[column], values.isna())
    codes, spellings = pd.MultiIndex.from_arrays(cells).factorize()
    position = {site: number for number, site in enumerate(mouth.SITES)}
    lookup = np.full((len(spellings), teeth.max() + 1), -1)
    for code, spelling in enumerate(spellings):
        site = mouth.parse_site(spelling)
        if site is None:
            raise InputError(
                f"Unknown site {' / '.join(map(show, spelling))} in "
                f"{first_row(table.index, codes == code)} of {listing(columns)}. A site needs one "
                "side (buccal or lingual) and one surface (mesial, mid or distal): write MB, B, "
                "DB, ML, L or DL, or the words."
            )
        lookup[code] = [position.get((tooth, *site), -1) for tooth in range(lookup.shape[1])]
    return lookup[codes, teeth]


def _nhanes_columns(measure: str) -> list[str]:
    return [
        f"OHX{tooth:02d}{measure}{_NHANES_LETTERS[side, surface]}"
        for tooth, side, surface in mouth.SITES
    ]


def _nhanes_chart(table: pd.DataFrame, measure: str) -> _Chart:
    ids, patients = subject_ids(table, "SEQN")
    if ids.dtype.kind == "f" and (ids % 1 == 0).all():
        ids = ids.astype(np.int64)  # SAS files hold every number as a float.
    repeated = pd.Index(patients).duplicated()
    if repeated.any():
        raise InputError(
            f"Duplicate rows: SEQN {show(ids[patients[repeated.argmax()]])} comes again in "
            f"{first_row(table.index, repeated)}. Keep one row for each; a join may have added it."
        )
    columns = _nhanes_columns(measure)
    match_columns(table, [*columns, "OHDPDSTS"])
    absent = [column for column in columns if column not in table]
    if absent:
        raise InputError(
            f"The data lacks {len(absent)} of the {len(columns)} columns of a full-mouth exam "
            f"with measure={measure!r}: {listing(absent, 3)}. Check the measure and the names."
        )
    order = np.argsort(patients)
    y = np.column_stack([_coded(table, column, _MEASUREMENT_WORDS) for column in columns])[order]
    y[y == _NHANES_MISSING] = np.nan
    status = _coded(table, "OHDPDSTS", _STATUS_WORDS) if "OHDPDSTS" in table else np.ones(len(ids))
    return _Chart(ids, patients, None, y, status[order] != 1)


def _coded(table: pd.DataFrame, column: str, words: Mapping[str, int]) -> np.ndarray:
    """A column of NHANES, in which the codebook's `words` may stand for their codes."""
    require_columns(table, [column])
    if table[column].dtype.kind not in "biuf":
        codes, values = distinct_values(table[column])
        cells = [words.get(" ".join(str(value).casefold().split()), value) for value in values]
        table = pd.DataFrame({column: np.array([*cells, None], object)[codes]}, table.index)
    return numeric_column(table, column, remedy=f"Its words may be {listing(words)}.")


def _site_covariates(
    table: pd.DataFrame, chart: _Chart, names: tuple[Hashable, ...]
) -> pd.DataFrame:
    built_in = mouth.site_indicators()
    match_columns(table, [name for name in names if name not in built_in])
    z = pd.DataFrame({"intercept": 1.0}, index=built_in.index)
    for name in names:
        if name == "intercept":
            continue
        if name in built_in:
            z[name] = built_in[name]
            continue
        if chart.row_sites is None or name not in table:
            columns = [] if chart.row_sites is None else list(table.columns)
            raise InputError(
                f"Unknown site covariate {show(name)}.{suggestion(name, [*built_in, *columns])} "
                f"Use a column of a long table, or one of {listing(built_in, 10)}."
            )
        charted = chart.row_sites >= 0
        values = read_covariates(table[charted], [name])
        z[name] = one_row_each(values, z.index, chart.row_sites[charted], "site")[name]
        if z[name].isna().any():
            raise InputError(
                f"Site covariate {show(name)} has no value for {listing(z.index[z[name].isna()])}. "
                "Add rows that give it for these sites; their response may be empty."
            )
    return z


def _usable_patients(
    chart: _Chart, covariates: pd.DataFrame, layout: Mapping[str, Any]
) -> tuple[np.ndarray, pd.DataFrame, pd.Series]:
    """The kept patients, their covariates, and the reason for dropping each of the others."""
    by_patient = one_row_each(covariates, chart.ids, chart.row_patients, "patient")
    # Each fault marks rows of the table. A patient's first fault is the reason.
    faults = {
        "incomplete exam (OHDPDSTS is not 1)": chart.unfinished[chart.row_patients],
        "no teeth with a measurement": np.isnan(chart.y).all(axis=1)[chart.row_patients],
        **{f"{show(name)} is missing": covariates[name].isna().to_numpy() for name in covariates},
    }
    reasons = np.full(len(chart.ids), "", dtype=object)
    for reason, rows in faults.items():
        patients = np.unique(chart.row_patients[rows])
        if patients.size and not layout["drop_incomplete"]:
            raise InputError(
                f"Cannot use {count(patients.size, 'patient')} ({listing(chart.ids[patients])}): "
                f"{reason}, in {first_row(covariates.index, rows)}. Fill in the values, or fit "
                "with drop_incomplete=True to leave such patients out."
            )
        reasons[patients[reasons[patients] == ""]] = reason
    kept = reasons == ""
    if not kept.any():
        raise InputError(
            f"No patient is left to use: {'; '.join(sorted(set(reasons)))}. "
            "Check the response and the covariates."
        )
    dropped = reasons_by_id(reasons[~kept], chart.ids[~kept])
    return kept, by_patient[kept], dropped
