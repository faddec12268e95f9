"""Decide which columns are the points, the labels and the probabilities. None is dropped unsaid."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray
from pcs_core.constellation import from_rows, kind_of_points
from pcs_core.files.columns import Column, as_labels, as_probabilities, real_where_meant

_CURE = (
    "name the columns I, Q (x alone if real; x, y, z or XI, XQ, YI, YQ for three or four "
    "coordinates), label and probability"
)

Roles = dict[str | None, list[Column]]


@dataclass(frozen=True)
class Meaning:
    """What a file holds, and in `notes` how it was understood. `doubts` become warnings.

    repeat: says where a point first repeats, if one does.
    """

    points: NDArray[Any]
    labels: IntArray | None
    p: FloatArray | None
    notes: list[str]
    doubts: list[str] = field(default_factory=list)
    repeat: str | None = None


def _too_many(columns: list[Column]) -> ValueError:
    count = sum(1 + column.complex for column in columns)
    span = f"{columns[0].name} to {columns[-1].name}"
    if count <= check.MAX_DIMENSIONS:
        return ValueError(f"it is ambiguous whether {span} are all coordinates; {_CURE}")
    return ValueError(
        f"{span} would give each point {count} coordinates; save one constellation, with at most "
        f"{check.MAX_DIMENSIONS}"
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


def by_role(columns: list[Column]) -> Roles:
    """Sort the columns by what their names say, where the content does not contradict it."""
    roles: Roles = defaultdict(list)
    for column in columns:
        role = column.role
        if column.complex and role not in ("label", "p", "bit"):
            role = "point"
        elif role == "index" and not column.counts:
            role = None
        roles[role].append(column)
    planes, axes = sum(c.complex for c in roles["point"]), roles["i"] + roles["q"]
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
    """As real or complex points if that can be, and else as points of three or four coordinates."""
    size = len(columns[0].values)
    if size > check.MAX_POINTS:
        raise ValueError(f"it holds {size:,} points; the limit is {check.MAX_POINTS:,}")
    columns = real_where_meant(columns)
    try:
        return _in_the_plane(by_role(columns), size, len(columns))
    except ValueError:
        if meaning := _in_space(by_role(columns), size, len(columns)):
            return meaning
        raise


def _in_space(roles: Roles, size: int, width: int) -> Meaning | None:
    """None unless the names or the content leave no doubt that there are more coordinates."""
    coordinates, unknown = roles["i"] + roles["q"] + roles["4d"] + roles["point"], roles[None]
    labels = roles["label"] or [column for column in roles["index"] if not column.in_order]
    named = bool(coordinates)
    if not named and labels and len(unknown) == 4:  # a matrix of points beside its labels
        coordinates, unknown = unknown, []
    elif not named:  # a later coordinate shows itself by a sign, as no label or probability has one
        signed = takewhile(lambda it: it.values.min() < 0 or not it.values.any(), unknown[2:])
        count = 2 + len(list(signed))
        coordinates, unknown = unknown[:count], unknown[count:]
        if (len(coordinates), width) == (3, 4):
            return None
    guessed, unknown = _guess_labels(unknown, size)
    p = roles["p"] + [column for column in unknown if column.like_probabilities]
    if len(p) > 1 or any(column not in p for column in unknown):
        return None

    words = [_word(column) for column in coordinates]
    if len(coordinates) == 2 and all(column.complex for column in coordinates):
        if any(it.headed for it in coordinates) and words not in (["x", "y"], ["h", "v"]):
            return None
    elif any(column.complex for column in coordinates) or len(coordinates) not in (3, 4):
        return None
    elif named and len(roles["4d"]) > 1 and len(coordinates) == 4:
        coordinates = by_polarisation(coordinates)
    elif (named and words != ["x", "y", "z"]) or (
        not named and any(column.headed for column in coordinates) and len(coordinates) == 3
    ):
        return None
    points = from_rows(np.column_stack([column.values for column in coordinates])).points
    return _assemble(points, coordinates, labels + guessed, p, roles["index"])


def _word(column: Column) -> str:
    return column.name.rpartition(" ")[2].lower()


def by_polarisation(columns: list[Column]) -> list[Column]:
    """XI, XQ, YI, YQ; and likewise for H and V, or 1 and 2."""
    return sorted(columns, key=lambda it: (re.sub("[iq_]", "", _word(it)), "q" in _word(it)))


def _in_the_plane(roles: Roles, size: int, width: int) -> Meaning:
    """Go by the names first. Then place the other columns by content: labels, p, coordinates."""
    planes, axes = sum(c.complex for c in roles["point"]), roles["i"] + roles["q"]
    if planes > 1 or (len(roles["4d"]) > 1 and len(roles["4d"] + axes) > 3):
        raise _too_many(roles["point"] if planes > 1 else axes + roles["4d"])
    doubts = []
    coordinates, p = roles["point"] + roles["i"] + roles["q"], roles["p"]
    labels = roles["label"] or [column for column in roles["index"] if not column.in_order]
    unknown = roles[None] + roles["4d"]
    if len(unknown) == width <= 2:
        coordinates, unknown = _two_columns(unknown, size) if width == 2 else (unknown, [])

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
    meaning = _assemble(_plane(coordinates), coordinates, labels + guessed, p, roles["index"])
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


def _plane(coordinates: list[Column]) -> NDArray[Any]:
    """Real or complex points."""
    if len(coordinates) == 4:
        raise _too_many(coordinates)
    roles = [column.role for column in coordinates]
    if len(coordinates) == 1 and roles != ["q"]:
        return coordinates[0].values
    if roles in (["i", "q"], [None, None]) and not any(c.complex for c in coordinates):
        return coordinates[0].values + 1j * coordinates[1].values
    found = f"ambiguous in {names(coordinates)}" if coordinates else "missing"
    raise ValueError(f"the points are {found}; {_CURE}")


def _assemble(
    points: NDArray[Any],
    coordinates: list[Column],
    labels: list[Column],
    p: list[Column],
    indices: list[Column],
) -> Meaning:
    kind = kind_of_points(sum(1 + column.complex for column in coordinates))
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
    doubts = _quadrant(points) + _amplitudes(points)
    return Meaning(points, bits, distribution, notes, doubts, _repeat(points, coordinates[0]))


def _quadrant(points: NDArray[Any]) -> list[str]:
    if len(points) < 4 or not ((points.real > 0) & (points.imag > 0)).all():
        return []
    return [
        "its points fill one quadrant, as in the tables of broadcast standards; if so, mirror "
        "them into the other three, with two more bits in each label"
    ]


def _amplitudes(points: NDArray[Any]) -> list[str]:
    """1, 3, 5, ... in any order and at any scale, perhaps rounded."""
    if points.ndim > 1 or len(points) < 2 or points.imag.any() or points.real.min() <= 0:
        return []
    steps = np.sort(points.real) / np.arange(1, 2 * len(points), 2)
    if np.ptp(steps) > 0.05 * steps.max():
        return []
    return [
        "its points are the amplitudes 1, 3, ... of a PAM, as in papers on PAS, and are sent "
        "without signs; unless they are meant for IM/DD, add their negatives, each with half the "
        "probability and one more bit in its label"
    ]


def _repeat(points: NDArray[Any], column: Column) -> str | None:
    first = np.unique(points, axis=0, return_index=True)[1]
    if len(first) == len(points):
        return None
    where = column.where(np.setdiff1d(np.arange(len(points)), first)[0])
    distinct = f"of its {len(points)} points only {len(first)} are distinct"
    return f"{distinct}, and {where} is the first repeat"
