import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from jaxclust.models.bareb.study import mouth


def neighbours(site, **options):
    names = mouth.site_names()
    return set(names[mouth.adjacency(**options)[names.get_loc(site)] == 1])


def test_four_chains():
    links = mouth.adjacency()
    assert np.bincount(connected_components(links)[1]).tolist() == [42] * 4
    assert np.bincount(links.sum(axis=0)).tolist() == [0, 8, 160]


@pytest.mark.parametrize(
    ("site", "expected"),
    [
        ("2-DB", {"2-B"}),
        ("2-MB", {"2-B", "3-DB"}),
        ("8-ML", {"8-L", "9-ML"}),
        ("9-DB", {"9-B", "10-MB"}),
        ("15-DL", {"15-L"}),
        ("18-ML", {"18-L", "19-DL"}),
        ("24-MB", {"24-B", "25-MB"}),
        ("30-DL", {"30-L", "31-ML"}),
    ],
)
def test_mesial_faces_the_midline(site, expected):
    assert neighbours(site) == expected


def test_tooth_ends():
    assert neighbours("2-MB", tooth_ends=True) == {"2-B", "3-DB", "2-ML"}
    assert neighbours("2-B", tooth_ends=True) == {"2-DB", "2-MB"}
    assert (mouth.adjacency(True) - mouth.adjacency()).sum() == 28 * 4


def test_band_and_jaws():
    teeth = mouth.tooth_groups()
    rows, columns = np.nonzero(mouth.adjacency(True) + (teeth[:, None] == teeth))
    assert (rows - columns).max() == 5
    jaws = mouth.site_table()["jaw"].to_numpy()
    assert (jaws[rows] == jaws[columns]).all()


def test_kinds_of_teeth():
    table, indicators = mouth.site_table(), mouth.site_indicators()
    assert set(table["tooth"][indicators["molar"] == 1]) == {2, 3, 14, 15, 18, 19, 30, 31}
    assert set(table["tooth"][indicators["canine"] == 1]) == {6, 11, 22, 27}
    assert set(table["tooth"][indicators["jaw"] == 1]) == set(range(2, 16))
    assert table.loc[["3-B", "14-B", "19-B", "30-B"], "fdi"].tolist() == [16, 26, 36, 46]


@pytest.mark.parametrize(
    ("site", "spellings"),
    [
        (("buccal", "mesial"), ["MB", " m b", "Mesio-facial", "mesiolabial", "BUCCAL|MESIAL"]),
        (("buccal", "mid"), ["B", "labial", "mid-B", "midbuccal", "BUCCAL|FACIAL", "F|middle"]),
        (("lingual", "distal"), ["DL", "dp", "disto_palatal", "L|D"]),
        (("lingual", "mid"), ["palatal", "LINGUAL|LINGUAL", "Mid Lingual"]),
        (None, ["mesial", "buccal|lingual", "MB|distal", "occlusal", "1", "MB2", "MOD"]),
    ],
)
def test_spellings(site, spellings):
    assert [mouth.parse_site(text.split("|")) for text in spellings] == [site] * len(spellings)
