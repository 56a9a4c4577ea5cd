"""The 168 sites of a full-mouth chart: their order, their names and their neighbours.

Teeth come in Universal order without the third molars: 2 to 15, then 18 to 31. Each has six
consecutive sites, which run along the arch with buccal and lingual in turn:

    teeth 2-8 and 18-24 (toward the midline)     DB  DL  B  L  MB  ML
    teeth 9-15 and 25-31 (away from it)          MB  ML  B  L  DB  DL

So site j neighbours site j + 2 within a jaw, and no two sites that are neighbours or share a
tooth are more than 5 apart: the sampler's matrices are banded.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

TEETH = (*range(2, 16), *range(18, 32))
SITES_PER_TOOTH = 6
N_SITES = len(TEETH) * SITES_PER_TOOTH

# Each quadrant's FDI digit, and its Universal numbers from the midline backward.
_QUADRANTS = {1: range(8, 0, -1), 2: range(9, 17), 3: range(24, 16, -1), 4: range(25, 33)}

TO_UNIVERSAL = {
    "universal": {tooth: tooth for tooth in range(1, 33)},
    "fdi": {
        10 * quadrant + place: tooth
        for quadrant, teeth in _QUADRANTS.items()
        for place, tooth in enumerate(teeth, start=1)
    },
}
"""The Universal number of each permanent tooth, in each numbering system."""

_FDI = {tooth: number for number, tooth in TO_UNIVERSAL["fdi"].items()}

SITES = tuple(
    (tooth, side, surface)
    for tooth in TEETH
    for surface in ("distal", "mid", "mesial")[:: 1 if _FDI[tooth] // 10 in (1, 3) else -1]
    for side in ("buccal", "lingual")
)
"""The tooth, side and surface of each site, in order."""

_LETTERS = {"distal": "D", "mid": "", "mesial": "M", "buccal": "B", "lingual": "L"}
_SPELLINGS = {
    "buccal": (
        "buccal",
        "bucco",
        "facial",
        "facio",
        "labial",
        "labio",
        "vestibular",
        "b",
        "f",
        "v",
    ),
    "lingual": ("lingual", "linguo", "palatal", "palatine", "palato", "oral", "l", "p"),
    "mesial": ("mesial", "mesio", "m"),
    "distal": ("distal", "disto", "d"),
    "mid": ("middle", "mid", "central", "centre", "center", "centro", "c"),
}
_MEANINGS = {word: meaning for meaning, words in _SPELLINGS.items() for word in words}
_ONE_OR_TWO_WORDS = re.compile("({0})({0})?".format("|".join(sorted(_MEANINGS, key=len)[::-1])))


def site_names() -> pd.Index:
    """The name of each site, such as "2-DB", "2-B" or "14-ML", with Universal tooth numbers."""
    names = [f"{tooth}-{_LETTERS[surface]}{_LETTERS[side]}" for tooth, side, surface in SITES]
    return pd.Index(names, name="site")


def site_table() -> pd.DataFrame:
    """One row for each site, indexed by its name.

    Returns
    -------
    DataFrame
        With `tooth` (Universal), `fdi`, `jaw` ("upper", "lower"), `side` ("buccal", "lingual")
        and `surface` ("distal", "mid", "mesial").
    """
    table = pd.DataFrame(SITES, index=site_names(), columns=["tooth", "side", "surface"])
    table.insert(1, "fdi", table["tooth"].map(_FDI))
    table.insert(2, "jaw", np.where(table["tooth"] <= 16, "upper", "lower"))
    return table


def site_indicators() -> pd.DataFrame:
    """The built-in site covariates, as 0/1 columns. `jaw` is 1 for the upper one."""
    table = site_table()
    quadrant, place = divmod(table["fdi"], 10)
    indicators = {
        "jaw": table["jaw"] == "upper",
        "left": quadrant.isin((2, 3)),
        "molar": place >= 6,
        "premolar": place.isin((4, 5)),
        "canine": place == 3,
        "incisor": place <= 2,
        "lingual": table["side"] == "lingual",
        "interproximal": table["surface"] != "mid",
    }
    return pd.DataFrame(indicators).astype(np.float64)


def tooth_groups() -> np.ndarray:
    """Each site's tooth, as a position in `TEETH`."""
    return np.arange(N_SITES) // SITES_PER_TOOTH


