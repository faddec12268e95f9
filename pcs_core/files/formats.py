"""From the bytes of a file to its columns. The content decides the format, not the extension."""

import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pcs_core.files import literal, saved
from pcs_core.files.cells import number, refuse_oversized, split_lines
from pcs_core.files.columns import Column, are_distributions, role_of, setting_of
from pcs_core.files.operating_points import Sweep
from pcs_core.files.table import read_table
from pcs_core.matlab import TOO_LARGE, read_matlab
from pcs_core.validation import MAX_FILE_BYTES, MAX_POINTS

_WORKBOOKS = (b"xl/workbook.", b"opendocument.spreadsheet")  # in the archives of Excel and Calc
_PLAIN = "save the numbers as CSV, or with numpy.save"
_MAX_AXES = 64  # NumPy's limit


class Content(NamedTuple):
    """kind: the format, in words. Saved results are a sweep already, and have no columns."""

    kind: str
    columns: list[Column]
    results: Sweep | None = None


def parse(data: bytes, size: int | None) -> Content:
    """size is the number of points if that is known, as it is for labels and probabilities."""
    if (variables := read_matlab(data)) is not None:
        if saved.is_ours(variables):
            return Content(".mat", [], saved.from_matlab(variables))
        return _of_variables(".mat", variables)
    if data.startswith((np.lib.format.MAGIC_PREFIX, b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _of_variables("NumPy's format", _load(data))
    if re.match(rb"\x80[\x02-\x05]", data):
        raise ValueError(f"it is a pickle, which is never loaded; {_PLAIN}")

    text = data.decode(json.detect_encoding(data), "replace")
    if "\0" in text:
        raise ValueError("it is not text, .mat, .npy or .npz; save it as one of those")
    if saved.FORMAT not in text:  # our own sweeps are larger
        refuse_oversized(text)
    if (document := literal.parse_json(text)) is not None:
        if saved.is_ours(document):
            return Content("JSON", [], saved.from_json(document))
        return _of_variables("JSON", document)
    if results := saved.from_csv(text):
        return Content("CSV", [], results)
    if re.search(r"(?m)^# name: .*\s+# type: ", text[:1000]):
        return _of_variables("Octave's text", literal.read_octave(text))

    may_be_a_sweep = any(map(setting_of, re.findall(r"\w+", text[:1000])))
    lines, comments = split_lines(text, np.inf if may_be_a_sweep else MAX_POINTS)
    if literal.is_literal(lines):
        return _of_variables("arrays in brackets", literal.read_literal(lines))
    table = read_table(lines, comments, size)
    return Content("text " + ", ".join(table.remarks), table.columns())


def _load(data: bytes) -> Any:
    """Return the array of a .npy file, or those of a .npz file by their names."""
    if data.startswith(b"\xd0") or any(it in data for it in _WORKBOOKS):
        raise ValueError("it is a spreadsheet, such as .xlsx; save the sheet as CSV")
    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = np.load(io.BytesIO(data))
            if isinstance(loaded, np.ndarray):
                return loaded
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                entries = archive.infolist()
            if others := [it.filename for it in entries if not it.filename.endswith(".npy")]:
                raise ValueError(f"it is an archive of other things, such as {others[0]!r:.60}")
            if sum(it.file_size for it in entries) > MAX_FILE_BYTES:
                raise ValueError(TOO_LARGE)
            return dict(loaded)
    except MemoryError:
        raise ValueError(TOO_LARGE) from None
    except ValueError as error:
        is_pickled = "allow_pickle" in str(error)
        cause = "it holds pickled objects, which are never loaded" if is_pickled else error
        raise ValueError(f"{cause}; {_PLAIN}") from error
    except Exception as error:  # damage surfaces as any of a dozen types, from three libraries
        raise ValueError("it is a damaged or truncated file of NumPy's; save it again") from error


def _of_variables(kind: str, value: Any) -> Content:
    columns = list(_columns(value, ""))
    if not any(it.values.ndim for it in columns):
        raise ValueError("it holds no vector or matrix of numbers")
    return Content(kind, columns)


def _columns(value: Any, path: str) -> Iterator[Column]:
    """Yield the arrays in nested dicts and lists, under names such as struct.field."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
        value = {key: [row.get(key) for row in value] for key in value[0]}
    if isinstance(value, dict) and _is_keyed_by_snr(value):
        value = {f"{key} dB": it for key, it in value.items()}
    if isinstance(value, dict) and value and list(value) == list(map(str, range(len(value)))):
        yield from _columns(list(value.values()), path)  # as pandas writes a column
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _columns(item, f"{path}/{key}" if path else key)
    elif isinstance(value, list | np.ndarray) or setting_of(path.rpartition("/")[2]):
        yield from _column(value, path)


def _is_keyed_by_snr(document: dict[str, Any]) -> bool:
    """Tell whether each key is a number, and holds a distribution or named arrays."""

    def is_a_result(value: Any) -> bool:
        if isinstance(value, dict):
            return any(role_of(key) and isinstance(it, list) for key, it in value.items())
        is_a_vector = isinstance(value, list) and all(type(it) in (int, float) for it in value)
        return is_a_vector and len(value) > 1 and are_distributions(np.array(value, float))

    return all(
        re.fullmatch(r"[+-]?\d+\.?\d*", key) and is_a_result(it) for key, it in document.items()
    )


def _column(value: Any, path: str) -> Iterator[Column]:
    """Yield the array, unless it is empty or a remark. Its numbers may stand in quotes."""
    title, name = path.replace("/", ".") or "the array", path.rpartition("/")[2]
    if value is None:
        return
    array, text = np.squeeze(_array(value, title)), None
    if not array.size and role_of(name) == "p":
        raise ValueError(f"{title} is empty; fill in the probabilities, or leave it out")
    if array.dtype.kind in "SU":
        text = np.char.strip(array.astype(str))
        cells = [re.sub(r"(?i) ?db$", "", it) if setting_of(name) else it for it in text.flat]
        numbers = [None if "," in it else number(it) for it in cells]  # a comma may group digits
        if (
            None in numbers
            and array.size > 1
            and (role_of(name) in ("label", "p") or setting_of(name))
        ):
            raise ValueError(f"{title} holds text that is no bit strings; save it as numbers")
        array = np.array(numbers).reshape(text.shape)
    if array.size and array.dtype.kind in "biufc" and (array.ndim or setting_of(name)):
        yield Column(title, name, array, source=path, text=text)


def _array(value: Any, title: str) -> Any:
    depth, first = 0, value
    while isinstance(first, list):
        depth, first = depth + 1, first[0] if first else None
    if depth > _MAX_AXES:
        raise RecursionError
    try:
        array = np.array(value)
    except ValueError:
        raise ValueError(f"the rows of {title} differ in length; save a plain matrix") from None
    if array.dtype.kind in "OU":
        cells = np.array(value, object).ravel().tolist()
        is_text = [it is None or (isinstance(it, str) and number(it) is None) for it in cells]
        if any(is_text) and any(type(it) in (int, float) for it in cells):
            raise ValueError(f"{title} mixes numbers with text or gaps; save plain numbers")
    return array
