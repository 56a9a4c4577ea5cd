import json

import numpy as np
import pandas as pd
import pytest

from jaxclust.data.encoding import Encoder
from jaxclust.errors import DataWarning, InputError

pytestmark = pytest.mark.versions


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "age": ["30", "41.5", "52"],
            "sex": ["Male", "Female", " Male"],
            "smoker": [True, False, False],
            "stage": pd.Categorical([1, 3, 2], categories=[4, 3, 2, 1]),
        }
    )


def test_encoding(frame):
    encoder = Encoder.fit(frame, frame.columns)
    assert encoder.names == ("age", "sex[Male]", "smoker[True]", "stage[2]", "stage[1]")
    assert encoder.kinds == ("numeric", "categorical", "boolean", "categorical")
    expected = [[30, 1, 1, 0, 1], [41.5, 0, 0, 0, 0], [52, 1, 0, 1, 0]]
    np.testing.assert_array_equal(encoder.transform(frame), expected)


def test_a_saved_encoder_reads_one_row_held_in_other_types(frame):
    encoder = Encoder.fit(frame, frame.columns)
    again = Encoder.from_json(json.loads(json.dumps(encoder.to_json())))
    assert again == encoder
    new = pd.DataFrame({"stage": ["2"], "smoker": [1], "sex": ["Male"], "age": [7]})
    np.testing.assert_array_equal(again.transform(new), [[7, 1, 1, 1, 0]])


def test_codes_keep_missing_values(frame):
    new = pd.DataFrame({"stage": [1, None, 3]})
    assert Encoder.fit(frame, "stage").codes(new, "stage").tolist() == [2, -1, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sex": ["Male", "M", "Male"]}, "'M' in row 1.*one of 'Female' and 'Male'"),
        ({"sex": ["Male", " ", "Male"]}, "'sex' is missing in row 1"),
        ({"age": [1, 2, None]}, "'age' is missing in row 2"),
    ],
)
def test_bad_new_rows(frame, change, message):
    with pytest.raises(InputError, match=message):
        Encoder.fit(frame, frame.columns).transform(frame.assign(**change))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1", "1", "old", "1"], "'old' in row 2"),
        (["1", "2", "?", "?", "?"], r"'\?' in row 2"),
        (["1,5", "2,5", "3,5"], "decimal point"),
        (pd.Categorical(["x", "x"], ["x", "y"]), "'a' is constant"),
        (pd.to_datetime(["2020-01-01", "2021-01-01"]), "dates or times"),
    ],
)
def test_columns_that_cannot_be_encoded(values, message):
    with pytest.raises(InputError, match=message):
        Encoder.fit(pd.DataFrame({"a": values}), ["a"])


def test_names_must_differ(frame):
    with pytest.raises(InputError, match="Two covariates"):
        Encoder.fit(frame.assign(**{"sex[Male]": 1}), ["sex", "sex[Male]"])


TRIAL = pd.DataFrame({"arm": list("abca"), "sex": list("fmmm"), "age": [1.0, 2, 3, 4]})


def test_interactions_multiply_the_encoded_columns():
    encoder = Encoder.fit(TRIAL, ["arm:age", "arm", "age", "sex", "sex : arm"])
    assert encoder.columns == ("arm", "age", "sex")
    assert encoder.names[4:] == ("arm[b]:age", "arm[c]:age", "sex[m]:arm[b]", "sex[m]:arm[c]")
    again = Encoder.from_json(json.loads(json.dumps(encoder.to_json())))
    expected = [[0, 0, 0, 0], [2, 0, 1, 0], [0, 3, 0, 1], [0, 0, 0, 0]]
    assert again == encoder and again.transform(TRIAL)[:, 4:].tolist() == expected
    with pytest.raises(InputError, match="'age' is missing in row 1, but the interaction"):
        encoder.transform(TRIAL.assign(age=[1, None, 2, 3]), allow_missing=True)


def test_a_column_whose_name_holds_a_colon_is_that_column():
    frame = TRIAL.assign(**{"arm:age": [5.0, 6, 7, 9]})
    encoder = Encoder.fit(frame, ["sex", "arm:age", "sex:arm:age"])
    assert encoder.transform(frame)[:, 1:].tolist() == [[5, 0], [6, 6], [7, 7], [9, 9]]
    with pytest.raises(InputError, match="could be of"):
        Encoder.fit(frame, ["sex", "arm", "age", "arm:age", "sex:arm:age"])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (["arm", "arm:agee"], "term 'arm:agee' is unknown.*'agee'.*'age'"),
        (["arm", "arm:"], "term 'arm:' is unknown"),
        (["arm", "arm:age"], "Add 'age' to covariates"),
        (["age", "age:age"], "names a column twice"),
        (["arm", "age", "arm:age", "age:arm"], "'age:arm' twice"),
        (["arm*age"], "takes no formulas"),
        (["log(age)"], r"no column 'log\(age\)'"),
    ],
)
def test_bad_terms(terms, message):
    with pytest.raises(InputError, match=message):
        Encoder.fit(TRIAL, terms)


def test_a_factor_with_very_many_levels_gets_a_warning():
    with pytest.warns(DataWarning, match="'site' has 300 levels.*Pool the rare"):
        Encoder.fit(pd.DataFrame({"site": [f"s{k}" for k in range(300)]}), "site")
