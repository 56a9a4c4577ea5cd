"""Text as rows of cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice

from jaxclust.data.files.layout import Row
from jaxclust.data.files.source import require_cells
from jaxclust.errors import InputError

_HINT = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


def split_rows(text: str, separator: str | None) -> tuple[list[Row], str]:
    """The rows that are not empty, each with the line on which it starts, and the separator."""
    if hint := _HINT.match(text):
        text, separator = text[hint.end() :], separator or hint[1]
    if re.match(r"\s*(<(!doctype|html|\?xml|table)|\[\s*\{|\{\s*\")", text, re.IGNORECASE):
        raise InputError("The file holds HTML, XML or JSON. Save the table as CSV or xlsx.")
    separator = separator or _detect(text[: 2**20])
    require_cells(text.count(separator) + max(text.count("\n"), text.count("\r")))
    if separator != "\t":
        # The strict reader, which notices a quote left open, allows no space after a closing one.
        text = re.sub(rf'" +(?=[\r\n]|\Z|{re.escape(separator)})', '"', text)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )
    rows, line = [], 1
    try:
        for fields in reader:
            cells = [field.strip() for field in fields]
            if any(cells):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} has a quotation mark that does not enclose a whole value, or a very "
            f"long value ({error}). Correct it, or give separator= if it is not {separator!r}."
        ) from None
    return rows, separator


def _detect(sample: str) -> str:
    """The separator that splits the most lines into the same number of cells."""

    def agreement(separator: str) -> tuple[float, bool]:
        reader = csv.reader(
            io.StringIO(sample, newline=""), delimiter=separator, skipinitialspace=True
        )
        widths: Counter[int] = Counter()
        try:
            widths.update(len(row) for row in islice(reader, 200) if "".join(row).strip())
        except csv.Error:
            return 0, False
        most = max((rows for width, rows in widths.items() if width > 1), default=0)
        # In a tie the commas are decimal, or part of the text.
        return most / max(widths.total(), 1), separator != ","

    scores = {separator: agreement(separator) for separator in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    if scores[best][0] >= 0.3:
        return best
    return " " if agreement(" ")[0] > 0.6 and re.search(r'[\d"] +[-\d"]', sample) else ","
