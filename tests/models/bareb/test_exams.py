import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jaxclust.errors import DataWarning, InputError
from jaxclust.models.bareb.study import exams, mouth
from jaxclust.models.bareb.study.dataset import Study

pytestmark = pytest.mark.versions

IDS = ["01", "02", "03", "04", "05"]
AGES = [30.0, 45, 41, 60, 52]
Y = np.arange(5 * 168).reshape(5, 168) / 100
X = np.c_[AGES, [1, 0, 0, 1, 1]]


def read(frame, **options):
    roles = {"patient": "id", "tooth": "tooth", "site": "site", "response": "cal"}
    return Study.from_exam(
        exams.read_long(frame, **roles | {"covariates": ["age", "sex"]} | options)
    )


def read_nhanes(frame, **options):
    return Study.from_exam(exams.read_nhanes(frame, **options))


def reloaded(study):
    arrays, settings = study.to_saved()
    return Study.from_saved(arrays, json.loads(json.dumps(settings, allow_nan=False)))


@pytest.fixture
def long():
    patients = pd.DataFrame({"id": IDS, "age": AGES, "sex": list("MFFMM")})
    frame = patients.merge(mouth.site_table().reset_index(), how="cross")
    return frame.assign(site=frame["site"].str.split("-").str[1], cal=Y.ravel())


@pytest.fixture
def wide():
    letters = {"DB": "D", "B": "M", "MB": "S", "DL": "P", "L": "L", "ML": "A"}
    sites = [name.split("-") for name in mouth.site_names()]
    frame = pd.DataFrame(Y, columns=[f"OHX{int(t):02d}LA{letters[s]}" for t, s in sites])
    others = pd.DataFrame({"SEQN": [15.0, 14, 13, 12, 11], "OHDPDSTS": 1, "age": AGES})
    return pd.concat([frame.sort_index(axis=1), others], axis=1)


@pytest.mark.parametrize("options", [{}, {"tooth": "fdi"}, {"site": ["side", "surface"]}])
@pytest.mark.parametrize("library", [pd, pl])
def test_any_order_numbering_and_library(long, options, library):
    frame = library.DataFrame(long.sample(frac=1, random_state=0).to_dict("list"))
    study = read(frame, **options)
    assert_array_equal(study.y, Y)
    assert_array_equal(study.x, X)
    assert study.z.T.tolist() == [[1] * 168, [1] * 84 + [0] * 84]
    assert (list(study.patients), study.patients.name) == (IDS, "id")
    assert (study.x_names, study.z_names) == (("age", "sex[M]"), ("intercept", "jaw"))


def test_absent_rows_are_missing_and_the_frame_is_untouched(long):
    frame = long.drop(index=170)
    assert np.argwhere(np.isnan(read(frame).y)).tolist() == [[1, 2]]
    pd.testing.assert_frame_equal(frame, long.drop(index=170))


def test_third_molars(long):
    frame = pd.concat([long, long[:6].assign(tooth=1), long[:6].assign(tooth=32)])
    with pytest.warns(DataWarning, match=r"12 rows on third molars \(1 and 32") as caught:
        assert_array_equal(read(frame).y, Y)
    assert caught[0].filename == __file__


def test_ambiguous_numbering(long):
    frame = long[long["tooth"] == 11]
    with pytest.raises(InputError, match="numbering='fdi'"):
        read(frame)
    study = read(frame, numbering="fdi")
    assert study.sites[~np.isnan(study.y[0])][0] == "8-DB"


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("site", "DB", "Duplicate rows: patient '02'.*tooth 2 in row 168 and again in row 170"),
        ("site", "occlusal", "Unknown site 'occlusal' in row 170"),
        ("site", None, "'site' is missing in row 170"),
        ("tooth", 55, "unknown tooth 55 in row 170"),
        ("tooth", 47, "unknown tooth 47 in row 170.*Universal"),
        ("tooth", 2.5, "unknown tooth 2.5"),
        ("id", None, "'id' is missing in row 170"),
        ("cal", np.inf, "'cal' is infinite in row 170"),
        ("cal", "n.d.", "'n.d.' in row 170"),
        ("age", "old", "'old' in row 170"),
        ("age", 46, "'age' varies within patient '02': it is 45.0 in row 168 and 46.0 in row 170"),
        ("sex", "M", "'sex' varies within patient '02'"),
        ("age", None, r"\('02'\): 'age' is missing, in row 170.*drop_incomplete"),
    ],
)
def test_one_bad_cell(long, column, value, message):
    frame = long.astype({column: object})
    frame.loc[170, column] = value
    with pytest.raises(InputError, match=message):
        read(frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": "CAL"}, "Did you mean 'cal'"),
        ({"response": "age"}, "names 'age' twice"),
        ({"covariates": ["age", "months"]}, "'months' is collinear with 'age'"),
        ({"covariates": "clinic"}, "'clinic' is constant"),
        ({"site_covariates": "molars"}, "Did you mean 'molar'"),
        ({"site_covariates": "age"}, "'age' varies within site '2-DB'"),
        ({"site_covariates": ["lingual", "side"]}, "collinear with 'lingual'"),
        ({"response": "gaps"}, r"\('01'\): no teeth"),
        ({"response": "empty", "drop_incomplete": True}, "No patient is left"),
    ],
)
def test_bad_choices(long, options, message):
    gaps = long["cal"].where(long["id"] != "01")
    frame = long.assign(months=12 * long["age"], clinic=1, gaps=gaps, empty=np.nan)
    with pytest.raises(InputError, match=message):
        read(frame, **options)


