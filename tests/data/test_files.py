"""Text files and workbooks as people save them."""

import bz2
import datetime
import gzip
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxclust.data.columns import categorical_column, numeric_column
from jaxclust.data.encoding import Encoder
from jaxclust.data.files import read_table, source
from jaxclust.data.frames import require_columns, to_pandas
from jaxclust.data.subjects import subject_ids
from jaxclust.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::jaxclust.errors.DataWarning")

CLEAN = "id,town,y,n\n007,Zürich,1.5,3\n012,Genève,,4\n100,Bern,-1234.25,5\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "012", "100"],
        "town": ["Zürich", "Genève", "Bern"],
        "y": [1.5, np.nan, -1234.25],
        "n": [3, 4, 5],
    }
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r").replace("ü", "u\u0308"),
    "semicolons": SEMICOLONS.replace("1234", "1.234"),
    "hint": "sep=;\n" + SEMICOLONS.replace("-1234", "−1\xa0234"),
    "thousands": CLEAN.replace("-1234.25", '"-1,234.25"'),
    "spaces": CLEAN.replace("Bern", '"Bern"').replace(",", " , "),
    "empty rows": CLEAN.replace("\n", ",\n\n  \n,,,,\n"),
    "dot": CLEAN.replace(",,", ",.,"),
    "gz": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", SAME)
