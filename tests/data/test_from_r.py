"""R's missing values in memory, and workspaces with objects that are no tables."""

import struct
import warnings

import numpy as np
import pandas as pd
import pytest

from jaxclust.data.columns import numeric_column
from jaxclust.data.files import read_table
from jaxclust.data.frames import to_pandas
from tests.data import r_objects as r

RAW = struct.pack(">ii", 24, 3) + b"\x01\x02\xff"
PACKAGE = struct.pack(">iiiii", 248, 0, 1, 9, 13) + b"package:stats"


@pytest.mark.parametrize(
    "other",
    [RAW, PACKAGE, *(struct.pack(">i", kind) for kind in (252, 250, 23))],
    ids=["raw", "package", "unbound", "base namespace", "weak reference"],
)
def test_a_workspace_opens_whatever_else_it_holds(other, tmp_path):
    table = r.frame(3, ["a", "byte"], [1.5, 2.5, 3.5], RAW)
    (path := tmp_path / "all.RData").write_bytes(r.workspace(other=other, table=table))
    assert read_table(path).to_dict("list") == {"a": [1.5, 2.5, 3.5], "byte": [1, 2, 255]}


def test_missing_values_of_r_are_missing_and_quiet():
    numbers = np.array([1.0, 2.0])
    numbers.view(np.uint64)[1] = 0x7FF00000000007A2
    frame = pd.DataFrame({"real": numbers, "whole": np.array([1, r.INTEGER_NA], np.int32)})
    with warnings.catch_warnings(action="error"):
        table = to_pandas(frame)
        for values in (table["real"].to_numpy(), *(numeric_column(table, c) for c in table)):
            np.testing.assert_array_equal(values + 1, [2, np.nan])
