"""Decide which columns are the points, the labels and the probabilities. None is dropped unsaid."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray
from pcs_core.files.columns import Column, as_labels, as_probabilities, real_where_meant

_CURE = "name the columns I, Q (or x alone, if real), label and probability"


@dataclass(frozen=True)
class Meaning:
    """What a file holds, and in `notes` how it was understood. `doubts` become warnings."""

    points: NDArray[Any]
    labels: IntArray | None
    p: FloatArray | None
    notes: list[str]
    doubts: list[str] = field(default_factory=list)


def _too_many(columns: list[Column]) -> ValueError:
    count, size = sum(1 + column.complex for column in columns), len(columns[0].values)
    four = count == 4 and (size >= 8 or columns[0].headed)
    return ValueError(
        f"{columns[0].name} to {columns[-1].name} would give each point {count} coordinates; "
        + ("a 4-D constellation is not supported, so " if four else "")
        + "save one constellation, of real or complex points"
    )


def names(columns: list[Column]) -> str:
    return " and ".join(column.name for column in columns)


def bit_matrix(columns: list[Column]) -> Column:
    """Single bits as one column. Numbered names set the order, unless they count down."""
    if all(column.role == "bit" for column in columns):
        numbers = [int(re.findall(r"\d+", column.name)[0]) for column in columns]
        if numbers != sorted(numbers, reverse=True):
            columns = [columns[k] for k in np.argsort(numbers)]
    values = np.column_stack([column.values for column in columns])
    first, last = columns[0], columns[-1]
    return Column(f"{first.name} to {last.name}", "label", values, lines=first.lines)


def agreeing_labels(columns: list[Column]) -> tuple[IntArray, str]:
    """The labels of columns that all say the same, such as integers beside their bits."""
    columns = [c for c in columns if c.role == "label" or not c.in_order] or columns
    readings = [as_labels(column) for column in sorted(columns, key=lambda c: c.values.ndim)]
    splits = {frozenset(bit.tobytes() for bit in bits.T if bit.any()) for bits, _ in readings}
    if len(splits) > 1:
        raise ValueError(f"the labels are ambiguous, since {names(columns)} differ; keep only one")
    return readings[0]


def _by_role(columns: list[Column]) -> dict[str | None, list[Column]]:
    """Sort the columns by what their names say, where the content does not contradict it."""
    roles: dict[str | None, list[Column]] = defaultdict(list)
    for column in columns:
        role = column.role
        if column.complex and role not in ("label", "p", "bit"):
            role = "point"
        elif role == "index" and not column.counts:
            role = None
        roles[role].append(column)
    planes, axes = sum(c.complex for c in roles["point"]), roles["i"] + roles["q"]
    if planes > 1 or (len(roles["4d"]) > 1 and len(roles["4d"] + axes) > 3):
        raise _too_many(roles["point"] if planes > 1 else axes + roles["4d"])
    if roles["polar"]:
        raise ValueError(f"{names(roles['polar'])} is a polar coordinate; save I and Q instead")
    if planes or axes:  # then a column "point" of 0, 1, ... only numbers them
        roles["index"] += [c for c in roles["point"] if c.like_labels]
        roles["point"] = [c for c in roles["point"] if not c.like_labels]
    if len(roles["label"]) > 1 and all(c.binary and c.values.ndim == 1 for c in roles["label"]):
        roles["label"] = [bit_matrix(roles["label"])]
    if roles["bit"]:
        roles["label"].append(bit_matrix(roles["bit"]))
    return roles


def interpret(columns: list[Column]) -> Meaning:
    """Go by the names first. Then place the other columns by content: labels, p, coordinates."""
    size = len(columns[0].values)
    if size > check.MAX_POINTS:
        raise ValueError(f"it holds {size:,} points; the limit is {check.MAX_POINTS:,}")
    roles, doubts = _by_role(real_where_meant(columns)), []
    coordinates, p = roles["point"] + roles["i"] + roles["q"], roles["p"]
    labels = roles["label"] or [column for column in roles["index"] if not column.in_order]
    unknown = roles[None] + roles["4d"]
    if len(unknown) == len(columns) <= 2:
        coordinates, unknown = _two_columns(unknown, size) if len(columns) == 2 else (columns, [])

    guessed, unknown = _guess_labels(unknown, size)
    if not p and (coordinates or len(unknown) > 1):
        p = [column for column in unknown if column.like_probabilities]
        unknown = [column for column in unknown if column not in p]
    if not coordinates:
        coordinates = _guess_coordinates(unknown)
        unknown = [column for column in unknown if column not in coordinates]
        if guessed and len(coordinates) == 1 and len(np.unique(coordinates[0].values)) < size:
            raise ValueError(f"it is ambiguous whether {names(guessed)} holds labels; {_CURE}")
    spare = len(unknown) == 1 and unknown[0].counts and not unknown[0].headed
    if spare and not p and not all(column.counts for column in coordinates):
        p, unknown = unknown, []
        doubts = [f"{p[0].name}, from {p[0].where(0)} on, is taken for counts of p; {_CURE}"]
    if unknown or len(p) > 1:
        raise ValueError(f"it is ambiguous what {names(unknown or p)} holds; {_CURE}")
    meaning = _assemble(coordinates, labels + guessed, p, roles["index"])
    meaning.doubts.extend(doubts)
    return meaning


def _guess_coordinates(columns: list[Column]) -> list[Column]:
    """The first two; but of three, those two that cannot be counts."""
    if len(columns) >= 4 and not any(column.counts for column in columns[2:4]):
        raise _too_many(columns)
    signed = [column for column in columns if not column.counts]
    return signed if len(columns) == 3 and len(signed) == 2 else columns[:2]


def _two_columns(columns: list[Column], size: int) -> tuple[list[Column], list[Column]]:
    """I and Q; unless one holds bit strings, or might as well be labels or probabilities."""
    for column, other in (columns, columns[::-1]):
        strings = column.bit_strings()
        if strings and len(strings[0]) > 1 and column.like_labels:
            return [other], [column]
        distinct = len(np.unique(other.values)) == size
        fractions = column.like_probabilities and column.values.sum() < 2
        if size > 2 and distinct and (column.like_labels or fractions):
            what = "probabilities" if fractions else "labels"
            raise ValueError(f"{column.name} is ambiguous: a coordinate, or {what}; {_CURE}")
    return columns, []


def _guess_labels(columns: list[Column], size: int) -> tuple[list[Column], list[Column]]:
    """The unnamed columns that hold labels, and the others."""
    bits = [column for column in columns if column.binary]
    if len(bits) < max((size - 1).bit_length(), 2):
        bits = []
    found = [c for c in columns if c not in bits and c.like_labels]
    rest = [c for c in columns if c not in bits and c not in found]
    return found + ([bit_matrix(bits)] if bits else []), rest


def _assemble(
    coordinates: list[Column], labels: list[Column], p: list[Column], indices: list[Column]
) -> Meaning:
    if len(coordinates) == 4:
        raise _too_many(coordinates)
    roles = [column.role for column in coordinates]
    if len(coordinates) == 1 and roles != ["q"]:
        points = coordinates[0].values
    elif roles in (["i", "q"], [None, None]) and not any(c.complex for c in coordinates):
        points = coordinates[0].values + 1j * coordinates[1].values
    else:
        found = f"ambiguous in {names(coordinates)}" if coordinates else "missing"
        raise ValueError(f"the points are {found}; {_CURE}")
    kind = "complex" if np.iscomplexobj(points) else "real"
    notes = [f"{len(points)} {kind} points from {names(coordinates)}"]
    bits = distribution = None
    if labels:
        bits, note = agreeing_labels(labels)
        notes.append(note)
    if p:
        distribution, note = as_probabilities(p[0])
        notes.append(note)
    if unused := [column for column in indices if column not in labels]:
        notes.append(f"{names(unused)} not used")
    return Meaning(points, bits, distribution, notes, _repeats(points, coordinates[0]))


def _repeats(points: NDArray[Any], column: Column) -> list[str]:
    first = np.unique(points, return_index=True)[1]
    return [
        f"of its {len(points)} points only {len(first)} are distinct, and {column.where(m)} is the "
        "first repeat; if these are sent symbols, keep each once"
        for m in np.setdiff1d(np.arange(len(points)), first)[:1]
    ]
