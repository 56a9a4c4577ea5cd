from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from jaxclust.data.columns import numeric_column
from jaxclust.errors import InputError

pytestmark = pytest.mark.versions


@pytest.mark.parametrize(
    "values",
    [
        [" 1 ", "NA", "0e0"],
        ["1.0", "", "-0"],
        [Decimal(1), None, 0],
        [True, None, False],
        pd.array([1, None, 0], dtype="Int64"),
        pd.array([True, None, False], dtype="boolean"),
        pd.array(["1", None, "0"], dtype="string"),
        pd.Categorical([1, None, 0]),
    ],
)
def test_numbers_in_any_form(values):
    numbers = numeric_column(pd.DataFrame({"a": values}), "a")
    np.testing.assert_array_equal(numbers, np.array([1, np.nan, 0]), strict=True)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("refused", "'a' must hold numbers, but has 'refused' in row 20"),
        ("1_0", "has '1_0' in row 20"),
        ("1,5", "decimal point"),
        (np.inf, "'a' is infinite in row 20"),
        ("-Inf", "'a' is infinite in row 20"),
        (None, "'a' is missing in row 20"),
        ([1, 2], "several values in row 20"),
        (1j, "must hold numbers"),
    ],
)
def test_bad_values_are_named_with_their_row(value, message):
    frame = pd.DataFrame({"a": [1, value, 3]}, index=[10, 20, 30])
    with pytest.raises(InputError, match=message):
        numeric_column(frame, "a", allow_missing=False)


def test_repeated_row_labels_get_a_position():
    with pytest.raises(InputError, match=r"row 0 \(position 1\)"):
        numeric_column(pd.DataFrame({"a": [1, "x"]}, index=[0, 0]), "a")
