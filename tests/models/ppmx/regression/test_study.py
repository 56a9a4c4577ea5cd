import json

import numpy as np
import pandas as pd
import pytest

from jaxclust.errors import DataWarning, InputError
from jaxclust.models.ppmx.regression.study.dataset import Study

Y = np.array([1.0, 4, 2, 8, 5, 7])
X = np.array([[1.0, 0], [2, 1], [4, 1], [3, 0], [9, 1], [5, 0]])
S = np.array([3.0, 1, 4, 1, 5, 9])


@pytest.fixture
def frame():
    columns = {"out": Y, "age": X[:, 0], "town": list("cabbca"), "s": S, "who": list("UVWZYX")}
    return pd.DataFrame(columns, index=range(10, 16))


def make(frame, **options):
    return Study.from_frame(frame, **{"response": "out", "covariates": ["age", "town"], **options})


def test_a_frame_is_encoded_in_its_own_order(frame):
    study = make(frame, id="who")
    assert (study.ids.tolist(), study.ids.name) == (list("UVWZYX"), "who")
    assert study.x_names == ("age", "town[b]", "town[c]")
    assert study.x[:3].tolist() == [[1, 0, 1], [2, 0, 0], [4, 1, 0]]
    assert study.similarity_x.values[:3].tolist() == [[1, 2], [2, 0], [4, 1]]
    assert study.y.tolist() == Y.tolist()
    assert make(frame).ids.equals(frame.index)


def test_the_two_sets_of_covariates_may_differ_or_be_empty(frame):
    table = make(frame, similarity_covariates=["s", "age"]).covariate_table()
    assert list(table) == ["age", "town", "s"]
    assert table.to_dict("list") == frame[list(table)].to_dict("list")
    assert make(frame, covariates=(), similarity_covariates="s").x.shape == (6, 0)
    assert make(frame, similarity_covariates=[]).similarity_x.values.shape == (6, 0)


def test_polars(frame):
    table = pytest.importorskip("polars").DataFrame(frame.to_dict("list"))
    np.testing.assert_array_equal(make(table).read_new(table).x, make(frame).x)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"out": [1, 2, np.nan, 4, 5, 6]}, {}, "'out' is missing in row 12.*drop_incomplete"),
        ({"town": [*"cabbc", " "]}, {}, "'town' is missing in row 15"),
        ({"s": [None, *S[1:]]}, {"similarity_covariates": "s"}, "'s' is missing in row 10"),
        ({"out": list("12345x")}, {}, "'out' must hold numbers.*row 15"),
        ({"out": 2.0}, {}, "response 'out' is constant"),
        ({"age": 2.0}, {}, "'age' is constant"),
        ({"s": 2 * X[:, 0] + 1}, {"covariates": ["age", "s"]}, "'s' is collinear with 'age'"),
        ({}, {"covariates": ["out"]}, "is the response.*out of covariates"),
        ({}, {"similarity_covariates": ["out"]}, "is the response.*out of similarity_covariates"),
        ({}, {"covariates": ["Age"]}, "Did you mean 'age'"),
        ({"intercept": S}, {"covariates": ["intercept"]}, "Rename"),
        ({"who": list("UVWUYX")}, {"id": "who"}, "'who' repeat 'U'"),
        ({"who": [*"UVWZY", None]}, {"id": "who"}, "'who' is missing in row 15"),
        ({}, {"drop_incomplete": "no"}, "True or False"),
    ],
)
def test_bad_frames(frame, change, options, message):
    with pytest.raises(InputError, match=message):
        make(frame.assign(**change), **options)


def test_too_few_or_repeated_rows(frame):
    for rows in (0, 2):
        with pytest.raises(InputError, match=f"at least 3 rows, but the data has {rows} rows"):
            make(frame[:rows])
    assert make(pd.concat([frame, frame[:1]])).ids.tolist() == [*range(10, 16), 10]


def test_dropped_rows_are_reported_and_saved(frame):
    frame = frame.assign(out=[np.nan, *Y[1:]], age=["1", "2", "4", "3", "NA", "5"], s=np.nan)
    with pytest.warns(DataWarning, match="Left out 2 of 6 rows"):
        arrays, saved = make(frame, id="who", drop_incomplete=True).to_saved()
    study = Study.from_saved(arrays, json.loads(json.dumps(saved)))
    assert study.dropped.to_dict() == {"U": "'out' is missing", "Y": "'age' is missing"}
    assert (study.ids.tolist(), study.y.tolist()) == (list("VWZX"), [4, 2, 8, 7])
    # Only dropped rows had the level "c".
    assert study.x_names == ("age", "town[b]")
    assert study.read_new(frame[1:3]).ids.tolist() == ["V", "W"]


def test_new_rows_need_neither_response_nor_id(frame):
    study, new = make(frame, id="who"), frame.iloc[[2, 0], ::-1]
    assert study.read_new(new).y.tolist() == [2, 1]
    assert study.read_new(new.assign(out="?"), response=False).y is None
    items = study.read_new(new[["town", "age"]])
    assert (items.ids.tolist(), items.y) == ([12, 10], None)
    assert items.x.tolist() == [[4, 1, 0], [1, 0, 1]]
    for bad, message in [
        (X, "DataFrame"),
        (new[:0], "no rows"),
        (new[["age"]], "no column 'town'"),
    ]:
        with pytest.raises(InputError, match=message):
            study.read_new(bad)


def test_arrays():
    study = Study.from_arrays(Y, X)
    assert (study.response, study.x_names) == ("y", ("x0", "x1"))
    for new in (X[:2], X[:2].tolist(), (None, X[:2]), pd.DataFrame(X[:2]), (Y[:2], X[:2])):
        items = study.read_new(new)
        assert items.x.tolist() == items.similarity_values.tolist() == X[:2].tolist()
    assert items.y.tolist() == [1, 4]
    items = Study.from_arrays(Y, X, S).read_new((None, X[:2], S[:2]))
    assert (items.similarity_values.tolist(), items.y) == ([[3], [1]], None)
    assert Study.from_arrays(Y).read_new((Y[:2], None)).x.shape == (2, 0)


def test_labelled_arguments_are_matched_by_label(frame):
    study = Study.from_arrays(frame["out"], frame[["age", "s"]][::-1], frame[["s"]])
    assert study.ids.equals(frame.index)
    assert study.x.T.tolist() == [X[:, 0].tolist(), S.tolist()]
    for new in (frame, (Y, frame[["s", "age"]]), study.x):
        np.testing.assert_array_equal(study.read_new(new).x, study.x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None, X), "y must be a vector"),
        ((X, X), "y must have one value for each item"),
        ((Y, X[:5]), "x must have one row for each of the 6 items"),
        ((Y, np.where(X == 9, np.nan, X)), "'x0' is missing in row 4"),
        ((Y, pd.DataFrame({"a": S}), pd.DataFrame({"a": -S})), "'a' of similarity_x.*other values"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(InputError, match=message):
        Study.from_arrays(*arguments)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (X, "similarity covariates of its own"),
        ((None, X[:, :1], S), "new x must have 2 columns"),
        ((Y, None, S), "need x"),
        ((X,), "new must be a table"),
    ],
)
def test_bad_new_arrays(new, message):
    with pytest.raises(InputError, match=message):
        Study.from_arrays(Y, X, S).read_new(new)
