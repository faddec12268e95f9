"""MATLAB's files up to -v7, read by SciPy."""

import io
import math
import struct
import warnings
import zlib
from typing import Any

import numpy as np
import scipy

from pcs_core.validation import MAX_FILE_BYTES

TOO_LARGE = "it unpacks to more than 64 MB, which is the limit"
_OTHER_FORMATS = {
    b"MATLAB 7.3": "it is HDF5, as MATLAB's v7.3 is; use save -v7",
    b"\x89HDF": "it is HDF5; in MATLAB or Octave, use save -v7",
    b"Octave-1-": "it is in Octave's binary format; use save -v7",
    b"\x1f\x8b": "it is packed with gzip; unpack it, or in Octave use save -v7",
}
# The numbers that the format gives to the types of elements, and to the classes of arrays.
_MATRIX, _COMPRESSED, _PLAIN_TYPES = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE, _PLAIN_CLASSES = 5, range(4, 16)


def read_matlab(data: bytes) -> dict[str, Any] | None:
    """Return the variables, or None if the data is no .mat file.

    A struct is a dict, and a cell array or an array of structs is a list. An array has no axes of
    length 1.
    """
    for start, cause in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise ValueError(cause)
    is_level_5 = data.startswith(b"MATLAB 5") or data[124:128] in (b"\0\1IM", b"\1\0MI")
    is_level_4 = data[1:4] == data[13:16] == bytes(3) and data[6:8] == data[10:12] == bytes(2)
    if not (is_level_5 or is_level_4):
        return None
    try:
        with warnings.catch_warnings(action="error"):
            entries = sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(io.BytesIO(data)))
            is_too_large = 8 * entries > MAX_FILE_BYTES
            if is_level_5 and not is_too_large:
                order = "<" if data[126:128] == b"IM" else ">"
                is_too_large = _checked_size(memoryview(data)[128:], order) > MAX_FILE_BYTES
            loaded = {} if is_too_large else scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
    except Exception as error:  # damage surfaces as any of a dozen types
        raise ValueError("it is a damaged or truncated .mat file; save it again") from error
    if is_too_large:
        raise ValueError(TOO_LARGE)
    return {name: _plain(it) for name, it in loaded.items() if not name.startswith("__")}


def _checked_size(data: memoryview, order: str) -> int:
    """Return the unpacked size of some elements of a file, or raise if their tags do not add up.

    SciPy trusts the tags, and crashes the process on a wrong one. Nor does `whosmat` look into
    structs and cells.
    """
    total = 0
    while len(data) and total <= MAX_FILE_BYTES:
        kind, content, data = _next_element(data, order)
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(content, MAX_FILE_BYTES + 1)
            is_whole = len(unpacked) <= MAX_FILE_BYTES
            total += _checked_size(memoryview(unpacked), order) if is_whole else len(unpacked)
        elif kind == _MATRIX and len(content):
            _check_parts(content, order)
            total += _checked_size(content, order)
        else:
            total += len(content)
    return total


def _next_element(data: memoryview, order: str) -> tuple[int, memoryview, memoryview]:
    """Return its type, its content, and what follows it."""
    kind, size = struct.unpack_from(order + "II", data)
    if kind >> 16:  # a small element, whose size and content lie in its tag
        return kind & 0xFFFF, data[4:8], data[8:]
    padding = 0 if kind == _COMPRESSED else -size % 8
    return kind, data[8 : 8 + size], data[8 + size + padding :]


def _check_parts(matrix: memoryview, order: str) -> None:
    """After its flags, shape and name, an array of numbers or text has each part that is due."""
    _, flags_size, flags, _, shape_type, shape_size = struct.unpack_from(order + "6I", matrix)
    kinds = []
    while len(matrix):
        kind, _, matrix = _next_element(matrix, order)
        kinds.append(kind)
    array_class, is_complex = flags & 0xFF, bool(flags & 0x800)
    due = 4 + is_complex + 2 * (array_class == _SPARSE)
    is_whole = shape_size >= 8 and len(kinds) == due and {shape_type, *kinds} <= _PLAIN_TYPES
    if flags_size != 8 or (array_class in _PLAIN_CLASSES and not is_whole):
        raise ValueError("an array lacks a part, or has one of no known type")


def _plain(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        raise ValueError("it holds a sparse matrix; save that with full(...)")
    if isinstance(value, dict):
        return {field: _plain(it) for field, it in value.items()}
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list):
        return [_plain(it) for it in value]
    return value
