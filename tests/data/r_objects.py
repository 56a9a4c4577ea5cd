"""Writes R's serialisation format, for objects that `rdata` cannot write."""

import struct

import numpy as np

NULL = struct.pack(">i", 254)
INTEGER_NA = -(2**31)


def _text(text):
    if text is None:
        return struct.pack(">ii", 9, -1)
    return struct.pack(">ii", 9 | 8 << 12, len(text.encode())) + text.encode()


def _pairs(entries):
    cells = (struct.pack(">ii", 2 | 1 << 10, 1) + _text(k) + node(v) for k, v in entries.items())
    return b"".join(cells) + NULL


def node(values, **attributes):
    """Text, integers, floats or other nodes as a vector. `class_` and `row_names` are respelled."""
    if isinstance(values, bytes):
        return values
    values = [values] if isinstance(values, str) else values
    if isinstance(values[0], bytes):
        kind, body = 19, b"".join(values)
    elif isinstance(values[0], str):
        kind, body = 16, b"".join(map(_text, values))
    else:
        whole = np.asarray(values).dtype.kind == "i"
        kind, body = 14 - whole, np.asarray(values).astype(">i4" if whole else ">f8").tobytes()
    spelled = {"class_": "class", "row_names": "row.names"}
    attributes = {spelled.get(name, name): value for name, value in attributes.items()}
    flags = kind | ("class" in attributes) << 8 | bool(attributes) << 9
    return (
        struct.pack(">ii", flags, len(values)) + body + (_pairs(attributes) if attributes else b"")
    )


def frame(n_rows, names, *columns):
    rows = [INTEGER_NA, -n_rows]
    return node([*map(node, columns)], names=names, class_="data.frame", row_names=rows)


def function():
    """function() NULL, in the global environment."""
    return struct.pack(">ii", 3 | 1 << 10, 253) + NULL + NULL


def rds(content):
    return b"X\n" + struct.pack(">iii", 2, 0x40300, 0x20300) + content


def workspace(**objects):
    return b"RDX2\n" + rds(_pairs(objects))
