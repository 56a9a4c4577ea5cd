import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from jaxclust.errors import InputError
from jaxclust.models.ppmx.study.covariates import COVARIATES_FORMAT, CovariateTable


@pytest.fixture
def frame():
    a, b = np.random.default_rng().normal(size=(2, 12))
    return pd.DataFrame(
        {
            "a": 1e6 + 100 * a,
            "dose": [10, 2.5] * 6,
            "b": (a + b) / 1000,
            "town": ["z", "x", "y"] * 4,
            "smokes": [True, True, False, False] * 3,
        },
        index=list("ABCDEFGHIJKL"),
    )


def test_distances_between_points_are_mahalanobis_under_the_fitted_covariance(frame):
    table, new = (
        CovariateTable.from_frame(frame, list(frame)),
        frame[:3].assign(a=[1e6, 1e6 + 5, 999_000]),
    )
    points = [table.coordinates(values)[0] for values in (table.read(new), table.values)]
    inverse = np.linalg.inv(frame[["a", "b"]].cov())
    expected = cdist(new[["a", "b"]], frame[["a", "b"]], "mahalanobis", VI=inverse)
    np.testing.assert_allclose(cdist(*points), expected, rtol=1e-6)


def test_a_collinear_covariate_adds_no_distance(frame):
    frame["c"] = frame["a"] + 1e5 * frame["b"]
    tables = (
        CovariateTable.from_frame(frame, columns) for columns in (["a", "b"], ["a", "b", "c"])
    )
    two, three = (table.coordinates(table.values)[0] for table in tables)
    np.testing.assert_allclose(cdist(three, three), cdist(two, two), atol=1e-6)


def test_new_rows_get_the_fitted_codes_whichever_levels_they_have(frame):
    table = CovariateTable.from_frame(frame, list(frame))
    assert table.categorical.tolist() == [False, True, False, True, True]
    assert table.coordinates(table.read(frame.iloc[[0, 3], ::-1]))[1].tolist() == [
        [1, 2, 1],
        [0, 2, 0],
    ]


@pytest.mark.parametrize(("columns", "widths"), [([], (0, 0)), (["town"], (0, 1)), (["a"], (1, 0))])
def test_either_kind_may_be_absent(frame, columns, widths):
    table = CovariateTable.from_frame(frame, columns)
    points, codes = table.coordinates(table.read(frame[:2]))
    assert (points.shape, codes.shape) == ((2, widths[0]), (2, widths[1]))
    assert table.table().shape == (12, len(columns))


def test_the_table_gives_the_input_back_after_saving(frame):
    arrays, saved = COVARIATES_FORMAT.write("x", CovariateTable.from_frame(frame, list(frame)))
    table = COVARIATES_FORMAT.read("x", arrays, json.loads(json.dumps(saved))).table()
    assert table.to_dict("list") == frame.to_dict("list")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dose": [10, 2.5000001]}, r"'dose'.*2\.5 and 10\.0, but is 2\.5000001 in row 'B'"),
        ({"town": ["x", "w"]}, "'town' has 'w' in row 'B'"),
        ({"town": ["x", None]}, "'town' is missing in row 'B'"),
        ({"a": [np.nan, 1]}, "'a' is missing in row 'A'"),
    ],
)
def test_bad_new_values_are_named_by_column_and_row(frame, change, message):
    with pytest.raises(InputError, match=message):
        CovariateTable.from_frame(frame, list(frame)).read(frame[:2].assign(**change))


@pytest.mark.parametrize("value", [3.0, "x"])
def test_a_constant_covariate_is_refused(frame, value):
    with pytest.raises(InputError, match="'b' is constant"):
        CovariateTable.from_frame(frame.assign(b=value), ["a", "b"])
