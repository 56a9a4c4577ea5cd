"""Input that could be misread in silence is read right, questioned or refused, by every model."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import jaxclust as jc
from jaxclust.data.sentinels import numeric_codes
from jaxclust.inference.checkpoint import Checkpoint
from jaxclust.inference.plan import Plan
from jaxclust.inference.run import Progress
from jaxclust.models.bareb.study import mouth

pytestmark = [
    pytest.mark.floors,
    pytest.mark.filterwarnings("error::jaxclust.DataWarning"),
]
N = 12
ROWS = np.arange(N)
SHUFFLE = ROWS * 5 % N
PEOPLE = pd.DataFrame({"y": np.sin(ROWS), "age": 30.0 + ROWS, "bmi": 25 + np.cos(ROWS)})
X = PEOPLE[["age", "bmi"]]
ANSWERS = pd.DataFrame({"a": ROWS % 2, "b": ROWS % 3})
SITE = pd.Series(np.where(ROWS < 5, "north", "south"))
CELLS = pd.DataFrame(np.sin(np.arange(3.0 * N)).reshape(N, 3))
SAS_ZERO = 16.0**-65


def warns(match):
    return pytest.warns(jc.DataWarning, match=match)


def chart(people=PEOPLE):
    table = people.reset_index(names="id").merge(mouth.site_table(), how="cross")
    return table.assign(cal=1.0 + np.arange(len(table)) % 5)


def bareb(table, **options):
    roles = {"patient": "id", "tooth": "tooth", "site": ["side", "surface"], "response": "cal"}
    return jc.BAREB.from_frame(table, **roles, n_clusters=2, **options)


def ppmx(table, covariates=("age",), **options):
    return jc.PPMx.from_frame(table, response="y", covariates=covariates, **options)


def gap_times(table, **options):
    return jc.GapTimes.from_frame(table, subject="id", **options)


def intervals(a, b, **more):
    table = pd.DataFrame({"id": np.arange(len(a)), "a": a, "b": b} | more)
    return gap_times(table, start="a", stop="b").study


# Each makes a study with the covariate "age" of a table like PEOPLE, and gives that table's form.
WITH_AGE = {
    "BAREB chart": (chart, lambda table: bareb(table, covariates="age")),
    "BAREB arrays": (lambda t: t[["age"]], lambda x: jc.BAREB(CELLS, x, n_clusters=2)),
    "PPMx": (lambda table: table, ppmx),
    "GapTimes": (
        lambda table: table.assign(id=ROWS, days=ROWS + 20.0),
        lambda table: gap_times(table, gap="days", covariates="age"),
    ),
}


def test_shuffled_row_numbers_are_matched():
    with warns("matched to them by number"):
        study = jc.PPMx(PEOPLE["y"], X.iloc[SHUFFLE]).study
    assert_array_equal(np.c_[study.y, study.x], PEOPLE)
    with warns("by number"):
        new = study.read_new((PEOPLE["y"].iloc[SHUFFLE], X))
    assert_array_equal(np.c_[new.y, new.x], PEOPLE.iloc[SHUFFLE])
    with warns("by number"):
        survey = jc.RPC(ANSWERS.iloc[SHUFFLE], SITE).study
    assert_array_equal(survey.subpopulation, SHUFFLE >= 5)
    with warns("by number"):
        assert_array_equal(survey.read_new((ANSWERS, SITE[::-1])).subpopulation, ROWS >= 5)


def test_arrays_go_by_position_and_numbered_frames_are_questioned():
    named = X.set_axis(list("lkjihgfedcba"))
    assert_array_equal(jc.PPMx(PEOPLE["y"].to_numpy(), X.iloc[SHUFFLE]).study.x, X.iloc[SHUFFLE])
    with warns("matched by position"):
        assert_array_equal(jc.PPMx(PEOPLE["y"], named).study.x, X)


def test_xarray_is_matched_by_its_coordinates():
    ids = list("abcdefghijkl")
    y, x = xr.DataArray(PEOPLE["y"].set_axis(ids)), xr.DataArray(X.set_axis(ids))
    assert_array_equal(jc.PPMx(y, x[SHUFFLE]).study.x, X)
    assert_array_equal(jc.PPMx(PEOPLE["y"], X).study.read_new(x[:, ::-1]).x, X)
    survey = jc.RPC(ANSWERS).study
    assert_array_equal(survey.read_new(xr.DataArray(ANSWERS)[:, ::-1]).answers, ANSWERS)
    study = jc.BAREB(CELLS, X, n_clusters=2).study
    assert_array_equal(study.read_new(x[:, ::-1])[1], X)


def test_new_columns_are_not_renamed_in_silence():
    study = jc.PPMx(PEOPLE["y"], X).study
    with pytest.raises(jc.InputError, match="names 'bmi' and 'Age'"):
        study.read_new((None, X[["bmi", "age"]].rename(columns={"age": "Age"})))
    with warns("matched by position"):
        study.read_new((None, X.rename(columns=str.upper)))
    unnamed = pd.DataFrame(X.to_numpy())
    assert_array_equal(jc.PPMx(PEOPLE["y"], unnamed).study.read_new((None, unnamed[[1, 0]])).x, X)
    with warns("by number"):
        new = jc.BAREB(CELLS, n_clusters=2).study.read_new((CELLS[[2, 0, 1]], None))
    assert_array_equal(new[2], CELLS)


def test_a_series_of_levels_is_encoded_for_new_patients():
    stage = pd.Series(pd.Categorical(1 + ROWS % 2), name="stage")
    study = jc.BAREB(CELLS, stage, n_clusters=2).study
    assert_array_equal(study.read_new(stage)[1][:, 0], ROWS % 2)


def test_arguments_about_sites_agree_with_each_other():
    z = pd.DataFrame({"one": 1, "depth": [1, 2, 5]}, list("pqr"))
    groups = pd.Series([1, 0, 0], list("rqp"))
    study = jc.BAREB(CELLS.to_numpy(), z=z, groups=groups, n_clusters=2).study
    assert study.groups.tolist() == [0, 0, 1]
    names = sorted(f"t{name.replace('-', '_')}" for name in mouth.site_names())
    with warns("another order"):
        jc.BAREB(pd.DataFrame(np.arange(336).reshape(2, -1) % 5, columns=names), n_clusters=1)


def test_labelled_priors_are_matched():
    centre = pd.Series({"bmi": 2.0, "age": 1.0})
    model = jc.BAREB(CELLS, X, n_clusters=2, beta_prior=(centre, 1))
    assert model.settings["beta_prior"][0] == [1, 2]
    model = jc.PPMx(PEOPLE["y"], X, similarity_weights=centre)
    assert model.settings["similarity_weights"] == [1, 2]


def test_a_bootstrap_sample_works():
    rows = np.array([3, 3, 0, 7, 7, 7, 1, 11])
    people = PEOPLE.iloc[rows]
    for model in (
        ppmx(people),
        jc.PPMx(people["y"], people[["age"]]),
        jc.BAREB(CELLS.iloc[rows], people[["age"]], n_clusters=2),
    ):
        assert_array_equal(model.ids, rows)
        assert_array_equal(model.study.x[:, 0], 30 + rows)
    prepare, make = WITH_AGE["GapTimes"]
    assert_array_equal(make(prepare(PEOPLE)).study.read_new(people).ids, rows)
    with pytest.raises(jc.InputError, match="repeat.*reset_index"):
        jc.PPMx(people["y"], people[["age"]][::-1])


def test_declared_levels_count_in_any_library():
    order, words = ["low", "mid", "high", "top"], ["low", "high", "mid"] * 4
    declared = pd.DataFrame({"q": pd.Categorical(words, order, ordered=True)})
    arrow = pa.Table.from_pandas(declared)
    enum = pl.DataFrame({"q": pl.Series(words, dtype=pl.Enum(order))})
    for table in (declared, arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), enum):
        study = jc.RPC(table).study
        assert study.levels == (tuple(order),)
        assert study.read_new(pd.DataFrame({"q": ["top"]})).answers.tolist() == [[3]]
        assert jc.PPMx(table["q"], X, family="ordinal").study.levels == tuple(order)


def test_a_checkpoint_from_before_declared_levels_counted_resumes(tmp_path):
    def checkpoint(table):
        return Checkpoint(tmp_path / "run.nc", [jc.RPC(table)], Plan(), 1)

    arrays = {"labels": np.zeros((1, 2))}
    checkpoint(ANSWERS).save(Progress(3, arrays, arrays, arrays), 0)
    resumed = checkpoint(ANSWERS.astype(pd.CategoricalDtype([-1, 0, 1, 2])))
    assert resumed.load()[0].iteration == 3
    assert resumed.models[0].study.levels == ((0, 1), (0, 1, 2))


def test_one_value_under_two_types_is_one():
    table = pd.DataFrame({"id": [1, "1", 2.0, "2"], "days": [3, 4, 5, 6]})
    assert gap_times(table, gap="days").study.subject.tolist() == [0, 0, 1, 1]
    survey = jc.RPC(pd.DataFrame({"q": [0, "0", "1-2", 3], "yes": [True, "True", False, "false"]}))
    assert survey.study.levels == (("0", "1-2", "3"), (False, True))


def test_the_zero_of_sas_is_zero():
    answers = ANSWERS.replace(0, SAS_ZERO)
    for table in (answers, answers.astype(str), answers.astype("category"), answers.to_numpy()):
        assert jc.RPC(table).study.levels == ((0, 1), (0, 1, 2))
    with pytest.raises(jc.InputError, match="a gap of 0"):
        gap_times(pd.DataFrame({"id": [1, 2], "days": [SAS_ZERO, 4]}), gap="days")


def test_the_words_of_the_nhanes_codebook():
    names = [f"OHX{tooth:02d}LA{site}" for tooth in mouth.TEETH for site in "DMSPLA"]
    table = pd.DataFrame(np.arange(4 * 168).reshape(4, -1) % 5, columns=names).astype(object)
    table.loc[0, "OHX02LAD"] = "Calculation cannot be determined"
    status = pd.Categorical(["Complete", "Not done", "complete", "Partial"])
    with warns("Left out 2 of 4"):
        model = jc.BAREB.from_nhanes(table.assign(SEQN=range(4), OHDPDSTS=status), n_clusters=1)
    assert (list(model.ids), np.argwhere(np.isnan(model.study.y)).tolist()) == ([0, 2], [[0, 0]])


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([1, 2, 3, 7, 99], [99]),
        ([1, 2] * 5 + [7, 9], [7, 9]),
        ([18.5, 31.2, 40, 99.9, 999], [99.9, 999]),
        ([0.5, 12, -9, -99], [-99, -9]),
        ([1, 2, 3, -1], [-1]),
        ([1.5, 2.5, 1e30], [1e30]),
        ([*range(500, 1500, 25), *[999] * 8], [999]),
        ([-1, 0, 1] * 5, []),
        (range(100), []),
        ([20, 50, 85, 99], []),
        ([-12.5, -9, 3], []),
    ],
)
def test_what_looks_like_a_code(values, codes):
    assert sorted(numeric_codes(np.array(values, float))) == codes


@pytest.mark.parametrize("name", WITH_AGE)
def test_a_code_in_a_covariate_is_questioned(name):
    prepare, make = WITH_AGE[name]
    coded = prepare(PEOPLE.assign(age=PEOPLE["age"].replace(33, 999)))
    with warns("'age' has 999 in row"):
        make(coded)
    with warns("'age' has 999 in row"):
        make(prepare(PEOPLE)).study.read_new(coded[coded["age"] == 999])
    with warns("'age' has 'Unknown' in row"):
        make(prepare(PEOPLE.assign(age=["young", "old", "Unknown"] * 4)))


def test_a_code_in_a_response_or_an_id_is_questioned():
    table = chart()
    table.loc[7, "cal"] = 99
    with warns("'cal' has 99 in row 7"):
        bareb(table)
    with warns("has -99 in row 4, first in column 0"):
        jc.BAREB(CELLS.replace(CELLS[0][4], -99), n_clusters=2)
    with warns("'y' has -999 in row 0"):
        ppmx(PEOPLE.replace(0.0, -999))
    with warns("'a' has 9 in row 1"):
        jc.RPC(ANSWERS.assign(a=[1, 9, 2] * 4))
    with warns("'days' has 9999 in row 2"):
        gap_times(pd.DataFrame({"id": range(3), "days": [30, 50, 9999]}), gap="days")
    with warns("'id' has 'NA' in row 2"):
        gap_times(pd.DataFrame({"id": ["a", "b", "NA"], "days": [3, 5, 4]}), gap="days")


@pytest.mark.parametrize("name", WITH_AGE)
def test_an_extreme_column_is_blamed(name):
    prepare, make = WITH_AGE[name]
    for scale in (1e-200, 1e200):
        with pytest.raises(jc.InputError, match="'age' has values up to"):
            make(prepare(PEOPLE.assign(age=scale * PEOPLE["age"])))
    with warns("'age' varies by only 3.45"):
        make(prepare(PEOPLE.assign(age=1e9 + PEOPLE["age"])))


def test_an_offset_is_not_blamed_on_a_default_prior():
    # Whether the prior's Cholesky factor exists is a matter of rounding.
    refused = 0
    for offset in np.logspace(9, 12, 12):
        try:
            with warns("varies by only"):
                ppmx(PEOPLE.assign(age=offset + PEOPLE["age"]), similarity="C", lam=0.1)
        except jc.InputError as error:
            assert "'age' varies by only" in str(error)
            refused += 1
    assert refused


def test_unexamined_teeth_are_not_lost():
    table = chart()
    quadrant = table["fdi"] // 10
    for half in (table[table["tooth"] != 2], table[quadrant % 2 == table["id"] % 2]):
        with warns("not to have been examined"):
            model = bareb(half)
        assert not model.settings["missingness"]
        assert model.as_checkpointed({"missingness": True}).settings["missingness"]
        bareb(half, missingness=False)
    with warns("count as lost"):
        assert bareb(half, missingness=True).settings["missingness"]
    assert bareb(table[(table["tooth"] != 2) | (table["id"] == 0)]).settings["missingness"]


@pytest.mark.parametrize("slip", [20240230, 2024021, 202402011, 99999999, 0])
def test_a_bad_packed_date_is_named(slip):
    with pytest.raises(jc.InputError, match=f"'b' holds dates.* {slip} in row 1"):
        intervals([20240101, 20240105, 20240125], [20240131, slip, 20240203])


def test_other_packed_times():
    assert intervals([202401312300] * 2, [202402010500, 202402011100]).gap == pytest.approx(
        [0.25, 0.5]
    )
    with warns("look like dates"):
        intervals([202311, 202312, 202401], [202402, 202403, 202404])
    assert intervals([0, 0], [30_000_000, 20_000_050]).gap.tolist() == [30_000_000, 20_000_050]


def test_one_cell_does_not_decide_in_silence():
    with warns("Only the date '13/03/2024'"):
        intervals(
            [f"0{n}/01/2024" for n in range(2, 6)],
            ["13/03/2024", *(f"0{n}/09/2024" for n in (1, 2, 3))],
        )
    born = [datetime.date(1990, 1 + n % 3, 1) for n in range(N - 1)]
    with pytest.raises(jc.InputError, match="'age' holds dates"):
        ppmx(PEOPLE.assign(age=[*born, "later"]))


@pytest.mark.parametrize(("a", "b"), [("1900-01-01", "2024-03-01"), ("2024-01-09", "2199-12-31")])
def test_a_date_that_stands_for_never_is_questioned(a, b):
    with warns("has the date (1900-01-01|2199-12-31) in row 1"):
        intervals(["2024-01-01", a], ["2024-02-01", b])


def test_zones_are_kept_or_questioned():
    start = pd.to_datetime(["2024-01-01 09:00"] * 2).tz_localize("Asia/Tokyo")
    assert intervals(start, ["2024-01-02T00:00Z", "2024-01-03T01:00+01:00"]).gap.tolist() == [1, 2]
    with warns("has a time zone, but '2024-01-02' in row 0 of column 'b' has none"):
        intervals(start, ["2024-01-02", "2024-01-03"])


def test_touching_rows_make_one_gap():
    rows = [
        (1, 0, 4, 0, 1),
        (1, 4, 9, 0, 2),
        (1, 9, 10, 1, 2),
        (1, 10, 12, 0, 3),
        (1, 12, 13, 0, 3),
    ]
    table = pd.DataFrame([*rows, (2, 13, 15, 1, 4)], columns=["id", "a", "b", "event", "dose"])
    form = {"start": "a", "stop": "b", "event": "event"}
    with warns("'dose' changes within a gap, in row 1"):
        study = gap_times(table[::-1], **form, time_varying="dose").study
    assert (study.gap.tolist(), study.censored.tolist()) == ([10, 3, 2], [False, True, False])
    assert study.w[:, 0].tolist() == [1, 3, 4]
    with pytest.raises(jc.InputError, match="censored gap that is not the last in row 0"):
        gap_times(table.drop(index=1), **form)
