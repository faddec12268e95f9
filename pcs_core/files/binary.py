"""Recognise .mat, .npy and .npz files by their content, and unpack their variables safely."""

import io
import math
import warnings
import zipfile

import numpy as np
from numpy.lib import format as npy

from pcs_core.files.matlab import TOO_LARGE, Variables, read_matlab
from pcs_core.validation import MAX_FILE_BYTES

_PLAIN = "save the numbers as CSV, or with numpy.save"


def read_binary(data: bytes) -> tuple[str, Variables] | None:
    """The format and the variables, or None if the data is none of these formats."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")) or data[512:516] == b"\x89HDF":
        raise ValueError("it is HDF5, as MATLAB's v7.3 is; in MATLAB or Octave, use save -v7")
    if data.startswith(b"Octave-1-"):
        raise ValueError("it is in Octave's binary format; use save -v7")
    if data.startswith(b"\x1f\x8b"):
        raise ValueError("it is packed with gzip; unpack it, or in Octave use save -v7")
    if data[:1] == b"\x80" and data[1:2] in (b"\2", b"\3", b"\4", b"\5"):
        raise ValueError(f"it is a pickle, which is never loaded; {_PLAIN}")
    if data.startswith(b"MATLAB 5") or (data[126:128] in (b"IM", b"MI") and 0 in data[124:126]):
        kind, read = ".mat", read_matlab
    elif data[1:4] == bytes(3) and data[6:8] == data[10:12] == bytes(2) and data[13:16] == bytes(3):
        kind, read = ".mat", _read_matlab4
    elif data.startswith(npy.MAGIC_PREFIX):
        kind, read = ".npy", _read_npy
    elif data.startswith(b"PK\x03\x04"):
        kind, read = ".npz", _read_npz
    else:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return kind, read(data)
    except ValueError as error:
        raise ValueError(f"it cannot be read as {kind}: {error}") from error
    except Exception as error:  # damage surfaces as any of a dozen types, from four libraries
        raise ValueError(f"it is a damaged or truncated {kind} file; save it again") from error


def _read_matlab4(data: bytes) -> Variables:
    from scipy.io import loadmat  # its level 4 reader is plain Python, and nothing is packed

    return {name: np.asarray(value) for name, value in loadmat(io.BytesIO(data)).items()}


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
