"""The public readers. Each logs one line that says how it understood the file."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray
from pcs_core.constellation import Constellation, coordinates, from_rows, require_constellation
from pcs_core.files import roles
from pcs_core.files.columns import role_of
from pcs_core.files.formats import Content, parse
from pcs_core.files.joining import join, rows_of_points
from pcs_core.files.operating_points import At, StoredPoint, Sweep, span_of
from pcs_core.files.plausibility import doubts_about, row_numbers_as_labels
from pcs_core.files.sweeps import Part, split
from pcs_core.matching import has_repeats

Path = str | os.PathLike[str]
_notice = logging.getLogger("pcs_ref").warning  # reaches stderr unless logging is set otherwise


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before every error."""
    try:
        yield
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}; check the path") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except RecursionError:
        raise ValueError(f"{path}: it nests too deeply; save plain arrays") from None


def _content(path: Path, size: int | None = None) -> Content:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path is {path!r:.40}; pass the name of a file")
    with naming(path), open(path, "rb") as stream:
        return parse(check.file_content(stream), size)


def _with_note(path: Path, content: Content, sweep: Sweep, *more: str) -> Sweep:
    """Return the sweep with the whole line on how its file was read."""
    notes = [f"{path}: {content.kind}", sweep.note, *more]
    if places := sweep.places:
        notes.append(f"{len(places)} operating point{'s' * (len(places) > 1)} at {span_of(places)}")
    return replace(sweep, note="; ".join(notes))


# Constellations


def read_sweep(path: Path, labels: Any = None, variable: str | None = None) -> Sweep:
    """Return every operating point of a file of points. See `read_constellation`."""
    content = _content(path)
    with naming(path):
        if content.results and variable is not None:
            raise ValueError(f"it has no variables, so {variable!r} cannot be picked; leave it out")
        sweep = content.results or _constellations(split(content.columns), variable)

    labelled: dict[bytes, Constellation] = {}  # a sweep often has one constellation throughout
    points, notes = [], []
    for point in sweep.points:
        c: Any = point.constellation
        key = c.points.tobytes() + np.asarray(() if c.labels is None else c.labels).tobytes()
        if key not in labelled:
            labelled[key], note = with_labels(c, labels, is_saved=content.results is not None)
            notes += note
        points.append(point._replace(constellation=labelled[key]))
    if not content.results:
        first: Any = sweep.points[0].constellation
        for doubt in doubts_about(first, has_labels=first.labels is not None or labels is not None):
            warnings.warn(f"{path}: {doubt}", UserWarning, stacklevel=3)
    return _with_note(path, content, replace(sweep, points=points), *dict.fromkeys(notes))


def _constellations(parts: list[Part], variable: str | None) -> Sweep:
    if parts[0].place and [role_of(it.name) for it in parts[0].columns] == ["p"]:
        raise ValueError("it holds a p for each SNR, but no points; pass it as the probabilities")
    meanings = []
    for part in parts:
        _refuse_a_repeated_snr(part)
        meanings.append(roles.meaning_of(part.columns, variable))

    columns = [it.p for it in meanings if it.p is not None]
    if 0 < len(columns) < len(parts):
        raise ValueError("only some of its operating points have probabilities; give each its own")
    found = roles.distributions(columns, [span_of([it.place]) for it in parts[: len(columns)]])
    each_p = [p for p, _ in found] if found else [None for _ in parts]
    points = [
        StoredPoint(part.place, from_rows(meaning.points, meaning.labels), p)
        for part, meaning, p in zip(parts, meanings, each_p, strict=True)
    ]
    return Sweep(points, "; ".join([*meanings[0].notes, *(note for _, note in found[:1])]))


def _refuse_a_repeated_snr(part: Part) -> None:
    """At one SNR, rows whose points and labels all stand twice are two results."""
    keys = [it.values for it in part.columns if role_of(it.name) in (*roles.AXES, "label", "bit")]
    if not part.place or not keys or len({it.shape for it in keys}) > 1 or keys[0].ndim > 1:
        return
    rows = np.column_stack(keys)
    if has_repeats(rows) and np.unique(rows, axis=0, return_counts=True)[1].min() > 1:
        raise ValueError(
            f"at {span_of([part.place])}, it lists each point more than once; that SNR is "
            "repeated, so keep one result for it"
        )


def with_labels(
    c: Constellation, labels: Any, *, is_saved: bool
) -> tuple[Constellation, list[str]]:
    """Return the constellation with the labels that are due, and a note unless they are its own."""
    if isinstance(labels, str) and labels == "rows":
        return from_rows(c.points, np.arange(len(c))), ["the row numbers are the labels"]
    if isinstance(labels, str | os.PathLike):
        given, note = _read_labels(labels, len(c), from_rows(c.points))
        return from_rows(c.points, given), [f"labels taken instead from {note}"]
    if labels is not None:
        return from_rows(c.points, labels), ["labels taken instead from the argument"]
    if c.labels is not None or is_saved:
        return c, []
    if (bits := row_numbers_as_labels(c)) is None:
        return c, ["no labels, and its row numbers do not look like any"]
    return from_rows(c.points, bits), ["no labels, but its row numbers look like them and serve"]


