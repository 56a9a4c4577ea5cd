"""Reading surveys, and simulating them."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jaxclust.errors import InputError
from jaxclust.models.rpc.simulate import simulate
from jaxclust.models.rpc.study.dataset import Study

ORDER = ["never", "weekly", "daily"]


def survey():
    columns = {
        "who": list("zyxw"),
        "site": ["south", "north", "south", "north"],
        "zero": [0, 1, 0, 1],
        "sparse": [9.0, 2.0, np.nan, 5.0],
        "words": ["b", " a", None, "a"],
        "digits": ["10", "2", "NA", "2"],
        "ordered": pd.Categorical(["daily", "never", None, "weekly"], ORDER, ordered=True),
        "yes": [True, False, None, True],
        "same": [7, 7, 7, 7],
    }
    return pd.DataFrame(columns)


def read(frame):
    return Study.from_frame(frame, items=survey().columns[2:], subpopulation="site", id="who")


def test_every_coding_is_read():
    study = read(survey())
    expected = ((0, 1), (2, 5, 9), ("a", "b"), (2, 10), tuple(ORDER), (False, True), (7,))
    assert repr(study.levels) == repr(expected)  # Equality would not tell 1 from 1.0 and True.
    assert study.answers.dtype == np.int16
    assert study.answers.tolist() == [
        [0, 2, 1, 1, 2, 1, 0],
        [1, 0, 0, 0, 0, 0, 0],
        [0, -1, -1, -1, -1, -1, 0],
        [1, 1, 0, 0, 1, 1, 0],
    ]
    assert list(study.ids) == list("zyxw")
    assert list(study.subpopulations[study.subpopulation]) == list(survey().site)


def test_arrays_keep_a_row_without_answers():
    study = Study.from_arrays([[1, "a"], [None, np.nan], [3, "b"]])
    assert study.answers.tolist() == [[0, 0], [-1, -1], [1, 1]]
    assert study.subpopulation.tolist() == [0, 0, 0]


def test_polars_is_read():
    frame = pl.DataFrame({"a": [3, None, 1], "b": pl.Series(ORDER[::-1], dtype=pl.Enum(ORDER))})
    study = Study.from_frame(frame, items=["a", "b"])
    assert study.levels == ((1, 3), tuple(ORDER))
    assert study.answers.tolist() == [[1, 2], [-1, 1], [0, 0]]


def test_a_labelled_subpopulation_is_matched_by_label():
    frame = survey().set_index("who")
    study = Study.from_arrays(frame[["zero", "sparse"]], frame.site[::-1])
    assert study.subpopulation.tolist() == [1, 0, 1, 0]
    assert study.read_new(frame[1:]).subpopulation.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("b", np.linspace(0, 1, 60), "'b' looks continuous.*row 1"),
        ("b", np.arange(60) % 40, "'b' looks continuous.*40 distinct"),
        ("b", np.arange(60), "'b' looks like an id"),
        ("b", [f"p{i}" for i in range(60)], "'b' looks like an id"),
        ("b", np.nan, "Nobody answered.*'b'"),
        ("b", None, "Nobody answered.*'b'"),
        ("b", [1, 2] * 29 + ["refused", 1], "'b'.*'refused' in row 58"),
        ("site", ["x"] * 59 + [None], "'site' is missing in row 59"),
        ("site", np.arange(60), "'site' looks like an id"),
        ("who", np.arange(60) // 2, "'who' repeat"),
    ],
)
def test_a_bad_column_is_named(column, values, message):
    frame = pd.DataFrame({"who": range(60), "site": "x", "a": 1, "b": 2}).assign(**{column: values})
    with pytest.raises(InputError, match=message):
        Study.from_frame(frame, items=["a", "b"], subpopulation="site", id="who")


def test_bad_roles_and_sizes_are_refused():
    with pytest.raises(InputError, match="'site' is the subpopulation"):
        Study.from_frame(survey(), items=["zero", "site"], subpopulation="site")
    with pytest.raises(InputError, match="'who' is the id"):
        Study.from_frame(survey(), items=["zero", "who"], id="who")
    with pytest.raises(InputError, match="no items"):
        Study.from_frame(survey(), items=[])
    with pytest.raises(InputError, match="at least 2 subjects"):
        read(survey()[:1])
    with pytest.raises(InputError, match="subpopulation must have one row for each"):
        Study.from_arrays([[1], [2]], [1, 1, 2])


def test_a_declared_categorical_may_have_many_or_fractional_levels():
    frame = pd.DataFrame({"a": np.arange(60) % 30 / 2}).astype("category")
    study = Study.from_arrays(frame)
    assert study.levels[0] == tuple(np.arange(30) / 2)
    assert_array_equal(study.read_new(frame.astype(float)).answers, study.answers)


def test_new_subjects_get_the_fitted_codes_after_saving():
    study = read(survey())
    arrays, saved = study.to_saved()
    loaded = Study.from_saved(arrays, json.loads(json.dumps(saved, allow_nan=False)))
    assert repr(loaded) == repr(study)
    for row in range(4):
        new = loaded.read_new(survey().iloc[[row], ::-1])
        assert_array_equal(new.answers, study.answers[[row]])
        assert (new.ids[0], new.subpopulation[0]) == (study.ids[row], study.subpopulation[row])


def test_new_arrays():
    study = Study.from_arrays([[1, 5], [2, 6]], ["a", "b"])
    new = study.read_new(([[2.0, np.nan]], ["b"]))
    assert (new.answers.tolist(), new.subpopulation.tolist()) == ([[1, -1]], [1])
    with pytest.raises(InputError, match="need a subpopulation"):
        study.read_new([[1, 5]])
    with pytest.raises(InputError, match="each of the 2 items"):
        study.read_new(([[1]], ["a"]))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("sparse", 3, "has 3"), ("words", "c", "has 'c'"), ("site", "east", "has 'east'")]
    + [("site", None, "is missing")],
)
def test_unseen_values_are_named(column, value, message):
    with pytest.raises(InputError, match=f"'{column}' {message} in row 0"):
        read(survey()).read_new(survey().assign(**{column: value}))


def test_simulated_answers_follow_the_reported_truth():
    truth = simulate(n_subjects=24_000, n_items=10, missing=0.2)
    answers, groups = truth.frame[truth.items].to_numpy(), truth.frame.subpopulation - 1
    assert abs(np.isnan(answers).mean() - 0.2) < 0.005
    assert (truth.nu < 0.5).sum(axis=1).tolist() == [3] * 4
    for group, cluster in np.ndindex(4, 3):
        counts = (
            answers[(groups == group) & (truth.labels == cluster), :, None] == [1, 2, 3, 4]
        ).sum(0)
        nu, total = truth.nu[group, :, None], counts.sum(axis=1, keepdims=True)
        probability = nu * truth.theta_global[cluster] + (1 - nu) * truth.theta_local[group]
        assert (
            abs(counts - total * probability)
            < 5.5 * np.sqrt(total * probability * (1 - probability))
        ).all()
    with pytest.raises(InputError, match="missing"):
        simulate(missing=1)
