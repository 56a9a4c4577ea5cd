"""Named groups of arrays with JSON metadata, in a netCDF-4 file with a checksum.

A line with the SHA-256 of the file follows the netCDF data, where other readers ignore it. It is
checked before HDF5 sees a byte, since HDF5 can crash or hang on a damaged file.
"""

from __future__ import annotations

import hashlib
import io
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from jaxclust.data.writing import replacing
from jaxclust.errors import InputError

if TYPE_CHECKING:
    import h5netcdf

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHECKSUM = b"\njaxclust sha256 "
_CHECKSUM_LENGTH = len(_CHECKSUM) + 64


class _DeferringFile(io.FileIO):
    """Raises a write error only on closing: HDF5 crashes the process if it meets a full disk."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error.with_traceback(None)
            return size or 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.error is not None:
            raise self.error


def write_archive(
    path: str | os.PathLike[str],
    groups: Mapping[str, Mapping[str, np.ndarray]],
    metadata: Mapping[str, Any],
    *,
    content: str,
    version: int,
    leading_dims: Mapping[str, tuple[str, ...]] | None = None,
) -> None:
    """Write a file atomically: after any failure, `path` holds what it held before.

    Parameters
    ----------
    path
        The file to write.
    groups
        Arrays by group and name, of any shape and any dtype but object.
    metadata
        Anything that JSON can hold.
    content, version
        What the file is ("fit"), and the version of that format.
    leading_dims
        The names of the leading axes of each group's arrays, which help other netCDF readers.
    """
    import h5netcdf

    # Resolved, so that a link keeps pointing at the saved file.
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise InputError(f"Cannot save to {path}: it is a folder. Add a file name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot save to {path}: there is no folder {target.parent}. Create it.")
    with replacing(target) as temporary, _DeferringFile(temporary, "w+") as stream:
        with h5netcdf.File(stream, "w") as file:
            file.attrs["jaxclust_content"] = content
            file.attrs["format_version"] = version
            file.attrs["metadata"] = json.dumps(metadata, default=_plain)
            layout = {
                name: _write_group(
                    file.create_group(name), arrays, (leading_dims or {}).get(name, ())
                )
                for name, arrays in groups.items()
            }
            file.attrs["layout"] = json.dumps(layout)
        stream.write(_checksum_line(stream, stream.seek(0, os.SEEK_END)))
        os.fsync(stream.fileno())


def read_archive(
    path: str | os.PathLike[str], *, content: str, version: int
) -> tuple[dict[str, dict[str, np.ndarray]], dict[str, Any]]:
    """The groups and metadata that `write_archive` was given.

    Raises
    ------
    InputError
        If the file is missing or damaged, is not a `content`, or is newer than `version`.
    """
    import h5netcdf

    try:
        # One handle for the check and the reading, in case the file is replaced between them.
        with open(Path(path).expanduser(), "rb") as stream:
            _verify(stream, path, content)
            with h5netcdf.File(stream, "r") as file:
                if (found := file.attrs["jaxclust_content"]) != content:
                    raise InputError(f"{path} is a jaxclust {found}, not a {content}.")
                if (saved := int(file.attrs["format_version"])) > version:
                    raise InputError(
                        f"{path} has format version {saved}, and this jaxclust reads up to"
                        f" version {version}. Upgrade jaxclust."
                    )
                groups = {
                    group: {name: _read_array(file[group], **entry) for name, entry in held.items()}
                    for group, held in json.loads(file.attrs["layout"]).items()
                }
                return groups, json.loads(file.attrs["metadata"])
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror or error}. Check the path of the saved {content}."
        ) from error


def _write_group(
    group: h5netcdf.Group, arrays: Mapping[str, np.ndarray], leading: tuple[str, ...]
) -> dict[str, Any]:
    layout = {}
    for name, value in arrays.items():
        array = np.asarray(value)
        if array.dtype.hasobject or array.dtype.names:
            raise TypeError(f"{name!r} holds objects or records, which cannot be saved.")
        variable = re.sub(r"[^A-Za-z0-9_]", "_", name) or "_"
        while variable in group.variables or variable in leading or "_axis_" in variable:
            variable = variable.replace("_axis_", "_axis") + "_"
        # Extension types such as bfloat16 are known by name only.
        dtype = array.dtype.name if array.dtype.kind == "V" else array.dtype.str
        layout[name] = {"variable": variable, "dtype": dtype, "shape": array.shape}
        # To netCDF, a length of zero means unlimited; the layout says all that there is to say.
        if not array.size:
            continue
        stored = _storable(array)
        dims = [f"{variable}_axis_{axis}" for axis in range(stored.ndim)]
        for axis, dim in enumerate(leading[: array.ndim]):
            if dim not in group.dimensions or group.dimensions[dim].size == array.shape[axis]:
                dims[axis] = dim
        for dim, length in zip(dims, stored.shape, strict=True):
            if dim not in group.dimensions:
                group.dimensions[dim] = length
        group.create_variable(variable, tuple(dims), data=stored)
    return layout


def _storable(array: np.ndarray) -> np.ndarray:
    """The array itself if netCDF has its type, else its bytes."""
    if array.dtype.isnative and (array.dtype.kind in "iu" or array.dtype.char in "fd"):
        return array
    if array.dtype == bool:
        return array.view(np.uint8)
    return np.ascontiguousarray(array[..., None]).view(np.uint8)


def _read_array(group: h5netcdf.Group, variable: str, dtype: str, shape: list[int]) -> np.ndarray:
    if 0 in shape:
        return np.empty(shape, dtype)
    return np.asarray(group[variable][...]).view(dtype).reshape(shape)


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{value!r} cannot be saved as JSON.")


def _checksum_line(stream: BinaryIO, length: int) -> bytes:
    """The checksum line of the first `length` bytes. The stream is left just after them."""
    digest = hashlib.sha256()
    stream.seek(0)
    for start in range(0, length, 1 << 20):
        digest.update(stream.read(min(1 << 20, length - start)))
    return _CHECKSUM + digest.hexdigest().encode()


def _verify(stream: BinaryIO, path: object, content: str) -> None:
    head = stream.read(4096)
    length = stream.seek(max(stream.seek(0, os.SEEK_END) - _CHECKSUM_LENGTH, 0))
    line = stream.read()
    if line.startswith(_CHECKSUM):
        if line == _checksum_line(stream, length):
            return
        cause = "its checksum does not match"
    elif head.startswith(_HDF5_SIGNATURE) and b"jaxclust_content" in head:
        cause = "it was cut short, or changed by another program"
    elif _HDF5_SIGNATURE.startswith(head[:8]) and len(head) < 1024:
        cause = "it is empty or was cut short"
    else:
        raise InputError(f"{path} is not a {content} saved by jaxclust. Check the path.")
    raise InputError(f"{path} is damaged: {cause}. Use another copy, or make the {content} again.")
