"""A file's bytes, unpacked and within the limits of size, and the format that they are in."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from jaxclust.data.messages import listing, show, suggestion
from jaxclust.errors import InputError

MAX_BYTES = 2**29
MAX_CELLS = 50_000_000

_CHUNK = 2**22
_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
# Content decides, because extensions are often wrong or absent.
_SIGNATURES = {
    "xlsx": (b"PK\3\4",),
    "Parquet": (b"PAR1\x15",),
    "XPT": (b"HEADER RECORD*******LIB",),
    "sas7bdat": (bytes(12) + b"\xc2\xea\x81\x60",),
    "Stata": (b"<stata_dta>", *(bytes([v, order, 1]) for v in range(104, 116) for order in (1, 2))),
    "SPSS": (b"$FL2", b"$FL3"),
    "RData": (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"),
    "RDS": (b"X\n\0\0\0", b"A\n2\n", b"A\n3\n"),
}
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old Excel file (.xls), or a workbook with a password",
    b"%PDF-": "a PDF document",
    b"**COMPRESSED**": "a SAS CPORT file",
    b"ARROW1": "an Arrow file",
    b"\x89HDF": "an HDF5 or netCDF file (jaxclust.load opens a saved fit)",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}


def require_cells(cells: int) -> None:
    """Refuse a table of more cells than the limit."""
    if cells > MAX_CELLS:
        raise InputError(
            f"The table has more than {MAX_CELLS:,} cells, which is the limit. "
            "Save only the rows and columns that you need."
        )


def require_bytes(size: int) -> None:
    """Refuse more bytes than the limit."""
    if size > MAX_BYTES:
        raise InputError(
            f"The file holds more than {MAX_BYTES / 2**20:,.0f} MiB once unpacked, which is the "
            "limit. Save only the rows and columns that you need."
        )


def choose(names: list[str], sheet: str | int | None, noun: str) -> str:
    """The part of a file that `sheet` asks for, by name or by number from 1, or its only part."""
    if not names:
        raise InputError(f"The file has no {noun} with data.")
    if sheet is None:
        if len(names) == 1:
            return names[0]
        raise InputError(
            f"The file has more than one {noun}: {listing(names, 12)}. "
            f"Choose one, as in sheet={show(names[0])}."
        )
    if not isinstance(sheet, str) and sheet in range(1, len(names) + 1):
        return names[int(sheet) - 1]
    wanted = str(sheet).strip().casefold()
    found = [name for name in names if name.strip().casefold() == wanted]
    if sheet in names or len(found) == 1:
        return str(sheet) if sheet in names else found[0]
    raise InputError(
        f"The file has no {noun} {show(sheet)}.{suggestion(sheet, names)} "
        f"It has {listing(names, 12)}; numbers count from 1."
    )


def load(path: Path, sheet: str | int | None) -> tuple[bytes, str, str | int | None]:
    """The unpacked bytes, their format, and `sheet` unless it chose a member of an archive."""
    if path.is_dir():
        raise InputError("This is a folder. Give the path of a file in it.")
    if not path.exists():
        nearby = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"There is no such file.{suggestion(path.name, nearby)}")
    require_bytes(path.stat().st_size)
    with path.open("rb") as stream:
        data = _read(stream)
    if data.startswith(b"PK\3\4"):
        data, sheet = _unzip(data, sheet)
    for signature, unpack in _PACKED.items():
        if data.startswith(signature):
            with unpack(io.BytesIO(data)) as stream:
                data = _read(stream)
    for signature, what in _UNREAD.items():
        if data.startswith(signature):
            raise InputError(f"The file is {what}. Save the table as plain xlsx or as CSV.")
    kind = next((kind for kind, starts in _SIGNATURES.items() if data.startswith(starts)), "text")
    return data, kind, sheet


def _read(stream: IO[bytes]) -> bytes:
    """Read in pieces up to the limit, since compressed streams and pipes have no known size."""
    buffer = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        buffer.write(chunk)
        require_bytes(buffer.tell())
    return buffer.getvalue()


def _unzip(data: bytes, sheet: str | int | None) -> tuple[bytes, str | int | None]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= set(names):
            raise InputError("The file is an xlsb or OpenDocument file. Save it as xlsx or as CSV.")
        if "[Content_Types].xml" in names:  # A workbook is a zip archive too.
            return data, sheet
        # macOS adds hidden files to each archive.
        names = [n for n in names if not (n.endswith("/") or PurePosixPath(n).name.startswith("."))]
        several = len(names) > 1
        name = choose(names, sheet if several or sheet in names else None, "member")
        require_bytes(archive.getinfo(name).file_size)
        with archive.open(name) as stream:
            return _read(stream), None if several or sheet == name else sheet
