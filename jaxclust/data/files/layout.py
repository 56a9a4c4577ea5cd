"""Finding the table among rows of cells: its header, and what stands above and below it."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxclust.data.messages import count, listing, show
from jaxclust.errors import InputError

_NUMERAL = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average)\s*:?", re.IGNORECASE)
_NOTE = re.compile(r"[#*†©`]|(notes?|source|exported|generated)\b|\(?\d+ rows", re.IGNORECASE)
_UNIT = re.compile(r"-|[(\[].*[)\]]|[^\d\s]{1,8}[23]?")
_SAMPLE = 200


class Row(NamedTuple):
    """The cells of a row, with "" for an empty one, and its line in the file, from 1."""

    line: int
    cells: list[Any]


def find_table(
    rows: list[Row],
    notes: list[str],
    *,
    header: int | None,
    footer: int | None,
    separator: str | None,
) -> tuple[list[str], list[int], list[tuple[Any, ...]]]:
    """The column names, the line of each row, and the cells of each column.

    What is skipped without having been asked for is added to `notes`.
    """
    if not rows:
        raise InputError("The file is empty.")
    if header is None:
        top = _header_position(rows)
        _note(notes, rows[:top], "above the header", "header= gives the line of the column names")
    else:
        top = next((place for place, row in enumerate(rows) if row.line == header), -1)
        if top < 0:
            raise InputError(f"header={header}, but that line is empty. Lines count from 1.")
    head, body = rows[top], rows[top + 1 :]
    end = _footer_position(head, body) if footer is None else max(len(body) - footer, 0)
    if footer is None:
        _note(notes, body[end:], "below the table", "footer=0 keeps such lines")
    body = body[:end]
    if header is None and _has_units(body):
        _note(notes, body[:1], "of units", f"header={head.line} keeps it")
        body = body[1:]
    _note(notes, [row for row in body if row.cells == head.cells], "with the header again")
    body = [row for row in body if row.cells != head.cells]
    if not body:
        raise InputError(f"There are no rows below the column names on line {head.line}.")

    names = _align(head, body, separator, notes)
    width = len(names)
    columns = zip(*((row.cells + [""] * width)[:width] for row in body), strict=True)
    kept_names, kept = [], []
    for place, (name, cells) in enumerate(zip(names, columns, strict=True)):
        if not name:
            first = next((n for n, cell in enumerate(cells) if cell != ""), None)
            if first is None:
                continue
            name = f"column {place + 1}"
            if place:  # R and pandas leave the column of row labels without a name.
                notes.append(
                    f"Line {body[first].line} has {show(cells[first])} in a column without a "
                    f"name, now {name!r}. Check that the cells of that line are not shifted."
                )
        kept_names.append(name)
        kept.append(cells)
    return kept_names, [row.line for row in body], kept


def _filled(row: Row) -> list[Any]:
    return [cell for cell in row.cells if cell != ""]


def _is_number(cell: object) -> bool:
    return bool(_NUMERAL.fullmatch(cell)) if isinstance(cell, str) else True


def _note(notes: list[str], rows: list[Row], where: str, remedy: str = "") -> None:
    if rows:
        start = " ".join(map(str, _filled(rows[0])))[:60]
        notes.append(
            f"Skipped {count(len(rows), 'line')} {where} ({listing(row.line for row in rows)}), "
            f"starting with {start!r}{remedy and '; ' + remedy}."
        )


def _header_position(rows: list[Row]) -> int:
    """The first row that is neither a title, a comment nor a row of group names."""
    sizes = sorted(len(_filled(row)) for row in rows[:_SAMPLE])
    usual = sizes[len(sizes) * 3 // 4]
    for place, row in enumerate(rows[:_SAMPLE]):
        filled, below = _filled(row), rows[place + 1 : place + 3]
        row_labels = row.cells[0] == "" and len(filled) == len(row.cells) - 1 == usual - 1
        comment = str(filled[0]).startswith(("#", "```")) and len(filled) != usual
        groups = (
            len(below) == 2
            and len(filled) < len(_filled(below[0]))
            and not any(map(_is_number, _filled(below[0])))
            and any(map(_is_number, _filled(below[1])))
        )
        if not row_labels and (comment or groups or 2 * len(filled) <= usual):
            continue
        numbers = [str(cell) for cell in filled if _is_number(cell)]
        # Whole numbers that all differ may be names: of years, teeth or questions.
        named = len(set(numbers)) == len(numbers) < len(filled) and all(map(str.isdigit, numbers))
        if numbers and not (named and place == 0 or 4 * len(numbers) < len(filled)):
            raise InputError(
                f"Line {row.line} should name the columns, but has {listing(filled, 4)}. Add a "
                f"line of names, or give the line that has them, as in header={rows[0].line}."
            )
        return place
    raise InputError("No line looks like the names of columns. Give its number with header=.")


def _footer_position(head: Row, body: list[Row]) -> int:
    """Where the totals and notes below the table begin."""
    end = len(body)
    while end > 1 and len(body) - end < 20:
        row, filled = body[end - 1], _filled(body[end - 1])
        first, place = str(filled[0]), row.cells.index(filled[0])
        above = [other.cells[place] for other in body[: end - 1] if place < len(other.cells)]
        total = _TOTAL.fullmatch(first) and first not in above
        alone = len(filled) == 1 and len(_filled(head)) > 1 and not _is_number(filled[0])
        leftmost = not any(head.cells[:place])
        prose = " " in first and (len(row.cells) == 1 or not _most(_has_space, above))
        if not (total or alone and leftmost and (_NOTE.match(first) or prose)):
            break
        end -= 1
    return end


def _has_space(cell: object) -> bool:
    return " " in str(cell)


def _most(test: Callable[[Any], bool], cells: list[Any]) -> bool:
    filled = [cell for cell in cells[:_SAMPLE] if cell != ""]
    return 2 * sum(map(test, filled)) > len(filled)


def _has_units(body: list[Row]) -> bool:
    """True if the first row looks like units: short words, above columns of numbers only."""
    if len(body) < 3 or len(body[0].cells) < 2:
        return False
    filled = {place: cell for place, cell in enumerate(body[0].cells) if cell != ""}
    return set(filled.values()).isdisjoint({"NA", "."}) and all(
        isinstance(cell, str)
        and _UNIT.fullmatch(cell)
        and _most(_is_number, [r.cells[place] for r in body[1:_SAMPLE] if place < len(r.cells)])
        for place, cell in filled.items()
    )


def _align(head: Row, body: list[Row], separator: str | None, notes: list[str]) -> list[str]:
    """The column names, after checking that each row has as many cells as there are names."""
    names = [" ".join(str(cell).split()) for cell in head.cells]
    width = len(names)
    long = [row for row in body if any(row.cells[width:])]
    if long and separator in ("\t", " ") and all(len(row.cells) == width + 1 for row in body):
        notes.append(
            f"Line {head.line} has one name too few. The first column was taken for row labels, "
            "as R writes them."
        )
        return ["", *names]
    if long:
        line, cells = long[0]
        raise InputError(
            f"Line {line} has {len(cells)} values ({listing(cells, 8)}), but line {head.line} "
            f"names {count(width, 'column')}. Put quotes around values that hold {separator!r}, "
            "or give the right separator= or header=."
        )
    named = max(place for place, name in enumerate(names, 1) if name)
    if short := [row.line for row in body if len(row.cells) < named]:
        notes.append(
            f"Found too few values on {count(len(short), 'line')} ({listing(short)}). "
            "The last columns were taken as missing there: check that none is shifted."
        )
    return names