def read_constellation(
    path: Path,
    labels: Path | ArrayLike | None = None,
    *,
    at: At | list[Any] = None,
    variable: str | None = None,
) -> tuple[Constellation, FloatArray | None]:
    """The constellation in a text, .mat, .npy, .npz or results file, and its p if it has one.

    labels: a file, an array, or "rows" for the row numbers; in place of the file's own. A file
        without labels has none, unless its row numbers are about as good as Gray labels.
    at: which operating point to take from a sweep: its position from 0, or e.g. {"snr_db": 10}.
        With a list of those, p has a row for each, and they must share one constellation.
    variable: the name of the points, or of their struct, in a file with several constellations.
    """
    sweep = read_sweep(path, labels, variable)
    with naming(path):
        chosen: Any = [sweep.select(it) for it in (at if isinstance(at, list) else [at])]
        first: Any = (chosen or sweep.points)[0]
        c, p = first.constellation, first.p
        if isinstance(at, list):
            orders = [_order_as_in(c, it.constellation) for it in chosen]
            rows = [it.p[order] for it, order in zip(chosen, orders, strict=True) if p is not None]
            p = None if p is None else np.reshape(rows, (-1, len(c)))
    _notice("%s", sweep.note)
    return c, p


def _order_as_in(first: Any, other: Any) -> Any:
    """Return the other's row for each point of the first. Each SNR may have its own order."""
    if other is first:
        return slice(None)
    are_labelled = first.labels is not None and other.labels is not None
    ours, theirs = (
        np.column_stack([coordinates(it), it.labels]) if are_labelled else coordinates(it)
        for it in (first, other)
    )
    by_ours, by_theirs = np.lexsort(ours.T), np.lexsort(theirs.T)
    if not np.array_equal(ours[by_ours], theirs[by_theirs]):
        raise ValueError(
            "its points or labels differ between the operating points, and a list for at needs "
            "one constellation; read one operating point at a time"
        )
    return by_theirs[np.argsort(by_ours)]


# Labels and probabilities


def _checked_size(size: int, constellation: Constellation | None) -> int:
    size = check.count("size", size)
    if constellation is not None:
        require_constellation(constellation)
        if len(constellation) != size:
            raise ValueError(
                f"size is {size}, but the constellation has {len(constellation)} points"
            )
    return size


def _distinct(sweep: Sweep) -> set[Any]:
    return {it.constellation for it in sweep.points}


def _saved_rows(path: Path, saved: Any, size: int, constellation: Constellation | None) -> Any:
    """Saved results are joined on their points. Those may have moved, but then kept their order."""
    if len(saved) != size:
        raise ValueError(f"it holds results for {len(saved)} points, but there are {size}")
    if constellation is None:
        return slice(None)
    if (rows := rows_of_points(coordinates(saved), constellation)) is not None:
        return rows
    message = "its points are not those of the constellation, so its rows are taken in their order"
    warnings.warn(f"{path}: {message}", UserWarning, stacklevel=4)
    return slice(None)


def _read_labels(
    path: Path, size: int, constellation: Constellation | None
) -> tuple[IntArray, str]:
    content = _content(path, size)
    with naming(path):
        if content.results:
            saved: Any = content.results.points[0].constellation
            if not all(
                np.array_equal(saved.labels, it.labels) for it in _distinct(content.results)
            ):
                raise ValueError("its labels differ between the operating points")
            if saved.labels is None:
                raise ValueError("its results have no labels")
            bits = saved.labels[_saved_rows(path, saved, size, constellation)]
            return bits, f"{path}: {content.kind}; labels of the results"
        columns = roles.columns_of_length(split(content.columns)[0].columns, size)
        found, keys = roles.label_columns(columns)
        (bits, note), joined = roles.agreeing_labels(found), join(keys, constellation)
        return bits[joined.rows], f"{path}: {content.kind}; {note}{joined.note}"


def read_labels(path: Path, size: int, *, constellation: Constellation | None = None) -> IntArray:
    """The labels of `size` points as (size, K) bits, from integers, bit strings or a bit matrix.

    A table is joined on its column of indices; or on its points, if the constellation is given.
    """
    bits, note = _read_labels(path, _checked_size(size, constellation), constellation)
    _notice("%s", note)
    return bits


def read_sweep_of_p(path: Path, size: int, constellation: Constellation | None) -> Sweep:
    """Return the p of every operating point of a file, in the order of the constellation."""
    content = _content(path, size)
    with naming(path):
        if sweep := content.results:
            rows = {it: _saved_rows(path, it, size, constellation) for it in _distinct(sweep)}
            points = [
                StoredPoint(place, None, np.asarray(p)[rows[c]]) for place, c, p in sweep.points
            ]
            return _with_note(path, content, replace(sweep, points=points))

        parts, columns, joins = split(content.columns), [], []
        for part in parts:
            vectors = roles.columns_of_length(part.columns, size)
            columns.append(roles.probability_column(vectors))
            joins.append(join([it for it in vectors if it is not columns[-1]], constellation))
        found = roles.distributions(columns, [span_of([it.place]) for it in parts])
        points = [
            StoredPoint(part.place, None, p[joined.rows])
            for part, (p, _), joined in zip(parts, found, joins, strict=True)
        ]
        return _with_note(path, content, Sweep(points, found[0][1] + joins[0].note))


def read_probabilities(
    path: Path, size: int, *, at: At | list[Any] = None, constellation: Constellation | None = None
) -> FloatArray:
    """p of `size` points, from fractions, percentages or counts. For at, see read_constellation.

    A table is joined on its column of indices; or on its points or labels, if the constellation
    is given.
    """
    sweep = read_sweep_of_p(path, _checked_size(size, constellation), constellation)
    with naming(path):
        p = [sweep.select(it).p for it in at] if isinstance(at, list) else sweep.select(at).p
    _notice("%s", sweep.note)
    return np.array(p)
