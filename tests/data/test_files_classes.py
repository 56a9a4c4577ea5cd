"""Labels, codes for missing, dates and compound columns in files that store types."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from jaxclust.data.files import read_table
from jaxclust.errors import DataWarning
from tests.data import r_objects as r

pytestmark = [
    pytest.mark.floors,
    pytest.mark.filterwarnings("error::jaxclust.errors.DataWarning"),
]
LABELS = {1: "low", 2: "mid", 3: "high", 8: "Refused"}
HAVEN = {"labels": r.node([1.0, 2, 3, 8], names=list(LABELS.values())), "class_": "haven_labelled"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def read_r(path, *columns, names=("a",), **options):
    path.write_bytes(r.rds(r.frame(2, list(names), *columns)))
    return read_table(path, **options)


def cells(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("mark", [8, "8", 8.0, "Refused"])
@pytest.mark.parametrize("kind", ["stata", "spss", "haven"])
def test_missing_finds_a_labelled_code(path, kind, mark):
    frame = pd.DataFrame({"a": [2, 8]})
    if kind == "stata":
        frame.to_stata(path, write_index=False, value_labels={"a": LABELS})
    elif kind == "spss":
        pyreadstat.write_sav(frame, path, variable_value_labels={"a": LABELS})
    else:
        read_r(path, r.node([2.0, 8], **HAVEN))
    column = read_table(path, missing=mark)["a"]
    assert (cells(column), list(column.cat.categories)) == (["mid", None], ["low", "mid", "high"])
    assert cells(read_table(path, missing=mark, labels=False)["a"]) == [2, None]


def test_a_user_defined_missing_value_is_no_level(path):
    declared = {"variable_value_labels": {"a": LABELS}, "missing_ranges": {"a": [8]}}
    pyreadstat.write_sav(pd.DataFrame({"a": [2, 8]}), path, **declared)
    spss = read_table(path)["a"]
    for column in (spss, read_r(path, r.node([2.0, 8], na_range=[7.0, 9], **HAVEN))["a"]):
        assert (cells(column), len(column.cat.categories)) == (["mid", None], 3)


def test_missing_works_on_every_type(path):
    columns = {
        "level": pd.Categorical(["1", "-9"]),
        "single": np.float32([1, 99.9]),
        "long": [2**60 + 1, -9],
        "day": np.array(["2024-01-01", "2099-12-31"], "datetime64[us]"),
    }
    pd.DataFrame(columns).assign(yes=[False, True]).to_parquet(path)
    table = read_table(path, missing=[-9, 1.5, 99.9, "31/12/2099"])
    assert table.isna().to_numpy().tolist() == [[False] * 5, [True] * 4 + [False]]
    assert (int(table["long"][0]), list(table["level"].cat.categories)) == (2**60 + 1, ["1"])
    path.write_text("day,n\n2024-01-01,5.397605e-79\n31 Dec 2099,2\n")
    table = read_table(path, missing="2099-12-31")
    assert (table["day"].isna().tolist(), table["n"].tolist()) == ([False, True], [0, 2])


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (
            r.node(np.array([2**60 + 1, -(2**63)]).view(float), class_="integer64"),
            [2**60 + 1, None],
        ),
        (r.node([2, 1], levels=["x", None], class_="factor"), [None, "x"]),
        (r.node([0.5, 1.5], dim=[2, 1]), [0.5, 1.5]),
        (r.node([19_723, r.INTEGER_NA], class_=["IDate", "Date"]), [pd.Timestamp("2024"), None]),
        (r.node([r.node([4.0]), r.NULL], class_="AsIs"), [4, None]),
        (r.node([r.node([4.0, 5]), r.node("x")]), [[4, 5], "x"]),
    ],
    ids=["integer64", "addNA", "scale", "IDate", "list", "ragged"],
)
def test_r_classes(path, column, expected):
    found = read_r(path, column)["a"].tolist()
    assert [v if isinstance(v, list) or not pd.isna(v) else None for v in found] == expected


def test_r_times_keep_their_zone(path):
    times = [pd.Timestamp(f"2024-{month}-01", tz="Asia/Tokyo") for month in ("01", "07")]
    seconds = [time.timestamp() for time in times]
    parts = [[0.0], [0], [0], [1, 1], [0, 6], [124], [1, 1], [0, 182], [0, 0]]
    for content, kind in ((seconds, "POSIXct"), ([*map(r.node, parts)], "POSIXlt")):
        column = read_r(path, r.node(content, class_=[kind, "POSIXt"], tzone="Asia/Tokyo"))["a"]
        assert (column.tolist(), column.dt.day.tolist()) == (times, [1, 1])
    with pytest.warns(DataWarning, match="'a' names no known time zone"):
        read_r(path, r.node(seconds, class_="POSIXct", tzone=""))
    path.write_text("a,b\n2024-01-01T00:00+09:00,1\n2024-07-01T00:00+09:00,2\n")
    with pytest.warns(DataWarning, match="are given in UTC"):
        read_table(path)


def test_no_r_column_is_lost(path):
    matrix = r.node([1, 2, 3, 4], dim=[2, 2], dimnames=[r.NULL, r.node(["time", "status"])])
    table = read_r(path, matrix, r.frame(2, ["x"], [5, 6]), [7, 8], [9, 10], names="sndd")
    assert list(table) == ["s.time", "s.status", "n.x", "d", "d"]
    assert table.to_numpy().T.ravel().tolist() == list(range(1, 11))


def test_other_objects_of_a_workspace_are_passed_over(path):
    path.write_bytes(r.workspace(f=r.function(), visits=r.frame(2, ["y"], [3, 4]), n=[1]))
    assert read_table(path)["y"].tolist() == [3, 4]


def test_no_parquet_column_is_lost(path):
    frame = pd.DataFrame({"id": [4, 5]})
    for index, expected in [
        (pd.Index([4, 5], name="id"), {}),
        (pd.Index([7, 9], name="id"), {"id.index": [7, 9]}),
        (pd.Index(["p", "q"]), {"index": ["p", "q"]}),
    ]:
        frame.set_axis(index).to_parquet(path)
        assert read_table(path).to_dict("list") == expected | {"id": [4, 5]}
    pq.write_table(pa.table({"bp": [{"high": 120}, None]}), path)
    assert cells(read_table(path)["bp.high"]) == [120, None]