def test_site_covariates_from_the_frame(long):
    study = read(long[::-1], site_covariates=["molar", "surface"])
    assert study.z_names == ("intercept", "molar", "surface[mesial]", "surface[mid]")
    assert study.z[:6, 2].tolist() == [0, 0, 0, 0, 1, 1]
    with pytest.raises(InputError, match="no value for '2-DB'"):
        read(long[long["tooth"] != 2], site_covariates="surface")


def test_dropping(long):
    long.loc[long["id"] == "01", ["cal", "sex"]] = [np.nan, "other"]
    long.loc[long["id"] == "04", "age"] = np.nan
    with pytest.warns(DataWarning, match="(?s)2 of 5 patients.*'01'.*'04'") as caught:
        study = reloaded(read(long, drop_incomplete=True))
    assert len(caught) == 1
    assert study.dropped.to_dict() == {
        "01": "no teeth with a measurement",
        "04": "'age' is missing",
    }
    assert_array_equal(study.y, Y[[1, 2, 4]])
    assert_array_equal(study.x, X[[1, 2, 4]])


def test_new_patients(long):
    long["sex"] = long["sex"] == "M"
    study = reloaded(read(long, tooth="fdi"))
    # On its own, this tooth number would be ambiguous.
    ids, x, y = study.read_new(long[(long["id"] == "04") & (long["fdi"] == 17)])
    assert (list(ids), x.tolist()) == (["04"], [[60, 1]])
    assert_array_equal(y, [[*Y[3, :6], *[np.nan] * 162]])
    for frame in (long.drop(columns="cal"), long.assign(cal=np.nan)):
        ids, x, y = study.read_new(frame)
        assert (list(ids), x.tolist(), y) == (IDS, X.tolist(), None)
    frame = pd.DataFrame({"id": ["b", "a"], "sex": [False, True], "age": [1, 2]})
    ids, x, y = study.read_new(frame)
    assert (list(ids), x.tolist(), y) == (["b", "a"], [[1, 0], [2, 1]], None)
    assert list(study.read_new(frame.drop(columns="id"))[0]) == [0, 1]
    with pytest.raises(InputError, match="no column 'id'"):
        study.read_new(long.drop(columns=["id", "cal"]))


def test_nhanes(wide):
    wide.loc[0, "OHX02LAM"] = 99
    wide.loc[1, "OHDPDSTS"] = 2
    with pytest.warns(DataWarning, match=r"incomplete exam.*\(14\)"):
        study = reloaded(read_nhanes(wide, covariates=["age"]))
    expected = Y[[4, 3, 2, 0]]
    expected[3, 2] = np.nan
    assert_array_equal(study.y, expected)
    assert_array_equal(study.patients, np.array([11, 12, 13, 15]), strict=True)
    assert study.x[:, 0].tolist() == [52, 60, 41, 30]
    with pytest.warns(DataWarning, match="incomplete exam"):
        assert_array_equal(study.read_new(wide)[2], expected)
    ids, x, y = study.read_new(wide[["SEQN", "age"]])
    assert (list(ids), x[:, 0].tolist(), y) == ([15, 14, 13, 12, 11], AGES, None)
    assert len(read_nhanes(wide.drop(columns="OHDPDSTS")).patients) == 5


def test_bad_nhanes(wide):
    with pytest.raises(InputError, match="SEQN 15 comes again"):
        read_nhanes(pd.concat([wide, wide[:1]]))
    with pytest.raises(InputError, match="lacks 168.*'OHX02PCD'"):
        read_nhanes(wide, measure="PC")
    with pytest.raises(InputError, match=r"\(11\): incomplete exam"):
        read_nhanes(wide.assign(OHDPDSTS=[1, 1, 1, 1, 3]), drop_incomplete=False)


def assert_facing_sites_agree_most(y):
    """Across a gap, the sites that we link must correlate more than those of a flipped tooth."""
    correlation = pd.DataFrame(y).corr().to_numpy()
    near, far = np.nonzero(np.triu(mouth.adjacency()))
    across = near // 6 != far // 6
    near, far = near[across], far[across]
    flipped = np.maximum(correlation[near - 4, far], correlation[near, far + 4])
    gain = (correlation[near, far] - flipped).reshape(-1, 2).mean(axis=1)
    assert len(gain) == 26 and (gain > 0).all()


def test_gaad(public_data):
    frame = pd.read_csv(public_data / "gaad.csv")
    covariates = ["Age", "Gender", "Smoker", "HbA1c"]
    study = read(frame, site=["side", "surface"], response="CAL", covariates=covariates)
    assert (study.y.shape, study.x.shape) == ((290, 168), (290, 4))
    assert np.nansum(study.y) == frame["CAL"].sum()
    assert_facing_sites_agree_most(study.y)


def test_nhanes_2009(public_data):
    frame = pd.read_csv(public_data / "nhanes_perio_2009.csv")
    with pytest.warns(DataWarning, match="1,435 of 5,037"):
        study = read_nhanes(frame, covariates=["RIDAGEYR", "RIAGENDR", "SMQ020", "LBXGH"])
    assert (len(study.patients), len(study.dropped), np.nanmax(study.y)) == (3602, 1435, 18)
    assert_facing_sites_agree_most(study.y)
