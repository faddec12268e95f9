"""MATLAB's files of level 4 and level 5 (-v6 and -v7), after MathWorks' "MAT-File Format".

SciPy's reader trusts the sizes and types in a file: a damaged one can crash the interpreter, and
a small one can unpack to any size. This one checks both. It gives each variable as

    numbers         an array of MATLAB's shape
    text            an array with one string for each row
    a struct        a dict; and an array of structs is a tuple of those
    a cell array    a list
    anything else   None, as for an empty array; or `Unreadable`, if the user should be told
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcs_core.validation import MAX_FILE_BYTES, MAX_POINTS

_LEVEL_4_TYPES = ("<f8", "<f4", "<i4", "<i2", "<u2", "u1")
_LEVEL_5_TYPES = {
    **{1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"},
    **{7: "f4", 9: "f8"},
    **{16: "u1", 17: "u2", 18: "u4"},  # UTF-8, UTF-16 and UTF-32
}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC = 1, 2, 4, 5, range(6, 16)
_COMPLEX = 0x800
TOO_LARGE = "it unpacks to more than 64 MB, which is the limit"


@dataclass(frozen=True)
class Unreadable:
    """A variable that may hold what the user meant to be read."""

    reason: str


SPARSE = Unreadable("is sparse; save it with full(...)")
MANY_STRUCTS = Unreadable("is an array of structs; save its fields as plain arrays")


def read_matlab(data: bytes) -> dict[str, Any] | None:
    """The variables, or None if the data is no file of MATLAB's or Octave's."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")) or data[512:516] == b"\x89HDF":
        raise ValueError("it is HDF5, as MATLAB's v7.3 is; in MATLAB or Octave, use save -v7")
    if data.startswith(b"Octave-1-"):
        raise ValueError("it is in Octave's binary format; use save -v7")
    if data.startswith(b"\x1f\x8b"):
        raise ValueError("it is packed with gzip; unpack it, or in Octave use save -v7")
    if data.startswith(b"MATLAB 5") or (data[126:128] in (b"IM", b"MI") and 0 in data[124:126]):
        read = _level_5
    elif data[1:4] == bytes(3) and data[6:8] == data[10:12] == bytes(2) and data[13:16] == bytes(3):
        read = _level_4
    else:
        return None
    try:
        return dict(read(data))
    except ValueError as error:
        cause = TOO_LARGE if str(error) == TOO_LARGE else f"it is a damaged .mat file: {error}"
        raise ValueError(cause) from error
    except Exception as error:  # damage surfaces as any of a dozen types
        raise ValueError("it is a damaged or truncated .mat file; save it again") from error


def _level_4(data: bytes) -> Iterator[tuple[str, Any]]:
    """Each matrix has a header of five numbers, a name, and its real and imaginary parts."""
    at = 0
    while at < len(data):
        code, rows, columns, is_complex, name_length = struct.unpack_from("<5I", data, at)
        dtype, form = _LEVEL_4_TYPES[code // 10], code % 10
        name = data[at + 20 : at + 20 + name_length].rstrip(b"\0").decode("latin-1")
        at += 20 + name_length
        parts = np.frombuffer(data, dtype, rows * columns * (1 + is_complex), at)
        at += parts.nbytes
        values = _joined(*np.split(parts, 2)) if is_complex else parts
        if form == 0:
            yield name, values.reshape(rows, columns, order="F")
        else:
            yield name, _strings(values.astype(int), rows) if form == 1 else SPARSE


def _level_5(data: bytes) -> Iterator[tuple[str, Any]]:
    order = "<" if data[126:128] == b"IM" else ">"
    room = MAX_FILE_BYTES
    for kind, body in _elements(memoryview(data)[128:], order):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            declared = struct.unpack(order + "II", zlib.decompressobj().decompress(body, 8))[1]
            if declared > room:
                raise ValueError(TOO_LARGE)
            unpacked = stream.decompress(body, declared + 16)
            if not stream.eof:
                raise EOFError
            kind, body = next(_elements(memoryview(unpacked), order))
        room -= len(body)
        if kind == _MATRIX:
            name, value = _matrix(body, order)
            if name:  # MATLAB keeps its own data in a variable without a name
                yield name, value


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        start, end = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # up to four bytes share the tag's eight
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        if start + size > min(len(data), end):
            raise EOFError
        yield kind, data[start : start + size]
        at = end


def _matrix(data: memoryview, order: str) -> tuple[str, Any]:
    """The name and the value of a variable. A field or a cell has no name."""
    elements = _elements(data, order)

    def numbers() -> NDArray[Any]:
        kind, body = next(elements)
        return np.frombuffer(body, order + _LEVEL_5_TYPES[kind])

    def inner() -> Any:
        return _matrix(next(elements)[1], order)[1]

    flags = int(numbers()[0]) if len(data) else 0
    kind = flags & 0xFF
    if kind not in (_CELL, _STRUCT, _CHAR, _SPARSE, *_NUMERIC):
        return "", None
    shape = numbers().tolist()
    name, size = numbers().tobytes().decode("latin-1"), math.prod(shape)
    if not size:
        return name, None
    if kind == _SPARSE:
        return name, SPARSE
    if kind == _STRUCT:
        if size > MAX_POINTS:
            return name, MANY_STRUCTS
        width, names = int(numbers()[0]), numbers().tobytes()
        padded = (names[k : k + width] for k in range(0, len(names), width))
        fields = [field.rstrip(b"\0").decode("latin-1") for field in padded]
        structs = tuple({field: inner() for field in fields} for _ in range(size))
        return name, structs[0] if size == 1 else structs
    if kind == _CELL:
        return name, [inner() for _ in range(size)] if size <= MAX_POINTS else None
    values = numbers()
    if kind == _CHAR:  # UTF-8 beyond ASCII has more bytes than letters; it can only be a remark
        return name, _strings(values, shape[0]) if len(values) == size else None
    if flags & _COMPLEX:
        values = _joined(values, numbers())
    return name, values.reshape(shape, order="F")


def _joined(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[Any]:
    values = real.astype(complex)
    values.imag = imaginary
    return values


def _strings(codes: NDArray[Any], count: int) -> NDArray[Any]:
    rows = codes.reshape(count, -1, order="F")[: MAX_POINTS + 1]
    return np.array(["".join(map(chr, row)).strip() for row in rows.tolist()])
