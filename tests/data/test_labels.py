import datetime
import json
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pytest

from jaxclust.data.labels import index_from_json, index_to_json
from jaxclust.errors import InputError

pytestmark = pytest.mark.versions


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 9, 3),
        pd.Index([2**62 + 1, -1], name="id"),
        pd.Index([0.1, np.nan, np.inf], name=3),
        pd.Index([0.1], dtype="float32"),
        pd.Index(["007", "7", "NaN", "é"], name=("a", 1)),
        pd.Index([True, False]),
        pd.Index([1, None], dtype="Int64"),
        pd.Index([], dtype=object),
        pd.Index([1, "1", 1.5, None, b"a", Decimal("1.10"), UUID(int=1), datetime.date.min]),
        pd.Index([(1, "a"), (2, ("b", 3))], tupleize_cols=False),
        pd.to_datetime(["2020-01-01 00:00:00.000000001", None]),
        pd.to_datetime(["2020-01-01", "2020-07-01"]).tz_localize("Europe/Rome"),
        pd.to_timedelta([1, 2], unit="D"),
        pd.period_range("2020-01", periods=2, freq="M"),
        pd.cut([1, 5], [0, 2, 9]).categories,
        pd.CategoricalIndex(["b", "a"], ["c", "b", "a"], ordered=True),
        pd.MultiIndex.from_tuples([("01", 2), ("02", 1)], names=["clinic", None]),
    ],
)
def test_round_trip(index):
    again = index_from_json(json.loads(json.dumps(index_to_json(index), allow_nan=False)))
    pd.testing.assert_index_equal(again, index, exact=True)
    assert list(map(repr, again)) == list(map(repr, index))


def test_other_objects_are_refused():
    with pytest.raises(InputError, match="cannot be saved"):
        index_to_json(pd.Index([object()]))
