"""Parsing R files that hold objects which the `rdata` package does not know."""

from __future__ import annotations

from types import ModuleType
from typing import Any

_RAW, _WEAK_REFERENCE = 24, 23
# Marks without content: R's unbound value and base namespace. Fitted models hold both.
_EMPTY = 252, 250
# References by name: to an attached package, and to something kept outside the file.
_NAMED = 248, 247
_NAMESPACE, _S4, _NULL, _TYPE_BITS, _HAS_ATTRIBUTES = 249, 25, 254, 0xFF, 1 << 9


def parse(library: ModuleType, data: bytes, kind: str) -> Any:
    """The root object of an unpacked "RData" or "RDS" file. `library` is `rdata.parser`."""
    try:
        return library.parse_data(data, extension=".rds" if kind == "RDS" else ".rda").object
    except (NotImplementedError, ValueError):
        # The parsers' classes are private to rdata, so only files that need them depend on them.
        from rdata.parser._ascii import ParserASCII
        from rdata.parser._xdr import ParserXDR

        form, _, body = (data if kind == "RDS" else data.partition(b"\n")[2]).partition(b"\n")
        if (base := {b"X": ParserXDR, b"A": ParserASCII}.get(form.strip())) is None:
            raise
        parser = type("Parser", (_Tolerant, base), {"as_text": base is ParserASCII})
        options = {"expand_altrep": True, "altrep_constructor_dict": library.DEFAULT_ALTREP_MAP}
        return parser(memoryview(body), **options).parse_all().object


class _Tolerant:
    """Reads each unknown type as a known one with the same layout, by changing its header."""

    as_text: bool
    parse_string: Any
    _header: int | None = None

    def parse_int(self) -> int:
        header, self._header = self._header, None
        return super().parse_int() if header is None else header  # type: ignore[misc]

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> Any:
        from rdata.parser._parser import BYTECODE_SPECIAL_SET, RObjectType

        read = super().parse_R_object  # type: ignore[misc]
        if info_int is not None and RObjectType(info_int) in BYTECODE_SPECIAL_SET:
            return read(reference_list, bytecode_rep_list, info_int)
        header = self.parse_int()
        kind = header & _TYPE_BITS
        if kind in _EMPTY:
            header = _NULL
        elif kind in _NAMED:
            header = _NAMESPACE
        elif kind in (_RAW, _WEAK_REFERENCE):
            # Like an S4 object, these have nothing left but attributes.
            header = header & _HAS_ATTRIBUTES | _S4
        content = self._bytes() if kind == _RAW else None
        if kind == _WEAK_REFERENCE:
            self._header = _NULL
            reference_list.append(read())
        self._header = header
        # A function among the constants of byte code is written afresh, outside that context.
        found = read(reference_list)
        if content is not None:
            found.value = content
        return found

    def _bytes(self) -> bytes:
        length = self.parse_int()
        if self.as_text:
            return bytes(int(self.parse_string(length=2), 16) for _ in range(length))
        return bytes(self.parse_string(length=length))
