"""The three forms of input give the same gaps, and bad histories are named."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxclust.errors import DataWarning, InputError
from jaxclust.models.ppmx.gap_times.study.dataset import Study

# Ann's last gap is censored, Bob has no event, and Cy's follow-up ends at an event.
TABLE = pd.DataFrame(
    {
        "id": ["cy", "ann", "ann", "bob", "ann", "cy"],
        "visit": [1, 1, 2, 1, 3, 2],
        "from": [5, 0, 10, 2, 30, 12],
        "to": [12, 10, 30, 42, 35, 20],
        "length": [7, 10, 20, 40, 5, 8],
        "seen": [1, 1, 1, 0, 0, 1],
        "age": [50, 30, 30, 45, 30, 50],
        "dose": [5.0, 1, 2, 4, 3, 6],
    }
)
DATES = pd.DataFrame(
    {
        "id": ["cy", "ann", "bob", "ann", "cy"],
        "day": [20, 30, np.nan, 10, 12],
        "entry": [5, 0, 2, 0, 5],
        "exit": [20, 35, 42, 35, 20],
        "age": [50, 30, 45, 30, 50],
        "dose": [6.0, 2, 4, 1, 5],
    }
)
LENGTHS = {"gap": "length", "event": "seen"}
INTERVALS = {"start": "from", "stop": "to", "event": "seen"}
EVENTS = {"date": "day", "start": "entry", "end": "exit"}


def read(table, form, **options):
    return Study.from_frame(table, subject="id", **{"covariates": "age", **form, **options})


def changed(table, row, column, value):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table


def as_dates(table, columns, spelling):
    dates = {c: pd.Timestamp("2024-02-01") + pd.to_timedelta(table[c], unit="D") for c in columns}
    return table.assign(**{c: d.dt.strftime(spelling) if spelling else d for c, d in dates.items()})


def assert_same_gaps(study):
    assert study.ids.tolist() == ["ann", "bob", "cy"]
    assert study.gap.tolist() == [10, 20, 5, 40, 7, 8]
    assert study.censored.tolist() == [False, False, True, True, False, False]
    assert study.subject.tolist() == [0, 0, 0, 1, 2, 2]
    assert study.number.tolist() == [0, 1, 2, 0, 0, 1]
    assert study.x.tolist() == [[30], [45], [50]]


@pytest.mark.parametrize(
    ("table", "form"),
    [
        (TABLE, LENGTHS),
        (TABLE[::-1], LENGTHS | {"order": "visit"}),
        (TABLE[::-1], INTERVALS),
        (TABLE.assign(length=pd.to_timedelta(TABLE["length"], unit="D")), LENGTHS),
        (TABLE.assign(seen=TABLE["seen"] == 1), LENGTHS),
        (TABLE.assign(seen=["Yes", "y", "TRUE", " no", "censored", "1"]), LENGTHS),
    ],
)
def test_gaps_and_intervals(table, form):
    study = read(table, form, time_varying="dose", similarity_covariates=["dose", "age"])
    assert_same_gaps(study)
    assert study.w[:, 0].tolist() == [1, 2, 3, 4, 5, 6]
    assert study.next_w[:, 0].tolist() == [3, 4, 6]
    assert study.similarity_x.values.tolist() == [[1, 30], [4, 45], [5, 50]]


@pytest.mark.parametrize(
    "spelling", [None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]
)
def test_dates_give_days(spelling):
    assert_same_gaps(read(as_dates(DATES, EVENTS.values(), spelling), EVENTS))
    assert_same_gaps(read(as_dates(TABLE, ["from", "to"], spelling), INTERVALS))


def test_first_date_opens_the_first_gap():
    table = changed(DATES, 2, "day", 2)
    study = read(table, {"date": "day", "end": "exit"}, time_varying="dose")
    assert study.gap.tolist() == [20, 5, 40, 8]
    assert study.censored.tolist() == [False, True, True, False]
    assert study.w[:, 0].tolist() == [1, 2, 4, 5]
    assert study.next_w[:, 0].tolist() == [2, 4, 6]


def test_covariates_at_entry_are_borrowed_with_a_warning():
    with pytest.warns(DataWarning, match="first gap takes"):
        assert read(DATES, EVENTS, time_varying="dose").w[:, 0].tolist() == [1, 1, 2, 4, 5, 5]


def test_subject_without_follow_up_is_left_out_but_can_be_predicted():
    table = changed(DATES, 2, "day", 42)
    with pytest.warns(DataWarning, match="ends where it begins.*bob"):
        study = read(table, {"date": "day", "end": "exit"}, covariates=())
    assert study.ids.tolist() == ["ann", "cy"]
    assert study.read_new(table).n_events.tolist() == [1, 0, 1]


@pytest.mark.parametrize("form", [LENGTHS, INTERVALS])
def test_a_lone_row_censored_at_its_start_is_no_follow_up(form):
    table = changed(changed(TABLE, 3, "length", 0), 3, "to", 2)
    with pytest.warns(DataWarning, match="ends where it begins.*bob"):
        study = read(table, form, covariates=())
    assert study.ids.tolist() == ["ann", "cy"] and study.gap.tolist() == [10, 20, 5, 7, 8]
    assert study.read_new(table).n_events.tolist() == [2, 0, 2]
    with pytest.raises(InputError, match="'bob' has a gap of 0"):
        read(changed(table, 3, "seen", 1), form)


def test_without_event_every_gap_is_complete():
    assert not read(TABLE, {"gap": "length"}).censored.any()


@pytest.mark.parametrize(
    ("table", "form", "message"),
    [
        (changed(TABLE, 2, "length", 0), LENGTHS, "'ann' has a gap of 0.*row 2"),
        (changed(TABLE, 5, "to", 11), INTERVALS, "'cy' has a gap of -1"),
        (changed(TABLE, 0, "seen", 0), LENGTHS, "'cy' has a censored gap that is not the last"),
        (changed(TABLE, 2, "from", 9), INTERVALS, "'ann' has an interval that overlaps"),
        (changed(TABLE, 2, "visit", 1), LENGTHS | {"order": "visit"}, "'ann' has a repeated"),
        (changed(TABLE, 2, "age", 31), LENGTHS, "within subject 'ann'.*time_varying"),
        (changed(TABLE, 3, "length", "NA"), LENGTHS, "subject 'bob'.*drop_incomplete"),
        (changed(TABLE, 3, "seen", 2), LENGTHS, "'seen' has 2 in row 3"),
        (changed(TABLE, 3, "seen", "maybe"), LENGTHS, "'maybe' in row 3"),
        (changed(DATES, 1, "day", 10), EVENTS, "'ann' has a gap of 0"),
        (changed(DATES, 1, "day", 36), EVENTS, "'ann' has an end of follow-up"),
        (changed(DATES, 1, "exit", 36), EVENTS, "'ann' has a second value of 'exit'"),
        (changed(DATES, 1, "day", None), EVENTS, "missing for subject 'ann'"),
        (DATES, {"date": "day", "end": "exit"}, "subject 'bob'.*start="),
        (as_dates(DATES, ["day"], None), EVENTS, "holds dates, but 'entry' holds numbers"),
        (DATES.assign(day="03/04/2024"), EVENTS, "ambiguous"),
        (DATES.assign(day="13/04/2024", exit="04/14/2024"), EVENTS, "day first.*month first"),
        (DATES.assign(day="March 2024"), EVENTS, "must hold numbers or dates"),
        (DATES.assign(day="01/02/03"), EVENTS, "must hold numbers or dates"),
        (DATES.assign(day="2024-02-30"), EVENTS, "must hold numbers or dates"),
        (TABLE, LENGTHS | INTERVALS, "exactly one form"),
        (TABLE, {"start": "from"}, "exactly one form"),
        (TABLE.assign(age=1), LENGTHS, "constant"),
        (TABLE.assign(b=2 * TABLE["age"]), LENGTHS | {"covariates": ["age", "b"]}, "collinear"),
        (TABLE, LENGTHS | {"time_varying": "age"}, "both covariates and time_varying"),
        (TABLE, LENGTHS | {"time_varying": "length"}, "cannot also be a covariate"),
        (TABLE[TABLE["seen"] == 0], LENGTHS, "Every gap is censored"),
        (TABLE[TABLE["id"] == "ann"], LENGTHS, "at least 2 subjects"),
        (TABLE[:0], LENGTHS, "no rows"),
    ],
)
def test_bad_input(table, form, message):
    with pytest.raises(InputError, match=message):
        read(table, form)


def test_drop_incomplete_leaves_out_whole_subjects():
    with pytest.warns(DataWarning, match="'length' is missing.*'ann'"):
        study = read(changed(TABLE, 2, "length", None), LENGTHS, drop_incomplete=True)
    assert study.gap.tolist() == [40, 7, 8]
    assert study.subject.tolist() == [0, 1, 1]
    assert study.dropped.index.tolist() == ["ann"]


def test_saved_study_reads_new_subjects_and_grouped_scores():
    table = TABLE.assign(score=["0", "3", "1-2", "0", "3", "0"])
    arrays, saved = read(table, INTERVALS, time_varying="score").to_saved()
    study = Study.from_saved(arrays, json.loads(json.dumps(saved)))
    assert study.w_names == ("score[1-2]", "score[3]")
    assert_same_gaps(study)
    assert_same_gaps(study.read_new(table))
    new = study.read_new(pd.DataFrame({"age": [20, 60], "score": [3, 0]}, ["z", "a"]))
    assert new.ids.tolist() == ["z", "a"]
    assert new.next_w.tolist() == [[0, 1], [0, 0]]
    with pytest.raises(InputError, match="no column 'seen'"):
        study.read_new(table.drop(columns="seen"))
    with pytest.raises(InputError, match="no histories.*repeat"):
        study.read_new(table[["id", "age", "score"]])


def test_readmission_in_two_forms(public_data):
    table = pd.read_csv(public_data / "readmission.csv")
    shared = {"event": "event", "covariates": ["chemo", "sex", "dukes"], "time_varying": "charlson"}
    one = read(table, {"gap": "time"}, **shared)
    other = read(table[::-1], {"start": "t.start", "stop": "t.stop"}, **shared)
    assert (len(one.ids), np.sum(one.n_events == 0), one.w.shape) == (403, 199, (861, 2))
    np.testing.assert_equal(one.to_saved()[0], other.to_saved()[0])
