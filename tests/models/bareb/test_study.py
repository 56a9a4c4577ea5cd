import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from jaxclust.errors import InputError
from jaxclust.models.bareb.study import mouth
from jaxclust.models.bareb.study.dataset import Study

pytestmark = pytest.mark.versions

Y = np.arange(12.0).reshape(4, 3)
X = np.array([[1.0], [3], [2], [7]])
CHAIN = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
FULL = np.arange(336.0).reshape(2, 168)


def reloaded(study):
    arrays, settings = study.to_saved()
    return Study.from_saved(arrays, json.loads(json.dumps(settings, allow_nan=False)))


@pytest.fixture
def named():
    ids, sites = pd.Index(["04", "02", "03", "01"], name="id"), ["a", "b", "c"]
    return Study.from_arrays(
        pd.DataFrame(Y, ids, sites),
        pd.DataFrame({"sex": ["F", "M", "F", "F"]}, ids).sort_index(),
        pd.DataFrame({"one": 1, "depth": [5, 2, 1]}, sites[::-1]),
        adjacency=pd.DataFrame(CHAIN, sites, sites).loc[["b", "a", "c"], ["a", "c", "b"]],
        groups=[30, 10, 30],
    )


def test_168_columns_are_the_mouth():
    study = Study.from_arrays(jnp.asarray(FULL)).with_tooth_ends(True)
    assert study.is_mouth and study.y.dtype == np.float64
    assert (study.x.shape, study.z_names, study.sites[0]) == ((2, 0), ("intercept",), "2-DB")
    assert_array_equal(study.adjacency, mouth.adjacency(True))
    assert study.group_names[study.groups[84]] == 18
    other = Study.from_arrays(FULL, groups=np.arange(168) // 2)
    assert not other.is_mouth and other.adjacency is None


def test_other_matrices():
    study = Study.from_arrays(np.ma.masked_equal(Y, 4), X[:, 0], adjacency=sparse.csr_array(CHAIN))
    assert np.argwhere(np.isnan(study.y)).tolist() == [[1, 1]]
    assert_array_equal(study.adjacency, CHAIN)
    assert study.groups.tolist() == [0, 1, 2]


def test_frames_are_matched_by_label(named):
    assert (named.x_names, named.z_names) == (("sex[M]",), ("one", "depth"))
    assert named.x[:, 0].tolist() == [0, 1, 0, 0]
    assert named.z[:, 1].tolist() == [1, 2, 5]
    assert_array_equal(named.adjacency, CHAIN)
    assert (named.groups.tolist(), named.group_names.tolist()) == ([1, 0, 1], [10, 30])


def test_inputs_are_copied():
    y, x = Y.copy(), X.copy()
    study = Study.from_arrays(y, x)
    y[:], x[:] = 0, 0
    assert_array_equal(study.y, Y)
    assert_array_equal(study.x, X)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y[0]}, "patients by sites"),
        ({"y": [[1, 2], [3]]}, "differ in length"),
        ({"y": Y[:0]}, "at least one patient"),
        ({"y": np.where(Y == 5, np.inf, Y)}, "In y: Column 2 is infinite in row 1"),
        ({"y": np.where(Y > 8, np.nan, Y)}, "no value at all for 1 patient: 3"),
        ({"y": Y * 0}, "response is constant"),
        ({"y": pd.DataFrame(Y, columns=list("aba"))}, "columns of y repeat 'a'"),
        ({"y": pd.DataFrame(FULL, columns=mouth.site_names()[::-1])}, "another order"),
        ({"y": pd.DataFrame(FULL).add_prefix("OHX")}, "from_nhanes"),
        ({"x": X[:3]}, "each of the 4 patients"),
        ({"x": [1, 2, np.nan, 4]}, "In x: Column 'x0' is missing in row 2"),
        ({"x": ["a", "b", np.nan, "a"]}, "missing in row 2"),
        ({"x": np.c_[np.ones(4), X]}, "'x0' is constant"),
        ({"x": np.c_[X, 1 - X]}, "'x1' is collinear with 'x0'"),
        ({"y": pd.DataFrame(Y), "x": pd.DataFrame(X)[::-1]}, "different orders"),
        ({"y": pd.DataFrame(Y, list("abcd")), "x": pd.DataFrame(X, list("abce"))}, "labelled 'd'"),
        ({"z": X[:3]}, "include its intercept"),
        ({"z": np.ones((3, 2))}, "site covariate 'z1' is constant"),
        ({"y": FULL, "z": np.c_[np.ones(168), FULL.T]}, "'z2' is collinear with 'z1'"),
        ({"adjacency": np.triu(CHAIN)}, "not symmetric.*row 0, column 1"),
        ({"adjacency": CHAIN / 2}, "only 0 and 1"),
        ({"adjacency": CHAIN + np.eye(3)}, "to itself"),
        ({"adjacency": CHAIN[:2]}, "each of the 3 sites"),
        ({"groups": [0, 1]}, "each of the 3 sites"),
        ({"groups": [0, np.nan, 1]}, "'groups' is missing in row 1"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        Study.from_arrays(**{"y": Y} | change)


def test_tooth_ends_need_a_mouth():
    with pytest.raises(InputError, match="only to the mouth"):
        Study.from_arrays(Y).with_tooth_ends(True)


def test_saving(named):
    for study in (named, Study.from_arrays(Y), Study.from_arrays(FULL)):
        again = reloaded(study)
        for name in ("y", "x", "z", "adjacency", "groups"):
            assert_array_equal(getattr(again, name), getattr(study, name), strict=True)
        for name in ("patients", "sites", "group_names"):
            pd.testing.assert_index_equal(getattr(again, name), getattr(study, name))
        for name in ("x_names", "z_names", "is_mouth", "encoder"):
            assert getattr(again, name) == getattr(study, name)


def test_new_patients(named):
    study = reloaded(named)
    frame = pd.DataFrame({"sex": ["M"]}, index=["new"])
    ids, x, y = study.read_new(frame)
    assert (list(ids), x.tolist(), y) == (["new"], [[1]], None)
    assert study.read_new(np.array([[0], [1]]))[1].tolist() == [[0], [1]]
    ids, x, y = study.read_new((pd.DataFrame({"c": [3], "a": [1], "b": [2]}), frame))
    assert (list(ids), x.tolist(), y.tolist()) == (["new"], [[1]], [[1, 2, 3]])
    assert Study.from_arrays(Y).read_new((Y[:2], None))[1].shape == (2, 0)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (Y, "x must have 1 column"),
        ((Y, None), "x must have 1 column"),
        ((Y[:, :2], X), "3 fitted sites"),
        ((Y, X[:2]), "each of the 4 patients"),
        ((Y, X, X), r"must be \(y, x\)"),
        ([[np.nan]], "missing in row 0"),
        (X[:0], "no rows"),
    ],
)
def test_bad_new_patients(named, new, message):
    with pytest.raises(InputError, match=message):
        named.read_new(new)
