"""Parquet, SAS, Stata, SPSS and R files."""

import sys

import numpy as np
import pandas as pd
import pytest

from jaxclust.data.files import read_table
from jaxclust.errors import DataWarning, InputError

FRAME = pd.DataFrame({"id": ["007", "012", "100"], "y": [0.0, np.nan, 1.5], "n": [0, 1, 2]})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.mark.parametrize("kind", ["parquet", "stata", "xport", "sav", "rds", "rda"])
def test_round_trip(path, kind):
    if kind == "parquet":
        pytest.importorskip("pyarrow")
        FRAME.set_index("id").to_parquet(path)
    elif kind == "stata":
        FRAME.to_stata(path, write_index=False)
    elif kind in ("xport", "sav"):
        getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")(FRAME, path)
    else:
        frame = FRAME.astype({"id": object})
        write = getattr(pytest.importorskip("rdata"), f"write_{kind}")
        write(path, frame if kind == "rds" else {"visits": frame, "note": "x"})
    pd.testing.assert_frame_equal(read_table(path), FRAME, check_dtype=False, check_exact=True)


def test_tiny_floats_of_xpt_are_zero(path):
    pytest.importorskip("pyreadstat").write_xport(pd.DataFrame({"y": [1.5, 3.0]}), path)
    three, tiny = b"\x41\x30" + bytes(6), b"\x00\x10" + bytes(6)
    path.write_bytes(path.read_bytes().replace(three, tiny))
    assert read_table(path)["y"].tolist() == [1.5, 0]


@pytest.mark.parametrize("kind", ["stata", "spss"])
def test_value_labels(path, kind):
    frame = pd.DataFrame({"sex": [2, 1], "age": [40, 99]})
    labels = {"sex": {1: "male", 2: "female"}, "age": {99: "refused"}}
    if kind == "stata":
        frame.to_stata(path, write_index=False, value_labels=labels)
    else:
        pytest.importorskip("pyreadstat").write_sav(frame, path, variable_value_labels=labels)
    with pytest.warns(DataWarning, match="age: 99.* is refused"):
        read = read_table(path, missing=99)
    assert read["sex"].tolist() == ["female", "male"]
    assert read["sex"].cat.categories.tolist() == ["male", "female"]
    np.testing.assert_array_equal(read["age"], [40, np.nan])
    assert read_table(path, labels=False)["sex"].tolist() == [2, 1]


def test_long_ids_with_a_gap(path):
    arrow = pytest.importorskip("pyarrow")
    pytest.importorskip("pyarrow.parquet").write_table(arrow.table({"id": [2**60 + 1, None]}), path)
    assert int(read_table(path)["id"][0]) == 2**60 + 1


def test_an_absent_reader_says_what_to_install(path, monkeypatch):
    path.write_bytes(b"$FL2")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r'pip install pyreadstat.*pip install "\.\[spss\]"'):
        read_table(path)