def adjacency(tooth_ends: bool = False) -> np.ndarray:
    """The symmetric 0/1 matrix of neighbouring sites.

    Neighbours lie next to each other along the arch and on the same side of it, on one tooth or
    across a gap. That makes four chains of 42 sites.

    Parameters
    ----------
    tooth_ends
        Also link the buccal and the lingual site at the mesial and the distal end of each tooth.
    """
    sites = np.arange(N_SITES)
    links = np.zeros((N_SITES, N_SITES), dtype=np.int64)
    per_jaw = N_SITES // 2
    along = sites[sites % per_jaw < per_jaw - 2]
    links[along, along + 2] = 1
    if tooth_ends:
        buccal_ends = sites[np.isin(sites % SITES_PER_TOOTH, (0, 4))]
        links[buccal_ends, buccal_ends + 1] = 1
    return links + links.T


class Anatomy(NamedTuple):
    """The anatomical structure of the sites that the robust model uses.

    Attributes
    ----------
    contrasts
        Sites × contrasts, on each of which a patient has an effect.
    mid_sites
        The sites whose noise has a variance of its own.
    link_kinds
        Sites × sites. The kind of link between two sites, as a position in `LINK_KINDS`.
    tooth_contrasts
        Teeth × contrasts, on each of which a patient has a frailty. They are orthogonal, and each
        adds up to 0.
    """

    contrasts: np.ndarray
    mid_sites: np.ndarray
    link_kinds: np.ndarray
    tooth_contrasts: np.ndarray


LINK_KINDS = ("within a tooth", "across a gap", "across a tooth end")


def anatomy() -> Anatomy:
    """The anatomy of a full mouth: three contrasts between mid and lingual sites and the rest."""
    table, teeth = site_table(), tooth_groups()
    mid, lingual = (table["surface"] == "mid").to_numpy(), (table["side"] == "lingual").to_numpy()
    contrasts = np.column_stack([mid, lingual, mid == lingual]) - 0.5
    kinds = np.where(lingual[:, None] != lingual, 2, teeth[:, None] != teeth)
    by_tooth = table.iloc[::SITES_PER_TOOTH]
    upper, backward = (by_tooth["jaw"] == "upper") - 0.5, (by_tooth["fdi"] % 10 - 4) / 6
    return Anatomy(contrasts, mid, kinds, np.column_stack([upper, backward]))


def in_another_order(columns: Iterable[object]) -> bool:
    """Return True if 168 column names, such as "t14_mb" or 0 to 167, are not in mouth order."""
    names = list(columns)
    if set(names) == set(range(N_SITES)):
        return names != list(range(N_SITES))
    parts = [re.fullmatch(r"\D*(\d+)(\D+)", str(name)) for name in names]
    found = [(int(part[1]), parse_site([part[2]])) for part in parts if part]
    for numbers in TO_UNIVERSAL.values():
        sites = [(numbers.get(tooth), *site) for tooth, site in found if site]
        if set(sites) == set(SITES):
            return sites != list(SITES)
    return False


def parse_site(cells: Iterable[object]) -> tuple[str, str] | None:
    """The side and surface that the cells name together, or None if they name no single site.

    Examples
    --------
    >>> parse_site(["Mesio-facial"]), parse_site(["palatal", "D"]), parse_site(["B"])
    (('buccal', 'mesial'), ('lingual', 'distal'), ('buccal', 'mid'))
    """
    meanings: set[str] = set()
    for cell in cells:
        match = _ONE_OR_TWO_WORDS.fullmatch(re.sub(r"[\W_]+", "", str(cell).casefold()))
        if match is None:
            return None
        meanings.update(_MEANINGS[word] for word in match.groups() if word)
    sides = meanings & {"buccal", "lingual"}
    surfaces = meanings - sides or {"mid"}
    return (sides.pop(), surfaces.pop()) if len(sides) == len(surfaces) == 1 else None
