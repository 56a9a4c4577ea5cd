"""The checked study does not depend on the order, the types or the file that held the values."""

import os

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxclust as jc
from jaxclust.models.bareb.study import exams, mouth
from jaxclust.models.bareb.study.dataset import Study as Chart
from jaxclust.models.ppmx.gap_times.study.dataset import Study as Histories
from jaxclust.models.ppmx.regression.study.dataset import Study as Regression
from jaxclust.models.rpc.study.dataset import Study as Survey

pytestmark = pytest.mark.filterwarnings("ignore::jaxclust.DataWarning")
N = 6
SITES = mouth.site_table()[["tooth", "side", "surface"]].iloc[::41].reset_index(drop=True)
QUICK = settings(
    max_examples=20 if os.environ.get("JAXCLUST_THOROUGH") else 2,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
)


@st.composite
def tables(draw):
    """Five rows for each subject, which serve as sites, as gaps and as items."""

    def some(values, size):
        return draw(st.lists(values, min_size=size, max_size=size))

    people = {
        "id": draw(st.lists(st.integers(1, 10**6), min_size=N, max_size=N, unique=True)),
        "age": [20.5, 20.5, 31, *some(st.integers(160, 720).map(lambda n: n / 8), N - 3)],
        "town": ["b", "ä", "b", *some(st.sampled_from(["b", "ä"]), N - 3)],
    }
    table = pd.DataFrame(people).merge(SITES.assign(visit=range(5)), how="cross")
    return table.assign(
        row=range(5 * N),
        y=[0.25, 0.5, *some(st.integers(1, 400).map(lambda n: n / 4), 5 * N - 2)],
        q=[0, 1, np.nan, *some(st.sampled_from([0, 1, 4, np.nan]), 5 * N - 3)],
    )


def studies(table):
    """The arrays and the encodings of each model, in the order of the ids."""
    shared = {"covariates": ["age", "town"]}
    exam = exams.read_long(
        table, patient="id", tooth="tooth", site=["side", "surface"], response="y", **shared
    )
    chart = Chart.from_exam(exam)
    histories = Histories.from_frame(table, subject="id", gap="y", order="visit", **shared)
    items = Regression.from_frame(
        table, response="y", covariates=["age", "town", "q"], id="row", allow_missing=True
    )
    survey = Survey.from_frame(table, items=["q", "side"], subpopulation="town", id="row")
    items, survey = (study.take(np.argsort(study.ids)) for study in (items, survey))
    return [
        [study.to_saved()[0] for study in (chart, histories, items, survey)],
        [chart.x_names, histories.x_names, items.x_names, repr(survey.levels)],
        [list(ids) for ids in (chart.patients, histories.ids, items.ids, survey.ids)],
    ]


def as_objects(table):
    return table.astype({name: object for name in ("town", "side", "surface")})


def half_as_text(table):
    mixed = table.astype(object)
    for name in ("id", "age", "q", "y"):
        mixed.loc[::2, name] = table[name][::2].map(str)
    return mixed


BACKENDS = {
    "nullable": lambda table: table.convert_dtypes(),
    "arrow": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "arrow table": pa.Table.from_pandas,
    "polars": lambda table: pl.DataFrame(table.to_dict("list"), strict=False),
    "categories": lambda table: table.astype({"town": "category", "id": "category"}),
    "sparse": lambda table: table.astype({"q": pd.SparseDtype(float)}),
    "mixed": half_as_text,
}
FORMATS = {
    "csv": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.set_index("id").to_parquet(path),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "rds": lambda table, path: rdata.write_rds(path, as_objects(table)),
}


@QUICK
@given(tables(), st.permutations(range(5 * N)), st.permutations(range(10)))
def test_any_order(table, rows, columns):
    np.testing.assert_equal(studies(table.iloc[rows, columns]), studies(table))


@pytest.mark.floors
@QUICK
@given(tables())
def test_any_backend(table):
    expected = studies(table)
    for name, convert in BACKENDS.items():
        np.testing.assert_equal(studies(convert(table)), expected, err_msg=name)


@QUICK
@given(tables())
def test_any_format(tmp_path_factory, table):
    expected, folder = studies(table), tmp_path_factory.mktemp("formats")
    for name, write in FORMATS.items():
        write(table, path := folder / f"table.{name}")
        np.testing.assert_equal(studies(jc.read_table(path)), expected, err_msg=name)
