"""A sheet of an Excel workbook as rows of cells."""

from __future__ import annotations

import io
import warnings
import zipfile
from typing import TYPE_CHECKING, Any

from jaxclust.data.files.layout import Row
from jaxclust.data.files.source import choose, require_bytes, require_cells
from jaxclust.data.messages import listing, show
from jaxclust.errors import InputError

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet


def sheet_rows(data: bytes, sheet: str | int | None, notes: list[str]) -> list[Row]:
    """The rows that are not empty, of the chosen sheet or else of the only one with a table."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_bytes(sum(member.file_size for member in archive.infolist()))
    with warnings.catch_warnings():
        # These are about styles and extensions, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = _open(data, values=True)
        names = [page.title for page in book.worksheets]
        if sheet is not None:
            name = choose(names, sheet, "sheet")
        else:
            starts = {name: _rows(book[name], limit=50) for name in names}
            filled = [name for name in names if starts[name]]
            visible = [name for name in filled if book[name].sheet_state == "visible"]
            tables = [name for name in visible if _is_table(starts[name])]
            name = choose(tables or visible or filled, None, "sheet")
            if others := [other for other in filled if other != name]:
                notes.append(f"Read sheet {show(name)}, not {listing(others)}. sheet= chooses.")
        rows = _rows(book[name])
        if any("" in row.cells for row in rows):
            _require_computed(rows, _rows(_open(data, values=False)[name]))
        return rows


def _open(data: bytes, *, values: bool) -> Any:
    import openpyxl  # Slow to import, and most files are not workbooks.

    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)


def _is_table(rows: list[Row]) -> bool:
    return sum(len(row.cells) - row.cells.count("") > 1 for row in rows) > 1


def _rows(page: Worksheet, limit: int | None = None) -> list[Row]:
    page.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
    rows: list[Row] = []
    width = 0
    for line, raw in enumerate(page.iter_rows(), 1):
        cells = [_value(cell) for cell in raw]
        if any(cell != "" for cell in cells):
            width = max(width, len(cells))
            rows.append(Row(line, cells))
            require_cells(width * len(rows))
            if len(rows) == limit:
                break
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _value(cell: Cell) -> Any:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str | bool):  # As text, True is not mistaken for the number 1.
        return str(value).strip()
    # An id that is stored as 7 and shown as 007.
    if isinstance(value, int) and len(form := cell.number_format) > 1 and not form.strip("0"):
        return f"{value:0{len(form)}d}"
    return value


def _require_computed(rows: list[Row], formulas: list[Row]) -> None:
    """Refuse a column of formulas that were never computed, which would read as empty."""
    computed: set[int] = set()
    pending: dict[int, tuple[int, str]] = {}
    values = dict(rows)
    for line, cells in formulas:
        for place, cell in enumerate(cells):
            if isinstance(cell, str) and cell.startswith("="):
                if values.get(line, [])[place : place + 1] in ([], [""]):
                    pending.setdefault(place, (line, cell))
                else:
                    computed.add(place)
    if pending and not computed:
        line, cell = min(pending.values())
        raise InputError(
            f"Line {line} has the formula {show(cell)}, but the file does not hold its value. "
            "Open the workbook in a spreadsheet program and save it again."
        )
