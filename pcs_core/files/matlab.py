"""MATLAB's level 5 files (-v6 and -v7), after MathWorks' "MAT-File Format".

SciPy's reader trusts the sizes and types in a file: a damaged one can crash the interpreter, and
a small one can unpack to any size. This reads just the numbers and strings, and checks both.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcs_core.validation import MAX_FILE_BYTES, MAX_POINTS

_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
    16: "u1", 17: "u2", 18: "u4",
}  # fmt: skip
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC = 1, 2, 4, 5, range(6, 16)
_COMPLEX = 0x800
TOO_LARGE = "it unpacks to more than 64 MB, which is the limit"

Variables = dict[str, NDArray[Any]]


def read_matlab(data: bytes) -> Variables:
    """The numeric and text variables. A field of a struct is named struct.field."""
    order = "<" if data[126:128] == b"IM" else ">"
    variables: Variables = {}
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
            variables.update(_matrix(body, order, ""))
    return variables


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


def _matrix(data: memoryview, order: str, name: str) -> Variables:
    elements = _elements(data, order)

    def numbers() -> NDArray[Any]:
        kind, body = next(elements)
        return np.frombuffer(body, order + _TYPES[kind])

    flags = int(numbers()[0]) if len(data) else 0
    kind = flags & 0xFF
    if kind not in (_CELL, _STRUCT, _CHAR, _SPARSE, *_NUMERIC):
        return {}
    shape = numbers().tolist()
    name += numbers().tobytes().decode("latin-1")
    if not name or not math.prod(shape):
        return {}
    if kind == _SPARSE:
        raise ValueError(f"{name} is sparse; save full({name})")
    if kind == _STRUCT:
        width, names = int(numbers()[0]), numbers().tobytes()
        padded = (names[k : k + width] for k in range(0, len(names), width))
        fields = [field.rstrip(b"\0").decode("latin-1") for field in padded]
        if math.prod(shape) > 1:
            raise ValueError(f"{name} is an array of structs; save its fields as plain arrays")
        parts = [_matrix(next(elements)[1], order, f"{name}.{field}") for field in fields]
        return {key: value for part in parts for key, value in part.items()}
    if kind == _CELL:
        if math.prod(shape) > MAX_POINTS:
            return {}
        parts = [_matrix(body, order, f"{name}{{{k}}}") for k, (_, body) in enumerate(elements, 1)]
        cells = {key: value for part in parts for key, value in part.items()}
        if cells and all(value.size == 1 for value in cells.values()):
            return {name: np.concatenate([value.ravel() for value in cells.values()])}
        return cells
    values = numbers()
    if kind == _CHAR:
        if len(values) != math.prod(shape):  # UTF-8 beyond ASCII: a remark, and no labels
            return {}
        rows = values.reshape(shape[0], -1, order="F")[: MAX_POINTS + 1]
        return {name: np.array(["".join(map(chr, row)).strip() for row in rows.tolist()])}
    if flags & _COMPLEX:
        values = values.astype(complex)
        values.imag = numbers()
    return {name: values.reshape(shape, order="F")}
