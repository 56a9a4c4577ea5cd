"""Bytes as text: byte-order marks, UTF-16 and legacy code pages."""

import codecs
import re

import charset_normalizer

from jaxclust.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # It begins like that of UTF-16, so it comes first.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk", "cp949"]
_SAMPLE = 2**16
_FIELD = re.compile(rb'[^,;\t\r\n"]+')
_WESTERN = re.compile(r"[\0-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž\xa0°µ±²€£§–—‘’“”…×·ºª]*")


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file. A guess at its code page is added to `notes`."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _wide(data)
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        _require_text(data[:_SAMPLE].decode(known or "latin-1", "replace"))
        if known:
            line = data[: error.start].decode(known, "replace").count("\n") + 1
            remedy = "Save it again as UTF-8" if marked else "Give another encoding="
            raise InputError(f"Line {line} is not valid {known} text. {remedy}.") from None
        text = _legacy(data, error.start, notes)
    _require_text(text[:_SAMPLE])
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    return text.lstrip("\ufeff").replace("\0", "").rstrip("\x1a")


def _wide(data: bytes) -> str | None:
    """Detect UTF-16 without a byte-order mark: in ASCII text, every other byte is then zero."""
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > max(len(data[:2000]) / 4, 10 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _require_text(sample: str) -> None:
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", sample)) > len(sample) / 100:
        raise InputError(
            "The file is neither text nor xlsx, Parquet, SAS, Stata, SPSS or R data. "
            "Save the table as CSV."
        )


def _legacy(data: bytes, position: int, notes: list[str]) -> str:
    before = data[:position].splitlines() or [b""]
    line = len((data[:position] + b".").splitlines())
    start = max(position - len(before[-1]) - 2, 0)
    found = _FIELD.findall(data, start, start + 16 * _SAMPLE)
    fields = [field for field in dict.fromkeys(found) if not field.isascii()]
    example = next((field for field in fields if not _is_utf8(field)), data[position:][:1])[:60]
    sample = b"\n".join(fields)[:_SAMPLE]
    # Short fields in a double-byte code page are now and then valid UTF-8 by chance.
    mixed = not data[:position].isascii() or sum(map(_is_utf8, fields)) > len(fields) / 4
    page, certain = _guess(sample)
    shown = repr(example.decode(page, "replace"))
    if mixed:
        raise InputError(
            f"Line {line} is not UTF-8 ({shown}), but other text in the file is. Retype that "
            "value, or give the encoding of the whole file, as in encoding='cp1252'."
        )
    try:
        if certain:
            text = data.decode(page)
            notes.append(
                f"The file is not UTF-8, and was read as {page}: line {line} has {shown}. "
                "If that is wrong, give encoding=."
            )
            return text
    except UnicodeDecodeError:
        pass
    readings = {
        text: f"{text!r} with encoding={name!r}"
        for name in dict.fromkeys([page, "cp1251", "gbk", "cp932", "cp949", "cp1250", "cp1252"])
        if "\ufffd" not in (text := example.decode(name, "replace"))
    }
    raise InputError(
        f"Line {line} is not UTF-8, and the code page is unclear. Give the right one: it has "
        f"{', or '.join(readings.values()) or f'{example!r}, which needs encoding='}."
    )


def _is_utf8(field: bytes) -> bool:
    return "\ufffd" not in field.decode("utf-8", "replace")


def _guess(sample: bytes) -> tuple[str, bool]:
    """The likeliest code page, and whether the evidence is enough to go on with it."""
    western = sample.decode("cp1252", "replace")
    # Detectors do badly on a few accents among ASCII letters, which is the commonest case.
    if _WESTERN.fullmatch(western) and not re.search(r"[^\0-\x7f]{3}", western):
        return "cp1252", True
    best = charset_normalizer.from_bytes(sample, cp_isolation=["cp1252", *_PAGES]).best()
    if best is None:
        return "cp1252", False
    return best.encoding, len(sample) >= 100 and best.coherence >= 0.3
