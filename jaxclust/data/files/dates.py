"""Dates written as text."""

import datetime
import re

import pandas as pd

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(_NAMES.split(), 1)
    for spelling in (name, name[:3])
}
_CLOCK = r"(?:(?:T|:|,? +)(?P<clock>\d\d?:\d\d[\d:.]* ?(?:[AP]M)? ?(?:Z|UTC|[+-][\d:]{2,5})?))?"
_OFFSET = re.compile(r":\d\d[\d.]* ?(?:[AP]M)? ?[+-](?=[0:]*[1-9])[\d:]{2,5}$", re.IGNORECASE)
_UNORDERED, *_ORDERED = (
    re.compile(pattern + _CLOCK, re.IGNORECASE | re.ASCII)
    for pattern in (
        r"(?P<month>\d\d?)([-/.]) ?(?P<day>\d\d?)\2 ?(?P<year>\d{4})",
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<day>\d\d?)\.?[- /]?(?P<month>[a-z]{3,9})[.,]?[- /]?(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
)


def day_order(cell: object) -> str | None:
    """Which part comes first in text like 03/04/2024: "day", "month" or "either"."""
    if not (isinstance(cell, str) and (match := _UNORDERED.fullmatch(cell))):
        return None
    first, second = int(match["month"]), int(match["day"])
    if first == second or min(first, second) > 12 or max(first, second) > 31:
        return None
    return "day" if first > 12 else "month" if second > 12 else "either"


def has_offset(cell: object) -> bool:
    """True if the cell holds a time with a nonzero offset from UTC."""
    return isinstance(cell, str) and bool(_OFFSET.search(cell))


def to_date(cell: object, dayfirst: bool) -> pd.Timestamp | None:
    """The date in a cell, or None. A time with an offset is given in UTC, without a zone."""
    if not isinstance(cell, str):
        return pd.Timestamp(cell) if isinstance(cell, datetime.date) else None
    match = next(filter(None, (form.fullmatch(cell) for form in (_UNORDERED, *_ORDERED))), None)
    if match is None:
        return None
    month, day = match["month"], match["day"]
    if dayfirst and match.re is _UNORDERED:
        month, day = day, month
    try:
        date = datetime.date(int(match["year"]), int(_MONTHS.get(month.lower(), month)), int(day))
        stamp = pd.Timestamp(f"{date} {match['clock']}" if match["clock"] else date)
    except ValueError:
        return None
    return stamp.tz_convert(None) if stamp.tz else stamp