def test_same_table(read, name):
    pd.testing.assert_frame_equal(read(SAME[name]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("Study 4,,,\n\n" + CLEAN, "1 line above the header.*'Study 4'"),
        ("Who,,What,\n" + CLEAN, "above the header"),
        (CLEAN + "Total,,-1232.75,12\nSource: our clinic\n", r"below the table \(5 and 6\)"),
        (CLEAN.replace("n\n0", "n\n,,mm,-\n0"), "of units"),
        (CLEAN.replace("100,", "id,town,y,n\n100,"), "header again"),
        (CLEAN.encode("cp1252"), "cp1252: line 2 has 'Zürich'"),
        (CLEAN.replace(",,", ",?,"), r"'\?' on line 3 of column 'y' as missing"),
    ],
)
def test_same_table_with_a_warning(read, content, note):
    with pytest.warns(DataWarning, match=note):
        pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("a;b\n1.234;x\n", "'1.234' on line 2.*decimal=", {"decimal": ","}, 1234),
        ('a,b\n"1,234",x\n', "'1,234' on line 2.*decimal=", {"decimal": ","}, 1.234),
        ("a\n03/04/2024\n", "line 2.*dayfirst=", {"dayfirst": True}, pd.Timestamp("2024-04-03")),
        ("a\nЖук\n".encode("cp1251"), "'Жук' with encoding=", {"encoding": "cp1251"}, "Жук"),
        ("1.5,2\n3,4\n", "Line 1 should name.*header=1", {"header": 1}, 3),
    ],
)
def test_an_option_settles_what_is_ambiguous(read, content, message, options, first):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **options).iloc[0, 0] == first


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("a,b\n", {}, "no rows below"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, "Line 3 has 3 values"),
        ('a,b\n1,"x\n2,y\n', {}, "Line 2 has a quotation mark"),
        ("a\n13/01/2024\n01/13/2024\n", {}, "line 2.*day first.*line 3"),
        ("a\né\n".encode() + b"\xe9\n", {}, "Line 3 is not UTF-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "damaged or incomplete"),
        (bytes(range(256)), {}, "neither text nor"),
        (b"\xd0\xcf\x11\xe0", {}, "old Excel"),
        (CLEAN, {"sheet": 2}, "sheet= does not apply"),
        (CLEAN, {"encoding": "ansii"}, "encoding must be"),
        (CLEAN, {"text": "twon"}, "Did you mean 'town'"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_dates(read):
    dates = ["2024-01-02", "2.1.2024", "2 Jan 2024", "02JAN2024", "2024-01-02T05:30+05:30"]
    frame = read("a,b\n" + "".join(f"{date},31/01/2024\n" for date in dates))
    assert frame["a"].tolist() == [pd.Timestamp("2024-01-02")] * 5


def test_ids_and_marks(read):
    content = "long,code,land,pain,y\n12345678901234567891,1.10,NA,None,-99.0\n,1.1,DE,NA,2\n"
    frame = read(content, text=["code", "land"], missing=-99).astype(object).fillna(0)
    assert frame.iloc[0].tolist() == ["12345678901234567891", "1.10", "NA", "None", 0]
    assert frame.iloc[1].tolist() == [0, "1.1", "DE", 0, 2]


def test_a_stray_word_can_be_found(read):
    with pytest.warns(DataWarning, match="'lost' on line 4 of column 'y'"):
        frame = read("id;y\n1;1,5\n\n2;lost\n3;2,5\n", line_numbers=True)
    with pytest.raises(InputError, match="'lost' in row 4"):
        numeric_column(frame, "y")
    assert numeric_column(frame.drop(4), "y").tolist() == [1.5, 2.5]


def test_a_last_row_with_only_an_id_is_kept(read):
    assert read("id,a,b\nP1,1,2\nP2,3,4\nP3,,\n")["id"].tolist() == ["P1", "P2", "P3"]


def test_tables_from_r(read):
    assert read('"","x"\n"1",5\n"2",6\n')["x"].tolist() == [5, 6]
    with pytest.warns(DataWarning, match="row labels"):
        assert read('"x" "y"\n"1" 5 7\n"2" 6 8\n')["x"].tolist() == [5, 6]


def test_limits(read, monkeypatch):
    monkeypatch.setattr(source, "MAX_CELLS", 10)
    with pytest.raises(InputError, match="more than 10 cells"):
        read(CLEAN)
    monkeypatch.setattr(source, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="more than 1 MiB"):
        read(gzip.compress(b"1" * 2**21))


def test_zip(tmp_path):
    path = tmp_path / "data.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", CLEAN)
        archive.writestr("__MACOSX/._a.csv", "")
    pd.testing.assert_frame_equal(read_table(path), EXPECTED)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", "x\n9\n")
    with pytest.raises(InputError, match="'a.csv' and 'b.csv'.*sheet="):
        read_table(path)
    assert read_table(path, sheet="b.csv")["x"].tolist() == [9]
    with pytest.raises(InputError, match="Did you mean 'data.zip'"):
        read_table(tmp_path / "dta.zip")


def test_workbook(tmp_path):
    path, book = tmp_path / "data.xlsx", openpyxl.Workbook()
    book.active.append(["Read me"])
    page = book.create_sheet("Visits")
    for row in (
        ["id", "on", "y"],
        [7, datetime.date(2024, 1, 2), 1.234],
        [12, "3 Jan 2024", "2,5"],
    ):
        page.append([None, *row])
    page["B2"].number_format = page["B3"].number_format = "000"
    book.save(path)
    with pytest.warns(DataWarning, match="Read sheet 'Visits'"):
        assert read_table(path).to_dict("list") == {
            "id": ["007", "012"],
            "on": [pd.Timestamp("2024-01-02"), pd.Timestamp("2024-01-03")],
            "y": [1.234, 2.5],
        }
    page["D2"] = "=1+1"
    book.copy_worksheet(page)
    book.save(path)
    with pytest.raises(InputError, match="more than one sheet"):
        read_table(path)
    with pytest.raises(InputError, match="Line 2 has the formula"):
        read_table(path, sheet=2)


def test_names_match_despite_case(read):
    frame = read("Body Mass,cal,CAL\n1,2,3\n")
    table = to_pandas(frame)
    assert numeric_column(table, "body_mass").tolist() == [1]
    assert frame.columns[0] == "Body Mass"
    with pytest.raises(InputError, match="no column 'Cal'"):
        require_columns(table, ["Cal"])


def test_spellings_of_a_category():
    frame = pd.DataFrame({"sex": ["MALE", "Male", "Male", "F"], "gene": ["AA", "Aa", "aa", "aa"]})
    with pytest.warns(DataWarning, match="'MALE' in row 0, which was taken as 'Male'"):
        encoder = Encoder.fit(frame, ["sex"])
    assert encoder.transform(pd.DataFrame({"sex": ["male", "f"]})).tolist() == [[1], [0]]
    assert list(categorical_column(frame, "gene").categories) == ["AA", "Aa", "aa"]
    with pytest.warns(DataWarning, match="kept apart"):
        assert len(subject_ids(frame, "sex")[0]) == 3


@pytest.mark.parametrize(
    "cell, remedy",
    [("(1.5)", "minus sign"), ("1.5-", "minus sign"), ("$12.5", "one unit"), ("5 kg", "one unit")],
)
def test_a_number_in_another_notation_is_not_to_be_made_missing(tmp_path, cell, remedy):
    (path := tmp_path / "costs.csv").write_text(f"id,cost\n1,2.5\n2,{cell}\n3,4.5\n")
    with pytest.warns(DataWarning, match=f"line 3.*{remedy}"):
        frame = read_table(path)
    with pytest.raises(InputError, match=remedy):
        numeric_column(frame, "cost")


def test_measurements_with_units_are_not_categories():
    frame = pd.DataFrame({"weight": [f"{60 + n} kg" for n in range(20)]})
    with pytest.raises(InputError, match="must hold numbers, but has '60 kg'"):
        Encoder.fit(frame, ["weight"])
    assert Encoder.fit(frame[:3], ["weight"]).kinds == ("categorical",)


def test_negatives_in_brackets_are_not_categories():
    frame = pd.DataFrame({"y": ["(0.5)", "1.5-", "2"], "age": ["20-", "30-", "40-"]})
    with pytest.raises(InputError, match=r"must hold numbers, but has '\(0.5\)'"):
        Encoder.fit(frame, ["y"])
    assert Encoder.fit(frame, ["age"]).kinds == ("categorical",)


def test_a_grouped_score_is_text_without_a_warning(read):
    assert read("id,score\n1,0\n2,0\n3,1-2\n4,3+\n")["score"].tolist() == ["0", "0", "1-2", "3+"]
