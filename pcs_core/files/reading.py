"""The public readers. Each logs one line that says how it understood the file."""

import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray
from pcs_core.constellation import Constellation
from pcs_core.files import saved, variables
from pcs_core.files.binary import read_binary
from pcs_core.files.cells import decode
from pcs_core.files.columns import Column, as_probabilities
from pcs_core.files.matlab import Variables
from pcs_core.files.meaning import Meaning, agreeing_labels, bit_matrix, interpret, names
from pcs_core.files.table import Table
from pcs_core.files.text import read_table

Path = str | os.PathLike[str]
_notice = logging.getLogger("pcs_ref").warning  # reaches stderr unless logging is set otherwise


class _File(NamedTuple):
    kind: str
    content: Table | Variables | saved.Saved


@contextmanager
def _opened(path: Path, one_column: bool = False) -> Iterator[_File]:
    """Parse a file by its content, not its extension; and put its name before every error."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path is {path!r:.40}; pass the name of a file")
    try:
        if os.path.getsize(path) > check.MAX_FILE_BYTES:
            raise ValueError("it is larger than 64 MB, which is the limit")
        with open(path, "rb") as stream:
            data = stream.read(os.path.getsize(path) or check.MAX_FILE_BYTES)  # a pipe has no size
        yield _parse(data, one_column)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}; check the path") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _parse(data: bytes, one_column: bool) -> _File:
    if binary := read_binary(data):
        kind, found = binary
        if saved.FORMAT in found.get("format", np.array([])).ravel()[:1].tolist():
            return _File(kind, saved.from_matlab(found))
        return _File(kind, _arrays(found))
    text = decode(data)
    if text.lstrip().startswith("{") and '"' in text[:200]:
        try:
            document = json.loads(text)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"it is broken JSON: {error}") from error
        if document.get("format") == saved.FORMAT:
            return _File("JSON", saved.from_json(document))
        lists = {key: np.array(value) for key, value in document.items() if type(value) is list}
        return _File("JSON", _arrays(lists))
    if results := saved.from_csv(text):
        return _File("CSV", results)
    table = read_table(text, one_column=one_column)
    return _File("text " + ", ".join(table.remarks), table)


def _arrays(found: Variables) -> Variables:
    if arrays := variables.arrays_in(found):
        return arrays
    raise ValueError("it holds no vector or matrix of numbers")


def _either_way(shape: tuple[int, ...], columns: Callable[[bool], list[Column]]) -> Meaning:
    """A bare matrix has its points along its longer side, unless it makes sense both ways."""
    if len(shape) == 1 or shape[0] > shape[1] or shape == (1, 1):
        return interpret(columns(False))
    meanings, errors = [], []
    likelier, may_turn = shape[0] < shape[1], shape[0] > 1 and shape[1] <= 8
    for transposed in (likelier, not likelier) if may_turn else (likelier,):
        try:
            meanings.append(interpret(columns(transposed)))
        except ValueError as error:
            errors.append(error)
    if not meanings:
        raise errors[0]
    if len(meanings) == 2 and shape[0] < shape[1]:
        raise ValueError("it is ambiguous whether the points are in rows or columns; add a header")
    return meanings[0]


def _meaning(content: Table | Variables | saved.Saved, at: saved.At) -> Meaning:
    if isinstance(content, saved.Saved):
        return content.select(at)
    if isinstance(content, Table):
        if content.names:
            return interpret(content.columns())
        shape = len(content.rows), len(content.rows[0])
        return _either_way(shape, lambda turn: content.transposed() if turn else content.columns())
    if len(content) == 1:
        ((name, array),) = content.items()
        turned = partial(variables.matrix_columns, name, array)
        return _either_way(array.shape, lambda turn: turned(transposed=turn))
    columns = variables.constellation_columns(content)
    meaning = interpret(columns)
    size = len(meaning.points)
    if others := [name for name, array in content.items() if size not in array.shape]:
        meaning.notes.append(f"{', '.join(others)} not used")
    return meaning


def read_constellation(
    path: Path, labels: Path | ArrayLike | None = None, *, at: saved.At = None
) -> tuple[Constellation, FloatArray | None]:
    """The constellation in a text, .mat, .npy, .npz or results file, and its p if it has one.

    labels: a file or an array, in place of the file's own. With neither, the row numbers serve.
    at: which p to take from a saved sweep: its position from 0, or e.g. {"snr_db": 10}.
    """
    with _opened(path) as file:
        meaning = _meaning(file.content, at)
        size = len(Constellation(meaning.points))
    notes = list(meaning.notes)
    bits: Any = labels
    if isinstance(labels, str | os.PathLike):
        bits, note = _read_labels(labels, size)
        notes.append(f"labels taken instead from {note}")
    elif labels is not None:
        notes.append("labels taken instead from the argument")
    elif (bits := meaning.labels) is None:
        bits = np.arange(size)
        notes.append("no labels, so the row numbers serve")
    _notice("%s: %s; %s", path, file.kind, "; ".join(notes))
    return Constellation(meaning.points, bits), meaning.p


def _columns_of_length(content: Table | Variables, size: int) -> list[Column]:
    if isinstance(content, Table):
        if len(content.rows) == size:
            return content.columns()
        if len(content.rows[0]) == size and not content.names:
            return content.transposed()
        found = f"{len(content.rows)} rows of {len(content.rows[0])}"
    else:
        fitting = {name: array for name, array in content.items() if size in array.shape}
        if fitting:
            return [c for it in fitting.items() for c in variables.variable_columns(*it)]
        found = ", ".join(f"{name} of shape {array.shape}" for name, array in content.items())
    raise ValueError(f"it holds {found}, but there are {size} points")


def _read_labels(path: Path, size: int) -> tuple[IntArray, str]:
    with _opened(path) as file:
        if isinstance(file.content, saved.Saved):
            bits, note = file.content.constellation.labels, "labels of the results"
        else:
            columns = _columns_of_length(file.content, size)
            single = [c for c in columns if c.values.ndim == 1 and set(c.values) <= {0, 1}]
            if len(single) > 1:
                columns = [*(c for c in columns if c not in single), bit_matrix(single)]
            found = [c for c in columns if c.role == "label"]
            found += [c for c in columns if c.role in (None, "index") and c.like_labels]
            if not found and len(columns) > 1:
                raise ValueError(f"it is ambiguous which of {names(columns)} holds the labels")
            bits, note = agreeing_labels(found or columns)
        if bits is None or len(bits) != size:
            raise ValueError(f"it holds no labels for {size} points")
    return bits, f"{path}: {file.kind}; {note}"


def read_labels(path: Path, size: int) -> IntArray:
    """The labels of `size` points as (size, K) bits, from integers, bit strings or a bit matrix."""
    bits, note = _read_labels(path, check.count("size", size))
    _notice("%s", note)
    return bits


def read_probabilities(path: Path, size: int, *, at: saved.At = None) -> FloatArray:
    """p of `size` points, from fractions, percentages or counts. For at, see read_constellation."""
    size = check.count("size", size)
    with _opened(path, one_column=size > 2) as file:
        if isinstance(file.content, saved.Saved):
            meaning = file.content.select(at)
            p, note = check.distribution(meaning.p, size), meaning.notes[0]
        else:
            columns = _columns_of_length(file.content, size)
            found = [c for c in columns if c.role == "p"]
            found = found or [c for c in columns if c.like_probabilities and c.role is None]
            found = found or [c for c in columns if len(columns) == 1 or not c.in_order]
            if len(found) != 1:
                raise ValueError(f"it is ambiguous which of {names(found or columns)} holds p")
            p, note = as_probabilities(found[0])
    _notice("%s: %s; %s", path, file.kind, note)
    return p
