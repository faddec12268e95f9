"""The public readers. Each logs one line that says how it understood the file."""

import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray, ignoring_underflow
from pcs_core.constellation import Constellation, coordinates, from_rows, require_constellation
from pcs_core.files import literal, saved, variables
from pcs_core.files.binary import Variables, read_binary
from pcs_core.files.cells import decode, refuse_oversized, split_lines
from pcs_core.files.columns import Column, as_probabilities, real_where_meant, setting_of
from pcs_core.files.constellations import Content, at_each, meaning_of
from pcs_core.files.joining import join, rows_of_points
from pcs_core.files.meaning import agreeing_labels, bit_matrix, names
from pcs_core.files.sweeps import (
    At,
    Distributions,
    Sweep,
    as_sweep,
    holds_distributions,
)
from pcs_core.files.table import Table, without_false_row
from pcs_core.files.text import read_table

Path = str | os.PathLike[str]
_notice = logging.getLogger("pcs_ref").warning  # reaches stderr unless logging is set otherwise


class _File(NamedTuple):
    kind: str
    content: Content


@contextmanager
def _opened(path: Path, size: int | None = None, *, one_column: bool = False) -> Iterator[_File]:
    """Parse a file by its content, not its extension; and put its name before every error."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path is {path!r:.40}; pass the name of a file")
    try:
        with open(path, "rb") as stream:
            data = check.file_content(stream)
        kind, content = _parse(data, one_column=one_column)
        if isinstance(content, Table):
            content = without_false_row(content, size)
        elif isinstance(content, dict):
            content = variables.arrays_in(content)
        if isinstance(content, Table | dict):
            content = as_sweep(content) or content
        with _with_advice_on_sweeps(content):
            yield _File(kind, content)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}; check the path") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except RecursionError:
        raise ValueError(f"{path}: it nests too deeply; save plain arrays") from None


@contextmanager
def _with_advice_on_sweeps(content: Content) -> Iterator[None]:
    """Several p without their SNRs make everything else ambiguous, so that is the cause."""
    try:
        yield
    except ValueError as error:
        for name, array in content.items() if isinstance(content, dict) else ():
            if array.dtype.kind == "f" and any(map(holds_distributions, (array, array.T))):
                raise ValueError(
                    f"{name}, of shape {array.shape}, holds several distributions; save their SNRs "
                    "in dB beside it, as a vector snr_db with one entry for each"
                ) from error
        raise


def _parse(data: bytes, *, one_column: bool) -> _File:
    if binary := read_binary(data):
        kind, found = binary
        ours = saved.FORMAT in found.get("format", np.array([])).ravel()[:1].tolist()
        return _File(kind, saved.from_matlab(found) if ours else found)
    text = decode(data)
    if saved.FORMAT not in text:  # our own sweeps are larger
        refuse_oversized(text)
    if (document := literal.parse_json(text)) is not None:
        ours = isinstance(document, dict) and document.get("format") == saved.FORMAT
        return _File("JSON", saved.from_json(document) if ours else literal.variables_in(document))
    if results := saved.from_csv(text):
        return _File("CSV", results)
    if re.search(r"(?m)^# name: .*\s+# type: ", text[:1000]):
        return _File("Octave's text", literal.read_octave(text))
    names_the_snr = any(map(setting_of, re.findall(r"\w+", text[:1000])))
    lines, comments = split_lines(text, np.inf if names_the_snr else check.MAX_POINTS)
    if literal.is_literal(lines):
        return _File("arrays in brackets", literal.read_literal(lines))
    table = read_table(lines, comments, one_column=one_column)
    return _File("text " + ", ".join(table.remarks), table)


@ignoring_underflow
def read_constellation(
    path: Path,
    labels: Path | ArrayLike | None = None,
    *,
    at: At = None,
    variable: str | None = None,
) -> tuple[Constellation, FloatArray | None]:
    """The constellation in a text, .mat, .npy, .npz or results file, and its p if it has one.

    labels: a file or an array, in place of the file's own. With neither, the row numbers serve.
    at: which p to take from a sweep: its position from 0, or e.g. {"snr_db": 10}. With a
        list of those, p has a row for each.
    variable: the name of the points, or of their struct, in a file with several constellations.
    """
    with _opened(path) as file:
        meaning = meaning_of(file.content, at, variable)
        bare = from_rows(meaning.points)
    doubts, size = list(meaning.doubts), len(bare)
    if meaning.repeat and labels is None and meaning.labels is None:
        doubts.append(f"{meaning.repeat}; if these are sent symbols, keep each once")
    elif meaning.repeat:
        doubts.append(f"{meaning.repeat}; each keeps its own label, as in many-to-one shaping")
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", UserWarning, stacklevel=3)
    notes = list(meaning.notes)
    bits: Any = labels
    if isinstance(labels, str | os.PathLike):
        bits, note = _read_labels(labels, size, bare)
        notes.append(f"labels taken instead from {note}")
    elif labels is not None:
        notes.append("labels taken instead from the argument")
    elif (bits := meaning.labels) is None:
        bits = np.arange(size)
        notes.append("no labels, so the row numbers serve")
    _notice("%s: %s; %s", path, file.kind, "; ".join(notes))
    return from_rows(meaning.points, bits), meaning.p


def _columns_of_length(content: Table | Variables, size: int) -> list[Column]:
    if isinstance(content, Table):
        if len(content.rows) == size or (len(content.rows[0]) == size and not content.names):
            return real_where_meant(content.columns(transposed=len(content.rows) != size))
        found = f"{len(content.rows)} rows of {len(content.rows[0])}"
    else:
        if fitting := [(name, array) for name, array in content.items() if size in array.shape]:
            return real_where_meant([c for it in fitting for c in variables.variable_columns(*it)])
        found = ", ".join(f"{name} of shape {array.shape}" for name, array in content.items())
    raise ValueError(f"it holds {found}, but there are {size} points")


def _saved_rows(path: Path, results: saved.Saved, constellation: Constellation | None) -> Any:
    """Saved results are joined on their points. Those may have moved, but then kept their order."""
    if constellation is None:
        return slice(None)
    if (rows := rows_of_points(coordinates(results.constellation), constellation)) is not None:
        return rows
    message = "its points are not those of the constellation, so its rows are taken in their order"
    warnings.warn(f"{path}: {message}", UserWarning, stacklevel=4)
    return slice(None)


def _label_columns(columns: list[Column]) -> tuple[list[Column], list[Column]]:
    """Those that hold the labels, and the others. Beside labels, an index numbers the points."""
    single = [c for c in columns if c.values.ndim == 1 and set(c.values) <= {0, 1}]
    if len(single) > 1:
        columns = [*(c for c in columns if c not in single), bit_matrix(single)]
    found = [c for c in columns if c.role == "label" or (c.role is None and c.like_labels)]
    if all(c.role is None and c.in_order for c in found):
        found += [c for c in columns if c.role == "index" and c.like_labels]
    if not found and len(columns) > 1:
        raise ValueError(f"it is ambiguous which of {names(columns)} holds the labels")
    return found or columns, [c for c in columns if found and c not in found]


def _read_labels(
    path: Path, size: int, constellation: Constellation | None
) -> tuple[IntArray, str]:
    with _opened(path, size) as file:
        if isinstance(file.content, saved.Saved):
            bits, note = file.content.constellation.labels, "labels of the results"
            if bits is None or len(bits) != size:
                raise ValueError(f"it holds no labels for {size} points")
            bits = bits[_saved_rows(path, file.content, constellation)]
        else:
            content = file.content.parts[0] if isinstance(file.content, Sweep) else file.content
            found, keys = _label_columns(_columns_of_length(content, size))
            (bits, note), joined = agreeing_labels(found), join(keys, constellation)
            if len(bits) != size:
                raise ValueError(f"it holds no labels for {size} points")
            bits, note = bits[joined.rows], note + joined.note
    return bits, f"{path}: {file.kind}; {note}"


def _checked_size(size: int, constellation: Constellation | None) -> int:
    size = check.count("size", size)
    if constellation is not None:
        require_constellation(constellation)
        if len(constellation) != size:
            raise ValueError(
                f"size is {size}, but the constellation has {len(constellation)} points"
            )
    return size


@ignoring_underflow
def read_labels(path: Path, size: int, *, constellation: Constellation | None = None) -> IntArray:
    """The labels of `size` points as (size, K) bits, from integers, bit strings or a bit matrix.

    A table is joined on its column of indices; or on its points, if the constellation is given.
    """
    bits, note = _read_labels(path, _checked_size(size, constellation), constellation)
    _notice("%s", note)
    return bits


def _probability_column(columns: list[Column]) -> Column:
    """By its name; or else by its sum; or else the one that is left, as counts or weights."""
    found = [c for c in columns if c.role == "p"]
    found = found or [c for c in columns if c.like_probabilities and c.role is None]
    found = found or [c for c in columns if len(columns) == 1 or not c.in_order]
    if len(found) != 1:
        raise ValueError(f"it is ambiguous which of {names(found or columns)} holds p")
    if found[0].names_symbols:
        raise ValueError(
            f"it has no probabilities, since {found[0].name} names or numbers the symbols; if that "
            "holds p or counts, name it probability"
        )
    return found[0]


def _probabilities(
    content: Table | Variables, size: int, constellation: Constellation | None
) -> tuple[FloatArray, str]:
    columns = _columns_of_length(content, size)
    found = _probability_column(columns)
    p, note = as_probabilities(found)
    joined = join([c for c in columns if c is not found], constellation)
    return p[joined.rows], note + joined.note


@ignoring_underflow
def read_probabilities(
    path: Path, size: int, *, at: At = None, constellation: Constellation | None = None
) -> FloatArray:
    """p of `size` points, from fractions, percentages or counts. For at, see read_constellation.

    A table is joined on its column of indices; or on its points or labels, if the constellation
    is given.
    """
    size = _checked_size(size, constellation)
    with _opened(path, size, one_column=size > 2) as file:
        if isinstance(file.content, saved.Saved):
            meaning = file.content.select(at)
            p, note = np.asarray(meaning.p), meaning.notes[0]
            if len(meaning.points) != size:
                raise ValueError(f"it holds {note}, but there are {size} points")
            p = p[..., _saved_rows(path, file.content, constellation)]
        elif isinstance(file.content, Sweep):
            each = [_probabilities(part, size, constellation) for part in file.content.parts]
            p = Distributions(np.array([it for it, _ in each]), file.content.places).select(at)
            note = f"{each[0][1]}; {file.content.note}"
        else:
            p, note = _probabilities(file.content, size, constellation)
            p = at_each(p, at)
    _notice("%s: %s; %s", path, file.kind, note)
    return p
