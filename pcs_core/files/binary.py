"""Recognise .mat, .npy and .npz files by their content, and unpack their variables safely."""

import io
import math
import warnings
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from pcs_core.matlab import MANY_STRUCTS, TOO_LARGE, Unreadable, read_matlab
from pcs_core.validation import MAX_FILE_BYTES

Variables = dict[str, NDArray[Any]]

_WORKBOOKS = (b"xl/workbook.", b"opendocument.spreadsheet")  # in the archives of Excel and Calc
_PLAIN = "save the numbers as CSV, or with numpy.save"


def read_binary(data: bytes) -> tuple[str, Variables] | None:
    """The format and the variables, or None if the data is none of these formats."""
    if (variables := read_matlab(data)) is not None:
        return ".mat", _flattened("", variables)
    if data[:1] == b"\x80" and data[1:2] in (b"\2", b"\3", b"\4", b"\5"):
        raise ValueError(f"it is a pickle, which is never loaded; {_PLAIN}")
    zipped = data.startswith(b"PK\x03\x04")
    if data.startswith(b"\xd0\xcf\x11\xe0") or (zipped and any(it in data for it in _WORKBOOKS)):
        raise ValueError("it is a spreadsheet, such as .xlsx; save the sheet as CSV")
    read: Callable[[bytes], Variables]
    if data.startswith(npy.MAGIC_PREFIX):
        kind, read = ".npy", _read_npy
    elif zipped:
        kind, read = ".npz", _read_npz
    else:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return kind, read(data)
    except ValueError as error:
        raise ValueError(f"it cannot be read as {kind}: {error}") from error
    except Exception as error:  # damage surfaces as any of a dozen types, from three libraries
        raise ValueError(f"it is a damaged or truncated {kind} file; save it again") from error


def _flattened(name: str, value: Any) -> Variables:
    """The arrays in a value of MATLAB's, under names such as struct.field and cells{2}."""
    if isinstance(value, tuple):
        value = MANY_STRUCTS
    if isinstance(value, Unreadable):
        raise ValueError(f"{name} {value.reason}")
    if isinstance(value, dict):
        members = {f"{name}.{field}".lstrip("."): it for field, it in value.items()}
    elif isinstance(value, list):
        members = {f"{name}{{{k}}}": it for k, it in enumerate(value, 1)}
    else:
        return {} if value is None else {name: value}
    arrays = {key: it for member in members.items() for key, it in _flattened(*member).items()}
    if isinstance(value, list) and arrays and all(it.size == 1 for it in arrays.values()):
        return {name: np.concatenate([it.ravel() for it in arrays.values()])}
    return arrays


def _read_npy(data: bytes, name: str = "the array") -> Variables:
    """np.load would take the memory that the header asks for, before it finds the data missing."""
    stream = io.BytesIO(data)
    first = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled objects, which are never loaded; save plain arrays")
    if math.prod(shape) * max(dtype.itemsize, 1) > MAX_FILE_BYTES:
        raise ValueError(TOO_LARGE)
    array = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    array = array.reshape(shape, order="F" if fortran else "C")
    return {field: array[field] for field in dtype.names} if dtype.names else {name: array}


def _read_npz(data: bytes) -> Variables:
    variables: Variables = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        entries = archive.infolist()
        for other in (entry.filename for entry in entries if not entry.filename.endswith(".npy")):
            raise ValueError(f"it is an archive of other things, such as {other!r:.60}; {_PLAIN}")
        if sum(entry.file_size for entry in entries) > MAX_FILE_BYTES:
            raise ValueError(TOO_LARGE)
        for entry in entries:
            with archive.open(entry) as member:
                variables.update(_read_npy(member.read(entry.file_size), entry.filename[:-4]))
    return variables
