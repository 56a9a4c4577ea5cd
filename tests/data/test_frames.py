import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxclust.data.frames import column_names, require_columns, to_pandas
from jaxclust.errors import InputError

pytestmark = pytest.mark.versions


@pytest.mark.parametrize("lazy", [False, True])
def test_polars_is_read_without_pyarrow(monkeypatch, lazy):
    frame = pl.DataFrame(
        {
            "id": [2**60 + 1, None],
            "value": [None, 1.5],
            "text": ["007", None],
            "grade": pl.Series(["high", "low"], dtype=pl.Enum(["low", "high"])),
        }
    )
    for kind in (pl.DataFrame, pl.Series):
        for method in ("to_arrow", "to_pandas"):
            monkeypatch.delattr(kind, method)
    table = to_pandas(frame.lazy() if lazy else frame)
    assert int(table["id"][0]) == 2**60 + 1
    assert table["text"][0] == "007"
    assert list(table["grade"].cat.categories) == ["low", "high"]
    assert table.isna().sum().tolist() == [1, 1, 1, 0]


def test_the_copy_shares_nothing():
    values = np.ones((2, 1))
    frame = pd.DataFrame(values, copy=False)
    table = to_pandas(frame)
    values[:] = 5
    table.index.name = "changed"
    assert table[0].tolist() == [1, 1]
    assert frame.index.name is None


def test_other_objects_are_refused():
    with pytest.raises(InputError, match="DataFrame, not str"):
        to_pandas("chart.csv")


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("hba1", "Did you mean 'HbA1c'"),
        ("weight", "Its columns are 'HbA1c', 'a' and 'a'"),
        ("a", "Several columns are named 'a'"),
        ("id", "reset_index"),
        (["a"], "name of one column"),
    ],
)
def test_required_columns(column, message):
    frame = pd.DataFrame([[1, 2, 3]], columns=["HbA1c", "a", "a"]).rename_axis("id")
    with pytest.raises(InputError, match=message):
        require_columns(frame, ["HbA1c", column])


def test_column_names():
    assert column_names("age", "covariates") == ("age",)
    assert column_names(None, "covariates") == ()
    with pytest.raises(InputError, match="covariates names 'a' twice"):
        column_names(["a", "b", "a"], "covariates")
